"""Luminance and chrominance planes whose noise is uncorrelated and of level 1."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._shipped import constant
from ..ops import rgb_to_opponent

# A plane with less than this share of the total variance has no noise but rounding errors.
_LEAST_VARIANCE = 1e-6


@constant
def opponent_matrix() -> Tensor:
    """Return the orthogonal `(3, 3)` matrix of `rgb_to_opponent`."""
    return rgb_to_opponent(torch.eye(3, dtype=torch.float64)[..., None])[..., 0]


@constant
def identity(size: int) -> Tensor:
    return torch.eye(size)


def plane_factor(covariance: Tensor) -> Tensor:
    """Factor the `(B, 3, 3)` covariance of opponent planes as F Fᵀ, so that opponent = F planes.

    F is upper triangular, so a grey structure stays in the first plane, and a plane that has no
    noise (as in a grey picture stored as RGB) gets a column of zeros.
    """
    total = covariance.diagonal(dim1=1, dim2=2).sum(1).view(-1, 1, 1)
    remaining = covariance / total.clamp(min=torch.finfo(total.dtype).tiny)
    columns: list[Tensor] = []
    for plane in (2, 1, 0):
        column = remaining.narrow(2, plane, 1)
        variance = F.threshold(column.narrow(1, plane, 1), _LEAST_VARIANCE, torch.inf)
        column = column * variance.rsqrt()
        columns.insert(0, column)
        if plane:
            remaining = remaining.addcmul(column, column.mT, value=-1)
    return torch.cat(columns, 2).triu() * total.sqrt()


def inverse_factor(factor: Tensor) -> Tensor:
    """Invert a `plane_factor`. A plane without noise gets a row of zeros."""
    reciprocals = F.threshold(factor.diagonal(dim1=1, dim2=2), 0, torch.inf).reciprocal()
    # With D its diagonal, F = D (I + N). As N³ = 0, its inverse is (I - N + N²) D⁻¹.
    above = factor.triu(1) * reciprocals[:, :, None]
    return torch.baddbmm(identity(factor, 3) - above, above, above) * reciprocals[:, None]


def opponent_covariance(sigma: Tensor, correlation: Tensor | None) -> Tensor:
    """Return the covariance of the opponent planes, from RGB's `(B, 3)` levels and correlation."""
    scaled = opponent_matrix(sigma) * sigma[:, None]
    return (scaled if correlation is None else scaled @ correlation).bmm(scaled.mT)


def channel_products(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the norm of each channel of `(..., 3, N)`, and its inner product with the one before.

    They hold all of its Gram matrix, whose thin product a GPU would pad to a whole tile.
    """
    return values.norm(dim=-1), values.roll(1, -2).mul_(values).sum(-1)


def mixed(planes: Tensor, matrix: Tensor) -> Tensor:
    """`(B, C, ...)` planes, combined by the rows of a `(B, C, C)` or `(C, C)` matrix."""
    return matrix.expand(planes.shape[0], -1, -1).bmm(planes.flatten(2)).view_as(planes)


def is_grey(image: Tensor) -> Tensor:
    """Which images of `(B, C, H, W)` are one picture stored as three equal channels, `(B,)`."""
    if image.shape[1] != 3:
        return image.new_zeros(image.shape[0], dtype=torch.bool)
    return image.diff(dim=1).abs_().amax((1, 2, 3)) == 0
