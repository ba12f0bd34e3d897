"""Evaluating a regression between the pixels."""

import torch
from torch import Tensor


def evaluate_fit(fit: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """A `(B, C, 6, H, W)` fit of order 2 on the grid of `(M,)` rows and `(N,)` columns: `(B, C, M, N)`.

    Coordinates are in pixels, with centres at whole numbers. The polynomials of the four nearest
    pixels are blended bilinearly, so the surface is continuous and a quadratic is exact.
    """
    # Along y first, which leaves a polynomial in x: its constant, slope and curvature.
    in_x = 0 * fit[:, :, :3, :1]
    for index, offset, share in _neighbours(rows.to(fit), fit.shape[3]):
        one, x, y, xx, xy, yy = fit.index_select(3, index).unbind(2)
        dy = offset[:, None]
        in_x = in_x + share[:, None] * torch.stack((one + dy * (y + dy * yy), x + dy * xy, xx), 2)
    result = 0 * in_x[:, :, 0, :, :1]
    for index, dx, share in _neighbours(columns.to(fit), fit.shape[4]):
        one, x, xx = in_x.index_select(4, index).unbind(2)
        result = result + share * (one + dx * (x + dx * xx))
    return result


def _neighbours(places: Tensor, length: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For the pixel on each side: its index, the offset from it and its share."""
    before = places.floor()
    sides = ((before, 1 - (places - before)), (before + 1, places - before))
    clamped = [(index.clamp(0, length - 1), share) for index, share in sides]
    return [(index.long(), places - index, share) for index, share in clamped]
