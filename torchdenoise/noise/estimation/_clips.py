"""The noise of clips, from the differences of aligned frames. Frames of a like level share one model.

What every frame shows is signal, however much it looks like noise. In a still scene, the difference of
two aligned frames is the noise. In a moving scene it holds some signal too, so there it counts only
where it is less than what one frame shows.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._memory import chunks, retrying
from ..._core._tensors import as_indexable, index_for
from ...ops import mirror_pad
from ...ops._filters import box_mean
from ...ops._linalg import solve_many
from ...ops._motion import fine_motion, roll_frames, shear_frames, whole_shift
from .._findings import Findings
from .._model import NoiseModel
from .._planes import BLOCK_SIDE
from ..components import Doubt, has_doubt, without_guesses
from ._images import measure_noise
from ._known_noise import (
    CLEARLY_QUIETER,
    REPEATED,
    measure_known_noise,
    measured_again,
    with_random_fields,
    without_detail,
)
from ._sample import SMALLEST_SIDE, as_floats, cut_strips, masked_quantiles, patches_in, take_sample
from ._white_level import channel_levels

# Frames are pooled until they have this number of patches. More would add time and no accuracy.
_MOST_PATCHES = 800
# At most 12 small frames are pooled.
_MOST_FRAMES = 12
# Frames share a model if their levels lie within this ratio of their median, plus what chance gives.
_LIKE_LEVELS = 1.06
# Fewer frames are measured poorly by themselves, so they must stand out further.
_FEWEST_FRAMES = 3
# A frame's level is this quantile of its blocks' detail.
_QUIET_RANK = 0.25
# That detail is the frame less its mean in a window of this side.
_GRAIN_WINDOW = 5
# A frame is compared with the third after it, past any repeated and interpolated frames.
_LAG = 3
# Differences below this fraction of the model's level show that the model is too high.
_SAME_LEVEL = 0.95
# If the model is right, the lower quartile of the blocks' levels is at least this times the model's.
_LOWEST_QUARTILE = 0.8
# The upper quartile is at most this times the model's.
_HIGHEST_QUARTILE = 1.3
# In a still scene, frames that lie far apart differ no more than this times what neighbours do.
_MOST_GROWTH = 1.04
# From this upper quartile on, slow change cannot explain the excess, so two frames suffice.
_PLAIN_EXCESS = 1.75
# Far frames may then differ by this times what neighbours do.
_MOST_GROWTH_IN_EXCESS = 1.15
# The log level of noise has at most this interquartile range about its fit. That of motion has more.
_MOST_SCATTER = 0.35
# With only two frames there is no other test of motion, so the limit is tighter.
_MOST_SCATTER_OF_TWO = 0.22

# Motion is taken to be uniform within a cell of this side.
CELL = 16
# The offsets, down and across, of the taps of the odd filters that stand for a small shift.
_TAPS = ((0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (0, 3), (3, 0))
# The longest of those offsets.
_REACH = 3
# Scratch elements for each pixel.
DIFFERENCE_COST = 2 * len(_TAPS)
# Frames are clamped to this multiple of their noise, so that the regression stays in float32's range.
_LARGEST_VALUE = 1e4


def measure_clips(
    clips: Tensor, findings: Findings, device: torch.device, one_model: bool = False
) -> NoiseModel:
    """Measure a model for each frame of `(B, D, C, H, W)`.

    With `one_model`, a clip's frames all share one.
    """
    frames, length = clips.flatten(0, 1), clips.shape[1]
    if min(frames.shape[2:]) < 2 * BLOCK_SIDE:
        levels = frames.new_ones(len(frames), dtype=torch.float32)
    else:
        levels = retrying(lambda: _grain_of(cut_strips(frames), device), device)
    chance = 1 / math.sqrt(max(cut_strips(frames[:1])[0, 0].numel() // BLOCK_SIDE**2, 1))
    scenes = _scenes(
        levels.cpu().tolist(), length, math.inf if one_model else _LIKE_LEVELS + chance
    )
    # No frame is taken twice, as the networks would count it as independent evidence.
    count = min(max(_MOST_PATCHES // patches_in(frames), 1), _MOST_FRAMES, *map(len, scenes))
    chosen, far, near = zip(*(x for scene in scenes for x in _triples(scene, count)), strict=True)

    def picked(indices: Sequence[int]) -> Tensor:
        return as_indexable(frames)[index_for(list(indices), frames.device)].view(frames.dtype)

    def noise_against(partners: Sequence[int]) -> Tensor:
        return retrying(lambda: _noise_between(first, picked(partners), grain, device), device)

    first, grain = picked(chosen), levels[index_for(list(chosen), levels.device)]
    model = measure_noise(first, findings, device, count)
    if model.blanks is not None and model.blanks.any().cpu():
        # The borders of registered frames would pass for noise, as they differ from frame to frame.
        rows, columns = _inside_all_borders(frames, device)
        if (rows.stop - rows.start, columns.stop - columns.start) != frames.shape[2:]:
            inner = measure_clips(
                clips[..., rows, columns], replace(findings, position=False), device, one_model
            )
            return inner._with(blanks=torch.ones_like(inner.levels[:, 0, 0]))
    is_mosaic = model.levels.shape[1] != frames.shape[1]
    if length > 1 and min(frames.shape[2:]) >= SMALLEST_SIDE and not is_mosaic:
        neighbours = None if near == far else functools.partial(noise_against, near)
        model = _by_differences(
            model, first, noise_against(far), neighbours, grain, findings, device
        )
    owners = {frame: index for index, scene in enumerate(scenes) for frame in scene}
    return model[[owners[frame] for frame in range(len(frames))]]


def _inside_all_borders(frames: Tensor, device: torch.device) -> tuple[slice, slice]:
    """Find the rows and the columns between the constant lines that any of `(N, C, H, W)` has at its sides.

    If that leaves under half of a side, the lines are taken for part of the picture.
    """
    is_constant: list[Any] = [False, False]
    for run in chunks(len(frames), frames[0].numel(), device):
        planes = as_floats(frames[run], device)
        for axis in (0, 1):
            is_flat = planes.amax(3 - axis) == planes.amin(3 - axis)
            is_constant[axis] = is_flat.all(1).any(0) | is_constant[axis]
    spans = []
    for lines in (flags.cpu().tolist() for flags in is_constant):
        varying = [index for index, flag in enumerate(lines) if not flag] or [0]
        is_border = 2 * (varying[-1] + 1 - varying[0]) >= len(lines)
        spans.append(slice(varying[0], varying[-1] + 1) if is_border else slice(0, len(lines)))
    return spans[0], spans[1]


def _grain_of(frames: Tensor, device: torch.device) -> Tensor:
    """Measure the amplitude of fine detail in each frame's quiet blocks, `(N,)`."""
    levels = []
    for run in chunks(len(frames), frames[0].numel(), device):
        planes = as_floats(frames[run], device).mean(1, keepdim=True)
        detail = planes - box_mean(planes, _GRAIN_WINDOW)
        unit = detail.abs().mean((1, 2, 3), keepdim=True).clamp(min=torch.finfo(detail.dtype).tiny)
        sizes = (F.avg_pool2d(detail.div_(unit).square_(), BLOCK_SIDE).sqrt_() * unit).flatten(1)
        varies = F.avg_pool2d(planes.diff(dim=3, append=planes[..., -1:]).abs_(), BLOCK_SIDE) > 0
        levels.append(masked_quantiles(sizes, varies.flatten(1), (_QUIET_RANK,))[:, 0])
    return torch.cat(levels)


