"""The level of white noise, from the finest detail of the flattest patches.

It is the fallback wherever the full estimator cannot work: in a tiny image, in one with most pixels
missing, and in one whose fitted model has failed its test.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..._core._memory import chunks
from ..._core._tensors import float_dtype
from ...ops import dct_basis
from .._planes import BLOCK_SIDE
from ._sample import MEDIAN_DEVIATION, lowest_fraction, sample_patches, sample_size, shows_noise

# DCT frequencies whose indices sum to at most this show a patch's content; the rest, its noise.
_CONTENT = 7
# The noise is measured on this fraction of the patches, with the least content.
_FLAT_FRACTION = 0.25
# The side of a patch in an image with missing pixels.
MASKED_PATCH = 16
# The steps, down and across, between the known pixels that are compared.
_NEIGHBOURS = ((0, 1), (1, 0))
_LATTICE_STEPS = (((1, 1), (1, -1)), *(((0, step), (step, 0)) for step in (2, 3, 4)))
# Longer steps are tried if there are fewer differences than this for each known pixel.
_FEWEST_PAIRS = 0.02


def white_level(batch: Tensor) -> Tensor:
    """Estimate the level of each image of a finite `(B, C, H, W)` batch."""
    channels = channel_levels(batch)
    # A constant channel, such as opaque alpha, says nothing about the others.
    noisy = (channels > 0).sum(1).clamp(min=1)
    peak = channels.amax(1, keepdim=True).clamp(min=torch.finfo(channels.dtype).tiny)
    return ((channels / peak).square().sum(1) / noisy).sqrt() * peak[:, 0]


def channel_levels(batch: Tensor, known: Tensor | None = None) -> Tensor:
    """Estimate each channel's white noise level `(B, C)`, from all pixels or the `known` ones."""
    if known is not None:
        return _from_known_pairs(batch, known)
    levels = batch.new_zeros(batch.shape[:2], dtype=float_dtype(batch.dtype))
    measure = _from_patches if min(batch.shape[2:]) >= BLOCK_SIDE else _from_differences
    for run in chunks(len(batch), batch.shape[1] * sample_size(batch) * BLOCK_SIDE, batch.device):
        levels[run] = measure(batch[run])
    return levels


def _from_patches(batch: Tensor) -> Tensor:
    patches = sample_patches(batch, sample_size(batch))
    usable = shows_noise(patches)
    patches = patches - patches[..., :1]
    # Squares of very large or very small values would leave float32's range.
    scale = patches.abs().mean((2, 3), keepdim=True).clamp(min=torch.finfo(patches.dtype).tiny)
    power = (patches / scale @ dct_basis(BLOCK_SIDE, patches).T).square_()
    steps = torch.arange(BLOCK_SIDE, device=batch.device)
    order = (steps[:, None] + steps).flatten().argsort(stable=True)
    content = (_CONTENT + 1) * (_CONTENT + 2) // 2
    detail = power[..., order[1:content]].sum(3)
    flat = lowest_fraction(detail, usable, _FLAT_FRACTION).to(power.dtype)
    variances = (flat[:, :, None] @ power)[:, :, 0, order[content:]]
    variances = variances / flat.sum(2, keepdim=True).clamp(min=1)
    return variances.mean(2).sqrt() * scale[..., 0, 0]


def _from_differences(batch: Tensor) -> Tensor:
    """Estimate the level from the median step along the long axis, for images too thin for a patch."""
    values = batch.to(float_dtype(batch.dtype))
    steps = values.diff(dim=2 if batch.shape[2] > batch.shape[3] else 3).abs().flatten(2)
    if steps.shape[2] == 0:
        return values.new_zeros(batch.shape[:2])
    return steps.sort(2).values[..., steps.shape[2] // 2] / (MEDIAN_DEVIATION * 2**0.5)


def _from_known_pairs(filled: Tensor, known: Tensor) -> Tensor:
    """Estimate the level `(B, C)` from differences of known pixels in the flattest patches."""
    count = min(filled.shape[2] * filled.shape[3] // 64, 2048)
    values, held = (
        sample_patches(each, count, MASKED_PATCH).unflatten(3, (MASKED_PATCH, MASKED_PATCH))
        for each in (filled, known.to(torch.uint8))
    )
    scale = (values - values[..., :1, :1]).abs().mean((2, 3, 4), keepdim=True)
    values = (values - values[..., :1, :1]) / scale.clamp(min=torch.finfo(values.dtype).tiny)
    sums, pairs = _squared_differences(values, held, _NEIGHBOURS, 1)
    # On a lattice, no two neighbours are known. Further apart, a second difference skips the slope.
    for steps in _LATTICE_STEPS:
        too_few = pairs.sum(2, keepdim=True) < _FEWEST_PAIRS * held.sum((2, 3, 4))[..., None]
        if not too_few.any().cpu():
            break
        other_sums, others = _squared_differences(values, held, steps, 2)
        is_better = too_few & (others.sum(2, keepdim=True) > pairs.sum(2, keepdim=True))
        sums, pairs = other_sums.where(is_better, sums), others.where(is_better, pairs)
    content = values.unflatten(4, (-1, 4)).unflatten(3, (-1, 4)).mean((4, 6)).var((3, 4))
    flat = lowest_fraction(content, (pairs > 0) & (sums > 0), 0.15)
    variance = (sums * flat).sum(2) / (pairs * flat).sum(2).clamp(min=1)
    return variance.sqrt() * scale[..., 0, 0, 0]


def _squared_differences(
    values: Tensor, known: Tensor, steps: tuple[tuple[int, int], ...], order: int
) -> tuple[Tensor, Tensor]:
    """Sum and count the squared differences of known pixels in each `(..., h, w)` patch.

    They are of the first or the second `order`, and scaled to have the variance of white noise.
    """
    sums = counts = torch.zeros_like(values[..., 0, 0])
    for down, across in steps:
        differences, usable = (values, known) if across >= 0 else (values.flip(-1), known.flip(-1))
        later: Any = (..., slice(down, None), slice(abs(across), None))
        earlier: Any = (..., slice(-down or None), slice(-abs(across) or None))
        for _ in range(order):
            differences = differences[later] - differences[earlier]
            usable = usable[later] * usable[earlier]
        sums = sums + (differences.square() * usable).sum((-2, -1))
        counts = counts + usable.sum((-2, -1))
    return sums / math.comb(2 * order, order), counts
