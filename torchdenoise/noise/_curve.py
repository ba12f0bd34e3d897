"""Variance that is piecewise linear in brightness."""

import torch
from torch import Tensor


def curve_pieces(knots: Tensor, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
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
    start, first, slope = (each.gather(2, piece) for each in curve_pieces(knots, variances))
    return torch.addcmul(first, slope, values - start).clamp_(min=0)
