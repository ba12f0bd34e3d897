"""Kernel regression from scattered samples onto a grid (Takeda, Farsiu and Milanfar, Eq. 7 and 18).

Each sample spreads its weighted monomials over the pixels near it, and each pixel then solves for its
polynomial. With steering, a sample's kernel is exp(-dᵀ C d / 2h²) √det C, where C comes from the
gradients of the last fit at the sample's place.
"""

import math

import torch
from torch import Tensor

from .._core import checks
from .._core._devices import plain_arithmetic
from .._core._memory import chunks
from .._core._shipped import as_table
from ._filters import window_offsets
from ._regression import (
    LOWEST_EXPONENT,
    classic_regression,
    fill_smoothly,
    polynomial_basis,
    solve_moments,
    term_count,
)
from ._steering import (
    exponent_factors,
    steering_matrices,
    steering_scale,
    with_log_height,
    without_outliers,
)

# A sample is ignored beyond 3.5 bandwidths.
_REACH = 3.5
# Tuned: the ridge where a grid point has a total weight of 1 or more.
_RIDGE = 1e-5
# Grid points with less weight than one sample gives at 3 bandwidths count as empty.
_LEAST_WEIGHT = 0.011
# Tuned: the number of steered fits.
_PASSES = 3
# Tuned: the gradients are those of a classic fit of this bandwidth, over h.
_GRADIENT_BANDWIDTH = 0.5
# Tuned: the radius of the disk of gradients, over h.
_GRADIENT_RADIUS = 2.7
# Tuned: how strongly contrast narrows a kernel. The paper's 0.5 would leave pixels with no sample.
_SCALE_EXPONENT = 0.12
# Tuned: the bandwidth of the steered kernels, over h.
_STEERED_BANDWIDTH = 1.5
# Tuned: they reach this many times h.
_STEERED_REACH = 4.5
# Tuned: this ridge keeps a polynomial through a few samples from overshooting.
_STEERED_RIDGE = 0.004
# Tuned: the last fit counts as a sample of this weight, for pixels that the narrowed kernels miss.
_GUESS_WEIGHT = 0.01


def scattered_regression(
    points: Tensor,
    values: Tensor,
    size: tuple[int, int],
    h: float = 1.5,
    order: int = 2,
    *,
    steering: bool = False,
) -> Tensor:
    """Interpolate samples from anywhere onto a grid, by kernel regression.

    Where no sample is in reach, the grid is filled smoothly.

    Args:
        points: `(B, N, 2)` x and y in pixels, with pixel centres at whole numbers.
        values: `(B, N, C)` the samples.
        size: The grid's `(H, W)`.
        h: The Gaussian kernel's standard deviation, in pixels. Choose it near the samples' spacing.
        order: The polynomial's degree: 0, 1 or 2.
        steering: Whether the kernels are stretched along the edges of a first, classic fit.

    Returns:
        `(B, C, H, W)`, in the units of `values`.

    >>> points = 8 * torch.rand(1, 200, 2, generator=torch.Generator().manual_seed(0))
    >>> plane = scattered_regression(points, points.sum(2, keepdim=True), (8, 8))
    >>> round(float(plane[0, 0, 3, 4]), 2)
    7.0
    """
    checks.positive("h", h)
    checks.integer("order", order, 0, 2)
    steering = checks.choice("steering", steering, (True, False))
    height, width = (checks.integer("size", side) for side in size)
    if points.ndim != 3 or values.ndim != 3 or points.shape != (*values.shape[:2], 2):
        raise ValueError(
            f"points have shape {tuple(points.shape)} and values {tuple(values.shape)}; "
            "pass (B, N, 2) and (B, N, C)."
        )
    if values.shape[1] == 0 or not (points.isfinite().all() and values.isfinite().all()):
        raise ValueError("the samples are empty or hold NaN or infinity; pass finite ones.")
    values = values if values.dtype == torch.float64 else values.float()
    with plain_arithmetic(values.device):
        points, mean = points.to(values), values.mean(1, keepdim=True)
        values = values - mean
        grid = _classic_fit(points, values, (height, width), h, order)
        if steering:
            # A constant is the safer start, as a quadratic's overshoot would look like an edge.
            grid = _classic_fit(points, values, (height, width), h, 0) if order else grid
            unit = steering_scale(without_outliers(grid))[1]
            for _ in range(_PASSES):
                grid = _steered_fit(points, values, grid, unit, h, order)
        return grid + mean.mT[..., None]


