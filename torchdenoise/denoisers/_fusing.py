"""A second estimate of a clip `(B, C, D, H, W)`: each frame's mean with its neighbours, along the flow.

A group matches whole pixels, and its deep patches stand still. The flow follows parts of a pixel, and
each thing by itself. So the two err differently, and their blend beats either.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..noise._chain import evened_out
from ..ops._filters import box_mean
from ..ops._motion import chained_flow, rough_flow, stepped_flow, warped
from ._passes import blended, first_estimate
from ._recipes import Fusion, Recipe

_MISFIT_WINDOW = 7


def with_fusion(
    recipe: Recipe, stack: Tensor, estimate: Tensor, shifts: Tensor, support: Tensor
) -> Tensor:
    """Improve an `estimate` that rests on `support` frames. `shifts` are the stack's `common_shifts`."""
    if (fusion := recipe.fusion) is None:
        return estimate
    mean, level = _mean_along_flow(fusion, stack.transpose(1, 2), estimate.transpose(1, 2), shifts)
    level = fusion.level * level.flatten(0, 1)
    even = evened_out(mean.flatten(0, 1), level).view_as(mean).transpose(1, 2)
    level = level.unflatten(0, (len(stack), -1)).transpose(1, 2)
    fused = mean.transpose(1, 2) - (even - first_estimate(recipe, even)) * level
    return blended(fusion.blend, stack, estimate, fused, support)


def _mean_along_flow(
    fusion: Fusion, noisy: Tensor, estimate: Tensor, shifts: Tensor
) -> tuple[Tensor, Tensor]:
    """Average `(B, D, C, H, W)` along the optical flow. Also returns the noise that is left."""
    total = noisy.clone(memory_format=torch.contiguous_format)
    weights, squares = (torch.ones_like(total[:, :, :1]) for _ in range(2))
    both = torch.cat((noisy, estimate), 2)
    shifts = shifts.view(len(noisy), -1, 2)
    for own, other, flow in _flows(estimate[:, :, :1].detach(), shifts, fusion.reach):
        moved, inside = (
            each.unflatten(0, (len(noisy), -1))
            for each in warped(both[:, other].flatten(0, 1), flow)
        )
        moved_noisy, moved_estimate = moved.chunk(2, 2)
        difference = moved_estimate - estimate[:, own]
        misfit = box_mean(difference.square().sum(2, keepdim=True), _MISFIT_WINDOW)
        weight = inside / (1 + misfit / fusion.tolerance).square()
        # The mean reduces a small difference, which is the estimates' error. A large one would ghost.
        is_real = misfit / (misfit + fusion.doubt)
        total[:, own] += weight * torch.addcmul(moved_noisy, difference, -is_real)
        weights[:, own] += weight
        squares[:, own] += weight.square()
    return total / weights, squares.sqrt() / weights


def _flows(guide: Tensor, shifts: Tensor, reach: int) -> Iterator[tuple[slice, slice, Tensor]]:
    """For each lag either way: the frames that have such a partner, their partners, and the flow."""
    count, length = guide.shape[:2]
    for forward in (True, False):
        for lag in range(1, min(reach, length - 1) + 1):
            early, late = slice(None, -lag), slice(lag, None)
            own, other = (early, late) if forward else (late, early)
            first, second = guide[:, own].flatten(0, 1), guide[:, other].flatten(0, 1)
            if lag == 1:
                flow = rough_flow(first, second, (shifts[:, other] - shifts[:, own]).flatten(0, 1))
                flow = stepped_flow(first, second, flow)
                to_next = flow.unflatten(0, (count, -1))
            else:
                so_far = flow.unflatten(0, (count, -1))[:, slice(-1) if forward else slice(1, None)]
                then = to_next[:, lag - 1 :] if forward else to_next[:, : 1 - lag]
                flow = chained_flow(so_far.flatten(0, 1), then.flatten(0, 1))
                flow = stepped_flow(first, second, flow)
            yield own, other, flow
