"""Components that bias the mean of the noise. The bias is corrected in the denoised image.

A sensor's noise has zero mean in linear light. A concave tone curve pulls its dark side down further
than it lifts the bright side, by about the variance over the distance from black.

Clipping at the lowest or the highest value moves the mean inwards. Sparse photon counts also accumulate
at the lowest value, but are not biased. A classifier tells the two apart.

Rician noise is the magnitude of a complex signal with Gaussian noise, as in MRI. It lifts dark parts.
"""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._core._shipped import as_table
from .._fields import Field, Fields, check_pairs, check_per_image
from .._normalisation import Chain, Draw, in_sigmas, local_rms
from ..estimation._fit import Fit
from ..estimation._networks import Features, joined
from ..estimation._sample import Sample
from ._base import Component

if TYPE_CHECKING:
    from .._model import NoiseModel

# Within 0.8 sigmas of black, clipping pushes the other way, and the two biases about cancel.
_CANCELLED = 0.8
# From 1.8 sigmas on, the tone curve's bias is corrected in full.
_FULL = 1.8
# Undoing a tone curve that is not there costs far less than leaving one that is. On synthetic
# examples, the gains and the losses balance at these log odds.
_ODDS_OF_A_TONE_CURVE = -5.0
# For a power law of exponent γ, the strength is (γ - 1) / 2.
_SRGB_TONE = 0.6
# The residual's level is measured in a window of this side.
_TONE_WINDOW = 15

# Clipping is corrected from these log odds on.
_ODDS_OF_CLIPPING = 1.0
# Clipping moves the mean of a value at the limit by 1 / √(2π) sigmas.
_SHIFT_AT_LIMIT = 1 / math.sqrt(2 * math.pi)
# Further from the limit, the shift falls exponentially at this rate, to within 0.004 sigmas.
_SHIFT_DECAY = 2.3
# Beyond 8 sigmas from a limit, nothing is clipped.
_FAR = 8.0
# Fewer pixels at the highest value may be chance.
_FEWEST_CLIPPED = 4

# The Rice distribution's mean and variance, in units of σ, for true signals of 0, 1, 2, 3, 5, 10 and 20 σ.
RICIAN_MEANS = (1.2533, 1.5486, 2.2724, 3.1726, 5.1011, 10.0501, 20.025)
RICIAN_VARIANCES = (0.4292, 0.6019, 0.8363, 0.9348, 0.9791, 1.0, 1.0)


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
        """Decide the strength alone. `rescale` adds the value of black."""
        images, channels = fit.patches.blocks.shape[:2]
        # Grey pictures are mostly an instrument's linear counts, whose mean must not be moved.
        if self.name in fit.overrides or channels != 3:
            strength = _SRGB_TONE * fit.overrides.get(self.name, False)
            return {self.name: fit.patches.blocks.new_full((images,), strength)}
        # A camera demosaics before it applies its tone curve, so its noise is never white.
        if fit.is_all_white:
            return {self.name: fit.patches.blocks.new_zeros(images)}
        log_odds = fit.networks["tone"](joined(self.features(fit)))[:, 0]
        found = log_odds.gt_(_ODDS_OF_A_TONE_CURVE).masked_fill_(fit.is_white, 0)
        return {self.name: found.mul_(_SRGB_TONE)}

    def rescale(self, fields: Fields, sample: Sample) -> Fields:
        return {self.name: torch.stack((fields[self.name], sample.ends[:, 0]), 1)}

    def activity(self, model: "NoiseModel") -> Fields:
        return {self.name: self.values_in(model)[:, 0] > 0}

    def remove(self, chain: Chain) -> None:
        noisy, unit = chain.repaired, chain.model.sigma[..., None, None]
        strength, black = self.values_in(chain.model)[:, :, None, None, None].unbind(1)

        def brightened(estimate: Tensor) -> Tensor:
            level = local_rms(in_sigmas(noisy - estimate, unit), _TONE_WINDOW)
            return estimate + strength * unit * _darkening(in_sigmas(estimate - black, unit), level)

        chain.correct(brightened)

    def draw(self, draw: Draw) -> None:
        strength, black = self.values_in(draw.model)[:, :, None, None, None].unbind(1)
        model = draw.model._with_channels(draw.signal.shape[1])
        level = model._levels_at(draw.signal.flatten(2)).view_as(draw.signal)
        draw.signal = draw.signal - strength * _darkening(draw.signal - black, level)


