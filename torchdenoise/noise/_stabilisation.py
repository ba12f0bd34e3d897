"""The noise level function, a piecewise linear variance, and its stabilising transform."""

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._devices import is_capturing, is_tracing
from ..ops._filters import running_sum

# The variance of photon noise rises by at least this factor from the dark parts to the bright.
_LEAST_RISE = 2.5
# The transform treats no variance as lower than this fraction of the highest.
_LOWEST_VARIANCE = 1e-4
# A piece of the curve that is narrower than one sigma bends only part of the noise.
_NOISE_WIDTH = 1.0
# The step of the look-up table, in sigmas.
_TABLE_STEP = 1 / 16
# A longer table would not stay in the cache.
_MOST_STEPS = 1 << 16


def curve_pieces(knots: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the start, first variance and slope of each of the K + 1 pieces around K knots."""
    gaps = knots.diff()
    slopes = torch.where(gaps > 0, variances.diff() / gaps, 0)
    flat = torch.zeros_like(knots[..., :1])
    slopes = torch.cat((flat, slopes), 2)
    slopes = torch.cat((slopes, slopes[..., -1:].clamp(min=0)), 2)
    return (
        torch.cat((knots[..., :1], knots), 2),
        torch.cat((variances[..., :1], variances), 2),
        slopes,
    )


def _piece_of(knots: Tensor, values: Tensor) -> Tensor:
    """Count the `(B, C, K)` knots that are at or below each of `(B, C, N)` values."""
    if is_tracing():  # ONNX has no search, and its runtime's comparisons are slow.
        # This is -1 for each knot above a value, and else 0.
        above = (values[:, :, None] - knots[..., None]).clamp(-1, 0).floor()
        return (above.sum(2).nan_to_num() + knots.shape[2]).long()
    return torch.searchsorted(knots, values, right=True)


def interpolate_variance(knots: Tensor, variances: Tensor, values: Tensor) -> Tensor:
    """Interpolate the variance at `(B, C, N)` values, from that at `(B, C, K)` knots."""
    piece = _piece_of(knots.contiguous(), values.contiguous())
    start, first, slope = (each.gather(2, piece) for each in curve_pieces(knots, variances))
    return torch.addcmul(first, slope, values - start).clamp_(min=0)


def photon_line(knots: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Fit a photon gain and a black level, each `(B, C)`, to `(B, C, K)` curves.

    The gain is 0 unless the variance rises with the brightness about as that of photons does.
    """
    unit = levels.amax(2, keepdim=True).clamp(min=torch.finfo(levels.dtype).tiny)
    variances, along = (levels / unit).square(), (knots - knots[..., :1]) / unit
    # Fit a line through the first knot, with the others weighted by their relative errors.
    weights = along / (variances + 1e-3).square()
    rise = (weights * (variances - variances[..., :1])).sum(2)
    slope = rise / (weights * along).sum(2).clamp(min=1e-12)
    gain, darkest, dark = slope * unit[..., 0], knots[..., 0], levels[..., 0]
    if knots.shape[2] <= 2:  # the user gave the line, so its first knot is black
        return gain.clamp(min=0), darkest
    rises = (
        (variances[..., -1] > _LEAST_RISE * variances[..., 0])
        & (variances[..., -1] > 0.7)
        & (slope > 0)
    )
    black = darkest - dark / slope.clamp(min=1e-6) * (dark / unit[..., 0])
    # Values that stay above zero are counts, so their black level is not negative.
    black = torch.where(darkest > -2 * dark, black.clamp(min=0), black)
    return gain * rises, black


class Stabiliser:
    """The variance-stabilising transform T(x) = ∫ dx / σ(x), which is Anscombe's for photon noise.

    `knots` and `variances` are `(B, C, K)`, in units where the typical variance is 1.
    """

    def __init__(self, knots: Tensor, variances: Tensor) -> None:
        # Anscombe's 3/8 of a photon, which keeps the lowest counts from being magnified too much.
        # The true variance cannot be far below it, or the picture has nothing there to denoise.
        photon = curve_pieces(knots, variances)[2][..., 1:].clamp(min=0)
        floor = torch.minimum(3 / 8 * photon.square(), variances.amax(2, keepdim=True))
        floor = torch.maximum(floor, _LOWEST_VARIANCE * variances.amax(2, keepdim=True))
        variances = torch.maximum(variances, floor)
        self._knots = knots.contiguous()
        self._starts, self._variances, self._slopes = curve_pieces(knots, variances)
        self._levels = self._variances.sqrt()
        rises = 2 * self._starts.diff() / (self._levels[..., :-1] + self._levels[..., 1:])
        self._heights = torch.cat((rises[..., :1], running_sum(rises)), 2)

    def forward(self, image: Tensor) -> Tensor:
        return _at_each(self._forward, image)

    def inverse(self, image: Tensor, variance: float = 0.0) -> Tensor:
        """Invert the transform.

        With a `variance`, return the inverse's mean over such noise, to second order.
        """
        return _at_each(functools.partial(self._inverse, variance=variance), image)

    def _forward(self, values: Tensor) -> Tensor:
        piece = _piece_of(self._knots, values)
        along = values - self._starts.gather(2, piece)
        first = self._levels.gather(2, piece)
        last = (
            torch.addcmul(first.square(), self._slopes.gather(2, piece), along)
            .clamp_(min=torch.finfo(values.dtype).tiny)
            .sqrt_()
        )
        return self._heights.gather(2, piece).addcdiv_(along, last + first, value=2)

    def _inverse(self, values: Tensor, variance: float) -> Tensor:
        piece = _piece_of(self._heights[..., 1:].contiguous(), values)
        along = values - self._heights.gather(2, piece)
        pace = self._levels.gather(2, piece).addcmul_(
            self._slopes.gather(2, piece), along, value=0.25
        )
        starts = self._starts
        if variance:
            # A piece that is narrower than the noise bends only the part of it that falls there.
            widths = F.pad(self._heights[..., 1:].diff(), (1, 1), value=_NOISE_WIDTH)
            starts = starts + self._slopes * (widths / _NOISE_WIDTH).clamp(max=1) * (variance / 4)
        return starts.gather(2, piece).addcmul_(pace, along)


def _at_each(function: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    """Apply a function to each pixel. On a CPU, a look-up table is faster than searching the knots."""
    values = image.flatten(2)
    if values.device.type == "cpu" and not is_capturing():
        low, high = values.detach().amin(2, keepdim=True), values.detach().amax(2, keepdim=True)
        steps = float((high - low).amax()) / _TABLE_STEP
        if steps < min(values.shape[2] / 4, _MOST_STEPS):
            table = function(
                low + _TABLE_STEP * torch.arange(int(steps) + 3, dtype=low.dtype, device="cpu")
            )
            places = (values - low).div_(_TABLE_STEP)
            before = places.long()
            found = table.gather(2, before).addcmul_(table.diff().gather(2, before), places.frac_())
            return found.view_as(image)
    return function(values).view_as(image)
