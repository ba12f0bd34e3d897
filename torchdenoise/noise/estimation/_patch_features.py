"""Features of each patch of a sample: its spectrum, and statistics that tell signal from noise."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core._shipped import as_table, constant
from ...ops._linalg import product
from .._planes import BANDS, BLOCK_SIDE, block_basis, block_power
from ._networks import LARGEST_FEATURE, LARGEST_FITTED_SIDE, Features, log_ratio
from ._sample import LARGEST_VALUE, PATCH_SIDE, Sample, block_patches, count_equal, masked_quantiles

# This keeps denominators above zero. A sample's values are of order 1.
TINY = 1e-12
# For each feature of a patch, in order: its width, and the scale and the offset that bring it to
# about -2 to 2.
_FEATURES = {
    "bands": (BANDS, 0.5, 0),
    "coarse": (1, 0.5, 0),
    "extremes": (4, 0.5, 0),
    "size of anisotropy": (1, 1.5, 0),
    "steady anisotropy": (1, 3, 0),
    "diagonal": (1, 3, 0),
    "tails": (1, 3, -1),
    "skew": (1, 1, 0),
    "equal": (1, 3, 0),
    "at the lowest": (1, 3, 0),
    "at the highest": (1, 3, 0),
    "light in sigmas": (1, 0.5, -1),
    "light in the range": (1, 2, -1),
    "range in sigmas": (1, 0.5, -2),
    "image size": (1, 1, 0),
}
_WIDTHS = [width for width, _, _ in _FEATURES.values()]
_SCALES = tuple(scale for width, scale, _ in _FEATURES.values() for _ in range(width))
_OFFSETS = tuple(offset for width, _, offset in _FEATURES.values() for _ in range(width))
# In an image with a very bright source, a patch with a contrast of 200 sigmas lies on its edge, and is
# left out. At any weight, its power would outweigh that of the noise.
_EDGE_OF_A_SOURCE = 200.0


@dataclass(frozen=True)
class Patches:
    """N patches of each channel, each of four 8 x 8 blocks.

    Attributes:
        blocks: `(B, C, N, 4, 64)` their pixels.
        coefficients: `(B, C, N, 4, 64)` the DCT of each block.
        places: `(N, 2)` their rows and columns, from -1 to 1.
        ends: `(2, B, C, 1)` the lowest and the highest value of the sample.
        pixels: How many pixels of each channel they cover.
        sample: What they were cut from.
    """

    blocks: Tensor
    coefficients: Tensor
    places: Tensor
    ends: Tensor
    pixels: int
    sample: Sample

    @property
    def low(self) -> Tensor:
        return self.ends[0]

    @functools.cached_property
    def black(self) -> Tensor:
        """Return the lowest value of any channel, in each channel's own units, `(B, C, 1)`."""
        sample = self.sample
        black = (sample.ends[:, :1, None] - sample.centre[..., 0]) / sample.scale[..., 0]
        return black.float().clamp(min=-LARGEST_VALUE).to(self.blocks.device)

    @functools.cached_property
    def brightness(self) -> Tensor:
        return self.coefficients[..., 0].mean(3) / BLOCK_SIDE

    @functools.cached_property
    def block_extremes(self) -> tuple[Tensor, Tensor]:
        """Return the lowest and the highest pixel of each block, `(B, C, N, 4)`."""
        return self.blocks.amin(4), self.blocks.amax(4)

    @functools.cached_property
    def at_ends(self) -> Tensor:
        """Count each block's pixels at the low and at the high end, `(2, B, C, N, 4)`."""
        return count_equal(self.blocks, self.ends[..., None, None])

    @functools.cached_property
    def saturated(self) -> Tensor:
        """Return the share of each patch's pixels at either end, `(2, B, C, N)`."""
        return self.at_ends.sum(4) / PATCH_SIDE**2

    @property
    def log_size(self) -> float:
        return math.log(min(self.pixels / LARGEST_FITTED_SIDE**2, 1)) / 2 + 1


class PatchFeatures(NamedTuple):
    """The `named` features `(B, C, N, F)`, all of them joined, and which patches are `nonconstant`.

    Amplitudes are logs, relative to that of a quiet patch: the `reference` `(B, C, 1)`.
    """

    named: Features
    features: Tensor
    nonconstant: Tensor
    reference: Tensor