def _scenes(levels: list[float], length: int, ratio: float) -> list[list[int]]:
    """Group the frames of each clip into sets of a like level, each in the order of time."""
    scenes: list[list[int]] = []
    for first in range(0, len(levels), length):
        quietest, *others = sorted(range(first, first + length), key=levels.__getitem__)
        scenes.append([quietest])
        for place, frame in enumerate(others):
            # A few frames are measured poorly by themselves, so they must stand out further.
            limit = ratio if len(others) - place >= _FEWEST_FRAMES else ratio**2
            if levels[frame] > limit * levels[scenes[-1][len(scenes[-1]) // 2]]:
                scenes.append([])
            scenes[-1].append(frame)
    return [sorted(scene) for scene in scenes]


def _triples(scene: list[int], count: int) -> list[tuple[int, int, int]]:
    """Choose `count` of a scene's frames, each with a far partner and a near one."""
    places = [(2 * image + 1) * len(scene) // (2 * count) for image in range(count)]
    far = min(_LAG, (len(scene) + 1) // 2, len(scene) - 1)

    def partner(place: int, lag: int) -> int:
        return scene[place + lag if place + lag < len(scene) else max(place - lag, 0)]

    return [(scene[x], partner(x, far), partner(x, min(far, 1))) for x in places]


def _noise_between(frames: Tensor, partners: Tensor, grain: Tensor, device: torch.device) -> Tensor:
    cost = frames[0].numel() + DIFFERENCE_COST * cut_strips(frames[:1]).numel()
    runs = chunks(len(frames), cost, device)
    pairs = ((as_floats(frames[x], device), as_floats(partners[x], device), grain[x]) for x in runs)
    return torch.cat([frame_noise(*pair) for pair in pairs])


def _by_differences(
    model: NoiseModel,
    frames: Tensor,
    noise: Tensor,
    near_noise: Callable[[], Tensor] | None,
    grain: Tensor,
    findings: Findings,
    device: torch.device,
) -> NoiseModel:
    """Correct a `model` of single `frames` by the `noise` that they and their far partners show."""
    count, base = len(frames) // len(model), without_detail(as_floats(cut_strips(frames), device))
    ratio = (_grain_of(noise, device) / grain).view(-1, count)
    distinct = ratio.amin(1) > REPEATED
    # Usually the model has already separated the frames' texture from their noise.
    shown = channel_levels(noise[::count]).to(model.levels)
    quieter = distinct & (ratio.mean(1) < CLEARLY_QUIETER)
    quieter &= (shown < _SAME_LEVEL * model.sigma).any(1).to(quieter.device)

    levels = _block_levels(noise, count)
    expected = _expected_levels(model, base, count).to(levels)
    low, high = masked_quantiles(levels / expected, levels > 0, (0.25, 0.75)).unbind(1)
    highest = _PLAIN_EXCESS if near_noise is None else _HIGHEST_QUARTILE
    differs = distinct & ((low < _LOWEST_QUARTILE) | (high > highest))
    settled = quieter | (distinct & ~differs)
    if model.doubts is not None:  # values that fail the check are no noise, however they change
        differs &= ~has_doubt(model.doubts, Doubt.ANY_NOISE).to(differs.device)
    some_quieter, some_differ = torch.stack((quieter, differs)).any(1).cpu().tolist()

    still = differs
    if some_differ and near_noise is not None:
        growth = levels / _block_levels(near_noise(), count)
        most = torch.where(high > _PLAIN_EXCESS, _MOST_GROWTH_IN_EXCESS, _MOST_GROWTH)
        still = still & (masked_quantiles(growth, levels > 0, (0.5,))[:, 0] < most)
    if some_quieter:
        model = measured_again(model, quieter, base + noise, findings, device)
    if some_differ:
        sample = take_sample(base + noise, device, count)
        fields, scatter = measure_known_noise(
            sample, noise, model.unrelated_channels, findings, True
        )
        fields["doubts"] = torch.zeros_like(scatter)
        even = scatter < (_MOST_SCATTER_OF_TWO if near_noise is None else _MOST_SCATTER)
        model = with_random_fields(model, still & even.to(still.device), fields)
    return _without_guess(model, settled)


def _without_guess(model: NoiseModel, settled: Tensor) -> NoiseModel:
    """Drop the doubts about the level wherever the differences have confirmed or given it."""
    if model.doubts is None:
        return model
    doubts = model.doubts.where(~settled.to(model.doubts.device), without_guesses(model.doubts))
    return model._with(doubts=doubts)


def _block_levels(noise: Tensor, count: int) -> Tensor:
    """Measure the standard deviation in each block of each run of `count` frames, `(B, blocks)`."""
    unit = noise.abs().mean((1, 2, 3), keepdim=True).clamp(min=torch.finfo(noise.dtype).tiny)
    means, squares = (F.avg_pool2d(x, BLOCK_SIDE) for x in (noise / unit, (noise / unit).square()))
    levels = (squares - means.square()).clamp(min=0).sqrt() * unit
    return levels.unflatten(0, (-1, count)).transpose(1, 2).flatten(1)


def _expected_levels(model: NoiseModel, base: Tensor, count: int) -> Tensor:
    """Predict the `_block_levels` from a `model`, in frames with this smooth `base`."""
    brightness = F.avg_pool2d(base, BLOCK_SIDE).unflatten(0, (-1, count)).transpose(1, 2)
    levels = model._levels_at(brightness.flatten(2).to(model.levels)).view(brightness.shape)
    if model.position is not None:
        factors = F.interpolate(model.position[:, None], brightness.shape[3:], mode="bilinear")
        levels = levels * factors[:, None]
    return levels.flatten(1)


def frame_noise(frames: Tensor, partners: Tensor, unit: Tensor) -> Tensor:
    """Return strips of the noise in float `(N, C, H, W)` frames. `unit` `(N,)` is roughly its level."""
    centre = frames.mean((2, 3), keepdim=True)
    unit = unit.to(frames).view(-1, 1, 1, 1).clamp(min=torch.finfo(frames.dtype).tiny)
    first, second = (
        ((each - centre) / unit).clamp_(-_LARGEST_VALUE, _LARGEST_VALUE).float()
        for each in (frames, partners)
    )
    second = _align(first, second)
    return _without_local_motion(first - second, first + second).to(unit) * (unit / math.sqrt(2))


def _align(first: Tensor, second: Tensor) -> Tensor:
    """Shift and slightly turn the `second` frames onto the `first`."""
    plane = first.mean(1, keepdim=True)
    second = roll_frames(second, whole_shift(plane, second.mean(1, keepdim=True)).round().long())
    motion = fine_motion(plane, second.mean(1, keepdim=True))
    return shear_frames(second, motion).where((motion != 0).any(1).view(-1, 1, 1, 1), second)


def _without_local_motion(difference: Tensor, total: Tensor) -> Tensor:
    """Subtract from `difference` what a small shift or a change of gain explains in each cell.

    If two frames lie δ apart, their difference is their sum under the odd filter i tan(ω δ / 2). So
    the difference is regressed on odd filters of the sum. The noise in a sum is independent of that
    in the difference, so the regression takes only one degree of freedom for each term.
    """
    padded = mirror_pad(total, _REACH)

    def shifted(down: int, across: int) -> Tensor:
        rows = padded.narrow(2, _REACH + down, total.shape[2])
        return cut_strips(rows.narrow(3, _REACH + across, total.shape[3]))

    terms = [shifted(down, across) - shifted(-down, -across) for down, across in _TAPS]
    stacked = torch.stack([*terms, cut_strips(total), cut_strips(difference)], 2)
    height, width = stacked.shape[3:]
    whole_cells = mirror_pad(stacked, 0, (-height % CELL, -width % CELL))
    cells = F.pixel_unshuffle(whole_cells.unsqueeze(3), CELL).permute(0, 1, 4, 5, 2, 3)
    design, observed = cells[..., :-1, :], cells[..., -1:, :]
    design = design - design.mean(5, keepdim=True)

    matrix = design @ design.mT
    diagonal = matrix.diagonal(dim1=4, dim2=5)
    diagonal.mul_(1 + 1e-5).add_(1e-3)
    residual = observed - solve_many(matrix, design @ observed.mT).mT @ design
    residual = F.pixel_shuffle(residual[..., 0, :].movedim(4, 2), CELL)[:, :, 0, :height, :width]
    return residual / math.sqrt(1 - design.shape[4] / CELL**2)
