"""Deconvolution as a problem for the plug-and-play loop, in units of the noise.

The data term is ‖M (y - H x) / s‖² / 2, with the blur H, the level s of each pixel, and a mask M of the
usable ones. Let S be that level over the scene, and A = M H S / s. The proximal step from v is

    z = v + S Aᵀ b,  where  (A Aᵀ + ρ) b = M (y - H v) / s,

which conjugate gradients solve. For white noise, s and S are 1.

A denoiser is no prior for a star or a bead, whose ringing it would keep. So light above the picture's
ceiling is deconvolved first, by Richardson-Lucy, and the loop takes the rest.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..denoisers._pipeline import Denoise
from ..ops._filters import box_mean
from ._blur import Blur, conjugate_gradients
from ._loop import Problem, Schedule, restore
from ._observation import Observation, filled, grown

# ρ is this over the square of the level: for white noise, for photons, and for photons in a volume.
_WEIGHT, _PHOTON_WEIGHT, _VOLUME_WEIGHT = 0.24, 0.14, 0.07
# The last level is this times the geometric mean of the noise and the contrast.
_LAST_LEVEL = 0.5
# But it is no more than this times the noise that the last step lets through.
_MOST_OF_PASSED = 1.05
_STEPS, _MOMENTUM = 11, 0.4
# A step is solved until its error is this share of the level. With much more, the borders diverge.
_SOLVER_ERROR = 0.25
# Behind clipped pixels, the prior's variance is this much larger.
_CLIPPED_FREEDOM = 8.0
# What exceeds white by more than this is a lamp, which the denoiser is not shown.
_BRIGHTEST_DENOISED = 1.2
_LUCY_STEPS, _LUCY_OFFSET = 30, 10.0
# The image of a point source is known only to this share of its light, as no PSF is exact.
_PSF_ERROR = 0.25
# The light is held to the denoised data's in apertures of about twice this side.
_APERTURE = 5


@dataclass
class _Deconvolution(Problem):
    """The data term of a blur. With a `uniform` level and no mask, A Aᵀ is one filter."""

    blur: Blur
    seen: Observation
    weight: Tensor
    uniform: bool

    def __post_init__(self) -> None:
        seen = self.seen
        self.chroma = seen.chroma
        self._solution: Tensor | None = None
        self._brightest = seen.white * _BRIGHTEST_DENOISED
        if not self.uniform:
            self._spread = self.blur.extended(seen.levels.expand_as(seen.values))
            hidden = self.blur.extended(seen.clipped.to(seen.values.dtype))
            self._variance = self._spread.square() * (1 + _CLIPPED_FREEDOM * hidden)
            self._precision = seen.usable / seen.levels

    def data_prox(self, estimate: Tensor, level: Tensor) -> Tensor:
        blur, ridge = self.blur, self.weight / level.square()
        power, residual = blur.power + ridge, self.seen.values - blur.forward(estimate)
        inverse, allowed = 1 / power, (_SOLVER_ERROR * level).square()
        if self.uniform:
            self._solution = conjugate_gradients(
                lambda b: blur.filtered(b, power),
                lambda b: blur.filtered(b, inverse),
                residual,
                self._solution,
                allowed,
            )
            return estimate + blur.adjoint(self._solution)
        precision, variance = self._precision, self._variance
        self._solution = conjugate_gradients(
            lambda b: blur.forward(blur.adjoint(b * precision) * variance) * precision + ridge * b,
            lambda b: blur.filtered(b, inverse) * self.seen.usable,
            residual * precision,
            self._solution,
            allowed,
        )
        return torch.addcmul(estimate, blur.adjoint(self._solution * precision), variance)

    def denoised(self, denoise: Denoise, estimate: Tensor, level: Tensor, turn: int) -> Tensor:
        if self.uniform:
            return super().denoised(denoise, estimate, level, turn).maximum(self.seen.floor)
        lamps = (estimate - self._brightest).clamp_(min=0)
        clean = super().denoised(denoise, (estimate - lamps) / self._spread, level, turn)
        return (clean * self._spread).maximum(self.seen.floor) + lamps


class Solution(NamedTuple):
    """The `scene` without its `points` of light, and the `residual` that both leave of the data."""

    scene: Tensor
    points: Tensor
    residual: Tensor


def deconvolved(
    seen: Observation, noise_multiplier: Tensor, prior: Denoise, finish: Denoise
) -> Solution:
    """Run the plug-and-play loop on an observation.

    `noise_multiplier` has the axes of `seen.contrast`. `finish` is the prior in the last two steps.
    """
    blur, axes = Blur(seen.psf, seen.values.shape[2:]), tuple(range(2, seen.psf.ndim))
    excess = (seen.denoised - seen.ceiling).clamp_(min=0) * ~seen.padding
    signs = (excess > 0).any(), seen.padding.any(), (seen.levels != 1).any() | ~seen.usable.all()
    has_points, has_padding, varies = torch.stack(signs).cpu().tolist()
    points = None
    if has_points:
        points, seen = _without_point_sources(blur, seen, excess)

    # The photons' weight holds where the picture's own light makes the noise, and not a bright sky.
    own_light = 2 * seen.contrast / seen.denoised.mean(axes, keepdim=True).clamp(min=1e-3)
    gap = _WEIGHT - (_VOLUME_WEIGHT if len(axes) == 3 else _PHOTON_WEIGHT)
    weight = (_WEIGHT - gap * own_light.clamp(max=1) * seen.photons) * noise_multiplier**2
    problem = _Deconvolution(blur, seen, weight, uniform=not varies)
    last = torch.maximum(noise_multiplier, _LAST_LEVEL * (noise_multiplier * seen.contrast).sqrt())
    passed = blur.power.sqrt() / (blur.power + problem.weight / last.square())
    last = torch.minimum(last, _MOST_OF_PASSED * noise_multiplier * passed.amax(axes, keepdim=True))
    schedule = Schedule(torch.maximum(seen.contrast, last), last, _STEPS, _MOMENTUM)
    start = filled(seen.values, ~grown(seen.padding)) if has_padding else seen.values
    scene = restore(problem, blur.extended(start), schedule, prior, finish)

    if len(axes) == 2:  # a volume's slices are denoised one by one, which is too poor a guide
        missing = (seen.denoised - blur.forward(scene)) * seen.usable
        scene = scene + blur.extended(box_mean(box_mean(missing, _APERTURE), _APERTURE))
        scene = scene.maximum(seen.floor)
    # Counted photons keep their total.
    blurred = blur.forward(scene)
    measured, explained = (
        (x * seen.usable).sum(axes, keepdim=True) for x in (seen.values, blurred)
    )
    ratio = (measured / explained.clamp(min=1e-12)).clamp(0.5, 2)
    scene = scene * torch.where(seen.photons, ratio, 1)
    points = torch.zeros_like(scene) if points is None else points
    return Solution(
        blur.cropped(scene), blur.cropped(points), (seen.values - blurred) * seen.usable
    )


def _without_point_sources(
    blur: Blur, seen: Observation, excess: Tensor
) -> tuple[Tensor, Observation]:
    """The scene of the point sources, and the data without their light.

    Richardson-Lucy runs on the light y above the local background: x ← x Hᵀ((y + b) / (H x + b)) / Hᵀ1.
    It starts from the `excess` over the ceiling, and stays zero wherever that is. The offset b keeps the
    noise in a PSF's faint wings from counting as light.
    """
    scene = blur.extended(excess)
    background = filled(seen.denoised, (blur.forward(scene) < seen.levels) & ~seen.padding)
    light = (seen.denoised - background + _LUCY_OFFSET).clamp_(min=0)
    coverage = blur.adjoint(torch.ones_like(light)).clamp_(min=1e-3)
    for _ in range(_LUCY_STEPS):
        expected = blur.forward(scene).clamp_(min=0) + _LUCY_OFFSET
        scene = scene * blur.adjoint(light / expected).clamp_(min=0) / coverage
    # Under a bright source, the rest is mostly the PSF's error, so the background stands in for it.
    explained = blur.forward(scene).clamp_(min=0)
    share = 1 / (1 + (_PSF_ERROR * explained / seen.levels).square())
    values, denoised = (background.lerp(x - explained, share) for x in (seen.values, seen.denoised))
    return scene, replace(seen, values=values, denoised=denoised)