def cut_patches(sample: Sample) -> Patches:
    """Cut a sample into patches and transform them. Pooled frames count as one image."""
    (blocks, places), frames = block_patches(sample), sample.frames
    pools = sample.values.unflatten(0, (-1, frames))
    ends = torch.stack((pools.amin((1, 3, 4)), pools.amax((1, 3, 4))))[..., None]
    if frames > 1:
        blocks = blocks.unflatten(0, (-1, frames)).transpose(1, 2).flatten(2, 3)
        places = places.repeat(frames, 1)
    # A product at a large offset would turn rounding errors into power.
    corner = blocks[..., :1]
    coefficients = product(blocks - corner, block_basis(blocks))
    coefficients[..., :1].add_(corner, alpha=BLOCK_SIDE)
    pixels = frames * sample.values.shape[2] * sample.values.shape[3]
    return Patches(blocks, coefficients, places, ends, pixels, sample)


def describe_patches(patches: Patches) -> PatchFeatures:
    """Compute the `_FEATURES` of each patch."""
    lowest, highest = patches.block_extremes
    contrast = highest.amax(3) - lowest.amin(3)
    nonconstant = contrast > 0
    power = block_power(patches.coefficients.square())
    quiet = masked_quantiles(power.middle_and_fine.mean((3, 4)), nonconstant, (0.2,))
    reference = quiet.clamp_(min=TINY).sqrt()
    low, high = patches.ends
    if (clamped := patches.sample.clamped) is not None:
        # The networks are shown the picture as it would be without its source.
        has_source = (clamped > 0)[:, None, None]
        nonconstant &= (contrast < _EDGE_OF_A_SOURCE * reference) | ~has_source
        brightest = highest.amax(3).where(nonconstant, low).amax(2, keepdim=True)
        high = brightest.where(has_source & (brightest > low), high)

    coarse = patches.coefficients[..., :1].var(3)
    extremes = torch.stack(power.middle_and_fine.aminmax(dim=3), 4).flatten(3)
    powers = torch.cat((power.bands.mean(3), coarse, extremes), 3)
    anisotropies = power.middle_anisotropy[..., 0] / (power.middle_and_fine[..., 0] + TINY)
    light, span = (patches.brightness - low).clamp_(min=0), (high - low).clamp_(min=TINY)
    in_sigmas = torch.cat((light, span), 2).div_(reference).log1p_().clamp_(max=12)
    light_in_sigmas, range_in_sigmas = in_sigmas.split((light.shape[2], 1), 2)
    others = (
        anisotropies.norm(dim=3),
        anisotropies.mean(3).abs_(),
        *_spatial_features(patches.blocks, quiet),
        *patches.saturated,
        light_in_sigmas,
        (light / span).clamp_(max=1),
        range_in_sigmas.expand_as(light),
        torch.full_like(light, patches.log_size),
    )
    log_powers = log_ratio(powers, quiet[..., None], 1e-4).clamp_(max=16)
    unscaled = torch.cat((log_powers, torch.stack(others, 3)), 3)
    features = torch.addcmul(as_table(light, _OFFSETS), unscaled, as_table(light, _SCALES))
    named = dict(zip(_FEATURES, features.split(_WIDTHS, 3), strict=True))
    return PatchFeatures(
        named, features.clamp_(-LARGEST_FEATURE, LARGEST_FEATURE), nonconstant, reference
    )


def _spatial_features(blocks: Tensor, quiet: Tensor) -> tuple[Tensor, ...]:
    """Compute what a DCT cannot show: diagonal anisotropy, kurtosis, skew and equal neighbours."""
    # In a flattened block, the diagonal neighbours below lie 9 and 7 places on.
    inside = _has_a_diagonal_neighbour(blocks)
    count, pairs, axes = len(inside), 4 * (BLOCK_SIDE - 1) ** 2, (3, 4)
    falling = (blocks[..., BLOCK_SIDE + 1 :] - blocks[..., :count]).mul_(inside).square_()
    rising = (blocks[..., BLOCK_SIDE:-1] - blocks[..., 1 : count + 1]).mul_(inside).square_()
    one, other = falling.sum(axes), rising.sum(axes)
    total = (one + other).add_(pairs * TINY)
    diagonal = (one - other).abs_().div_(total)
    tails = rising.add_(falling).flatten(3).norm(dim=3).div_(total).mul_(pairs**0.5)
    equal = falling.sign_().sum(axes).div_(-pairs).add_(1)
    centred = blocks - blocks.mean(4, keepdim=True)
    squares = centred.square()
    variance = squares.mean(axes).add_(quiet, alpha=1e-4)
    skew = squares.mul_(centred).mean(axes).div_(variance.pow_(1.5))
    return diagonal, tails.clamp_(min=1).log_(), skew.asinh_(), equal


@constant
def _has_a_diagonal_neighbour() -> Tensor:
    return (torch.arange(BLOCK_SIDE**2 - BLOCK_SIDE - 1) % BLOCK_SIDE < BLOCK_SIDE - 1).double()
