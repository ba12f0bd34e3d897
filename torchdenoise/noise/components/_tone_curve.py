"""The darkening that a camera's tone curve gives to heavy noise.

A sensor's noise has zero mean in linear light. A concave tone curve pulls its dark side down
further than it lifts the bright side, by about the variance over the distance from black.
"""

from typing import Any

import torch
from torch import Tensor

from .._chain import Chain, in_sigmas, local_rms
from .._draw import Draw
from .._fields import Field, Fields, check_pairs
from ..estimators._fit import Fit
from ..estimators._networks import Features, joined
from ..estimators._sample import Sample
from ._base import Component, Model

# Within this many sigmas of black, clipping pushes the other way, and the two about cancel.
_CANCELLED, _FULL = 0.8, 1.8
# Undoing a tone curve that is not there costs far less than leaving one that is. On synthetic
# examples, the gains and the losses balance at these log odds.
_ODDS_OF_A_TONE_CURVE = -5.0
# For a power law of exponent γ, the strength is (γ - 1) / 2.
_SRGB_TONE = 0.6
_TONE_WINDOW = 15


def _check_tone_curve(name: str, given: Any) -> Tensor:
    pairs = check_pairs(name, given, "a strength and the value of black")
    if not (pairs.isfinite().all() and (pairs[:, 0] >= 0).all()):
        raise ValueError("tone_curve must be a strength of at least 0, and a finite black.")
    return pairs


class ToneCurve(Component):
    fields = (
        Field(
            "tone_curve",
            _check_tone_curve,
            2,
            "a camera's tone curve has darkened the noisy parts",
            neutral=0,
            rank=10,
        ),
    )
    words = "darkened by a tone curve"
    is_exportable = True

    def features(self, fit: Fit) -> Features:
        levels = fit.levels
        heights = ((levels.knots - fit.patches.low).clamp(min=0) / levels.curve).log1p().mean(1)
        dark_end = {name: each[0] for name, each in fit.end_features.items()}
        return dark_end | {
            "spectra": fit.spectral_shape,
            "curve": (levels.curve / levels.curve.mean(2, keepdim=True)).log().mean(1),
            "heights": heights.clamp(max=8) / 2,
            "luminance": joined(fit.spectrum.features)[:, 0],
        }

    def fit(self, fit: Fit) -> Fields:
        """The strength alone. `rescale` adds the value of black."""
        images, channels = fit.patches.blocks.shape[:2]
        # Grey pictures are mostly an instrument's linear counts, whose mean must not be moved.
        if self.name in fit.stated or channels != 3:
            strength = _SRGB_TONE * fit.stated.get(self.name, False)
            return {self.name: fit.patches.blocks.new_full((images,), strength)}
        log_odds = fit.networks("tone", joined(self.features(fit)))[:, 0]
        return {self.name: log_odds.gt_(_ODDS_OF_A_TONE_CURVE).mul_(_SRGB_TONE)}

    def rescale(self, fields: Fields, sample: Sample) -> Fields:
        return {self.name: torch.stack((fields[self.name], sample.ends[:, 0]), 1)}

    def needs(self, model: Model) -> Fields:
        return {self.name: model.tone_curve[:, 0] > 0}

    def remove(self, chain: Chain) -> None:
        noisy, unit = chain.mended, chain.model.sigma[..., None, None]
        strength, black = chain.model.tone_curve[:, :, None, None, None].unbind(1)

        def brightened(estimate: Tensor) -> Tensor:
            level = local_rms(in_sigmas(noisy - estimate, unit), _TONE_WINDOW)
            return estimate + strength * unit * _darkening(in_sigmas(estimate - black, unit), level)

        chain.correct(brightened)

    def draw(self, draw: Draw) -> None:
        strength, black = draw.model.tone_curve[:, :, None, None, None].unbind(1)
        model = draw.model._with_channels(draw.signal.shape[1])
        level = model._levels_at(draw.signal.flatten(2)).view_as(draw.signal)
        draw.signal = draw.signal - strength * _darkening(draw.signal - black, level)


def _darkening(above_black: Tensor, sigma: Tensor) -> Tensor:
    """The shape of the bias, for pixels this far `above_black` with noise of level `sigma`."""
    distance = above_black.clamp(min=0) / sigma.clamp(min=torch.finfo(sigma.dtype).tiny)
    share = ((distance - _CANCELLED) / (_FULL - _CANCELLED)).clamp(0, 1)
    return share * sigma / (distance + 1)
