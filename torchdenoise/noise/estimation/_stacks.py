"""The noise of stacks and of pooled frames.

Volumes and cubes are measured here, and clips in `_clips.py`.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._memory import chunks, evenly_spaced, retrying
from ..._core._tensors import as_indexable, float_dtype
from ...ops._linalg import eigh
from .._findings import Findings
from .._model import NoiseModel
from .._planes import BLOCK_SIDE
from ._clips import measure_clips
from ._images import measure_noise
from ._known_noise import CLEARLY_QUIETER, REPEATED, measured_again, without_detail
from ._sample import as_floats, cut_strips, patches_in

# Frames are pooled until they have this number of patches. More would add memory and no accuracy.
_MOST_POOLED_PATCHES = 10_000
# A slice is bright if it has this fraction of the highest contrast.
_BRIGHT = 0.5
# A volume is measured on its bright slices alone if they are at most this fraction of all.
_FEW = 1 / 3

# Only a square of this side, in the middle of a large cube, is used.
_LARGEST_SIDE = 256
# With fewer pixels for each band, the bands' covariance is unreliable.
_FEWEST_PIXELS_A_BAND = 20
# A component is signal if it lies this far above the largest variance that noise gives by chance.
_SIGNAL = 1.1
# A band's noise is measured only if at least this fraction of it lies outside the signal's subspace.
_LEAST_FRACTION = 0.5
# The faint components are about equal, unless neighbouring bands share their noise.
_EVEN = 0.75
# Float32 cannot resolve unit noise under a signal with more variance.
_STRONGEST_SIGNAL = 1e5


def measure_stacks(
    stacks: Tensor,
    stack_type: str | None,
    findings: Findings,
    device: torch.device,
    one_model: bool = False,
) -> NoiseModel:
    """Measure a model with a row for each frame of `(B, D, C, H, W)`.

    A `stack_type` of None is separate images.

    The slices of a volume share theirs. So do a clip's frames of a like level, or all with `one_model`.
    """
    count, length = stacks.shape[:2]
    if stack_type is None or count == 0:
        return measure_noise(stacks.flatten(0, 1), findings, device)
    if stack_type == "time":
        return measure_clips(stacks, findings, device, one_model)
    if stack_type == "band":
        return measure_cubes(stacks, findings, device)
    model = _measure_volumes(stacks, findings, device)
    return model[[stack for stack in range(count) for _ in range(length)]]


def measure_pooled(stacks: Tensor, findings: Findings, device: torch.device) -> NoiseModel:
    """Measure one model for each stack of `(B, D, C, H, W)`, from evenly spaced frames."""
    chosen = stacks[:, evenly_spaced(stacks.shape[1], _MOST_POOLED_PATCHES // patches_in(stacks))]
    return measure_noise(cut_strips(chosen.flatten(0, 1)), findings, device, chosen.shape[1])


def _measure_volumes(volumes: Tensor, findings: Findings, device: torch.device) -> NoiseModel:
    """Measure one model for each volume of `(B, D, C, H, W)`.

    If its flux is in a few slices, it is measured on those. Among all slices, their bright patches
    would be too rare to show the photon noise.
    """
    count, depth = volumes.shape[:2]
    contrast = retrying(lambda: _contrast_of_slices(volumes, device), device)
    bright = contrast >= _BRIGHT * contrast.amax(1, keepdim=True)
    bright |= bright.sum(1, keepdim=True) > _FEW * depth
    # Evenly spaced among those, with repeats if need be, so that each volume has as many.
    number = len(range(depth)[evenly_spaced(depth, _MOST_POOLED_PATCHES // patches_in(volumes))])
    steps = 2 * torch.arange(number, device=bright.device) + 1
    ranks = steps * bright.sum(1, keepdim=True) // (2 * number)
    slices = torch.searchsorted(bright.long().cumsum(1), ranks, right=True).to(volumes.device)
    owners = torch.arange(count, device=volumes.device)[:, None]
    return measure_pooled(
        as_indexable(volumes)[owners, slices].view(volumes.dtype), findings, device
    )


def _contrast_of_slices(volumes: Tensor, device: torch.device) -> Tensor:
    """Measure the range of the blocks' means in each slice, `(B, D)`."""
    ranges = []
    for run in chunks(volumes.shape[1], volumes[:, 0].numel(), device):
        strips = as_floats(cut_strips(volumes[:, run].flatten(0, 1)), device)
        means = F.avg_pool2d(strips, BLOCK_SIDE, ceil_mode=True)
        ranges.append((means.amax((2, 3)) - means.amin((2, 3))).sum(1).view(len(volumes), -1))
    return torch.cat(ranges, 1)


