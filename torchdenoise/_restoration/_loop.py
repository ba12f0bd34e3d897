"""Plug-and-play restoration by half-quadratic splitting, as in DPIR (Zhang et al., 2021).

To minimise f(x) + λ R(x), with a data term f and an implicit prior R, it alternates two proximal steps:

    zₖ = argmin f(z) + λ ‖z - vₖ‖² / 2σₖ²    (`data_prox`)
    xₖ = D(zₖ, σₖ)                           (a denoiser, as the proximal operator of σₖ² R)
    vₖ₊₁ = xₖ + momentum (xₖ - xₖ₋₁)

The levels σₖ fall geometrically, and are counted in the image's contrast, which all its tiles share.
The image is flipped or transposed another way for each denoising.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core._memory import evenly_spaced
from .._core._tensors import float_dtype
from .._run._task import Statistics, Tile
from ..denoisers._pipeline import Denoise, denoise_at_level
from ..noise.components._layout import blanks_of, has_padding
from ..noise.estimation._sample import cut_strips
from ..ops._steering import without_outliers

# The first steps change so much that momentum would overshoot.
_STEPS_AT_REST = 2

# A stack's contrast is measured on at most 16 frames.
_MOST_FRAMES = 16
# An image's values lie within 8 standard deviations of their mean. Stars and beads do not.
BRIGHTEST = 8.0
# Each round of clipping shrinks a lone outlier at least tenfold, so 8 rounds remove any.
_CLIPPING_ROUNDS = 8
# The contrast is at least this fraction of the largest departure from the mean.
_LEAST_CONTRAST = 1e-9
# The contrasts of a photograph's three colours lie within this ratio.
_MOST_CONTRAST_RATIO = 4.0


class Schedule(NamedTuple):
    """A number of `steps`, at levels that fall geometrically from `first` to `last`."""

    first: Tensor
    last: Tensor
    steps: int
    momentum: float


class Problem(ABC):
    """A data term. Its estimates are `(B, C, H, W)`, or volumes `(B, C, D, H, W)`."""

    # For colours, `(B, 3)` factors on the prior's level in the luminance and the chrominances.
    chroma: Tensor | None = None

    @abstractmethod
    def data_prox(self, estimate: Tensor, level: Tensor) -> Tensor:
        """Take the proximal step of the data term, from an `estimate` whose errors have this `level`."""

    def denoised(self, denoise: Denoise, estimate: Tensor, level: Tensor, turn: int) -> Tensor:
        return denoise_at_level(denoise, estimate, level, turn, self.chroma)


def restore(
    problem: Problem,
    start: Tensor,
    schedule: Schedule,
    prior: Denoise,
    finish: Denoise | None = None,
) -> Tensor:
    """Run the loop and return its last denoised estimate.

    `finish` replaces the `prior` in the last two steps.
    """
    estimate = before = start
    for step in range(schedule.steps):
        level = schedule.first * (schedule.last / schedule.first) ** (step / (schedule.steps - 1))
        ahead = estimate
        if step >= _STEPS_AT_REST:
            ahead = torch.lerp(before, estimate, 1 + schedule.momentum)
        denoise = finish if finish and step >= schedule.steps - 2 else prior
        before = estimate
        estimate = problem.denoised(denoise, problem.data_prox(ahead, level), level, step)
    return estimate


@dataclass(frozen=True)
class Contrast(Statistics):
    """The standard deviation `(B, C)` of each channel, in which the loop's levels are counted."""

    contrast: Tensor


class ContrastSample(NamedTuple):
    """Float `values` `(B, d, C, h, w)` to measure a contrast on. The `usable` ones are not padding."""

    values: Tensor
    usable: Tensor
    has_padding: Tensor

    @classmethod
    def of(cls, tile: Tile) -> "ContrastSample":
        def sampled(values: Tensor) -> Tensor:
            return cut_strips(values[:, evenly_spaced(values.shape[1], _MOST_FRAMES)].flatten(0, 1))

        count, frames = len(tile.values), sampled(tile.values).to(float_dtype(tile.values.dtype))
        padded = frames.new_zeros(count, dtype=torch.bool)
        usable = torch.ones_like(frames[:, :1], dtype=torch.bool)
        if min(frames.shape[2:]) > 2:
            padded = has_padding(frames).view(count, -1).any(1)
            in_padded_images = padded.repeat_interleave(len(frames) // count).view(-1, 1, 1, 1)
            usable = ~(blanks_of(frames) & in_padded_images)
        return cls(frames.unflatten(0, (count, -1)), usable.unflatten(0, (count, -1)), padded)

    def by_frame(self) -> "ContrastSample":
        """Return this sample with each frame as a stack of its own."""
        values, usable = (each.flatten(0, 1)[:, None] for each in (self.values, self.usable))
        return ContrastSample(values, usable, self.has_padding)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return each channel's mean and standard deviation, `(B, C)`. The latter is never 0.

        Outliers are clipped in turns, so that a few stars or a hot pixel do not set the contrast.
        """
        axes, tiny = (1, 3, 4), torch.finfo(self.values.dtype).tiny ** 0.5
        count = self.usable.sum(axes, keepdim=True).clamp(min=1).to(self.values.dtype)
        weights = self.usable / count
        values = without_outliers(self.values.flatten(0, 1)).view_as(self.values)
        centre = (values * weights).sum(axes, keepdim=True)
        # In units of the peak, no square overflows.
        peak = (values - centre).abs().amax(axes, keepdim=True).clamp(min=tiny)
        values = (values - centre) / peak
        for _ in range(1 + _CLIPPING_ROUNDS):
            mean = (values * weights).sum(axes, keepdim=True)
            deviation = ((values - mean).square() * weights).sum(axes, keepdim=True).sqrt()
            values = values.clamp(mean - BRIGHTEST * deviation, mean + BRIGHTEST * deviation)
        return (centre + mean * peak).flatten(1), (
            deviation.clamp(min=_LEAST_CONTRAST) * peak
        ).flatten(1)


def shared_by_colours(values: Tensor, colours: bool) -> Tensor:
    """Give the three colours of `(B, C, ...)` their root mean square. Other channels keep their own."""
    if not colours:
        return values
    peak = values.amax(1, keepdim=True).clamp(min=torch.finfo(values.dtype).tiny)
    return ((values / peak).square().mean(1, keepdim=True).sqrt() * peak).expand_as(values)


def by_batch_key(tile: Tile, function: Callable[[Tile], Tensor]) -> Tensor:
    """Apply `function` to each group of images that share a batch key and have, or lack, a dim channel."""
    return tile.by_label(
        _has_a_dim_channel(tile), lambda alike: alike.by_label(alike.batch_keys(), function)
    )


def are_colours(tile: Tile) -> bool:
    """Say whether the loop takes the channels together, for a tile of like images."""
    frames = tile.values.flatten(0, 1)
    if frames.shape[1] != 3 or any(_has_a_dim_channel(tile)):
        return False
    return tile.noise is None or tile.noise.description(frames).colours


def _has_a_dim_channel(tile: Tile) -> list[bool]:
    """Find the images with a faint channel, which a level shared by all colours would erase."""
    if tile.statistics is None or tile.values.shape[2] != 3:
        return []
    contrast = tile.statistics.contrast
    return (contrast.amax(1) > _MOST_CONTRAST_RATIO * contrast.amin(1)).cpu().tolist()
