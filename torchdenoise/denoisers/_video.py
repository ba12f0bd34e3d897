"""Motion-compensated temporal filtering of a clip `(B, C, D, H, W)`, in two ways.

Lifting denoises the frames in a Haar transform along time. Two aligned frames a and b become (a + b) /
√2 and (a - b) / √2, which both have unit white noise. The sums are paired again, until one image holds
what all D frames share, at √D times its contrast, and the others hold only what changes. So any
denoiser of single images serves, at no more cost than frame by frame. Where two frames do not match,
they are left as they are.

Fusion averages each frame with its neighbours along the optical flow. Patch groups match whole pixels,
while the flow follows fractions of a pixel and each object separately. So the two err differently, and
their blend beats either.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..noise._normalisation import even_out
from ..ops._filters import at_pixels, box_mean
from ..ops._motion import (
    compose_flows,
    fine_motion,
    refine_flow,
    roll_frames,
    rough_flow,
    shear_frames,
    warp_frames,
    whole_shift,
)
from ._passes import Fusion, Recipe, blend_estimates, first_estimate

# Frames are compared in blocks of this side.
_BLOCK = 8
# Each comparison pools 5 x 5 blocks.
_NEIGHBOURHOOD = 5
# Two frames are mixed in full where their difference holds less than this fraction of their detail.
_MATCHED = 0.1
# From this fraction on, they are not mixed at all.
_UNMATCHED = 0.25
# Detail of less energy than this, in units of the noise's variance, cannot be told from none.
_FAINT_DETAIL = 0.25
# The same for sums of 4 x 4 pixels.
_FAINT_SHAPES = 1.25
# Frames that match in less than this fraction of their blocks are left apart everywhere.
_FEWEST_MATCHES = 0.3
# Two frames share their noise if their difference has under this fraction
# of both the expected noise and the noise of their sum.
_SHARED_NOISE = 0.6
# A denoiser leaves this much of pure noise. Over many frames, that would outweigh the noise of their mean.
_LEFT_OF_NOISE = 0.005

# Fusion compares warped frames in a window of this side.
_MISFIT_WINDOW = 7


class _Pairing(NamedTuple):
    """The second frame is moved by `motion`, and each two pixels are turned by an angle."""

    motion: Tensor
    cosine: Tensor
    sine: Tensor
    weight: Tensor
    second_support: Tensor


def common_shifts(stack: Tensor) -> Tensor:
    """Estimate how far each frame of `(B, C, D, H, W)` is off the middle one, as `(B * D, 2)` integers."""
    first, second = (x.flatten(0, 1)[:, None] for x in (stack[:, 0, :-1], stack[:, 0, 1:]))
    steps = whole_shift(first, second).unflatten(0, (len(stack), -1))
    frames = torch.arange(stack.shape[2], device=stack.device)
    path = (frames[:, None] > frames[:-1]).to(steps.dtype) @ steps
    return (path - path[:, len(frames) // 2, None]).round().long().flatten(0, 1)


def shifted(stack: Tensor, shifts: Tensor) -> Tensor:
    frames = roll_frames(stack.transpose(1, 2).flatten(0, 1), shifts)
    return frames.unflatten(0, (len(stack), -1)).transpose(1, 2)


class Lifted(NamedTuple):
    """`support()` `(B, 1, D, H, W)` is about how many frames each pixel of the `estimate` rests on."""

    estimate: Tensor
    support: Callable[[], Tensor]


class _Sums(NamedTuple):
    """One level of the transform, each `(B, N, ...)`. A gain is a contrast, against that of one frame."""

    values: Tensor
    gains: Tensor
    shifts: Tensor

    def halves(self) -> tuple["_Sums", "_Sums"]:
        """Return the first and the second of each pair, as `(B * pairs, ...)`."""
        paired = self.values.shape[1] // 2 * 2
        first, second = (_Sums(*(x[:, at:paired:2].flatten(0, 1) for x in self)) for at in (0, 1))
        return first, second


def denoise_lifted(denoise: Callable[[Tensor], Tensor], stack: Tensor, shifts: Tensor) -> Lifted:
    """Denoise aligned `(B, C, D, H, W)` in a motion-compensated Haar transform along time.

    The stack has been `shifted`. `denoise` treats each frame of such a stack alone.
    """
    frames, count = stack.transpose(1, 2), len(stack)
    sums = _Sums(
        frames, torch.ones_like(frames[:, :, :1, ::_BLOCK, ::_BLOCK]), shifts.view(count, -1, 2)
    )
    pairings, differences, band_shifts = [], [], []
    while sums.values.shape[1] > 1:
        first, second = sums.halves()
        pairing, moved, gain = _pair(first, second)
        total, difference = _turned(first.values, moved, pairing.cosine, pairing.sine)
        pairings.append(pairing)
        differences.append(difference.unflatten(0, (count, -1)))
        band_shifts.append(second.shifts.view(count, -1, 2))
        paired = 2 * differences[-1].shape[1]
        levels = zip((total, gain, first.shifts), sums, strict=True)
        sums = _Sums(
            *(torch.cat((x.unflatten(0, (count, -1)), old[:, paired:]), 1) for x, old in levels)
        )

    # Each band is denoised where its own frame lay, so that no border runs through it.
    own_shifts = torch.cat((*band_shifts, sums.shifts), 1).flatten(0, 1)
    noisy = shifted(torch.cat((*differences, sums.values), 1).transpose(1, 2), -own_shifts)
    bands = shifted(denoise(noisy), own_shifts).transpose(1, 2)
    *estimates, last = bands.split([*(difference.shape[1] for difference in differences), 1], 1)

    found, support = sums.values - last, sums.gains.square()
    for pairing, given, estimate in reversed(
        list(zip(pairings, differences, estimates, strict=True))
    ):
        pairs = given.shape[1]
        own = given.flatten(0, 1) - _without_leftovers(estimate.flatten(0, 1), pairing.weight)
        one, other = _turned(found[:, :pairs].flatten(0, 1), own, pairing.cosine, -pairing.sine)
        found = _unpaired(one, shear_frames(other, pairing.motion, back=True), found)
        shared = support[:, :pairs].flatten(0, 1)
        support = _unpaired(
            shared, torch.lerp(pairing.second_support, shared, pairing.weight), support
        )

    def support_at_pixels() -> Tensor:
        return at_pixels(support[:, :, 0], _BLOCK, stack.shape[3:])[:, None]

    return Lifted(stack - found.transpose(1, 2), support_at_pixels)


def _unpaired(first: Tensor, second: Tensor, sums: Tensor) -> Tensor:
    """Rebuild the level below `sums`: each pair in turn, and then the one that had no partner."""
    frames = torch.stack((first, second), 1).view(len(sums), -1, *first.shape[1:])
    return torch.cat((frames, sums[:, frames.shape[1] // 2 :]), 1)


def _pair(first: _Sums, second: _Sums) -> tuple[_Pairing, Tensor, Tensor]:
    """Match two frames. Also returns the moved second frame, and the gain of their sum."""
    size, ratio = first.values.shape[2:], second.gains / first.gains
    one = first.values[:, :1] * at_pixels(ratio, _BLOCK, size)
    motion = fine_motion(one, second.values[:, :1])
    moved = shear_frames(second.values, motion)
    overlap = _overlap(first.shifts, second.shifts, size, ratio)
    weight = _likeness(one, moved[:, :1], 1 + ratio.square(), overlap)
    related = weight.mean((1, 2, 3), keepdim=True) > _FEWEST_MATCHES
    weight, motion = weight * related, motion * related[..., 0, 0]

    ratio = ratio * weight
    gain = (first.gains + ratio * second.gains) / (1 + ratio.square()).sqrt()
    full = at_pixels(ratio, _BLOCK, size)
    cosine = full.square().add_(1).rsqrt_()
    pairing = _Pairing(motion, cosine, full * cosine, weight, second.gains.square())
    return pairing, moved.where(related, second.values), gain


def _overlap(first: Tensor, second: Tensor, size: torch.Size, like: Tensor) -> Tensor:
    """Mark the blocks, `(N, 1, h, w)`, in which frames with these shifts show the same place."""
    along = []
    for axis, length in enumerate(size):
        starts = torch.arange(0, length, _BLOCK, device=like.device)
        ends = torch.stack((starts, (starts + _BLOCK - 1).clamp(max=length - 1)))
        laps = [(ends + shifts[:, axis, None, None]) // length for shifts in (first, second)]
        along.append((laps[0] == laps[1]).all(1).to(like.dtype))
    return (along[0][:, :, None] * along[1][:, None])[:, None]


def _likeness(first: Tensor, second: Tensor, noise: Tensor, overlap: Tensor) -> Tensor:
    """Score how alike two frames are in each block, from 0 to 1.

    `noise` is the variance of their sum and of their difference.
    """
    both = torch.cat((second - first, second + first), 1)
    means = F.avg_pool2d(both, 4, ceil_mode=True)
    mean_squares = F.avg_pool2d(both.square_(), 4, ceil_mode=True)
    fine = mean_squares.addcmul_(means, means, value=-1) * (16 / 15)  # unbiased variances
    coarse = (means - box_mean(means, 3)).square_() * 18
    energies = F.avg_pool2d(torch.cat((fine, coarse), 1), _BLOCK // 4, ceil_mode=True) / noise

    def around(blocks: Tensor, counted: Tensor) -> Tensor:
        share = box_mean(counted, _NEIGHBOURHOOD).clamp(min=1e-3)
        return box_mean(blocks * counted, _NEIGHBOURHOOD) / share

    def share(apart: Tensor, together: Tensor, faint: float) -> Tensor:
        return (apart - 1) / ((apart + together - 2).clamp(min=0) + faint / _UNMATCHED)

    inside = (box_mean(overlap, 3) > 0.99).to(overlap.dtype)
    apart, together, shapes_apart, shapes = around(energies, inside).chunk(4, 1)
    worst = share(apart, together, _FAINT_DETAIL).maximum(
        share(shapes_apart, shapes, _FAINT_SHAPES)
    )
    weight = ((_UNMATCHED - worst) / (_UNMATCHED - _MATCHED)).clamp(0, 1)
    weight = weight * (apart >= _SHARED_NOISE * together.clamp(max=1))
    # An isolated match is mostly chance, and a sudden change of weight would be an edge in the sum.
    return (2 * around(weight, inside) - 1).clamp(min=0) * box_mean(inside, 3) * overlap


def _turned(first: Tensor, second: Tensor, cosine: Tensor, sine: Tensor) -> tuple[Tensor, Tensor]:
    total = (first * cosine).addcmul_(second, sine)
    difference = (second * cosine).addcmul_(first, sine, value=-1)
    return total, difference


def _without_leftovers(difference: Tensor, weight: Tensor) -> Tensor:
    energy = box_mean(F.avg_pool2d(difference.square(), _BLOCK, ceil_mode=True), _NEIGHBOURHOOD)
    kept = (energy / _LEFT_OF_NOISE - 1).clamp(0, 1)
    # Where the frames were left apart, this is a picture, whose level may happen to be near zero.
    return difference * at_pixels(torch.maximum(kept, 1 - weight), _BLOCK, difference.shape[2:])


def fuse_along_flow(
    recipe: Recipe, stack: Tensor, estimate: Tensor, shifts: Tensor, support: Tensor
) -> Tensor:
    """Improve an `estimate` that rests on `support` frames, by averaging along the optical flow.

    `shifts` are the stack's `common_shifts`.
    """
    if (fusion := recipe.fusion) is None:
        return estimate
    mean, level = _mean_along_flow(fusion, stack.transpose(1, 2), estimate.transpose(1, 2), shifts)
    level = fusion.level * level.flatten(0, 1)
    even = even_out(mean.flatten(0, 1), level).view_as(mean).transpose(1, 2)
    level = level.unflatten(0, (len(stack), -1)).transpose(1, 2)
    fused = mean.transpose(1, 2) - (even - first_estimate(recipe, even)) * level
    return blend_estimates(fusion.blend, stack, estimate, fused, support)


def _mean_along_flow(
    fusion: Fusion, noisy: Tensor, estimate: Tensor, shifts: Tensor
) -> tuple[Tensor, Tensor]:
    """Average `(B, D, C, H, W)` along the optical flow. Also return the noise level that is left."""
    total = noisy.clone(memory_format=torch.contiguous_format)
    weights, squares = (torch.ones_like(total[:, :, :1]) for _ in range(2))
    both = torch.cat((noisy, estimate), 2)
    shifts = shifts.view(len(noisy), -1, 2)
    for own, other, flow in _flows(estimate[:, :, :1].detach(), shifts, fusion.reach):
        moved, inside = (
            each.unflatten(0, (len(noisy), -1))
            for each in warp_frames(both[:, other].flatten(0, 1), flow)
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
    """Yield, for each lag either way, the frames with a partner, those partners and the flow."""
    count, length = guide.shape[:2]
    for forward in (True, False):
        for lag in range(1, min(reach, length - 1) + 1):
            early, late = slice(None, -lag), slice(lag, None)
            own, other = (early, late) if forward else (late, early)
            first, second = guide[:, own].flatten(0, 1), guide[:, other].flatten(0, 1)
            if lag == 1:
                flow = rough_flow(first, second, (shifts[:, other] - shifts[:, own]).flatten(0, 1))
                flow = refine_flow(first, second, flow)
                to_next = flow.unflatten(0, (count, -1))
            else:
                so_far = flow.unflatten(0, (count, -1))[:, slice(-1) if forward else slice(1, None)]
                then = to_next[:, lag - 1 :] if forward else to_next[:, : 1 - lag]
                flow = compose_flows(so_far.flatten(0, 1), then.flatten(0, 1))
                flow = refine_flow(first, second, flow)
            yield own, other, flow
