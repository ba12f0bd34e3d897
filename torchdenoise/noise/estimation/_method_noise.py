"""Testing a model by its method noise, which is what a denoiser would remove under that model.

Real noise is nearly Gaussian once its level is evened out, or else it consists of single photons. It
takes many values. Its Fourier spectrum has no peaks, while a lattice, a weave or a halftone is made of
them.
"""

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import as_table, constant
from ...ops import mirror_pad
from ...ops._filters import block_means, box_mean, box_sum
from .._fields import Fields
from .._planes import FINE, MIDDLE
from .._stabilisation import Stabiliser
from ._patch_features import TINY
from ._sample import STRIP, masked_quantiles

# The quick denoiser takes detail as the image less its mean in a window of this side.
_DETAIL_WINDOW = 7
# It measures the detail's energy in a window of this side.
_ENERGY_WINDOW = 7
# The method noise is normalised by its level in a window of this side.
_LEVEL_WINDOW = 15
# A denoiser keeps detail that has more than this energy, in units of the noise's variance.
_KEPT_ENERGY = 1.5
# It also keeps single pixels beyond 6 sigmas.
_KEPT_HEIGHT = 6.0
# Uniform noise has an excess kurtosis of -1.2, and two values have -2.
_FLATTEST = -1.35
# Speckle of one look and dim fluorescence have up to 8. Crowded stars have over 30.
_MOST_PEAKED = 12.0
# Removing this fraction of the mean gradient can do no harm.
_SLIGHT = 0.03
# Shot noise adds a kurtosis of about (σ / mean)². A varying gain multiplies that by up to this.
_MOST_EXCESS_NOISE = 6.0
# A photon lands in one pixel, so its neighbours are uncorrelated along at least one axis.
_CORRELATION_OF_PHOTONS = 0.1
# In an image of two values, the rarer has at least this fraction. Fewer may be single photons.
_LEAST_FRACTION_OF_A_VALUE = 0.03
# Noise has less than this fraction of its power in spectral peaks.
_MOST_IN_PEAKS = 0.2
# A pixel gets the full weight where this fraction of the model's variance is removed.
_FULL_WEIGHT = 0.25
# Gaussian noise lies beyond 3.2 sigmas on one side in 0.07% of the pixels.
_TAIL = 3.2
# A tail is heavy if it holds this fraction of them.
HEAVY_FRACTION = 0.0035

# A bin's background is taken over a square of this side in the spectrum.
_NEIGHBOURHOOD = 13
# The power of noise in one bin is exponential, so its mean is e ** γ times its geometric mean.
_LOG_MEAN_OVER_GEOMETRIC = 0.5772
# A bin is a peak at 14 times its background, which noise reaches once in a million bins.
_PEAK = 14.0
# A peak is removed down to its shoulders, at 6 times. Noise reaches that once in 400 bins.
_SHOULDER = 6.0
# An image's evenness is judged in cells of this side.
_EVEN_CELL = 32
# No part is flatter than the rest if the flattest cells have this fraction of the busiest ones' variance.
_EVEN_CELLS = 0.3
# Grain may be a pattern if the colours share this fraction of it.
_SHARED_BY_COLOURS = 0.85
# Its middle bands must also exceed its fine ones by this factor.
_LEAST_BLUR = 1.15
# Removing this fraction of a pattern's variance already turns it into fibres.
_FRACTION_AT_STAKE = 0.07


