"""The random noise of a model, from values that are known to be noise, or mostly so.

They come from a flat area, from the differences of frames, or from what a cube's bands do not share.
A sensor's defects do not show there, so those stay as they were found in the images themselves.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..._core._shipped import as_table
from ...ops._filters import box_mean
from .._bands import BAND_SIZES, BANDS, band_table, mean_power
from .._fields import Fields, select_rows
from .._findings import Findings
from .._model import NoiseModel
from ..components import COMPONENTS, DEFECTS
from ..estimators._fit import Fit
from ..estimators._levels import constant_levels, fit_known_levels
from ..estimators._networks import shipped_networks
from ..estimators._patch_features import TINY, Patches, cut_patches, describe_patches
from ..estimators._planes import Planes, find_planes
from ..estimators._sample import Sample
from ..estimators._spectrum import LEAST_ANISOTROPY, PowerSpectrum
from ._estimate import grey_pools, in_image_units, measure_noise

# A spectrum counts as white if no band departs from it by this many standard errors.
_SIGNIFICANT = 3.0
# Below the first share of a frame's own detail, a difference is that of a repeated frame. Below the
# second, it is measured in place of the frame.
REPEATED, CLEARLY_QUIETER = 0.02, 0.88
_BASE_WINDOW = 9
_RANDOM = [each for each in COMPONENTS if each.is_random]
_RANDOM_FIELDS = [x.name for each in _RANDOM for x in each.fields if not x.is_flag]


def measure_known_noise(
    sample: Sample, noise: Tensor, unrelated: Tensor, findings: Findings, varies: bool
) -> tuple[Fields, Tensor]:
    """The random fields of a model, in the image's units, from the `noise` in the sample's values.

    If the level `varies`, it is fitted by brightness and position. Also returns the interquartile
    range `(B,)` of the patches' log levels about that fit.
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
    fit = Fit(patches, levels, planes, spectrum, grey, networks, findings._stated())
    fields = {name: x for each in _RANDOM for name, x in each.fit(fit).items()}
    return in_image_units(fields, sample), scatter


def _mean_spectrum(
    patches: Patches, planes: Planes, weights: Tensor, direction: bool | None
) -> tuple[Tensor, Tensor]:
    """The power and the anisotropy `(B, C, 7)` of each plane, over patches of these `(B, C, N)` weights."""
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
    no_defects = replace(findings, mosaic=False, **{each.name: False for each in DEFECTS})
    other = measure_noise(stand_ins, no_defects, device, len(stand_ins) // len(model))
    return with_random_fields(model, chosen, other._fields())


def with_random_fields(model: NoiseModel, chosen: Tensor, other: Fields) -> NoiseModel:
    """Give the `chosen` rows of `model` the random noise of `other`, and its doubts."""
    own = {k: x for k, x in model._fields().items() if k in (*_RANDOM_FIELDS, "doubts")}
    new = {name: other[name].to(x) for name, x in own.items()}
    return model._with(**select_rows(chosen.to(model.levels.device), new, own))