def _darkening(above_black: Tensor, sigma: Tensor) -> Tensor:
    """Return the shape of the bias, for pixels this far `above_black` with noise of level `sigma`."""
    distance = above_black.clamp(min=0) / sigma.clamp(min=torch.finfo(sigma.dtype).tiny)
    share = ((distance - _CANCELLED) / (_FULL - _CANCELLED)).clamp(0, 1)
    return share * sigma / (distance + 1)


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
        """Compute the classifier's features for the two ends of the range, `(B, 2, F)`."""
        ends = {name: each.transpose(0, 1) for name, each in fit.end_features.items()}
        return ends | {"spectra": fit.spectral_shape[:, None].expand(-1, 2, -1)}

    def fit(self, fit: Fit) -> Fields:
        """Decide whether each end is clipped. `rescale` turns that into the limits."""
        images = len(fit.patches.blocks)
        if self.name not in fit.suspected:
            return {self.name: fit.patches.blocks.new_zeros(images, 2, dtype=torch.bool)}
        features = self.features(fit)
        likely = fit.networks["clipping"](joined(features))[..., 0] > _ODDS_OF_CLIPPING
        return {
            self.name: (features["saturated shares"].amax(2) > 0)
            & fit.overrides.get(self.name, likely)
        }

    def rescale(self, fields: Fields, sample: Sample) -> Fields:
        ends = sample.ends
        no_limits = as_table(ends, (-math.inf, math.inf))
        clipped = fields[self.name] & (ends[:, :1] < ends[:, 1:])
        return {self.name: torch.where(clipped, ends, no_limits)}

    def activity(self, model: "NoiseModel") -> Fields:
        return {self.name: self.values_in(model).isfinite()}

    def remove(self, chain: Chain) -> None:
        limits, channels = self.values_in(chain.model), chain.repaired.shape[1]
        at_limits = chain.model._levels_at(
            limits.nan_to_num(0, 0, 0)[:, None].expand(-1, channels, -1)
        )
        at_limits = at_limits * limits.isfinite()[:, None] * chain.removed_fraction
        by_position = chain.by_position
        chain.correct(lambda estimate: _unclip(estimate, limits, at_limits, by_position))

    def draw(self, draw: Draw) -> None:
        low, high = self.values_in(draw.model)[:, :, None, None, None].unbind(1)
        draw.last_steps.append(lambda image: image.clamp(low, high))

    def describe(self, model: "NoiseModel") -> dict[str, str]:
        ends = (float(self.values_in(model)[:, 0].max()), float(self.values_in(model)[:, 1].min()))
        limits = " and ".join(f"{round(end, 3) + 0:.5g}" for end in ends if math.isfinite(end))
        return {self.name: f"clipped at {limits}"} if limits else {}


def _unclip(mean: Tensor, limits: Tensor, at_limits: Tensor, by_position: Tensor | None) -> Tensor:
    """Find the value whose Gaussian noise, clipped to the `(B, 2)` limits, has this `mean`.

    `at_limits` `(B, C, 2)` is the noise's level there.
    """
    result = mean
    for end, inward in enumerate((1, -1)):
        sigma = at_limits[:, :, end, None, None] * (1 if by_position is None else by_position)
        distance = in_sigmas((mean - limits[:, end, None, None, None]) * inward, sigma)
        distance = distance.clamp_(0.0, _FAR)
        shift = (distance - _SHIFT_AT_LIMIT).mul_(-_SHIFT_DECAY).exp_() * _SHIFT_AT_LIMIT
        result = torch.addcmul(result, shift.minimum(distance), sigma, value=-inward)
    return result


def saturation_level(values: Tensor) -> Tensor:
    """Find the value at which each row of `(..., N)` is clipped from above, or ∞.

    Clipping puts more pixels at the highest value than at the next one. Ties among a few small
    counts do not.
    """
    top = values.amax(-1, keepdim=True)
    second = values.where(values < top, -torch.inf).amax(-1, keepdim=True)
    at_top, at_second = ((values == each).sum(-1) for each in (top, second))
    is_clipped = (at_top >= _FEWEST_CLIPPED) & (at_top > 2 * at_second) & (at_second > 0)
    return top[..., 0].where(is_clipped, torch.inf)


class Rician(Component):
    """The bias of a magnitude image. It is never measured; `NoiseModel.rician` sets it."""

    fields = (Field("magnitude", check_per_image, since=2, rank=11),)
    words = "Rician"
    is_exportable = True

    def remove(self, chain: Chain) -> None:
        sigma = self.values_in(chain.model).view(-1, 1, 1, 1) * chain.removed_fraction
        chain.correct(
            lambda mean: torch.where(sigma > 0, sigma * _true_signal(in_sigmas(mean, sigma)), mean)
        )

    def draw(self, draw: Draw) -> None:
        """Draw the magnitude, in place of the Gaussian noise that approximates it."""
        sigma, shape = self.values_in(draw.model).view(-1, 1, 1, 1), draw.signal.shape
        real, imaginary = (sigma * draw.random.normal(*shape) for _ in range(2))
        magnitude, approximate = torch.hypot(draw.signal + real, imaginary), draw.signal

        def replaced(image: Tensor) -> Tensor:
            return torch.where(sigma > 0, image - approximate - draw.noise + magnitude, image)

        draw.last_steps.append(replaced)


def _true_signal(mean: Tensor) -> Tensor:
    """Find the signal whose magnitude has this `mean`, both in units of σ.

    The squared mean exceeds the squared signal by π / 2 at zero, and by 1 far from it. The rational
    function between them is within 0.005 of the exact excess.
    """
    above = (mean.clamp(min=0).square() - math.pi / 2).clamp(min=0)
    excess = 1 + (math.pi / 2 - 1) / (1 + above / 2 + above.square() / 20)
    return (above + math.pi / 2 - excess).clamp(min=0).sqrt()
