"""Denoising the frames or slices of a stack `(B, C, D, H, W)` together, at unit noise."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ..ops import match_patches
from ..ops._filters import box_mean
from ._fusing import with_fusion
from ._lifting import Lifted, common_shifts, denoise_lifted, shifted
from ._passes import MATCHED_NOISE, contrast, first_estimate, frame_by_frame, run_passes
from ._recipes import Recipe

# Noise that neighbouring frames share by more than this would pass for picture in their groups, as
# in interpolated slices or repeated frames.
_SHARED_NOISE = 0.3
# Grouping across frames pays only if this share of detailed patches has its best match in the next frame.
_FEWEST_MATCHES = 0.07
_PATCH, _RADIUS = 8, 6
# A patch counts in full from this contrast, in units of the noise's variance.
_DETAILED = 0.05
# Frames that differ this many times more than neighbouring pixels do make no useful deep patches.
_LARGEST_ANISOTROPY = 4.0
# The energy by which the first estimates of two equal frames differ.
_OWN_CHANGE = 0.3
# Slices whose detail correlates less than this are better denoised alone. A DCT across them needs a
# higher correlation, as it was not trained on thick slices.
_LEAST_CORRELATION, _LEAST_UNLEARNED_CORRELATION = 0.3, 0.5
# Detail is clamped, as strong edges survive either way. A volume with less energy counts as empty.
_DETAIL_WINDOW, _DETAIL_HEIGHT, _EMPTY_ENERGY = 7, 0.5, 0.001
# Under this energy from frame to frame, an estimate is still.
_CHANGE_WINDOW, _LEAST_CHANGE = 7, 0.002


def denoise_clip(single: Recipe, together: Recipe, stack: Tensor) -> Tensor:
    """Align the frames, filter them along time, and refine them by any passes of `together`."""
    if stack.shape[2] == 1:
        return _one_by_one(single, stack)
    shifts = common_shifts(stack)
    aligned, together = shifted(stack, shifts), _with_base(single, together)
    lifted = lifted_estimate(together, aligned, shifts)
    start = lifted.estimate
    if not together.luminance:
        return shifted(start, -shifts)
    # A clip's frames may differ by a motion that the search follows.
    apart = _are_far_apart(start[:, 0]) & _are_unrelated(aligned[:, :1], start[:, :1])
    apart |= _share_their_noise(aligned[:, 0] - start[:, 0])
    return _unless(apart, single, stack, lambda: refined(together, aligned, lifted, shifts))


def lifted_estimate(recipe: Recipe, stack: Tensor, shifts: Tensor) -> Lifted:
    return denoise_lifted(functools.partial(first_estimate, recipe), stack, shifts)


def refined(recipe: Recipe, aligned: Tensor, lifted: Lifted, shifts: Tensor) -> Tensor:
    """The passes and the fusion, with the frames back in their places."""
    start, support = lifted.estimate, lifted.support()
    # Where nothing changes, the lifted estimate holds all frames, and a group only some of them.
    change = box_mean(start[:, :1].diff(dim=2).square(), _CHANGE_WINDOW).mean(2, keepdim=True)
    share = (change / _LEAST_CHANGE - 1).clamp(0, 1).expand_as(support)
    grouped = run_passes(recipe, aligned, start, support)
    stack, start, grouped, support, share = (
        shifted(each, -shifts) for each in (aligned, start, grouped, support, share)
    )
    return torch.lerp(start, with_fusion(recipe, stack, grouped, shifts, support), share)


def denoise_volume(single: Recipe, together: Recipe, stack: Tensor) -> Tensor:
    """Denoise by the recipe `together`, or slice by slice by the `single` one if that is better."""
    if stack.shape[2] == 1:
        return _one_by_one(single, stack)
    together = _with_base(single, together)
    start = first_estimate(together, stack)
    is_learned = together.across is not None and together.across.turns > 0
    least = _LEAST_CORRELATION if is_learned else _LEAST_UNLEARNED_CORRELATION
    apart = _share_little_detail(start[:, 0], least) | _share_their_noise(stack[:, 0] - start[:, 0])
    return _unless(apart, single, stack, lambda: run_passes(together, stack, start))


def _with_base(single: Recipe, together: Recipe) -> Recipe:
    """Give a recipe a better first estimate, as a sliding DCT alone is too poor for a stack."""
    return together if single.shrinkage_turns else together._replace(base=single)


def _one_by_one(single: Recipe, stack: Tensor) -> Tensor:
    return frame_by_frame(functools.partial(run_passes, single), stack)


def _unless(apart: Tensor, single: Recipe, stack: Tensor, together: Callable[[], Tensor]) -> Tensor:
    flags = apart.cpu().tolist()
    if not any(flags):
        return together()
    alone = _one_by_one(single, stack)
    return alone if all(flags) else torch.where(apart.view(-1, 1, 1, 1, 1), alone, together())


def _share_their_noise(noise: Tensor) -> Tensor:
    shared = (noise[:, 1:] * noise[:, :-1]).mean((1, 2, 3))
    return shared > _SHARED_NOISE * noise.square().mean((1, 2, 3))


def _share_little_detail(estimate: Tensor, least: float) -> Tensor:
    detail = (
        ((estimate - box_mean(estimate, _DETAIL_WINDOW)) / _DETAIL_HEIGHT)
        .tanh_()
        .mul_(_DETAIL_HEIGHT)
    )
    shared, own = (detail[:, 1:] * detail[:, :-1]).mean((1, 2, 3)), detail.square().mean((1, 2, 3))
    return shared + _EMPTY_ENERGY < least * (own + _EMPTY_ENERGY)


def _are_unrelated(noisy: Tensor, estimate: Tensor) -> Tensor:
    """Whether the frames are unrelated, as after cuts or under motion that is too fast to track."""
    height, width = noisy.shape[3:]
    if min(height, width) < 2 * _PATCH:
        return noisy.new_zeros(len(noisy), dtype=torch.bool)
    guide = torch.lerp(estimate, noisy, MATCHED_NOISE)
    pairs = match_patches(guide, _PATCH, 2, _PATCH, _RADIUS, frames=(1, 1, 1), coarse=True)
    frames, centres = pairs // (height * width), pairs[..., 0] + _PATCH // 2 * (width + 1)
    weights = (contrast(estimate).flatten(1).gather(1, centres) / _DETAILED).clamp(max=1)
    return (weights * (frames[..., 0] != frames[..., 1])).sum(1) < _FEWEST_MATCHES * weights.sum(1)


def _are_far_apart(estimate: Tensor) -> Tensor:
    across, down, along = (estimate.diff(dim=axis).square().mean((1, 2, 3)) for axis in (1, 2, 3))
    return across - _OWN_CHANGE > _LARGEST_ANISOTROPY * (down + along) / 2
