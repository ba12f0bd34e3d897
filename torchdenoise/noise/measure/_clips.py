"""The noise of clips: one model for each set of frames with a like level, from their differences.

What every frame shows is picture, however much it looks like noise. So where matched frames differ
by less than one frame's own grain, the random noise is measured on that difference.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core import as_indexable, chunks, retrying
from ...ops import box_mean, fine_motion, rolled, sheared, whole_shift
from .._bands import BLOCK_SIDE
from .._findings import Findings
from .._model import NoiseModel
from ._estimate import measure_noise, patches_in
from ._sampling import masked_quantiles
from ._stand_ins import CLEARLY_QUIETER, REPEATED, as_floats, measured_again, without_detail
from ._survey import cut_strips
from ._white_level import channel_levels

# More would add time and no accuracy.
_MOST_PATCHES, _MOST_FRAMES = 800, 6
# Frames share a model if their levels lie within this ratio, or within what chance gives.
_LIKE_LEVELS = 1.12
_QUIET_RANK, _GRAIN_WINDOW = 0.25, 5
# A frame is compared with one this far on, past any repeats and interpolated frames.
_LAG = 3
_SAME_LEVEL = 0.95
_SMALLEST_SIDE = 16


def measure_clips(clips: Tensor, findings: Findings, device: torch.device) -> NoiseModel:
    """A model for each frame of `(B, D, C, H, W)`."""
    frames, length = clips.flatten(0, 1), clips.shape[1]
    if min(frames.shape[2:]) < _SMALLEST_SIDE:
        levels = frames.new_ones(len(frames), dtype=torch.float32)
    else:
        levels = retrying(lambda: _grain_of(cut_strips(frames), device), device)
    chance = 1 / math.sqrt(max(cut_strips(frames[:1])[0, 0].numel() // BLOCK_SIDE**2, 1))
    scenes = _scenes(levels.cpu().tolist(), length, _LIKE_LEVELS + chance)
    # A frame that stood twice would pass for more evidence than it is.
    count = min(max(_MOST_PATCHES // patches_in(frames), 1), _MOST_FRAMES, *map(len, scenes))
    pairs = [pair for scene in scenes for pair in _pairs(scene, count)]
    chosen, partners = (
        as_indexable(frames)[list(each)].view(frames.dtype) for each in zip(*pairs, strict=True)
    )
    model = measure_noise(chosen, findings, device, count)
    if (
        length > 1
        and min(frames.shape[2:]) >= _SMALLEST_SIDE
        and model.levels.shape[1] == frames.shape[1]
    ):
        grain = levels[[first for first, _ in pairs]]
        model = _by_differences(model, chosen, partners, grain, findings, device)
    owners = {frame: index for index, scene in enumerate(scenes) for frame in scene}
    return model[[owners[frame] for frame in range(len(frames))]]


def _grain_of(frames: Tensor, device: torch.device) -> Tensor:
    """The amplitude of fine detail in each frame's quiet blocks, `(N,)`."""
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
    """The frames of each clip in sets of a like level, each in the order of time."""
    scenes: list[list[int]] = []
    for first in range(0, len(levels), length):
        lowest = -1.0
        for frame in sorted(range(first, first + length), key=levels.__getitem__):
            if levels[frame] > ratio * lowest:
                scenes.append([])
                lowest = levels[frame]
            scenes[-1].append(frame)
    return [sorted(each) for each in scenes]


def _pairs(scene: list[int], count: int) -> list[tuple[int, int]]:
    """So many of a scene's frames, each with a partner."""
    places = [(2 * each + 1) * len(scene) // (2 * count) for each in range(count)]
    lag = min(_LAG, len(scene) // 2)
    return [(scene[x], scene[x + lag if x + lag < len(scene) else x - lag]) for x in places]


def _by_differences(
    model: NoiseModel,
    frames: Tensor,
    partners: Tensor,
    grain: Tensor,
    findings: Findings,
    device: torch.device,
) -> NoiseModel:
    count = len(frames) // len(model)

    def attempt() -> Tensor:
        runs = chunks(len(frames), frames[0].numel(), device)
        return torch.cat([_stand_ins(frames[x], partners[x], grain[x], device) for x in runs])

    stand_ins = retrying(attempt, device)
    ratio = (_grain_of(stand_ins[:, frames.shape[1] :], device) / grain).view(-1, count)
    quieter = (ratio.mean(1) < CLEARLY_QUIETER) & (ratio.amin(1) > REPEATED)
    base, noise = stand_ins.chunk(2, 1)
    # The model has mostly told the frames' grain from their noise already.
    shown = channel_levels(noise[::count]).to(model.levels)
    quieter &= (shown < _SAME_LEVEL * model.sigma).any(1).to(quieter.device)
    if not quieter.any().cpu():
        return model
    return measured_again(model, quieter, base + noise, findings, device)


def _stand_ins(frames: Tensor, partners: Tensor, grain: Tensor, device: torch.device) -> Tensor:
    """Each frame without its detail, and in further channels the noise that it and its partner show."""
    frames, partners = as_floats(frames, device), as_floats(partners, device)
    centre = frames.mean((2, 3), keepdim=True)
    unit = grain.to(frames).view(-1, 1, 1, 1).clamp(min=torch.finfo(frames.dtype).tiny)

    def plane(values: Tensor) -> Tensor:
        return ((values - centre).mean(1, keepdim=True) / unit).clamp_(-1e4, 1e4).float()

    partners = rolled(partners, whole_shift(plane(frames), plane(partners)).round().long())
    motion = fine_motion(plane(frames), plane(partners))
    moved = sheared(partners - centre, motion.to(frames.dtype)) + centre
    moved = moved.where((motion != 0).any(1).view(-1, 1, 1, 1), partners)
    noise = (frames - moved) / math.sqrt(2)
    return cut_strips(torch.cat((without_detail(frames), noise), 1))