def joined_frames(batches: Sequence[Tensor]) -> Tensor:
    """Join batches of any sizes into one, cut to the part that is measured."""
    kinds = {(batch.shape[1], batch.dtype) for batch in batches}
    if len(kinds) != 1:
        found = " and ".join(sorted(f"{count} channels of {dtype}" for count, dtype in kinds))
        raise ValueError(
            f"the frames to pool have {found or 'no image'}; pass frames of one camera, alike in "
            "channels and dtype."
        )
    strips = [cut_strips(batch).to(batches[0].device) for batch in batches]
    height, width = (min(strip.shape[axis] for strip in strips) for axis in (2, 3))
    return torch.cat([strip[..., :height, :width].to(float_dtype(strip.dtype)) for strip in strips])


def measure_cubes(cubes: Tensor, findings: Findings, device: torch.device) -> NoiseModel:
    """Measure a model for each band of `(B, D, C, H, W)`."""
    model = measure_noise(cubes.flatten(0, 1), findings, device)
    middle = as_indexable(cubes)
    for axis in (3, 4):
        side = min(cubes.shape[axis], _LARGEST_SIDE)
        middle = middle.narrow(axis, (cubes.shape[axis] - side) // 2, side)
    bands, channels, height, width = middle.shape[1:]
    if model.levels.shape[1] != channels or height * width < _FEWEST_PIXELS_A_BAND * bands:
        return model

    middle = as_floats(middle.view(cubes.dtype), device)
    sigma = model.sigma.view(*middle.shape[:3], 1, 1).to(middle)
    unit = ((middle - middle.mean((3, 4), keepdim=True)) / sigma).nan_to_num_(0, 0, 0)
    noise = _outside_the_signal(unit.clamp_(-1e4, 1e4).float().flatten(3).transpose(1, 2))
    noise = noise.transpose(1, 2).flatten(0, 1)
    ratio = noise.square().mean(2, keepdim=True).sqrt().to(model.levels)
    levels = ratio * model.sigma[..., None]

    # A curve or a map of the middle alone would not hold for the rest.
    quieter = ((ratio < CLEARLY_QUIETER) & (ratio > REPEATED)).all(1)[:, 0]
    if middle.shape != cubes.shape:
        quieter &= _is_even(model).all(1)[:, 0]
    if quieter.any().cpu():
        stand_ins = without_detail(middle) + noise.view_as(middle) * sigma
        model = measured_again(model, quieter, stand_ins.flatten(0, 1), findings, device)
    is_near = (levels / model.sigma[..., None] - 1).abs() < 1 - CLEARLY_QUIETER
    is_plain = is_near & _is_even(model) & _is_flat(model.spectrum).all(1, keepdim=True)
    is_plain &= ~_has_defects(model)[:, None, None]
    levels = torch.where(is_plain, levels, model.levels)
    return model._with(levels=levels)


def _outside_the_signal(unit: Tensor) -> Tensor:
    """Project `(..., D, N)` bands off the signal's subspace, and rescale that to their noise.

    It is 0 where that fails.
    """
    bands, pixels = unit.shape[-2:]
    variances, vectors = eigh(unit @ unit.mT / pixels)
    is_noise = variances < _SIGNAL * (1 + math.sqrt(bands / pixels)) ** 2
    vectors = vectors * is_noise[..., None, :]
    share = vectors.square().sum(-1, keepdim=True)
    is_told = (share > _LEAST_FRACTION) & (variances[..., -1:, None] < _STRONGEST_SIGNAL)
    is_told &= (
        variances[..., bands // 4, None, None] > _EVEN * variances[..., bands // 2, None, None]
    )
    return (vectors * is_told / share.clamp(min=_LEAST_FRACTION).sqrt()) @ vectors.mT @ unit


def _is_even(model: NoiseModel) -> Tensor:
    """Say whether the level is the same at every brightness and place, `(B, C, 1)`."""
    is_even = _is_flat(model.levels)
    if model.position is not None:
        is_even = is_even & _is_flat(model.position.flatten(1)[:, None])
    return is_even


def _has_defects(model: NoiseModel) -> Tensor:
    """Say whether a mean square would hold more, or less, than the random noise, `(B,)`."""
    found = model.impulses | model.row_stripes | model.column_stripes
    if model.blanks is not None:
        found = found | (model.blanks != 0)
    if model.clipping is not None:
        found = found | model.clipping.isfinite().any(1)
    return found


def _is_flat(values: Tensor) -> Tensor:
    return (values == values[..., :1]).all(2, keepdim=True)
