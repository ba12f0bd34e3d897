"""Variance that is piecewise linear in brightness, and the transform that makes it 1."""

import torch
from torch import Tensor

# The lowest variance, relative to the highest, that a transform will magnify to 1.
_LOWEST_VARIANCE = 1e-4


def _pieces(knots: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The start, first variance and slope of K + 1 pieces: before each of K knots, and beyond."""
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


def interpolate_variance(knots: Tensor, variances: Tensor, values: Tensor) -> Tensor:
    """The variance at `(B, C, N)` values, given that at `(B, C, K)` knots."""
    piece = torch.searchsorted(knots.contiguous(), values.contiguous(), right=True)
    start, first, slope = (each.gather(2, piece) for each in _pieces(knots, variances))
    return torch.addcmul(first, slope, values - start).clamp_(min=0)


class Stabiliser:
    """T(x) = ∫ dx / σ(x), which is Anscombe's transform for photon noise.

    `knots` and `variances` are `(B, C, K)`, in units where the typical variance is 1.
    """

    def __init__(self, knots: Tensor, variances: Tensor) -> None:
        # Anscombe's 3/8 of a photon, which keeps the lowest counts from being magnified too much.
        # The true variance cannot be far below it, or the picture has nothing there to denoise.
        photon = _pieces(knots, variances)[2][..., 1:].clamp(min=0)
        floor = torch.minimum(3 / 8 * photon.square(), variances.amax(2, keepdim=True))
        floor = torch.maximum(floor, _LOWEST_VARIANCE * variances.amax(2, keepdim=True))
        variances = torch.maximum(variances, floor)
        self._knots = knots.contiguous()
        self._starts, self._variances, self._slopes = _pieces(knots, variances)
        self._levels = self._variances.sqrt()
        rises = 2 * self._starts.diff() / (self._levels[..., :-1] + self._levels[..., 1:])
        self._heights = torch.cat((rises[..., :1], rises.cumsum(2)), 2)

    def forward(self, image: Tensor) -> Tensor:
        values = image.flatten(2)
        piece = torch.searchsorted(self._knots, values, right=True)
        along = values - self._starts.gather(2, piece)
        first = self._levels.gather(2, piece)
        last = (
            torch.addcmul(first.square(), self._slopes.gather(2, piece), along)
            .clamp_(min=0)
            .sqrt_()
        )
        return (
            self._heights.gather(2, piece).addcdiv_(along, last.add_(first), value=2).view_as(image)
        )

    def inverse(self, image: Tensor) -> Tensor:
        values = image.flatten(2)
        piece = torch.searchsorted(self._heights[..., 1:].contiguous(), values, right=True)
        along = values - self._heights.gather(2, piece)
        pace = self._levels.gather(2, piece).addcmul_(
            self._slopes.gather(2, piece), along, value=0.25
        )
        return self._starts.gather(2, piece).addcmul_(pace, along).view_as(image)
