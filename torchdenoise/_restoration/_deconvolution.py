"""Deconvolution as a problem for the plug-and-play loop, in units of the noise.

The data term is ‖M (y - H x) / s‖² / 2, with the blur H, the level s of each pixel, and a mask M of the
usable ones. Let S be that level over the scene, and A = M H S / s. The proximal step from v is

    z = v + S Aᵀ b,  where  (A Aᵀ + ρ) b = M (y - H v) / s,

which conjugate gradients solve. For white noise, s and S are 1.

A denoiser is a poor prior for a star or a bead, as it would keep their ringing. So intensity above the
image's ceiling is deconvolved first, by Richardson-Lucy, and the loop takes the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._run._task import Statistics, Tile
from ..denoisers._pipeline import Denoise
from ..noise._planes import SIGNAL_BANDS
from ..noise._removal import WhiteNoise
from ..noise.components._layout import blanks_of
from ..ops import fill_smoothly
from ..ops._filters import box_mean, box_sum, fast_fft_length, zero_pad_axis
from ._blur_statistics import BlurStatistics
from ._loop import Problem, Schedule, are_colours, restore, shared_by_colours

# Conjugate gradients take at least 2 steps before convergence is tested.
_FEWEST_STEPS = 2
# They stop after 40, converged or not, as the next step of the loop goes on from there.
_MOST_STEPS = 40

# A JPEG's error is at least this fraction of its lowest quantisation steps.
_JPEG_ERROR = 0.4
# Data within 2 pixels of a clipped pixel or of padding is dropped too.
_RIM = 2

# Tuned: ρ is this over the square of the level, for white noise.
_WEIGHT = 0.24
# Tuned: the same for photon noise.
_PHOTON_WEIGHT = 0.14
# Tuned: the same for photon noise in a volume.
_VOLUME_WEIGHT = 0.07
# Tuned: the last level is this times the geometric mean of the noise and the contrast.
_LAST_LEVEL = 0.5
# The last level is also at most this times the noise that the last step lets through.
_MOST_OF_PASSED = 1.05
# Tuned: the loop's number of steps.
_STEPS = 11
# Tuned together with the number of steps.
_MOMENTUM = 0.4
# A step is solved until its error is this fraction of the level. With much more, the borders diverge.
_SOLVER_ERROR = 0.25
# Behind clipped pixels, the prior's variance is this much larger.
_CLIPPED_FREEDOM = 8.0
# Intensity above this multiple of the clipping level is subtracted before denoising, and added back.
_BRIGHTEST_DENOISED = 1.2
# Tuned: the number of Richardson-Lucy iterations for point sources.
_LUCY_STEPS = 30
# Their offset b, in sigmas.
_LUCY_OFFSET = 10.0
# No PSF is exact, so the image of a point source is uncertain by this fraction of its intensity.
_PSF_ERROR = 0.25
# The result's flux is matched to the denoised data's in apertures of about twice this side.
_APERTURE = 5


class Blur:
    """H, from a scene to the smaller image of this `size`, for a `(B or 1, C or 1, ...)` PSF."""

    def __init__(self, psf: Tensor, size: torch.Size) -> None:
        self._axes, self._size, self._reach = tuple(range(2, psf.ndim)), size, psf.shape[2:]
        self._scene = [side + reach - 1 for side, reach in zip(size, self._reach, strict=True)]
        self._grid = [fast_fft_length(side) for side in self._scene]
        # With its last value at the origin, the valid part of a convolution begins there too.
        self._kernel = self._spectrum(psf.flip(self._axes)).conj().resolve_conj()
        self.power = self._kernel.abs().square()

    def forward(self, scene: Tensor) -> Tensor:
        return self.filtered(scene, self._kernel)

    def adjoint(self, image: Tensor) -> Tensor:
        return self.filtered(image, self._kernel.conj(), self._scene)

    def filtered(self, values: Tensor, gains: Tensor, size: list[int] | None = None) -> Tensor:
        whole = torch.fft.irfftn(self._spectrum(values).mul_(gains), self._grid, self._axes)
        return whole[(..., *map(slice, size or self._size))]

    def extended(self, image: Tensor) -> Tensor:
        """Extend an image to the scene's size by repeating its edges."""
        for axis, reach in zip(self._axes, self._reach, strict=True):
            side = image.shape[axis]  # `pad` is wrong along a volume's depth on MPS.
            places = torch.arange(-((reach - 1) // 2), side + reach // 2, device=image.device)
            image = image.index_select(axis, places.clamp(0, side - 1))
        return image

    def cropped(self, scene: Tensor) -> Tensor:
        for axis, side, reach in zip(self._axes, self._size, self._reach, strict=True):
            scene = scene.narrow(axis, (reach - 1) // 2, side)
        return scene

    def _spectrum(self, values: Tensor) -> Tensor:
        if len(self._axes) == 3:  # The transform's own padding of the depth is wrong on MPS.
            depth = values.ndim - 3
            values = zero_pad_axis(values, depth, 0, self._grid[0] - values.shape[depth])
        return torch.fft.rfftn(values, self._grid, self._axes)


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    start: Tensor | None,
    allowed: Tensor,
) -> Tensor:
    """Solve a positive definite system for each channel of each image, to an `allowed` mean square error.

    Each channel stops by itself, so its result does not depend on the others in its batch.
    """
    axes, tiny = tuple(range(2, right.ndim)), math.sqrt(torch.finfo(right.dtype).tiny)
    solution = torch.zeros_like(right) if start is None else start
    residual = right if start is None else right - apply(start)
    direction = last = None
    for step in range(_MOST_STEPS):
        guess = precondition(residual)
        size = (residual * guess).mean(axes, keepdim=True)
        is_open = (size > allowed) | (step < _FEWEST_STEPS)
        if step >= _FEWEST_STEPS and not is_open.any().cpu():
            break
        if direction is not None and last is not None:
            guess = torch.addcmul(guess, direction, is_open * size / last.clamp(min=tiny))
        direction, last, image = guess, size, apply(guess)
        length = is_open * size / (direction * image).mean(axes, keepdim=True).clamp(min=tiny)
        solution = torch.addcmul(solution, direction, length)
        residual = torch.addcmul(residual, image, length, value=-1)
    return solution


@dataclass(frozen=True)
class Observation(Statistics):
    """Images `(B, C, H, W)` or volumes `(B, C, D, H, W)`, less their `zero` and over their `unit`.

    Attributes:
        values: The data, with the sensor's defects mended.
        denoised: A quick estimate of the data without its noise.
        levels: The standard deviation of each value, which is about 1.
        usable: Which values are data, and not missing, clipped or padding.
        clipped: Which values are cut off at `white`.
        padding: Which values belong to a constant region that no lens has seen.
        photons: `(B, C, 1, ...)` whether the noise is that of photons. Then 0 is no light.
        contrast, ceiling, white, floor: As in `BlurStatistics`, with the same axes as `photons`.
        chroma: For colours, `(B, 3)`: the noise in each opponent plane, against the luminance's.
        psf: `(B, 1 or C, ...)`.
        unit, zero: They lead back to the image's values, and stay on its device and in its dtype.
    """

    values: Tensor
    denoised: Tensor
    levels: Tensor
    usable: Tensor
    clipped: Tensor
    padding: Tensor
    photons: Tensor
    contrast: Tensor
    ceiling: Tensor
    white: Tensor
    floor: Tensor
    chroma: Tensor | None
    psf: Tensor
    unit: Tensor
    zero: Tensor


def observe(tile: Tile, denoised: Tensor) -> Observation:
    """Convert a tile of one kind, and its `denoised` values, to units of its noise."""
    known: BlurStatistics = tile.statistics
    (count, length), is_volume = tile.values.shape[:2], known.psf.ndim == 5
    frames, expected = tile.values.flatten(0, 1), denoised.flatten(0, 1)
    noise = tile.noise or WhiteNoise(0.0)
    described, colours = noise.description(frames), are_colours(tile)

    def arranged(batch: Tensor) -> Tensor:
        stacks = batch.expand(count * length, *batch.shape[1:]).unflatten(0, (count, length))
        return stacks.transpose(1, 2) if is_volume else stacks[:, 0]

    values = arranged(noise.without_defects(frames))
    axes = tuple(range(2, values.ndim))

    def per_channel(each: Tensor) -> Tensor:
        return each.to(values.device).to(values.dtype).view(count, -1, *[1] * len(axes))

    # The data term assumes white noise that is as strong as the real noise at the signal's frequencies.
    spectrum = described.spectrum[::length]
    flat, peak = spectrum.square().mean(2).sqrt(), spectrum[..., SIGNAL_BANDS].amax(2)
    gains, chroma = peak.maximum(flat), None
    if described.colours:
        luminance = gains[:, :1].clamp(min=1)
        chroma = (gains / luminance).clamp(min=1).float().to(tile.device) if colours else None
        gains = luminance
    levels = shared_by_colours(arranged(noise.level_at(expected, tile.place)), colours)
    levels = levels * per_channel(gains)
    black = per_channel(described.black[::length])
    photons = black.isfinite()
    if tables := tile.layout.quantisation:
        levels = levels.clamp(min=_JPEG_ERROR * tables.lowest_step())
        photons = torch.zeros_like(photons)
    if colours:
        photons = photons.all(1, keepdim=True).expand_as(photons)
    levels = levels.maximum(shared_by_colours(per_channel(known.least_noise), colours))
    levels = levels * shared_by_colours(per_channel(known.noise_multiplier), colours)

    clipped = values >= per_channel(known.white)
    padding = arranged(blanks_of(frames)) & (per_channel(known.has_padding) > 0)
    usable = ~dilate(clipped | padding)
    if tile.known is not None:
        usable &= arranged(tile.known.flatten(0, 1))
    shares = ~padding / (~padding).sum(axes, keepdim=True).clamp(min=1).to(values.dtype)
    peak = levels.amax(axes, keepdim=True)
    unit = ((levels / peak).square() * shares).sum(axes, keepdim=True).sqrt().clamp(min=1e-3) * peak
    zero = torch.where(photons, black, (values * shares).sum(axes, keepdim=True))

    def placed(each: Tensor) -> Tensor:
        return (each.float() if each.is_floating_point() else each).to(tile.device)

    def relative(each: Tensor) -> Tensor:
        return placed((each - zero) / unit)

    floor = torch.maximum(per_channel(known.floor), black.where(photons, -torch.inf))
    return Observation(
        values=relative(values),
        denoised=relative(arranged(expected)),
        levels=placed(levels / unit),
        usable=placed(usable),
        clipped=placed(clipped),
        padding=placed(padding),
        photons=placed(photons),
        contrast=placed(shared_by_colours(per_channel(known.contrast), colours) / unit),
        ceiling=relative(per_channel(known.ceiling)),
        white=relative(per_channel(known.white)),
        floor=relative(floor),
        chroma=chroma,
        psf=known.psf,
        unit=unit,
        zero=zero,
    )


def dilate(mask: Tensor) -> Tensor:
    planes = mask.flatten(0, -3)[:, None].float()
    return box_sum(F.pad(planes, (_RIM,) * 4), 2 * _RIM + 1).view(mask.shape) > 0


def filled(values: Tensor, known: Tensor) -> Tensor:
    """Fill each plane of an image or a volume smoothly, from its `known` pixels."""
    planes, known = (each.flatten(0, -3)[:, None] for each in (values, known.expand_as(values)))
    return fill_smoothly(planes, known).view(values.shape)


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
        highlights = (estimate - self._brightest).clamp_(min=0)
        clean = super().denoised(denoise, (estimate - highlights) / self._spread, level, turn)
        return (clean * self._spread).maximum(self.seen.floor) + highlights


class Solution(NamedTuple):
    """A `scene` without its point sources, those `points`, and the data's `residual`."""

    scene: Tensor
    points: Tensor
    residual: Tensor


def deconvolve(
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
        points, seen = _split_point_sources(blur, seen, excess)

    # The photons' weight applies where the scene itself makes the noise, and not a bright sky.
    own_flux = 2 * seen.contrast / seen.denoised.mean(axes, keepdim=True).clamp(min=1e-3)
    gap = _WEIGHT - (_VOLUME_WEIGHT if len(axes) == 3 else _PHOTON_WEIGHT)
    weight = (_WEIGHT - gap * own_flux.clamp(max=1) * seen.photons) * noise_multiplier**2
    problem = _Deconvolution(blur, seen, weight, uniform=not varies)
    last = torch.maximum(noise_multiplier, _LAST_LEVEL * (noise_multiplier * seen.contrast).sqrt())
    passed = blur.power.sqrt() / (blur.power + problem.weight / last.square())
    last = torch.minimum(last, _MOST_OF_PASSED * noise_multiplier * passed.amax(axes, keepdim=True))
    schedule = Schedule(torch.maximum(seen.contrast, last), last, _STEPS, _MOMENTUM)
    start = filled(seen.values, ~dilate(seen.padding)) if has_padding else seen.values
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


def _split_point_sources(
    blur: Blur, seen: Observation, excess: Tensor
) -> tuple[Tensor, Observation]:
    """Deconvolve the point sources, and return them and the data without their flux.

    Richardson-Lucy runs on the flux y above the local background: x ← x Hᵀ((y + b) / (H x + b)) / Hᵀ1.
    It starts from the `excess` over the ceiling, and stays zero wherever that is zero. The offset b
    keeps the noise in a PSF's faint wings from counting as flux.
    """
    scene = blur.extended(excess)
    background = filled(seen.denoised, (blur.forward(scene) < seen.levels) & ~seen.padding)
    flux = (seen.denoised - background + _LUCY_OFFSET).clamp_(min=0)
    coverage = blur.adjoint(torch.ones_like(flux)).clamp_(min=1e-3)
    for _ in range(_LUCY_STEPS):
        expected = blur.forward(scene).clamp_(min=0) + _LUCY_OFFSET
        scene = scene * blur.adjoint(flux / expected).clamp_(min=0) / coverage
    # Under a bright source, the rest is mostly the PSF's error, so the background stands in for it.
    explained = blur.forward(scene).clamp_(min=0)
    share = 1 / (1 + (_PSF_ERROR * explained / seen.levels).square())
    values, denoised = (background.lerp(x - explained, share) for x in (seen.values, seen.denoised))
    return scene, replace(seen, values=values, denoised=denoised)
