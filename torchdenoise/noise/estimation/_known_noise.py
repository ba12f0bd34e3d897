"""Measuring noise that is known apart from the signal: a difference of frames, or a flat area.

In an area that the user has marked as flat, all variation but slow shading counts as noise.
"""

import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core._memory import evenly_spaced, retrying
from ..._core._messages import about, warn
from ..._core._shipped import as_table
from ..._core._tensors import as_indexable
from ...ops._filters import box_mean
from .._fields import Fields, select_rows
from .._findings import Findings
from .._model import NoiseModel
from .._planes import BAND_SIZES, BANDS, band_table, mean_power
from ..components import COMPONENTS, DEFECTS
from ..components._bias import saturation_level
from ._fit import Fit
from ._images import grey_pools, in_image_units, measure_noise
from ._levels import constant_levels, fit_known_levels
from ._networks import shipped_networks
from ._patch_features import TINY, Patches, cut_patches, describe_patches
from ._sample import PATCH_SIDE, Sample, as_floats, middle_span, mosaic_sites, take_sample
from ._spectrum import LEAST_ANISOTROPY, Planes, PowerSpectrum, find_planes

# A spectrum counts as white if no band departs from it by 3 standard errors.
_SIGNIFICANT = 3.0
# A difference with less than this fraction of a frame's own detail is that of a repeated frame.
REPEATED = 0.02
# Below this fraction, the difference is measured in place of the frame.
CLEARLY_QUIETER = 0.88
# A frame's smooth base is what two box filters of this side let through.
_BASE_WINDOW = 9
_RANDOM = [component for component in COMPONENTS if component.is_random]
_RANDOM_FIELDS = [x.name for component in _RANDOM for x in component.fields if not x.is_flag]

# Shading is what two box filters of this side let through. That is below the lowest band of noise.
_SHADING_WINDOW = 17
# A flat area is measured on at most 16 frames. More would add time and no accuracy.
_MOST_FRAMES = 16
# Clipping this fraction of Gaussian noise lowers its standard deviation by a fifth.
_MOST_CLIPPED = 0.25


def measure_known_noise(
    sample: Sample, noise: Tensor, unrelated: Tensor, findings: Findings, varies: bool
) -> tuple[Fields, Tensor]:
    """Measure the random fields of a model, in the image's units, from the `noise` in a sample.

    If the level `varies`, it is fitted by brightness and position. Also return the interquartile range
    `(B,)` of the patches' log levels about that fit.
    """
    unit = sample.scale.repeat_interleave(sample.frames, 0)
    patches = cut_patches(sample)
    coefficients = cut_patches(sample.with_values((noise / unit).to(sample.values))).coefficients
    # Each block keeps the picture's brightness, and has the noise in every other coefficient.
    coefficients[..., 0] = patches.coefficients[..., 0]
    patches = replace(patches, coefficients=coefficients)
    described = describe_patches(patches)
    variances = coefficients[..., 1:].square().mean((3, 4))
    if varies:
        levels, scatter = fit_known_levels(patches, described, variances, findings.position)
    else:
        levels, scatter = constant_levels(variances), variances.new_zeros(len(variances))

    grey = grey_pools(sample)
    apart = unrelated.to(grey.device) | grey
    planes = find_planes(patches, levels, apart, findings.unrelated_channels is None)
    power, anisotropy = _mean_spectrum(patches, planes, levels.weights, findings.direction)
    spectrum, networks = PowerSpectrum(power, anisotropy, power, {}), shipped_networks(grey.device)
    fit = Fit(patches, levels, planes, spectrum, grey, networks, findings._overrides())
    fields = {name: x for component in _RANDOM for name, x in component.fit(fit).items()}
    return in_image_units(fields, sample), scatter


