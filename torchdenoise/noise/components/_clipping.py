"""Noise that was clipped at the image's lowest or highest value, which moves its mean inwards.

Clipped noise and sparse photon counts both accumulate at the lowest value, but only the first is
biased. A classifier tells them apart by the share of such pixels, the spread and the smallest step.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..._core._shipped import as_table
from .._chain import Chain, in_sigmas
from .._draw import Draw
from .._fields import Field, Fields, check_pairs
from ..estimators._fit import Fit
from ..estimators._networks import Features, joined
from ..estimators._sample import Sample
from ._base import Component, Model

_ODDS_OF_CLIPPING = 1.0
# Clipping moves the mean of a value at the limit by 1 / √(2π) sigmas. As the mean gets further from
# the limit, the shift falls exponentially at this rate, to within 0.004 sigmas.
_SHIFT_AT_LIMIT, _SHIFT_DECAY = 1 / math.sqrt(2 * math.pi), 2.3
# Further than this many sigmas from a limit, nothing is clipped.
_FAR = 8.0
_FEWEST_CLIPPED = 4


def _check_clipping(name: str, given: Any) -> Tensor:
    limits = check_pairs(name, given, "the lowest and the highest value")
    if (limits[:, 0] >= limits[:, 1]).any():
        raise ValueError("clipping must be a low and then a higher value; an open end is infinite.")
    return limits


def _with_infinite_ends(pairs: Any) -> list[list[float]]:
    return [
        [-math.inf if low is None else low, math.inf if high is None else high]
        for low, high in pairs
    ]


class Clipping(Component):
    fields = (
        Field(
            "clipping",
            _check_clipping,
            2,
            "the noise was cut off at the lowest or highest value",
            neutral=0,
            rank=9,
            from_json=_with_infinite_ends,
        ),
    )
    is_exportable = True

    def screen(self, sample: Sample) -> Tensor:
        return sample.is_saturated

    def features(self, fit: Fit) -> Features:
        """For the two ends of the range, `(B, 2, F)`."""
        ends = {name: each.transpose(0, 1) for name, each in fit.end_features.items()}
        return ends | {"spectra": fit.spectral_shape[:, None].expand(-1, 2, -1)}

    def fit(self, fit: Fit) -> Fields:
        """Whether each end is clipped. `rescale` turns that into the limits."""
        images = len(fit.patches.blocks)
        if self.name not in fit.suspected:
            return {self.name: fit.patches.blocks.new_zeros(images, 2, dtype=torch.bool)}
        features = self.features(fit)
        likely = fit.networks("clipping", joined(features))[..., 0] > _ODDS_OF_CLIPPING
        return {
            self.name: (features["saturated shares"].amax(2) > 0)
            & fit.stated.get(self.name, likely)
        }

    def rescale(self, fields: Fields, sample: Sample) -> Fields:
        ends = sample.ends
        no_limits = as_table(ends, (-math.inf, math.inf))
        clipped = fields[self.name] & (ends[:, :1] < ends[:, 1:])
        return {self.name: torch.where(clipped, ends, no_limits)}

    def needs(self, model: Model) -> Fields:
        return {self.name: model.clipping.isfinite()}

    def remove(self, chain: Chain) -> None:
        limits, channels = chain.model.clipping, chain.mended.shape[1]
        at_limits = chain.model._levels_at(
            limits.nan_to_num(0, 0, 0)[:, None].expand(-1, channels, -1)
        )
        at_limits = at_limits * limits.isfinite()[:, None] * chain.removed_share
        by_position = chain.by_position
        chain.correct(lambda estimate: _unclipped(estimate, limits, at_limits, by_position))

    def draw(self, draw: Draw) -> None:
        low, high = draw.model.clipping[:, :, None, None, None].unbind(1)
        draw.last_steps.append(lambda image: image.clamp(low, high))

    def describe(self, model: Model) -> dict[str, str]:
        ends = (float(model.clipping[:, 0].max()), float(model.clipping[:, 1].min()))
        limits = " and ".join(f"{round(end, 3) + 0:.5g}" for end in ends if math.isfinite(end))
        return {self.name: f"clipped at {limits}"} if limits else {}


def _unclipped(
    mean: Tensor, limits: Tensor, at_limits: Tensor, by_position: Tensor | None
) -> Tensor:
    """The value whose Gaussian noise, clipped to the `(B, 2)` limits, has this `mean`.

    `at_limits` `(B, C, 2)` is the noise's level there.
    """
    result = mean
    for end, inward in enumerate((1, -1)):
        sigma = at_limits[:, :, end, None, None] * (1 if by_position is None else by_position)
        distance = in_sigmas((mean - limits[:, end, None, None, None]) * inward, sigma)
        distance = distance.clamp_(0.0, _FAR)
        shift = (distance - _SHIFT_AT_LIMIT).mul_(-_SHIFT_DECAY).exp_().mul_(_SHIFT_AT_LIMIT)
        result = torch.addcmul(result, shift.clamp_(max=distance), sigma, value=-inward)
    return result


def saturation_level(values: Tensor) -> Tensor:
    """The value at which each row of `(..., N)` is clipped from above, or ∞.

    Clipping puts more pixels at the highest value than at the next one. Ties among a few small
    counts do not.
    """
    top = values.amax(-1, keepdim=True)
    second = values.where(values < top, -torch.inf).amax(-1, keepdim=True)
    at_top, at_second = ((values == each).sum(-1) for each in (top, second))
    is_clipped = (at_top >= _FEWEST_CLIPPED) & (at_top > 2 * at_second) & (at_second > 0)
    return top[..., 0].where(is_clipped, torch.inf)
