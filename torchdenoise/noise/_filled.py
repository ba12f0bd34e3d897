"""The noise of an image whose missing pixels have been filled in."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._filters import box_sum, mirror_pad
from ._estimate import measure_noise
from ._model import NoiseModel
from ._sample import lowest_share, sample_patches
from ._spectrum import FREQUENCIES

# The frequency up to which filling passes noise, in cycles per distance between samples.
_CUTOFF = 0.5
# Below this share of known pixels, steered filling gives the noise the grain of a texture.
_DENSE = 0.85
_PATCH = 16


def spread_noise(levels: Tensor, known: Tensor) -> NoiseModel:
    """Filling spreads white noise of `(B, C or 1, 1)` levels to low frequencies."""
    density = _density(known).to(levels)
    frequencies = torch.stack([levels.new_full((), each) for each in FREQUENCIES])
    relative = frequencies * (1 / density - 1).clamp(min=0).sqrt() / _CUTOFF
    return NoiseModel(levels, spectrum=(1 + relative**4).rsqrt() + density)


def measure_filled(filled: Tensor, known: Tensor) -> NoiseModel:
    """The full model where nearly all pixels are known, and else a level for each channel."""
    # Wide holes are smooth, and would pass for noiseless. As a constant they count as padding.
    near = F.max_pool2d(known.float(), 7, 1, 3) > 0
    full = measure_noise(torch.where(near, filled, filled.amin((2, 3), keepdim=True)))
    if min(filled.shape[2:]) < _PATCH:
        return full
    plain, dense = spread_noise(_level_of_pairs(filled, known), known), _density(known) > _DENSE
    correlation = full.correlation
    if correlation is not None:
        correlation = torch.where(dense, correlation, torch.eye(3, device=filled.device))
    return NoiseModel(
        torch.where(dense, full.levels, plain.levels),
        full.brightness,
        torch.where(dense, full.spectrum, plain.spectrum),
        correlation,
    )


def _density(known: Tensor) -> Tensor:
    """The share of known pixels around the typical known pixel, `(B, 1, 1)`."""
    share = known[:, :1].float()
    around = (box_sum(mirror_pad(share, 4), 9) - share) / 80
    return ((around * share).sum((2, 3)) / share.sum((2, 3))).clamp(min=0.01)[..., None]


def _level_of_pairs(filled: Tensor, known: Tensor) -> Tensor:
    """From the differences of known neighbours in the flattest patches, `(B, C, 1)`."""
    count = min(filled.shape[2] * filled.shape[3] // 64, 2048)
    values, held = (
        sample_patches(each, count, _PATCH).unflatten(3, (_PATCH, _PATCH))
        for each in (filled, known.to(torch.uint8))
    )
    scale = (values - values[..., :1, :1]).abs().mean((2, 3, 4), keepdim=True)
    values = (values - values[..., :1, :1]) / scale.clamp(min=torch.finfo(values.dtype).tiny)
    sums = pairs = torch.zeros_like(values[..., 0, 0])
    for axis in (3, 4):
        both = held.narrow(axis, 0, _PATCH - 1) * held.narrow(axis, 1, _PATCH - 1)
        sums = sums + (values.diff(dim=axis).square() * both).sum((3, 4))
        pairs = pairs + both.sum((3, 4))
    content = values.unflatten(4, (-1, 4)).unflatten(3, (-1, 4)).mean((4, 6)).var((3, 4))
    flat = lowest_share(content, (pairs > 0) & (sums > 0), 0.15)
    variance = (sums * flat).sum(2) / (2 * (pairs * flat).sum(2).clamp(min=1))
    return variance.sqrt()[..., None] * scale[..., 0, 0]
