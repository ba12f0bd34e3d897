"""A sample of an image's patches, to measure noise on."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core._shipped import as_table, constant
from ..._core._tensors import as_indexable, float_dtype
from ...ops import sample_positions
from .._bands import BLOCK_SIDE

# The median absolute deviation of a standard normal variable.
MEDIAN_DEVIATION = 0.67449
# A block with this many pixels at the ends of the range is clipped.
_FEWEST_CLIPPED = 3


def sample_patches(batch: Tensor, count: int, size: int = BLOCK_SIDE) -> Tensor:
    """Up to `count` patches of each channel as floats, `(B, C, N, size**2)`; copies nothing else."""
    positions = sample_positions(batch, size, count)[:, None, None]
    steps = torch.arange(size, device=batch.device)
    rows = positions // batch.shape[3] + steps[:, None]
    columns = positions % batch.shape[3] + steps
    patches = as_indexable(batch)[:, :, rows, columns].view(batch.dtype)
    return patches.flatten(3).to(float_dtype(batch.dtype))


def sample_size(batch: Tensor, most: int = 1 << 14) -> int:
    """How many patches to sample. Patches that overlap much add little."""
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
    """`(8, 4)` indices into a flattened block, with one of its borders in each column."""
    pixels = torch.arange(BLOCK_SIDE**2).view(BLOCK_SIDE, BLOCK_SIDE)
    return torch.cat((pixels[:: BLOCK_SIDE - 1], pixels.T[:: BLOCK_SIDE - 1])).T.contiguous()


def lowest_share(scores: Tensor, usable: Tensor, share: float, least: int = 16) -> Tensor:
    """Mark the `share` of the usable entries of the last axis that have the lowest scores."""
    ordered = scores.masked_fill(~usable, torch.inf).sort(-1).values
    count = (usable.sum(-1, keepdim=True).float() * share).long().clamp(min=least)
    return usable & (scores <= ordered.gather(-1, (count - 1).clamp(max=scores.shape[-1] - 1)))


def masked_quantiles(values: Tensor, usable: Tensor, ranks: Sequence[float]) -> Tensor:
    """Quantiles of the usable entries of the last axis, along that axis; 0 where there are none.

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
