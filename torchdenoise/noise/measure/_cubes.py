"""The noise of a cube's bands. What they share is picture, so the rest shows each one's noise alone.

That is also more exact, and a level that is 1% too low lets components of pure noise pass for spectra.
"""

import math

import torch
from torch import Tensor

from ..._core._tensors import as_indexable
from ...ops._linalg import eigh
from .._findings import Findings
from .._model import NoiseModel
from ..estimators._sample import as_floats
from ._estimate import measure_noise
from ._known_noise import CLEARLY_QUIETER, REPEATED, measured_again, without_detail

# Only the middle of a large cube is looked at.
_LARGEST_SIDE, _FEWEST_PIXELS_A_BAND = 256, 20
# A component is picture if it lies this far above the largest variance that noise gives by chance.
_PICTURE = 1.1
# A band's noise is measured only if at least this share of it lies outside the picture's subspace.
_LEAST_SHARE = 0.5
# The faint components are about equal, unless neighbouring bands share their noise.
_EVEN = 0.75
# Float32 cannot resolve unit noise under a picture with more variance.
_STRONGEST_PICTURE = 1e5


def measure_cubes(cubes: Tensor, findings: Findings, device: torch.device) -> NoiseModel:
    """A model for each band of `(B, D, C, H, W)`."""
    model = measure_noise(cubes.flatten(0, 1), findings, device)
    middle = as_indexable(cubes)
    for axis in (3, 4):
        side = min(cubes.shape[axis], _LARGEST_SIDE)
        middle = middle.narrow(axis, (cubes.shape[axis] - side) // 2, side)
    bands, channels, height, width = middle.shape[1:]
    if model.levels.shape[1] != channels or height * width < _FEWEST_PIXELS_A_BAND * bands:
        return model

    middle = as_floats(middle.view(cubes.dtype), device)
    sigma = model.sigma.view(*middle.shape[:3], 1, 1).to(middle)
    unit = ((middle - middle.mean((3, 4), keepdim=True)) / sigma).nan_to_num_(0, 0, 0)
    noise = _outside_the_picture(unit.clamp_(-1e4, 1e4).float().flatten(3).transpose(1, 2))
    noise = noise.transpose(1, 2).flatten(0, 1)
    ratio = noise.square().mean(2, keepdim=True).sqrt().to(model.levels)
    levels = ratio * model.sigma[..., None]

    # A curve or a map of the middle alone would not hold for the rest.
    quieter = ((ratio < CLEARLY_QUIETER) & (ratio > REPEATED)).all(1)[:, 0]
    if middle.shape != cubes.shape:
        quieter &= _is_even(model).all(1)[:, 0]
    if quieter.any().cpu():
        stand_ins = without_detail(middle) + noise.view_as(middle) * sigma
        model = measured_again(model, quieter, stand_ins.flatten(0, 1), findings, device)
    is_near = (levels / model.sigma[..., None] - 1).abs() < 1 - CLEARLY_QUIETER
    is_plain = is_near & _is_even(model) & _is_flat(model.spectrum).all(1, keepdim=True)
    is_plain &= ~_has_defects(model)[:, None, None]
    levels = torch.where(is_plain, levels, model.levels)
    return model._with(levels=levels)


def _outside_the_picture(unit: Tensor) -> Tensor:
    """The noise of `(..., D, N)` bands, at its full level, or 0 where they cannot tell."""
    bands, pixels = unit.shape[-2:]
    variances, vectors = eigh(unit @ unit.mT / pixels)
    is_noise = variances < _PICTURE * (1 + math.sqrt(bands / pixels)) ** 2
    vectors = vectors * is_noise[..., None, :]
    share = vectors.square().sum(-1, keepdim=True)
    is_told = (share > _LEAST_SHARE) & (variances[..., -1:, None] < _STRONGEST_PICTURE)
    is_told &= (
        variances[..., bands // 4, None, None] > _EVEN * variances[..., bands // 2, None, None]
    )
    return (vectors * is_told / share.clamp(min=_LEAST_SHARE).sqrt()) @ vectors.mT @ unit


def _is_even(model: NoiseModel) -> Tensor:
    """`(B, C, 1)`: whether the level is the same at every brightness and place."""
    is_even = _is_flat(model.levels)
    if model.position is not None:
        is_even = is_even & _is_flat(model.position.flatten(1)[:, None])
    return is_even


def _has_defects(model: NoiseModel) -> Tensor:
    """`(B,)`: whether a mean square would hold more, or less, than the random noise."""
    found = model.impulses | model.row_stripes | model.column_stripes
    if model.blanks is not None:
        found = found | (model.blanks != 0)
    if model.clipping is not None:
        found = found | model.clipping.isfinite().any(1)
    return found


def _is_flat(values: Tensor) -> Tensor:
    return (values == values[..., :1]).all(2, keepdim=True)
