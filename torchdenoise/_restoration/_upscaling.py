"""Enlarging as a task: by the loop, or by evaluating a steering kernel regression on a finer grid."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core._tensors import Failures
from .._core._tiles import Strips
from .._run._task import Layout, Task, Tile, Tiling
from ..denoisers._pipeline import Denoising
from ..ops import evaluate_fit, pilot_gradients, steering_matrices, steering_regression
from ..ops._steering import steering_scale
from ._loop import Problem, Schedule, restore
from ._rescaling import Taps, area_taps, cubic_taps, finer_places, resampled
from ._statistics import Contrast, Sample, are_colours, by_kind, shared_by_colours

# In units of the picture's contrast.
_FIRST_LEVEL, _LAST_LEVEL = 0.36, 0.08
_STEPS, _MOMENTUM = 10, 0.65
# Beyond this factor the loop finds nothing new, and its result is interpolated.
_FINEST = 4
# The image is clean by now, so the kernel is narrow, and its size follows the contrast only a little.
_BANDWIDTH, _KERNEL_SIZE, _GRADIENT_RADIUS, _SCALE_EXPONENT = 0.8, 7, 3, 0.09
# A fit holds six terms for each pixel, so its tiles are at least this many times smaller.
_FIT_COST = 3
# The fit smooths the curvature away in part, so its correction is taken more than once.
_SHARPENING = 2.5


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
        return Tiling(budget_share=1 if self.factor == 1 else 1 / max(finest**2, _FIT_COST))

    def prepare(self, sample: Tile) -> Contrast:
        sampled = Sample.of(sample)
        if self.steering:
            return Contrast(steering_scale(sampled.values[:, 0])[1].flatten(1))
        return Contrast(sampled.moments()[1])

    def apply(self, tile: Tile) -> Tensor | Strips:
        """The last interpolation goes strip by strip, as its result can be 65,536 times the tile."""
        images = tile.as_images()
        if images.statistics is None:
            return self.denoising.apply(images).view_as(tile.values)
        last = self._by_regression(images) if self.steering else self._by_the_loop(images)
        return Strips(lambda rows: last(rows).unflatten(0, tile.values.shape[:2]))

    def _normalised(self, images: Tile) -> tuple[Tensor, Tensor, Tensor]:
        """The denoised images in units of their contrast, and that unit and their mean."""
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
        large = by_kind(images, self._restored)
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
        schedule = Schedule(_FIRST_LEVEL * one, _LAST_LEVEL * one, _STEPS, _MOMENTUM)
        large = restore(problem, start, schedule, self.denoising.denoiser._quick().denoise_unit)
        large = images.failures.mend(problem.data_prox(large, one), start)
        return large.to(image.device).to(image.dtype) * unit + centre


def _fit(image: Tensor, factor: float, failures: Failures) -> Tensor:
    gradients = pilot_gradients(image.mean(1, keepdim=True))
    matrices = steering_matrices(gradients, _GRADIENT_RADIUS, _SCALE_EXPONENT, unit=1)
    fit = failures.mend(steering_regression(image, matrices, _BANDWIDTH, _KERNEL_SIZE), 0)
    # A pixel is the mean over its area. The curvature says how that differs for a smaller pixel.
    fit[:, :, 0] = image - (fit[:, :, 3] + fit[:, :, 5]) * (_SHARPENING * (1 - factor**-2) / 12)
    return fit