def _classic_fit(
    points: Tensor, values: Tensor, size: tuple[int, int], h: float, order: int
) -> Tensor:
    round_kernel = as_table(points, (1, 0, 1, 0)).expand(*points.shape[:2], -1)
    moments, projections = _spread(points, values, round_kernel, size, h, _REACH * h, order)
    reached = moments[0] > _LEAST_WEIGHT
    # A few far samples cannot hold a polynomial, so the ridge grows as the weight falls.
    ridge = _RIDGE / moments[0].clamp_(min=1e-20).clamp(max=1).pow(3)
    fit = solve_moments(moments, projections, ridge.clamp(max=1e3)[:, None])
    return fill_smoothly(_as_grid(fit[0], size), reached.view(-1, 1, *size))


def _steered_fit(
    points: Tensor, values: Tensor, last: Tensor, unit: Tensor, h: float, order: int
) -> Tensor:
    """Fit again under kernels that follow the edges of the `last` fit, whose contrast is in this `unit`."""
    height, width = last.shape[2:]
    side = 2 * min(math.ceil(3 * _GRADIENT_BANDWIDTH * h), checks.LARGEST_WINDOW // 2) + 1
    pilot = classic_regression(last.mean(1, keepdim=True) / unit, _GRADIENT_BANDWIDTH * h, side, 1)
    # The slopes are taken over a length of h, so that the kernels' shapes do not depend on the grid.
    radius = max(round(_GRADIENT_RADIUS * h), 1)
    matrices = steering_matrices(pilot[:, 0, 1:3] * h, radius, _SCALE_EXPONENT, unit=1)
    x, y = points.round().unbind(2)
    nearest = y.clamp(0, height - 1).long() * width + x.clamp(0, width - 1).long()
    kernels = with_log_height(matrices).flatten(2).gather(2, nearest[:, None].expand(-1, 4, -1)).mT
    bandwidth, reach = _STEERED_BANDWIDTH * h, _STEERED_REACH * h
    moments, projections = _spread(
        points, values, kernels, (height, width), bandwidth, reach, order
    )
    moments[0] += _GUESS_WEIGHT
    projections[0].add_(last.transpose(0, 1).flatten(1), alpha=_GUESS_WEIGHT)
    return _as_grid(solve_moments(moments, projections, _STEERED_RIDGE)[0], (height, width))


def _spread(
    points: Tensor,
    values: Tensor,
    kernels: Tensor,
    size: tuple[int, int],
    h: float,
    reach: float,
    order: int,
) -> tuple[Tensor, Tensor]:
    """Sum the moments `(M, B H W)` and the projections `(terms, C, B H W)` of the samples at each pixel.

    `kernels` `(B, N, 4)` are the samples' steering matrices with their log heights.
    """
    (images, count, channels), (height, width) = values.shape, size
    terms, cells = term_count(order), height * width
    across, down = window_offsets(2 * math.ceil(reach) + 1, values)
    moments = values.new_zeros(term_count(2 * order), images * cells)
    projections = values.new_zeros(terms * channels, images * cells)
    firsts = torch.arange(images, device=values.device)[:, None, None] * cells
    cost = images * len(across) * (len(moments) + len(projections))
    for run in chunks(count, cost, values.device):
        x, y = points[:, run, :, None].unbind(2)
        columns, rows = x.round() + across, y.round() + down
        inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
        places = (rows.long() * width + columns.long()) * inside + firsts
        dx, dy = (x - columns) / h, (y - rows) / h
        exponents = (exponent_factors(dx, dy, 1) * kernels[:, run, None]).sum(3)
        weights = exponents.clamp_(min=LOWEST_EXPONENT).exp_() * inside
        weighted = polynomial_basis(dx, dy, 2 * order) * weights
        moments.index_add_(1, places.flatten(), weighted.flatten(1))
        products = weighted[:terms, None] * values[:, run].movedim(2, 0)[..., None]
        projections.index_add_(1, places.flatten(), products.flatten(0, 1).flatten(1))
    return moments, projections.view(terms, channels, -1)


def _as_grid(values: Tensor, size: tuple[int, int]) -> Tensor:
    """Rearrange `(C, B H W)` as `(B, C, H, W)`."""
    return values.unflatten(1, (-1, *size)).transpose(0, 1)