def _mean_spectrum(
    patches: Patches, planes: Planes, weights: Tensor, direction: bool | None
) -> tuple[Tensor, Tensor]:
    """Average each plane's power and anisotropy `(B, C, 7)` over patches weighted `(B, C, N)`."""
    squares = planes.of(patches.coefficients).square().mean(3)
    shares = weights / (weights.sum(2, keepdim=True) + TINY)
    mean_squares = (shares[:, :, None] @ squares)[:, :, 0]
    power, anisotropy = (mean_squares @ band_table(squares)).split(BANDS, 2)
    anisotropy, variance = anisotropy / (power + TINY), mean_power(power)

    # The mean of n squared Gaussian values has a relative standard error of √(2 / n).
    blocks = patches.pixels / squares.shape[3]
    sizes = as_table(power, BAND_SIZES)
    chance = _SIGNIFICANT * (2 / (blocks * sizes)).sqrt()
    is_white = ((power - variance).abs() <= chance * variance).all(2, keepdim=True)
    least = LEAST_ANISOTROPY + chance[1:].mean() / _SIGNIFICANT
    is_anisotropic = anisotropy[..., 1:].mean(2, keepdim=True).abs() > least
    anisotropy = anisotropy * (is_anisotropic if direction is None else direction)
    return torch.where(is_white, variance, power), anisotropy


def without_detail(frames: Tensor) -> Tensor:
    return box_mean(box_mean(frames, _BASE_WINDOW), _BASE_WINDOW)


