"""Measuring a `NoiseModel` on the flattest parts of an image.

Each sampled patch is four DCT blocks. A block counts as flat by the energy of the two beside it,
never by its own, so the choice does not favour blocks where the noise happens to be low.
"""

from typing import Any

import torch
from torch import Tensor

from .._containers import unpack
from .._memory import chunks
from .._tensors import as_batch, finite_range, plain_arithmetic
from ..ops._colour import opponent_to_rgb, rgb_to_opponent
from ..ops._dct import dct_basis
from ._curve import interpolate_variance
from ._curve_fit import fit_curve
from ._model import NoiseModel
from ._planes import plane_factor, to_planes
from ._sample import SIZE, lowest_share, masked_median, sample_patches, shows_noise
from ._spectrum import FINE, band_table, noise_power
from ._white import channel_levels

_FLAT_SHARE = 0.1
# A flat block has at most this many times the median energy of its kind.
_OUTLIER = 2.5
# Of a block's 64 values. Dim frames touch their floor often, and their noise is real.
_MOST_CLIPPED = 12
_MOST_PATCHES = 4096
_PIXELS_PER_PATCH = 64
# Below this side an image has too few blocks to show more than a level.
_SMALLEST_SIDE = 32


def estimate_noise(image: Any) -> NoiseModel:
    """Measure the noise of each image by channel, brightness and frequency.

    Images with a side under 32 pixels get white noise, with a level for each channel.

    >>> noise = torch.randn(1, 128, 128, generator=torch.Generator().manual_seed(0))
    >>> estimate_noise(100 + 5 * noise).sigma.round()
    tensor([[5.]])
    """
    batch = as_batch(unpack(image).tensor)
    with plain_arithmetic(batch.device):
        finite_range(batch)
        return measure_noise(batch)


def measure_noise(batch: Tensor) -> NoiseModel:
    """`estimate_noise` for a checked `(B, C, H, W)` batch."""
    images, channels, height, width = batch.shape
    if min(height, width) < _SMALLEST_SIDE or images == 0:
        return NoiseModel(channel_levels(batch)[..., None])
    count = min(height * width // _PIXELS_PER_PATCH, _MOST_PATCHES)
    independent = min(height * width / (4 * SIZE**2 * count), 1)
    parts = [
        _measure(sample_patches(batch[run], count, 2 * SIZE), independent)
        for run in chunks(images, channels * count * SIZE**2, batch.device)
    ]
    return NoiseModel(*(torch.cat(each) for each in zip(*parts, strict=True)))


def _measure(patches: Tensor, independent: float) -> tuple[Tensor, ...]:
    """`independent` is the share of the patches that overlap does not make redundant."""
    images, channels = patches.shape[:2]
    blocks = patches.view(images, channels, -1, 2, SIZE, 2, SIZE).transpose(4, 5)
    blocks = blocks.reshape(images, channels, -1, SIZE**2)
    usable = shows_noise(blocks, _MOST_CLIPPED)
    corner = blocks[..., :1]
    blocks = blocks - corner
    # Squares of very large or very small values would leave float32's range.
    scale = masked_median(blocks.abs().mean(3), usable).clamp(min=torch.finfo(blocks.dtype).tiny)
    coefficients = (blocks / scale[..., None]).clamp_(-1e6, 1e6) @ dct_basis(SIZE, blocks).T
    brightness = corner[..., 0] + coefficients[..., 0] * (scale / SIZE)
    bands = band_table(blocks)
    energy = coefficients.square() @ bands
    sizes = bands.sum(0)
    knots, variances = fit_curve(
        brightness,
        energy[..., FINE:].sum(3),
        _beside(_content(energy), usable),
        usable,
        independent,
    )
    typical = variances.sqrt().mean(2, keepdim=True)
    curve = torch.where(typical > 0, variances / typical.square(), 1)
    gains = interpolate_variance(knots, curve, brightness).clamp(min=1e-6).rsqrt()

    unit = scale.amax(1, keepdim=True) if channels == 3 else scale
    coefficients *= (gains * (scale / unit))[..., None]
    if channels == 3:
        sigma, spectrum, correlation = _in_colour(coefficients, usable, bands, independent)
        return curve.sqrt() * sigma * unit, knots, spectrum, correlation
    squares = coefficients.square_()
    power = noise_power(squares, _flat_blocks(squares @ bands, usable), independent)
    variance = (power * sizes).sum(2, keepdim=True) / sizes.sum()
    return (curve * variance).sqrt() * unit, knots, _relative(power, variance)


def _in_colour(
    coefficients: Tensor, usable: Tensor, bands: Tensor, independent: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The level of each channel, the spectrum of each plane and the channels' correlation."""
    sizes = bands.sum(0)
    # A channel that shows no noise anywhere has no say; nor has one that is clipped almost always.
    votes = usable.sum(1, keepdim=True)
    best = votes >= usable.any(2, keepdim=True).sum(1, keepdim=True).clamp(min=1)
    enough = best.sum(2, keepdim=True) * 10 >= (votes > 0).sum(2, keepdim=True)
    opponent = rgb_to_opponent(coefficients)
    energy = opponent.square().sum(1, keepdim=True) @ bands
    flat = _flat_blocks(energy, torch.where(enough, best, votes > 0))
    # Texture would rule the covariance at the lowest frequencies.
    chosen = (opponent * (flat[..., None] * (1 - bands[:, 0]))).narrow(3, 1, SIZE**2 - 1).flatten(2)
    factor = plane_factor(chosen @ chosen.mT / chosen.shape[2])
    power = noise_power(to_planes(opponent, factor).square_(), flat, independent, colour=True)
    variance = (power * sizes).sum(2, keepdim=True) / sizes.sum()
    mixing = opponent_to_rgb((factor * variance.sqrt().mT)[..., None])[..., 0]
    sigma = mixing.norm(dim=2, keepdim=True)
    directions = mixing / sigma.clamp(min=1e-30)
    correlation = (directions[:, :, None] * directions[:, None]).sum(3)
    correlation.diagonal(dim1=1, dim2=2).fill_(1)
    return sigma, _relative(power, variance), correlation


def _beside(scores: Tensor, usable: Tensor) -> Tensor:
    """For each block, the sum of `(B, C, N)` scores over the two that share a side with it."""
    # Padding is flat, but says nothing of the picture next to it.
    square = scores.masked_fill(~usable, 1e30).unflatten(2, (-1, 2, 2))
    return (square.flip(3) + square.flip(4)).flatten(2)


def _content(energy: Tensor) -> Tensor:
    """How much picture a block holds. Most of that is coarse, but fine stripes count too."""
    return energy[..., :FINE].sum(3) + energy[..., FINE:].sum(3) / 2


def _flat_blocks(energy: Tensor, usable: Tensor) -> Tensor:
    content = _content(energy)
    flat = lowest_share(_beside(content, usable), usable, _FLAT_SHARE, 48)
    # An edge can cross one block alone.
    return flat & (content <= _OUTLIER * masked_median(content, flat))


def _relative(power: Tensor, variance: Tensor) -> Tensor:
    return torch.where(variance > 0, power / variance, 1).sqrt()