class MethodNoise:
    """The method noise of `(B, C, H, W)` under a model whose `fields` are in the same units.

    An image that is not `saturated` cannot have only two values, which saves that test. One for
    which `needs_test` is false passes them all, as it would outside this batch.

    Attributes:
        is_noise: `(B,)` whether it passes the tests.
        has_peaks: `(B,)` whether its spectrum has the peaks of a regular pattern.
        has_dark_tail: `(B,)` whether its dark tail is heavier than a Gaussian's.
        any_fails, any_peaks, any_dark_tail: The same for the whole batch, on the host.
        stable: The sum of the channels with a stabilised variance, whose noise is of this `level`,
            or of level 1 if that is None.
    """

    def __init__(
        self,
        values: Tensor,
        fields: Fields,
        saturated: bool = True,
        needs_test: Tensor | bool = True,
    ) -> None:
        self.needs_test = needs_test
        plane, knots, variances = sum_channels(values, fields)
        has_curve, has_map = _has_curve_and_map(variances, fields)
        self.level = _by_position(fields, plane) if has_map else None
        if has_curve:
            stabiliser = Stabiliser(knots, variances)
            self.stable = stabiliser.forward(plane)
            residual = _fine_noise(self.stable, self.level)
            self._removed = plane - stabiliser.inverse(self.stable - residual)
        else:
            sigma = variances[..., :1, None].sqrt()
            self.stable = plane / sigma
            residual = _fine_noise(self.stable, self.level)
            self._removed = residual * sigma

        axes, share = (1, 2, 3), _in_levels(residual, self.level).square()
        local_share = box_mean(share, _LEVEL_WINDOW)
        if has_curve or has_map:
            noise, local_power = self._removed, box_mean(self._removed.square(), _LEVEL_WINDOW)
        else:
            noise, local_power = residual, local_share
        self._normalised = (local_power + TINY**2).rsqrt_().mul_(noise)
        # Places from which nothing is removed, such as padding, get no weight.
        self._weights = local_share.clamp_(max=_FULL_WEIGHT)
        self._weights /= self._weights.sum(axes, keepdim=True) + TINY
        squares = self._normalised.square()
        weighted = squares * self._weights
        variance = weighted.sum(axes)
        kurtosis = weighted.mul_(squares).sum(axes) / variance.square() - 3
        self.dark_tail = (
            torch.lt(self._normalised, -_TAIL, out=squares).mul_(self._weights).sum(axes)
        )

        noisy = (fields["levels"].amax((1, 2)) > 0) & (variance > 1e-6)
        matters = share.mean(axes) > _FULL_WEIGHT / 2
        fails = kurtosis <= _FLATTEST
        tests = (
            fails | _has_two_values(values) if saturated else fails,
            kurtosis > _MOST_PEAKED,
            matters & (peak_fraction(residual) > _MOST_IN_PEAKS),
            matters & (self.dark_tail > HEAVY_FRACTION),
        )
        answers = torch.stack(tests) & (noisy & needs_test)
        fails, peaked, self.has_peaks, self.has_dark_tail = answers
        on_the_host = map(any, answers.cpu().tolist())
        self.any_fails, any_peaked, self.any_peaks, self.any_dark_tail = on_the_host
        if any_peaked:
            fails = fails | (peaked & ~self._may_be_peaked(plane, kurtosis))
            self.any_fails = bool(fails.any().cpu())
        self._fails = fails

    @property
    def is_noise(self) -> Tensor:
        return ~self._fails

    @property
    def bright_tail(self) -> Tensor:
        """Return the fraction of pixels far out on the bright side, like `dark_tail`."""
        return ((self._normalised > _TAIL) * self._weights).sum((1, 2, 3))

    @functools.cached_property
    def power(self) -> Tensor:
        return self._removed.square().mean((1, 2, 3)) + TINY

    @functools.cached_property
    def neighbour_correlation(self) -> Tensor:
        """Return the correlation of neighbouring pixels, along the axis that has less."""
        removed = self._removed
        down = (removed[..., 1:, :] * removed[..., :-1, :]).mean((1, 2, 3))
        across = (removed[..., 1:] * removed[..., :-1]).mean((1, 2, 3))
        return torch.minimum(down, across) / self.power

    def _may_be_peaked(self, plane: Tensor, kurtosis: Tensor) -> Tensor:
        """Say whether single photons explain a high kurtosis, or too little is removed to do harm."""
        sample = plane[..., ::3, ::3].flatten(1)
        flux = plane.mean((1, 2, 3)) - sample.sort(1).values[:, sample.shape[1] // 4]
        excess = (kurtosis - _MOST_PEAKED) * flux.square()
        as_flux_predicts = excess < _MOST_EXCESS_NOISE * self.power
        are_photons = as_flux_predicts & (self.neighbour_correlation < _CORRELATION_OF_PHOTONS)
        # Dense print shows its noise only in small gaps, so little is removed, and that is peaked.
        steps = plane.diff(dim=3).abs_().mean((1, 2, 3))
        return are_photons | (self._removed.abs().mean((1, 2, 3)) < _SLIGHT * steps)


def sum_channels(values: Tensor, fields: Fields) -> tuple[Tensor, Tensor, Tensor]:
    """Sum the channels, each in its own sigmas. Also return the knots and variances of the sum's noise."""
    levels = fields["levels"]
    typical = levels.mean(2, keepdim=True)
    weights = F.threshold(typical, TINY, torch.inf).reciprocal()
    levels, knots = levels * weights, fields["brightness"] * weights
    if values.shape[1] == 1:
        return values * weights[..., None], knots, levels.square().clamp_(min=1e-4)
    plane = (weights.mT @ values.flatten(2)).unflatten(2, values.shape[2:])
    mixed = fields["correlation"] @ levels if "correlation" in fields else levels
    variance = (levels * mixed).sum(1, keepdim=True)
    return plane, knots.sum(1, keepdim=True), variance.clamp_(min=1e-4)


def _has_curve_and_map(variances: Tensor, fields: Fields) -> tuple[bool, bool]:
    """Say whether the level of some image varies with brightness, and with position."""
    has_curve = bool((variances != variances[..., :1]).any().cpu())
    position = fields.get("position")
    return has_curve, position is not None and bool((position != 1).any().cpu())


def _by_position(fields: Fields, plane: Tensor) -> Tensor:
    return F.interpolate(fields["position"][:, None], plane.shape[2:], mode="bilinear")


def _in_levels(values: Tensor, level: Tensor | None) -> Tensor:
    return values if level is None else values / level


def _fine_noise(plane: Tensor, level: Tensor | None) -> Tensor:
    """Return the method noise of a quick local Wiener filter, which stands in for any denoiser."""
    detail = plane - box_mean(plane, _DETAIL_WINDOW)
    energy = _in_levels(detail, level).square()
    kept = box_mean(energy, _ENERGY_WINDOW).div_(_KEPT_ENERGY).clamp_(min=1)
    return detail.div_(kept).mul_(energy.lt_(_KEPT_HEIGHT**2))


def _has_two_values(values: Tensor) -> Tensor:
    sample = values[..., ::3, :].flatten(2)
    ends = torch.stack((sample.amin(2, keepdim=True), sample.amax(2, keepdim=True)))
    shares = (sample == ends).mean(3, dtype=values.dtype)
    return ((shares.sum(0) > 0.999) & (shares.amin(0) > _LEAST_FRACTION_OF_A_VALUE)).all(1)


def peak_fraction(plane: Tensor) -> Tensor:
    """Measure the fraction of the power of `(B, 1, H, W)` that lies in peaks, `(B,)`, cell by cell."""
    tall, wide = (min(side, STRIP) for side in plane.shape[2:])
    cells = plane[:, 0].unfold(1, tall, tall).unfold(2, wide, wide)
    power = _power(torch.fft.rfft2(cells * _hann_window(plane, tall, wide)))
    in_peaks = _background(power).mul_(_PEAK).lt_(power).mul_(power)
    return in_peaks.sum((1, 2, 3, 4)) / power.sum((1, 2, 3, 4))


def remove_peaks(image: Tensor) -> Tensor:
    """Lower each spectral peak of `(B, C, H, W)` to its background, in cells that overlap by half."""
    height, width = image.shape[2:]
    half = STRIP // 2
    padded = mirror_pad(image, half, (half + -height % half, half + -width % half))
    cells = padded.unfold(2, STRIP, half).unfold(3, STRIP, half)
    window = _sine_window(image, STRIP, STRIP)
    spectra = torch.fft.rfft2((cells - cells.mean((4, 5), keepdim=True)) * window)
    power = _power(spectra)
    background = _background(power)
    # A peak's own skirts raise the first estimate.
    background = _background(torch.minimum(power, 2 * background))
    excess = (1 - (background / power).sqrt()) * (power > _SHOULDER * background)
    patterns = torch.fft.irfft2(spectra * excess, (STRIP, STRIP)) * window
    columns = patterns.flatten(4).flatten(2, 3).flatten(0, 1).mT
    pattern = F.fold(columns, padded.shape[2:], STRIP, stride=half).view_as(padded)
    return image - pattern[..., half : half + height, half : half + width]


@constant
def _sine_window(height: int, width: int) -> Tensor:
    down, across = (
        ((torch.arange(x).double() + 0.5) * (math.pi / x)).sin() for x in (height, width)
    )
    return down[:, None] * across


@constant
def _hann_window(height: int, width: int) -> Tensor:
    return _sine_window(torch.zeros((), dtype=torch.float64), height, width).square()


def _power(spectra: Tensor) -> Tensor:
    real, imaginary = torch.view_as_real(spectra).unbind(-1)
    return torch.addcmul(as_table(real, 1e-20), real, real).addcmul_(imaginary, imaginary)


def _background(power: Tensor) -> Tensor:
    """Estimate the mean power that noise would have, from the bins around each."""
    reach = _NEIGHBOURHOOD // 2
    logs = power.log().flatten(0, -3)[:, None]
    logs = F.pad(F.pad(logs, (0, 0, reach, reach), "circular"), (reach, reach, 0, 0), "reflect")
    means = box_sum(logs, _NEIGHBOURHOOD, divisor=_NEIGHBOURHOOD**2)
    return means.add_(_LOG_MEAN_OVER_GEOMETRIC).exp_().view_as(power)


def may_be_speckle(values: Tensor, fields: Fields) -> Tensor | None:
    """Say whether nothing in `(B, C, H, W)` tells the noise of its model from a painted pattern, `(B,)`.

    That is so if no cell is much flatter than the others. But noise that is white, or that differs
    between the colours, has not come through a lens. None means that this clears every image.
    """
    spectrum = fields["spectrum"][:, 0]
    is_blurred = spectrum[:, MIDDLE].mean(1) > _LEAST_BLUR * spectrum[:, FINE].mean(1)
    if min(values.shape[2:]) < 2 * _EVEN_CELL or not is_blurred.any().cpu():
        return None
    plane, _, variances = sum_channels(values, fields)
    variance = variances.mean((1, 2))
    # Each channel has unit noise, so the sum of C has a variance of C² if they share all of it.
    is_suspect = is_blurred & (variance > _SHARED_BY_COLOURS * values.shape[1] ** 2)
    if not is_suspect.any().cpu():
        return None
    means, squares = (block_means(x, _EVEN_CELL) for x in (plane, plane.square()))
    cells = (squares - means.square()).flatten(1)
    flattest, busiest = masked_quantiles(cells, cells > 0, (0.1, 0.9)).unbind(1)
    matters = variance > _FRACTION_AT_STAKE * (cells.mean(1) + means.var((1, 2, 3), correction=0))
    return (flattest > _EVEN_CELLS * busiest) & is_suspect & matters