def measured_again(
    model: NoiseModel, chosen: Tensor, stand_ins: Tensor, findings: Findings, device: torch.device
) -> NoiseModel:
    """Give the `chosen` rows of `model` the noise of their `stand_ins`: smoothed frames plus noise."""
    no_defects = replace(findings, mosaic=False, **{defect.name: False for defect in DEFECTS})
    other = measure_noise(stand_ins, no_defects, device, len(stand_ins) // len(model))
    return with_random_fields(model, chosen, other._fields())


def with_random_fields(model: NoiseModel, chosen: Tensor, other: Fields) -> NoiseModel:
    """Give the `chosen` rows of `model` the random noise of `other`, and its doubts."""
    own = {k: x for k, x in model._fields().items() if k in (*_RANDOM_FIELDS, "doubts")}
    new = {name: other[name].to(x) for name, x in own.items()}
    return model._with(**select_rows(chosen.to(model.levels.device), new, own))


class Box(NamedTuple):
    """A rectangle of pixels."""

    top: int
    left: int
    height: int
    width: int

    @classmethod
    def checked(cls, given: Any, findings: Findings) -> "Box":
        """Check the argument `flat`, and return it as a box."""
        given = given.tolist() if hasattr(given, "tolist") else given
        values = list(given) if isinstance(given, Iterable) else []
        whole = all(isinstance(x, numbers.Integral) and not isinstance(x, bool) for x in values)
        if len(values) != 4 or not whole:
            raise TypeError(
                about("flat", f"is {given!r}; pass four integers: top, left, height and width.")
            )
        box = cls(*map(int, values))
        if min(box.top, box.left) < 0 or min(box.height, box.width) < PATCH_SIDE:
            raise ValueError(
                about(
                    "flat",
                    f"is {tuple(box)}; pass a top and a left of at least 0, and then a height and a "
                    f"width of at least {PATCH_SIDE}.",
                )
            )
        if findings.position:
            raise ValueError(
                about(
                    "flat",
                    "is one place, which cannot show how the level varies across the frame; "
                    "leave it out, or do not set position.",
                )
            )
        return box

    def check_inside(self, height: int, width: int) -> None:
        if self.top + self.height > height or self.left + self.width > width:
            raise ValueError(
                about(
                    "flat",
                    f"is {tuple(self)}, which reaches outside the image's {height} rows and {width} "
                    "columns; pass the top, left, height and width of an area inside it.",
                )
            )

    def of(self, image: Any) -> Any:
        """Cut this area out of a `(..., H, W)` tensor or array. Of a large area, the middle is enough."""
        self.check_inside(*image.shape[-2:])
        area = image[..., self.top : self.top + self.height, self.left : self.left + self.width]
        return area[..., middle_span(self.height), middle_span(self.width)]


def with_flat_area(
    model: NoiseModel, areas: Tensor, box: Box, findings: Findings, device: torch.device
) -> NoiseModel:
    """Give each row of `model` the random noise of its `(B, D, C, h, w)` area. It keeps its defects."""
    if len(model) == 0:
        return model
    chosen = evenly_spaced(areas.shape[1], _MOST_FRAMES)
    areas = as_floats(as_indexable(areas)[:, chosen].view(areas.dtype), device)
    mosaics = model.mosaic.cpu().tolist()
    if any(mosaics) and not all(mosaics):
        raise ValueError(
            about(
                "flat", "is for images of one kind, but only some are mosaics; set mosaic for all."
            )
        )
    frames = areas.shape[1]
    values = areas.flatten(0, 1)
    if any(mosaics):
        values = _whole_sites(values, box)
    if not values.isfinite().all().cpu():
        raise ValueError(about("flat", "is an area with missing pixels; pass one without any."))

    of_frames = model[[row for row in range(len(model)) for _ in range(frames)]]._like(values)
    _warn_if_clipped(values, of_frames)
    for defect in DEFECTS:
        values = defect.repair_flagged(values, of_frames)

    def measure() -> dict[str, Tensor]:
        sample, unrelated = take_sample(values, device, frames), model.unrelated_channels
        return measure_known_noise(sample, _without_shading(values), unrelated, findings, False)[0]

    random = {name: x.to(model.levels.device) for name, x in retrying(measure, device).items()}
    return model._with(tails=None, doubts=None)._with(**random)


def _warn_if_clipped(areas: Tensor, model: NoiseModel) -> None:
    """Warn if many pixels of an area have lost their noise to a limit of the range."""
    pixels = areas.flatten(2)
    is_clipped = pixels == saturation_level(pixels)[..., None]
    is_clipped |= -pixels == saturation_level(-pixels)[..., None]
    if model.clipping is not None:
        is_clipped |= pixels <= model.clipping[:, :1, None]
    # One constant channel may be opaque alpha or an unused stain.
    is_constant = (pixels.amax(2) == pixels.amin(2)).all(1)
    if (is_constant | (is_clipped.float().mean(2).amax(1) > _MOST_CLIPPED)).any().cpu():
        warn(
            about(
                "flat",
                "is an area that is clipped or constant, so it shows too little noise; pass one "
                "of a middle tone.",
            )
        )


def _whole_sites(area: Tensor, box: Box) -> Tensor:
    """Split an area of a mosaic into four planes, in the order that they have at the image's own corner."""
    rows, columns = middle_span(box.height), middle_span(box.width)
    sites = mosaic_sites(area[..., (box.top + rows.start) % 2 :, (box.left + columns.start) % 2 :])
    if min(sites.shape[2:]) < PATCH_SIDE:
        side = 2 * PATCH_SIDE + 1
        raise ValueError(
            about("flat", f"is {tuple(box)}, too small for a mosaic; pass {side} pixels a side.")
        )
    return sites


def _without_shading(area: Tensor) -> Tensor:
    """Subtract the best quadric, and then a low-pass filter's output.

    The filter alone would leave its border bent.
    """
    down, across = (
        torch.linspace(-1, 1, side, device=area.device, dtype=area.dtype) for side in area.shape[2:]
    )
    down, area = down[:, None], area - area.mean((2, 3), keepdim=True)
    # These terms are orthogonal, so each is fitted by itself.
    for term in (down, across, down * across, *(x**2 - x.square().mean() for x in (down, across))):
        area = area - term * ((area * term).mean((2, 3), keepdim=True) / term.square().mean())
    return area - box_mean(box_mean(area, _SHADING_WINDOW), _SHADING_WINDOW)
