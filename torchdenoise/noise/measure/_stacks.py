"""The noise of stacks and of pooled frames, by the kind of their axis."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._memory import chunks, evenly_spaced, retrying
from ..._core._tensors import as_indexable, float_dtype
from .._bands import BLOCK_SIDE
from .._findings import Findings
from .._model import NoiseModel
from ..estimators._sample import as_floats, cut_strips, patches_in
from ._clips import measure_clips
from ._cubes import measure_cubes
from ._estimate import measure_noise

# More would add memory and no accuracy.
_MOST_POOLED_PATCHES = 10_000
# A slice is bright if it has this share of the highest contrast. Up to this share of slices are few.
_BRIGHT, _FEW = 0.5, 1 / 3


def measure_stacks(
    stacks: Tensor,
    kind: str | None,
    findings: Findings,
    device: torch.device,
    one_model: bool = False,
) -> NoiseModel:
    """A model with a row for each frame of `(B, D, C, H, W)`. A `kind` of None is separate images.

    The slices of a volume share theirs. So do a clip's frames of a like level, or all with `one_model`.
    """
    count, length = stacks.shape[:2]
    if kind is None or count == 0:
        return measure_noise(stacks.flatten(0, 1), findings, device)
    if kind == "time":
        return measure_clips(stacks, findings, device, one_model)
    if kind == "band":
        return measure_cubes(stacks, findings, device)
    model = _measure_volumes(stacks, findings, device)
    return model[[stack for stack in range(count) for _ in range(length)]]


def measure_pooled(stacks: Tensor, findings: Findings, device: torch.device) -> NoiseModel:
    """One model for each stack of `(B, D, C, H, W)`, from evenly spaced frames."""
    chosen = stacks[:, evenly_spaced(stacks.shape[1], _MOST_POOLED_PATCHES // patches_in(stacks))]
    return measure_noise(cut_strips(chosen.flatten(0, 1)), findings, device, chosen.shape[1])


def _measure_volumes(volumes: Tensor, findings: Findings, device: torch.device) -> NoiseModel:
    """One model for each volume of `(B, D, C, H, W)`.

    If its light is in a few slices, it is measured on those. Among all, their bright patches would be
    too rare to show the photon noise.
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
    """The range of the blocks' means in each slice, `(B, D)`."""
    ranges = []
    for run in chunks(volumes.shape[1], volumes[:, 0].numel(), device):
        strips = as_floats(cut_strips(volumes[:, run].flatten(0, 1)), device)
        means = F.avg_pool2d(strips, BLOCK_SIDE, ceil_mode=True)
        ranges.append((means.amax((2, 3)) - means.amin((2, 3))).sum(1).view(len(volumes), -1))
    return torch.cat(ranges, 1)


def joined_frames(batches: Sequence[Tensor]) -> Tensor:
    """Batches of any sizes as one, of the part that is measured."""
    kinds = {(each.shape[1], each.dtype) for each in batches}
    if len(kinds) != 1:
        found = " and ".join(sorted(f"{count} channels of {dtype}" for count, dtype in kinds))
        raise ValueError(
            f"the frames to pool have {found or 'no image'}; pass frames of one camera, alike in "
            "channels and dtype."
        )
    strips = [cut_strips(each).to(batches[0].device) for each in batches]
    height, width = (min(each.shape[axis] for each in strips) for axis in (2, 3))
    return torch.cat([each[..., :height, :width].to(float_dtype(each.dtype)) for each in strips])
