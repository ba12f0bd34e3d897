"""The tasks of filling holes and of enlarging.

Both refine a first interpolation by the plug-and-play loop.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core._tensors import Failures
from .._core._tiles import Strips, scaled
from .._run._task import Layout, Task, Tile, Tiling
from ..denoisers._pipeline import Denoising
from ..noise import Findings, NoiseModel
from ..noise._removal import ModelledNoise, WhiteNoise
from ..noise.estimation._missing import measure_filled, spread_noise
from ..ops import evaluate_fit, pilot_gradients, steering_matrices, steering_regression
from ..ops._steering import steering_scale, without_outliers
from ._loop import (
    Contrast,
    ContrastSample,
    Problem,
    Schedule,
    are_colours,
    by_batch_key,
    restore,
    shared_by_colours,
)

# Tuned: the loop's first level when it fills holes, in units of the image's contrast.
_FILLING_FIRST_LEVEL = 0.3
# Tuned: its last level.
_FILLING_LAST_LEVEL = 0.06
# Tuned: its number of steps.
_FILLING_STEPS = 24
# Tuned: its momentum.
_FILLING_MOMENTUM = 0.7
# Noise under this fraction of the contrast is removed after the loop, and heavier noise before it.
_LIGHT_NOISE = 0.17

# Keys' cubic, as in Pillow.
_CUBIC_SLOPE = -0.5

# Tuned: the loop's first level when it enlarges.
_ENLARGING_FIRST_LEVEL = 0.36
# Tuned: its last level.
_ENLARGING_LAST_LEVEL = 0.08
# Tuned: its number of steps.
_ENLARGING_STEPS = 10
# Tuned: its momentum.
_ENLARGING_MOMENTUM = 0.65
# Beyond this factor the loop finds nothing new, and its result is interpolated.
_FINEST = 4
# The image is clean by the last interpolation, so its kernel is narrow.
_BANDWIDTH = 0.8
# The side of that kernel's window.
_KERNEL_SIZE = 7
# The radius of the disk of gradients that steers it.
_GRADIENT_RADIUS = 3
# Tuned: its width follows the local contrast only a little.
_SCALE_EXPONENT = 0.09
# A fit holds six terms for each pixel, so its tiles are at least 3 times smaller.
_FIT_COST = 3
# The fit smooths the curvature away in part, so its correction is taken more than once.
_SHARPENING = 2.5


@dataclass
class _KnownPixels(Problem):
    values: Tensor
    known: Tensor

    def data_prox(self, estimate: Tensor, level: Tensor) -> Tensor:
        return torch.where(self.known, self.values, estimate)


@dataclass
class Inpainting(Task):
    """The task of filling a mask.

    With `fills_gaps`, missing data is filled too. With `steering`, the regression's result is final.
    """

    denoising: Denoising
    fills_gaps: bool = False
    steering: bool = False

    on_failure = "keep their noise, or their first fill"

    def __post_init__(self) -> None:
        self.sigma = self.denoising.sigma

    @property
    def only_denoises(self) -> bool:
        return self.steering

    def to_fill(self, gaps: Tensor | None, mask: Tensor | None) -> Tensor | None:
        if gaps is None or not self.fills_gaps:
            return mask
        return gaps if mask is None else gaps | mask

    def measure(self, tile: Tile, findings: Findings) -> NoiseModel:
        if tile.known is None:
            return super().measure(tile, findings)
        filled, known = tile.values.flatten(0, 1), tile.known.flatten(0, 1)
        return measure_filled(filled, known, tile.device, findings)

    def prepare(self, sample: Tile) -> Contrast:
        return Contrast(ContrastSample.of(sample).moments()[1])

    def apply(self, tile: Tile) -> Tensor:
        images = tile.as_images()
        filled = images.by_label(_has_light_noise(images), lambda x: by_batch_key(x, self._filled))
        return filled.view_as(tile.values)

    def _filled(self, images: Tile) -> Tensor:
        """Denoise and refine images that share their transforms and the order of those two steps."""
        if images.known is None:
            return self.denoising.apply(images)
        known, noise = images.known[:, 0], images.noise
        if isinstance(noise, WhiteNoise) and not noise.is_map:
            levels = noise.lowest_level(images.values).expand(len(known)).view(-1, 1, 1)
            noise = ModelledNoise(spread_noise(levels, known))

        def denoised(values: Tensor) -> Tensor:
            return self.denoising.apply(replace(images, values=values[:, None], noise=noise))[:, 0]

        def refined(values: Tensor) -> Tensor:
            if images.statistics is None or known.all().cpu():
                return values
            holes = images.failures.replace(self._refined(values, known, images), values)
            return torch.where(known, values, holes)

        # The first fill is soft, so a denoiser would take the samples' own detail for noise. But the
        # loop spreads heavy noise into the holes.
        first, second = (
            (refined, denoised) if any(_has_light_noise(images)) else (denoised, refined)
        )
        return second(first(images.values[:, 0]))[:, None]

    def _refined(self, clean: Tensor, known: Tensor, images: Tile) -> Tensor:
        colours = are_colours(images)
        contrast = shared_by_colours(images.statistics.contrast.to(clean), colours)[..., None, None]
        clean = without_outliers(clean)
        low, high = clean.amin((2, 3), keepdim=True), clean.amax((2, 3), keepdim=True)
        start = ((clean - low) / contrast).float().to(images.device)
        one = start.new_ones(())
        schedule = Schedule(
            _FILLING_FIRST_LEVEL * one, _FILLING_LAST_LEVEL * one, _FILLING_STEPS, _FILLING_MOMENTUM
        )
        problem = _KnownPixels(start, known.to(images.device))
        problem.chroma = one.expand(len(start), 3) if colours else None
        filled = restore(problem, start, schedule, self.denoising.denoiser._quick().denoise_unit)
        return (filled.to(clean.device).to(clean.dtype) * contrast + low).clamp(low, high)


def _has_light_noise(images: Tile) -> list[bool]:
    if images.noise is None or images.statistics is None or images.known is None:
        return []
    contrast = images.statistics.contrast.mean(1)
    return (images.noise.lowest_level(contrast) < _LIGHT_NOISE * contrast).cpu().tolist()


class Taps(NamedTuple):
    """A linear map along one axis: each output is a sum of inputs at `places`, by `weights`: `(T, N)`."""

    places: Tensor
    weights: Tensor

    def along(self, image: Tensor, axis: int) -> Tensor:
        lines = image.transpose(axis, -2)
        total = lines.index_select(-2, self.places[0]) * self.weights[0, :, None]
        for places, weights in zip(self.places[1:], self.weights[1:], strict=True):
            total.addcmul_(lines.index_select(-2, places), weights[:, None])
        return total.transpose(axis, -2)


def resampled(image: Tensor, taps: tuple[Taps, Taps]) -> Tensor:
    return taps[0].along(taps[1].along(image, -1).contiguous(), -2)


def finer_places(span: slice, factor: float, like: Tensor) -> Tensor:
    """Locate the pixels of an enlargement, in units of the pixels of a tile with this `span`."""
    large = scaled(span, factor)
    steps = torch.arange(large.stop - large.start, device=like.device, dtype=like.dtype)
    return steps / factor + ((large.start + 0.5) / factor - 0.5 - span.start)


def cubic_taps(places: Tensor, length: int) -> Taps:
    nearby = places.floor() + torch.arange(-1, 3, device=places.device)[:, None]
    distance, slope = (places - nearby).abs(), _CUBIC_SLOPE
    inner = ((slope + 2) * distance - (slope + 3)) * distance**2 + 1
    outer = slope * (distance - 1) * (distance - 2) ** 2
    return Taps(nearby.long().clamp(0, length - 1), torch.where(distance < 1, inner, outer))


def area_taps(span: slice, factor: float, like: Tensor) -> Taps:
    """Build the filter that averages an enlargement over the area of each original pixel."""
    large = scaled(span, factor)
    steps = torch.arange(span.stop - span.start, device=like.device, dtype=like.dtype)
    starts = steps * factor + (span.start * factor - large.start)
    count = int(factor) if factor == int(factor) else math.ceil(factor) + 1
    nearby = starts.floor() + torch.arange(count, device=like.device)[:, None]
    ends = torch.minimum(nearby + 1, starts + factor)
    overlap = (ends - torch.maximum(nearby, starts)).clamp(min=0)
    return Taps(nearby.long().clamp(0, large.stop - large.start - 1), overlap / factor)


@dataclass
class _PixelMeans(Problem):
    """Each given pixel is the mean of the finer ones that it covers."""

    given: Tensor
    reducing: tuple[Taps, Taps]
    enlarging: tuple[Taps, Taps]

    def data_prox(self, estimate: Tensor, level: Tensor) -> Tensor:
        for _ in range(2):
            misfit = self.given - resampled(estimate, self.reducing)
            estimate = estimate + resampled(misfit, self.enlarging)
        return estimate


@dataclass
class Upscaling(Task):
    denoising: Denoising
    factor: float
    steering: bool = False

    on_failure = "keep their noise, or were only interpolated"

    def __post_init__(self) -> None:
        self.sigma = self.denoising.sigma

    @property
    def scale(self) -> float:
        return self.factor

    @property
    def only_denoises(self) -> bool:
        return self.factor == 1

    def tiling(self, layout: Layout, device: torch.device) -> Tiling:
        finest = min(self.factor, _FINEST)
        return Tiling(budget_fraction=1 if self.factor == 1 else 1 / max(finest**2, _FIT_COST))

    def prepare(self, sample: Tile) -> Contrast:
        sampled = ContrastSample.of(sample)
        if self.steering:
            return Contrast(steering_scale(sampled.values[:, 0])[1].flatten(1))
        return Contrast(sampled.moments()[1])

    def apply(self, tile: Tile) -> Tensor | Strips:
        """Enlarge a tile.

        The last interpolation goes strip by strip, as it can be 65,536 times as large.
        """
        images = tile.as_images()
        if images.statistics is None:
            return self.denoising.apply(images).view_as(tile.values)
        last = self._by_regression(images) if self.steering else self._by_the_loop(images)
        return Strips(lambda rows: last(rows).unflatten(0, tile.values.shape[:2]))

    def _normalised(self, images: Tile) -> tuple[Tensor, Tensor, Tensor]:
        """Return the denoised images in units of their contrast, with that unit and their mean."""
        clean = self.denoising.apply(images)[:, 0]
        unit = shared_by_colours(images.statistics.contrast.to(clean), are_colours(images))
        unit, centre = unit[..., None, None], clean.mean((2, 3), keepdim=True)
        return (clean - centre) / unit, unit, centre

    def _by_regression(self, images: Tile) -> Callable[[slice], Tensor]:
        image, unit, centre = self._normalised(images)
        rows, columns = (finer_places(x, self.factor, image) for x in images.place.spans(image))
        fit = _fit(image, self.factor, images.failures)
        return lambda run: evaluate_fit(fit, rows[run], columns) * unit + centre

    def _by_the_loop(self, images: Tile) -> Callable[[slice], Tensor]:
        large = by_batch_key(images, self._restored)
        if self.factor <= _FINEST:
            return lambda run: large[:, :, run]
        rows, columns = (
            cubic_taps((finer_places(span, self.factor, large) + 0.5) * _FINEST - 0.5, length)
            for span, length in zip(images.place.spans(images.values), large.shape[2:], strict=True)
        )
        return lambda run: columns.along(Taps(*(x[:, run] for x in rows)).along(large, -2), -1)

    def _restored(self, images: Tile) -> Tensor:
        image, unit, centre = self._normalised(images)
        given, factor = image.float().to(images.device), min(self.factor, _FINEST)
        rows, columns = images.place.spans(image)

        def enlarging(span: slice) -> Taps:
            return cubic_taps(finer_places(span, factor, given), span.stop - span.start)

        reducing = area_taps(rows, factor, given), area_taps(columns, factor, given)
        problem = _PixelMeans(given, reducing, (enlarging(rows), enlarging(columns)))
        problem.chroma = given.new_ones(len(given), 3) if are_colours(images) else None
        one, start = given.new_ones(()), resampled(given, problem.enlarging)
        schedule = Schedule(
            _ENLARGING_FIRST_LEVEL * one,
            _ENLARGING_LAST_LEVEL * one,
            _ENLARGING_STEPS,
            _ENLARGING_MOMENTUM,
        )
        large = restore(problem, start, schedule, self.denoising.denoiser._quick().denoise_unit)
        large = images.failures.replace(problem.data_prox(large, one), start)
        return large.to(image.device).to(image.dtype) * unit + centre


def _fit(image: Tensor, factor: float, failures: Failures) -> Tensor:
    gradients = pilot_gradients(image.mean(1, keepdim=True))
    matrices = steering_matrices(gradients, _GRADIENT_RADIUS, _SCALE_EXPONENT, unit=1)
    fit = failures.replace(steering_regression(image, matrices, _BANDWIDTH, _KERNEL_SIZE), 0)
    # A pixel is the mean over its area. The curvature says how that differs for a smaller pixel.
    fit[:, :, 0] = image - (fit[:, :, 3] + fit[:, :, 5]) * (_SHARPENING * (1 - factor**-2) / 12)
    return fit
