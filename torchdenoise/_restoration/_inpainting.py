"""Inpainting as a task. The runner has filled the holes by kernel regression, and the loop refines that."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._run._task import Task, Tile
from ..denoisers._pipeline import Denoising
from ..noise import Findings, NoiseModel
from ..noise._removal import ModelledNoise, WhiteNoise
from ..noise.measure._missing import measure_filled, spread_noise
from ..ops._steering import without_outliers
from ._loop import Problem, Schedule, restore
from ._statistics import Contrast, Sample, are_colours, by_kind, shared_by_colours

# In units of the picture's contrast.
_FIRST_LEVEL, _LAST_LEVEL = 0.3, 0.06
_STEPS, _MOMENTUM = 24, 0.7
# Noise under this fraction of the contrast is removed after the loop, and heavier noise before it.
_LIGHT_NOISE = 0.17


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
        return Contrast(Sample.of(sample).moments()[1])

    def apply(self, tile: Tile) -> Tensor:
        images = tile.as_images()
        filled = images.by_label(_has_light_noise(images), lambda x: by_kind(x, self._filled))
        return filled.view_as(tile.values)

    def _filled(self, images: Tile) -> Tensor:
        """Denoise and refine images that are of one kind, and alike in the weight of their noise."""
        if images.known is None:
            return self.denoising.apply(images)
        known, noise = images.known[:, 0], images.noise
        if isinstance(noise, WhiteNoise) and not noise.is_map:
            levels = noise.typical(images.values).expand(len(known)).view(-1, 1, 1)
            noise = ModelledNoise(spread_noise(levels, known))

        def denoised(values: Tensor) -> Tensor:
            return self.denoising.apply(replace(images, values=values[:, None], noise=noise))[:, 0]

        def refined(values: Tensor) -> Tensor:
            if images.statistics is None or known.all().cpu():
                return values
            holes = images.failures.mend(self._refined(values, known, images), values)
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
        schedule = Schedule(_FIRST_LEVEL * one, _LAST_LEVEL * one, _STEPS, _MOMENTUM)
        problem = _KnownPixels(start, known.to(images.device))
        problem.chroma = one.expand(len(start), 3) if colours else None
        filled = restore(problem, start, schedule, self.denoising.denoiser._quick().denoise_unit)
        return (filled.to(clean.device).to(clean.dtype) * contrast + low).clamp(low, high)


def _has_light_noise(images: Tile) -> list[bool]:
    if images.noise is None or images.statistics is None or images.known is None:
        return []
    contrast = images.statistics.contrast.mean(1)
    return (images.noise.typical(contrast) < _LIGHT_NOISE * contrast).cpu().tolist()
