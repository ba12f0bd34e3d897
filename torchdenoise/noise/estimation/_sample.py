"""The part of an image that its noise is measured on: all of a small one, and strips of a large one.

The networks have seen about three decades of values. In linear light, the sun can lie a million sigmas
above the shade, and a detector marks its gaps with the highest integer. Such a sample is clamped to a
range around its quiet parts, and the level above that range is extrapolated, as for photons.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._devices import device_for
from ..._core._shipped import as_table, constant
from ..._core._tensors import as_indexable, float_dtype, typical_value
from ...ops import extract_patches, sample_positions
from ...ops._filters import block_means
from .._planes import BLOCK_SIDE

PATCH_SIDE = 2 * BLOCK_SIDE
# An image with a shorter side has too few blocks to show more than a level.
SMALLEST_SIDE = 32
# A large image is cut to strips of this width.
# Whole rows and columns are kept, so that stripes and a mosaic survive.
STRIP = 64
# There are 8 strips along each axis.
_STRIPS = 8
LARGEST_SIDE = STRIP * _STRIPS
# A small image needs overlapping patches, up to 14 along a side. A larger one is covered once.
_DENSE_PATCHES = 14
# The stride of overlapping patches. It is odd, so that they fall on every phase of JPEG's grid.
_DENSE_STRIDE = 7
_MOST_PATCHES_A_SIDE = LARGEST_SIDE // PATCH_SIDE
# Fourth powers of values up to this stay within float32's range.
LARGEST_VALUE = 1e6
# An image may be clipped if more pixels than this lie at the ends of its range.
_FEWEST_AT_THE_ENDS = 2.5
# They must also be over this fraction of its pixels.
_LEAST_FRACTION_AT_THE_ENDS = 2e-4

# A sample is clamped if some value lies 4,000 quiet steps from its quiet parts. A step is the mean
# absolute difference of neighbours, which is 1.13 sigmas for white noise.
_FARTHEST = 4000.0
# It is then clamped at 1,000 steps.
_LIMIT = 1000.0
# The quiet parts are this fraction of the blocks.
_QUIET = 0.2
# The screening test looks at one row in 8.
_ROW_STEP = 8

# The median absolute deviation of a standard normal variable.
MEDIAN_DEVIATION = 0.67449
# A block with 3 pixels at the ends of the range is clipped.
_FEWEST_CLIPPED = 3


@dataclass(frozen=True)
class Sample:
    """Float32 `values` `(B, C, h, w)`, which are the image's less `centre`, over `scale`.

    `ends` `(B, 2)` are the lowest and the highest value, in the image's units. Pooled frames
    share one row of `centre`, `scale` and `ends`. `clamped` `(B,)` is the fraction of the values that
    `limit_range` has changed, or None if it was not needed.
    """

    values: Tensor
    centre: Tensor
    scale: Tensor
    ends: Tensor
    clamped: Tensor | None = None

    @property
    def frames(self) -> int:
        return len(self.values) // len(self.centre)

    @property
    def middle_frames(self) -> Tensor:
        return self.values[self.frames // 2 :: self.frames]

    @functools.cached_property
    def second_differences(self) -> tuple[Tensor, Tensor]:
        """Take the second differences down and across, at the pixels that have both."""
        return self.values.diff(n=2, dim=2)[..., 1:-1], self.values.diff(n=2, dim=3)[..., 1:-1, :]

    @functools.cached_property
    def curvatures(self) -> tuple[Tensor, Tensor]:
        """Return the absolute values of the `second_differences`."""
        down, across = self.second_differences
        return down.abs(), across.abs()

    @functools.cached_property
    def most_at_the_ends(self) -> Tensor:
        """Count each frame's pixels at the lowest or highest value, in the channel that has most."""
        pixels = self.values.flatten(2)
        ends = torch.stack((pixels.amin(2), pixels.amax(2)))[..., None]
        return count_equal(pixels, ends).sum(0).amax(1)

    @functools.cached_property
    def is_saturated(self) -> Tensor:
        """Say whether each frame has several such pixels."""
        pixels = self.values.shape[2:].numel()
        return self.most_at_the_ends > max(
            _FEWEST_AT_THE_ENDS, _LEAST_FRACTION_AT_THE_ENDS * pixels
        )

    def with_values(self, values: Tensor) -> "Sample":
        return Sample(values, self.centre, self.scale, self.ends, self.clamped)

    def each_frame(self, flags: Tensor) -> Tensor:
        """Repeat each pool's value for its frames."""
        return flags[:, None].expand(-1, self.frames).flatten()


