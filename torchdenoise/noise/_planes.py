"""The bands of frequency and the colour planes in which noise is described.

A colour image is denoised as a luminance and two chrominances whose noise is uncorrelated and of level
1.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._shipped import as_table, constant
from ..ops import dct_basis, rgb_to_opponent
from ..ops._linalg import product

# The side of the DCT blocks that noise is measured on.
BLOCK_SIDE = 8
# The centres of the bands, in cycles per pixel.
FREQUENCIES = (0.07, 0.135, 0.2, 0.27, 0.35, 0.43, 0.53)
# The frequencies at which neighbouring bands meet.
_EDGES = (0.1, 0.16, 0.23, 0.305, 0.39, 0.47)
# How many of an 8 x 8 DCT's 63 frequencies each band holds.
BAND_SIZES = (3, 4, 7, 7, 15, 15, 12)
BANDS = len(FREQUENCIES)
_BAND_FRACTIONS = tuple((size / sum(BAND_SIZES),) for size in BAND_SIZES)
# A signal has most of its power in these bands.
SIGNAL_BANDS = slice(0, 4)
# The middle bands, in which grain is most visible.
MIDDLE = slice(1, 4)
# The fine bands, in which a signal has little power.
FINE = slice(4, BANDS)

# A plane with less than this share of the total variance has no noise but rounding errors.
_LEAST_VARIANCE = 1e-6


@constant
def band_table() -> Tensor:
    """Build the `(64, 14)` weights that sum squared DCT coefficients by band. The mean is in no band.

    The first seven columns give each band's mean power. The rest give its anisotropy: the power times
    cos 2θ, which is 1 for a horizontal frequency and -1 for a vertical one.
    """
    steps = torch.arange(BLOCK_SIDE, dtype=torch.float64) / (2 * BLOCK_SIDE)
    squared_radius = (steps[:, None].square() + steps.square()).flatten()
    band = sum(squared_radius > edge**2 for edge in (0, *_EDGES)) - 1
    members = (torch.arange(BANDS)[:, None] == band).double()
    members = members / members.sum(1, keepdim=True)
    differences = (steps.square() - steps[:, None].square()).flatten()
    anisotropy = differences / squared_radius.clamp(min=1e-6)
    return torch.cat((members, members * anisotropy)).T


class BlockPower(NamedTuple):
    """Means of the squared DCT coefficients of blocks, each `(..., F)`.

    Attributes:
        bands: The power in each band.
        anisotropies: That power times cos 2θ.
        middle_and_fine: The mean power of the middle bands, and that of the fine ones.
        middle_anisotropy: The mean anisotropy of the middle bands.
        content: The mean power of the picture's bands, plus that of the fine ones.
    """

    bands: Tensor
    anisotropies: Tensor
    middle_and_fine: Tensor
    middle_anisotropy: Tensor
    content: Tensor


def block_power(squares: Tensor) -> BlockPower:
    """Summarise `(..., 64)` squared coefficients, in one product."""
    return BlockPower(*product(squares, _power_table(squares)).split((BANDS, BANDS, 2, 1, 1), -1))


@constant
def _power_table() -> Tensor:
    table = band_table(torch.zeros((), dtype=torch.float64))
    power, anisotropy = table.split(BANDS, 1)
    middle, fine, picture = (power[:, bands].mean(1) for bands in (MIDDLE, FINE, SIGNAL_BANDS))
    return torch.column_stack((table, middle, fine, anisotropy[:, MIDDLE].mean(1), picture + fine))


def mean_power(power: Tensor) -> Tensor:
    """Return the variance `(..., 1)` of noise with this `(..., 7)` power in each band."""
    return power @ as_table(power, _BAND_FRACTIONS)


@constant
def block_basis() -> Tensor:
    """Build the `(64, 64)` matrix that takes flattened blocks on its left to their DCT."""
    return dct_basis(BLOCK_SIDE, torch.zeros((), dtype=torch.float64)).T


@constant
def opponent_matrix() -> Tensor:
    """Return the orthogonal `(3, 3)` matrix of `rgb_to_opponent`."""
    return rgb_to_opponent(torch.eye(3, dtype=torch.float64)[..., None])[..., 0]


@constant
def identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64)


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
    """Combine `(B, C, ...)` planes by the rows of a `(B, C, C)` or `(C, C)` matrix."""
    return matrix.expand(planes.shape[0], -1, -1).bmm(planes.flatten(2)).view_as(planes)


def is_grey(image: Tensor) -> Tensor:
    """Find the images of `(B, C, H, W)` that are grey but stored as three equal channels, `(B,)`."""
    if image.shape[1] != 3:
        return image.new_zeros(image.shape[0], dtype=torch.bool)
    return image.diff(dim=1).abs_().amax((1, 2, 3)) == 0
