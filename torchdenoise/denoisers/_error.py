"""The standard error of each pixel of a denoised image.

For a denoiser f near the least mean squared error, the posterior covariance is J Σ, with J the Jacobian
of f and Σ the noise's covariance (Manor and Michaeli, 2024). Its diagonal is the mean of

    n ⊙ (f(y + ε n) - f(y)) / ε

over draws n of the noise. A few draws are smoothed over neighbouring pixels.

A denoiser that assumes k times the true level blurs more than J Σ shows. If it is a Wiener filter, its
mean squared error is k² J Σ - (k² - 1) J Σ Jᵀ, and the same draws give the second term.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._run._task import Layout, Task, Tile, Tiling
from ..noise._normalisation import RandomNumbers
from ..noise._planes import is_grey
from ..noise._removal import Noise
from ..noise._sigma import Sigma, check_sigma
from ..ops._filters import at_pixels, box_mean, cell_means
from ._base import Denoiser
from ._pipeline import Denoising

# Tuned: 4 draws of the noise are enough once their result is smoothed.
_DRAWS = 4
# Tuned: the ε of the finite difference, as a fraction of the noise.
_STEP = 0.25
# An unusual seed, as a draw that equalled the image's own noise would inflate the error.
_SEED = 0x9E3779B9
# The variance is kept above this fraction of its local mean. The noisy estimate would otherwise have
# holes, and a dark place beside a bright object is less certain than its own noise suggests.
_FLOOR = 0.25
# That mean is taken on cells of this side.
_FLOOR_CELL = 16
# It spans 9 x 9 cells.
_FLOOR_WINDOW = 9
# The least variance, as a fraction of the noise's.
_LEAST_VARIANCE = 1e-3
# No method quite reaches the least error, so errors are raised by this factor. The script
# fit_error_margin.py measures it.
_MARGIN = 1.05
# The same script measures this slope of k against the spectrum's departure from white.
_CORRELATED_MARGIN = 3.0
# The task holds a few more images than its denoiser does, so its tiles are smaller.
_BUDGET_FRACTION = 0.8


@dataclass
class ErrorEstimation(Task):
    """The task of mapping the error of float images. A `sigma` of None is the denoiser's own."""

    denoiser: Denoiser
    sigma: Sigma = None

    mixes_pixels = False
    on_failure = "have an unreliable error"

    def __post_init__(self) -> None:
        self.sigma = self.denoiser.sigma if self.sigma is None else check_sigma(self.sigma)

    def tiling(self, layout: Layout, device: torch.device) -> Tiling:
        tiling = Denoising(self.denoiser).tiling(layout, device)
        return tiling._replace(budget_fraction=tiling.budget_fraction * _BUDGET_FRACTION)

    def apply(self, tile: Tile) -> Tensor:
        if tile.noise is None:
            return torch.zeros_like(tile.values)
        units = Denoising(self.denoiser).as_units(tile)
        return units.by_label(units.batch_keys(), self._errors).view_as(tile.values)

    def _errors(self, tile: Tile) -> Tensor:
        assert tile.noise is not None
        given = tile.values.flatten(0, 1)
        frames = tile.values.shape[1]
        task = Denoising(self.denoiser)

        def denoised(batch: Tensor) -> Tensor:
            if not self.denoiser.strength:
                return batch
            return task.apply(replace(tile, values=batch.view_as(tile.values))).flatten(0, 1)

        # Every image gets the same numbers, so its error depends neither on its batch nor on the device.
        random = RandomNumbers(given, torch.Generator().manual_seed(_SEED), frames)
        estimate, grey = denoised(given), is_grey(given)
        level = tile.noise.level_at(estimate, tile.place).clamp(min=torch.finfo(given.dtype).tiny)
        excess = self._level_ratio(tile.noise, given).square() - 1
        variance = torch.zeros_like(given)
        for _ in range(_DRAWS):
            noise = tile.noise.random_part(estimate, tile.place, random, grey)
            passed = (denoised(given.add(noise, alpha=_STEP)) - estimate).div_(_STEP * level)
            noise = noise / level
            variance.addcmul_(passed, noise.addcmul(noise - passed, excess), value=1 / _DRAWS)
        errors = _smoothed_errors(tile.failures.replace(variance, 1), level) * _MARGIN
        return errors.view_as(tile.values)

    def _level_ratio(self, noise: Noise, given: Tensor) -> Tensor:
        """Return the k of each channel, `(B, C or 1, 1, 1)`.

        It rises as the spectrum departs from white.
        """
        described = noise.description(given)
        spectrum = described.spectrum
        if given.shape[1] == 3:
            spectrum = spectrum.mean(1, keepdim=True)
        flatness = spectrum.square().mean(2).sqrt() / spectrum.amax(2).clamp(min=1e-6)
        margin = 1 if described.margin is None else described.margin[:, None]
        ratio = self.denoiser.strength * (1 + _CORRELATED_MARGIN * margin * (1 - flatness))
        return ratio[..., None, None].to(given)


def _smoothed_errors(variance: Tensor, level: Tensor) -> Tensor:
    """Convert each pixel's raw `variance`, relative to that of the noise, to its standard error."""
    variance = box_mean(box_mean(variance, 5), 5).clamp_(min=_LEAST_VARIANCE)
    # In units of the highest level, no square overflows.
    unit = level.amax((2, 3), keepdim=True)
    noise_variance = (level / unit).square()
    variance = variance * noise_variance
    cells = box_mean(cell_means(variance, _FLOOR_CELL), _FLOOR_WINDOW)
    floor = _FLOOR * at_pixels(cells, _FLOOR_CELL, variance.shape[2:])
    return variance.maximum(floor.minimum(noise_variance)).sqrt_() * unit