def mosaic_sites(image: Tensor) -> Tensor:
    """Rearrange `(B, 1, H, W)` as `(B, 4, H // 2, W // 2)`."""
    height, width = (side // 2 * 2 for side in image.shape[2:])
    return F.pixel_unshuffle(image[..., :height, :width], 2)


def as_floats(frames: Tensor, device: torch.device) -> Tensor:
    dtype = float_dtype(frames.dtype)
    return frames.to(device_for(dtype, device)).to(dtype)


def cut_strips(batch: Tensor) -> Tensor:
    """Cut evenly spaced strips out of `(B, C, H, W)`, and join them to at most 512 pixels a side."""
    bits = as_indexable(batch)
    for axis in (2, 3):
        if bits.shape[axis] > LARGEST_SIDE:
            spans = strip_spans(bits.shape[axis])
            bits = torch.cat([bits.narrow(axis, span.start, STRIP) for span in spans], axis)
    return bits.view(batch.dtype)


def strip_spans(length: int) -> list[slice]:
    last = length - STRIP
    starts = (last * strip // (_STRIPS - 1) // BLOCK_SIDE * BLOCK_SIDE for strip in range(_STRIPS))
    return [slice(start, start + STRIP) for start in starts]


def middle_span(length: int) -> slice:
    start = max(length - LARGEST_SIDE, 0) // 2
    return slice(start, start + LARGEST_SIDE)


def take_sample(batch: Tensor, device: torch.device, frames: int = 1) -> Sample:
    """Take the sample of `(B, C, H, W)` on `device`. Each run of `frames` images is pooled."""
    values = cut_strips(batch)
    if float_dtype(batch.dtype) == torch.float32:  # float64 may not exist on the device
        values = values.to(device)
    values = values.to(float_dtype(batch.dtype))
    centre = typical_value(values)
    centre = centre.unflatten(0, (-1, frames)).amin(1) if frames > 1 else centre
    values, axes = values.unflatten(0, (-1, frames)), (1, 2, 3, 4)
    ends = torch.stack((values.amin(axes), values.amax(axes)), 1)
    values, clamped = values - centre[:, None], None
    if batch.itemsize > 1 and may_be_too_wide(values, ends):
        values, clamped = limit_range(values)
        # The median may have lain far outside the new range.
        middle = values.mean((1, 3, 4), keepdim=True) * (clamped > 0).view(-1, 1, 1, 1, 1)
        values, centre, clamped = values - middle, centre + middle[:, 0], clamped.to(device)
    scale = values.abs().mean(axes if batch.shape[1] == 3 else (1, 3, 4), keepdim=True)
    scale = scale.clamp_(min=torch.finfo(scale.dtype).tiny)
    values = values.div_(scale).clamp_(-LARGEST_VALUE, LARGEST_VALUE).flatten(0, 1)
    return Sample(values.float().to(device), centre, scale[:, 0].expand_as(centre), ends, clamped)


def block_patches(sample: Sample) -> tuple[Tensor, Tensor]:
    """Cut patches of 2 x 2 blocks, `(B, C, N, 4, 64)`. Also return their places from -1 to 1, `(N, 2)`."""
    values, geometry = sample.values, sample.values.shape[2:]
    blocks = extract_patches(values, _block_positions(values, *geometry), BLOCK_SIDE)
    return blocks.unflatten(2, (-1, 4)), _patch_places(values, *geometry)


@constant
def _block_positions(height: int, width: int) -> Tensor:
    rows, columns = (torch.tensor(_patch_starts(side)) for side in (height, width))
    quarters = torch.tensor([0, 1, width, width + 1]) * BLOCK_SIDE
    return (rows.view(-1, 1, 1) * width + columns.view(-1, 1) + quarters).flatten()


@constant
def _patch_places(height: int, width: int) -> Tensor:
    down, across = (
        torch.tensor(
            [(2 * start + PATCH_SIDE) / side - 1 for start in _patch_starts(side)],
            dtype=torch.float64,
        )
        for side in (height, width)
    )
    return torch.cartesian_prod(down, across)


def patch_count(length: int) -> int:
    """Count the patches along a sample's side."""
    dense = -(-(length - PATCH_SIDE) // _DENSE_STRIDE) + 1
    return min(dense, max(-(-length // PATCH_SIDE), _DENSE_PATCHES), _MOST_PATCHES_A_SIDE)


def _patch_starts(length: int) -> list[int]:
    count, last = patch_count(length), length - PATCH_SIDE
    if (count - 1) * _DENSE_STRIDE >= last:
        return [min(index * _DENSE_STRIDE, last) for index in range(count)]
    # Each start is moved to another phase of JPEG's grid.
    evenly = (index * (last - BLOCK_SIDE) // (count - 1) for index in range(count))
    return [x - x % BLOCK_SIDE + 3 * index % BLOCK_SIDE for index, x in enumerate(evenly)]


def patches_in(image: Tensor) -> int:
    down, across = (max(patch_count(min(side, LARGEST_SIDE)), 1) for side in image.shape[-2:])
    return down * across


def may_be_too_wide(values: Tensor, ends: Tensor) -> bool:
    """Screen pools `(B, D, C, H, W)` with these `(B, 2)` ends for a range that needs a limit."""
    if min(values.shape[3:]) < 2 * BLOCK_SIDE:
        return False
    steps = values[:, :, :, ::_ROW_STEP].diff().abs_().flatten(1)
    is_quiet = steps.mul_(_FARTHEST).lt_(ends.diff())
    return max(is_quiet.mean(1).cpu().tolist()) > _QUIET / 4


def limit_range(values: Tensor) -> tuple[Tensor, Tensor]:
    """Clamp the pools `(B, D, C, H, W)` that need it. Also return the fraction `(B,)` that is clamped."""

    def by_block(pixels: Tensor) -> Tensor:
        means = block_means(pixels.flatten(0, 1), BLOCK_SIDE).unflatten(0, values.shape[:2])
        return means.transpose(1, 2).flatten(2)

    steps = values.diff(dim=4).abs_()
    roughness, brightness = by_block(steps), by_block(values[..., 1:])
    # A block that is partly constant would pass for quiet.
    varies = by_block(steps.sign_()) > 0.5
    step = masked_quantiles(roughness, varies, (_QUIET,))
    centre = masked_quantiles(brightness, varies & (roughness <= step), (0.5,))
    step, centre = step[:, None, :, :, None], centre[:, None, :, :, None]
    farthest = (values - centre).abs_().amax((1, 3, 4), keepdim=True)
    reach = torch.where((step > 0) & (farthest > _FARTHEST * step), _LIMIT * step, torch.inf)
    limited = values.clamp(centre - reach, centre + reach)
    return limited, (limited != values).flatten(1).mean(1, dtype=torch.float32)


def extrapolated(knots: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Give the last piece of `(B, C, K)` curves the slope of the whole, as it goes on for decades."""
    (first, last), (low, high) = (
        x[..., 1 : -1 : x.shape[2] - 3].unbind(2) for x in (knots, levels)
    )
    rise = (high.square() - low.square()).clamp(min=0)
    knot, level = 2 * last - first, (high.square() + rise).sqrt()
    return (
        torch.cat((knots[..., :-1], knot[..., None]), 2),
        torch.cat((levels[..., :-1], level[..., None]), 2),
    )


def sample_patches(batch: Tensor, count: int, size: int = BLOCK_SIDE) -> Tensor:
    """Copy up to `count` patches of each channel as floats, `(B, C, N, size**2)`, and nothing else."""
    positions = sample_positions(batch, size, count)[:, None, None]
    steps = torch.arange(size, device=batch.device)
    rows = positions // batch.shape[3] + steps[:, None]
    columns = positions % batch.shape[3] + steps
    patches = as_indexable(batch)[:, :, rows, columns].view(batch.dtype)
    return patches.flatten(3).to(float_dtype(batch.dtype))


def sample_size(batch: Tensor, most: int = 1 << 14) -> int:
    """Choose the number of patches to sample. Patches that overlap much add little."""
    return min(most, max(batch.shape[2] * batch.shape[3] // 12, 64))


def count_equal(values: Tensor, targets: Tensor) -> Tensor:
    """Count the values that equal their broadcast `targets`, along the last axis.

    The comparison writes floats, because a CPU writes and counts booleans one at a time.
    """
    equal = values.new_empty(torch.broadcast_shapes(values.shape, targets.shape))
    return torch.eq(values, targets, out=equal).sum(-1)


def shows_noise(blocks: Tensor) -> Tensor:
    """Find which of `(B, C, N, 64)` blocks are neither padding nor clipped, `(B, C, N)`."""
    low, high = blocks.amin(3), blocks.amax(3)
    ends = torch.stack((low.amin(2), high.amax(2)))[..., None, None]
    return usable_blocks(blocks, high > low, count_equal(blocks, ends).sum(0) < _FEWEST_CLIPPED)


def usable_blocks(blocks: Tensor, varies: Tensor, unclipped: Tensor) -> Tensor:
    """Drop the padding from the `unclipped` blocks. It repeats one value along a whole border."""
    # With the blocks last, the reductions along a rim are vectorised.
    rims = blocks.mT[:, :, _rim_pixels(blocks)]
    good = (rims.amax(2) > rims.amin(2)).all(2) & unclipped
    # Where noise reaches the extremes everywhere, or is below one level, take what there is.
    enough = good.sum(2, keepdim=True) * 20 >= varies.sum(2, keepdim=True)
    return torch.where(enough, good, varies)


@constant
def _rim_pixels() -> Tensor:
    """List `(8, 4)` indices into a flattened block, with one of its borders in each column."""
    pixels = torch.arange(BLOCK_SIDE**2).view(BLOCK_SIDE, BLOCK_SIDE)
    return torch.cat((pixels[:: BLOCK_SIDE - 1], pixels.T[:: BLOCK_SIDE - 1])).T.contiguous()


def lowest_fraction(scores: Tensor, usable: Tensor, fraction: float, least: int = 16) -> Tensor:
    """Mark the usable entries of the last axis whose scores are among the lowest `fraction`."""
    ordered = scores.masked_fill(~usable, torch.inf).sort(-1).values
    count = (usable.sum(-1, keepdim=True).float() * fraction).long().clamp(min=least)
    return usable & (scores <= ordered.gather(-1, (count - 1).clamp(max=scores.shape[-1] - 1)))


def masked_quantiles(values: Tensor, usable: Tensor, ranks: Sequence[float]) -> Tensor:
    """Take quantiles of the usable entries along the last axis. They are 0 where there are none.

    It uses `topk`, because `median` with a `dim` is refused under deterministic algorithms on CUDA.
    """
    needed = min(int(max(ranks) * values.shape[-1]) + 1, values.shape[-1])
    ordered = values.where(usable, as_table(values, torch.inf)).topk(needed, largest=False).values
    last = usable.sum(-1, keepdim=True, dtype=torch.float32).sub_(1)
    # Where none is usable, every rank but 1 rounds up to the first entry.
    picks = (last * as_table(last, tuple(ranks))).long()
    picks = picks.clamp_(min=0) if max(ranks) == 1 else picks
    picks = picks.expand(*ordered.shape[:-1], -1) if usable.shape != values.shape else picks
    return ordered.gather(-1, picks).nan_to_num_(torch.nan, 0)
