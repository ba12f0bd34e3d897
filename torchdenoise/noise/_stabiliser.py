"""The transform that makes the noise's variance 1 at every brightness."""

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops import running_sum
from ._curve import curve_pieces

# The lowest variance, relative to the highest, that a transform will magnify to 1.
_LOWEST_VARIANCE = 1e-4
# In sigmas.
_NOISE_WIDTH, _TABLE_STEP = 1.0, 1 / 16
_MOST_STEPS = 1 << 16


class Stabiliser:
    """T(x) = ∫ dx / σ(x), which is Anscombe's transform for photon noise.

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
        """With a `variance`, the mean of the inverse over noise of that variance, to second order."""
        return _at_each(functools.partial(self._inverse, variance=variance), image)

    def _forward(self, values: Tensor) -> Tensor:
        piece = torch.searchsorted(self._knots, values, right=True)
        along = values - self._starts.gather(2, piece)
        first = self._levels.gather(2, piece)
        last = (
            torch.addcmul(first.square(), self._slopes.gather(2, piece), along)
            .clamp_(min=0)
            .sqrt_()
        )
        return self._heights.gather(2, piece).addcdiv_(along, last.add_(first), value=2)

    def _inverse(self, values: Tensor, variance: float) -> Tensor:
        piece = torch.searchsorted(self._heights[..., 1:].contiguous(), values, right=True)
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
    """A CPU searches the knots one value at a time, so it reads a table instead, if that is small."""
    values = image.flatten(2)
    if values.device.type == "cpu":
        low = values.amin(2, keepdim=True)
        steps = float((values.amax(2, keepdim=True) - low).amax()) / _TABLE_STEP
        if steps < min(values.shape[2] / 4, _MOST_STEPS):
            table = function(low + _TABLE_STEP * torch.arange(int(steps) + 3, device="cpu"))
            places = (values - low).div_(_TABLE_STEP)
            before = places.long()
            found = table.gather(2, before).addcmul_(table.diff().gather(2, before), places.frac_())
            return found.view_as(image)
    return function(values).view_as(image)
