"""Values on a whole grid from values at some places."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import checks
from .._core._memory import chunks
from ._filters import box_sum, mirror_pad, window_offsets
from ._regression import polynomial_basis, solve_moments, term_count

_SWEEPS = 4
# A sample reaches this many bandwidths.
_REACH = 3.5
_SCATTERED_RIDGE = 1e-5
# Grid points with less weight than one sample gives at 3 bandwidths count as empty.
_LEAST_WEIGHT = 0.011


def fill_smoothly(image: Tensor, known: Tensor) -> Tensor:
    """Span an image's gaps with a membrane, which stays within the known values.

    Args:
        image: Float `(B, C, H, W)`. What the unknown pixels hold is ignored.
        known: Boolean `(B, 1 or C, H, W)`, true where a pixel has a value.

    Returns:
        `(B, C, H, W)`, with the known pixels as they were.

    >>> row = torch.tensor([[[[2.0, torch.nan, torch.nan, 2.0]]]])
    >>> fill_smoothly(row, row.isfinite())
    tensor([[[[2., 2., 2., 2.]]]])
    """
    sums, weights = torch.where(known, image, 0), known.to(image.dtype)
    pyramid = [(sums, weights)]
    while max(sums.shape[2:]) > 1:
        odd = (0, sums.shape[3] % 2, 0, sums.shape[2] % 2)
        sums, weights = (F.avg_pool2d(F.pad(each, odd), 2) for each in (sums, weights))
        pyramid.append((sums, weights))
    filled = torch.zeros_like(sums)
    for sums, weights in reversed(pyramid):
        values, held = sums / weights.clamp(min=1e-30), weights > 0
        filled = F.interpolate(filled, scale_factor=2, mode="bilinear")
        filled = torch.where(held, values, filled[..., : sums.shape[2], : sums.shape[3]])
        for _ in range(_SWEEPS):
            filled = torch.where(held, values, box_sum(mirror_pad(filled, 1), 3) / 9)
    return filled


@torch.no_grad()
def scattered_regression(
    points: Tensor, values: Tensor, size: tuple[int, int], h: float = 1.5, order: int = 2
) -> Tensor:
    """Classic kernel regression from samples anywhere onto a grid.

    Where no sample is in reach, the grid is filled smoothly.

    Args:
        points: `(B, N, 2)` x and y in pixels, with pixel centres at whole numbers.
        values: `(B, N, C)` the samples.
        size: The grid's `(H, W)`.
        h: The Gaussian kernel's standard deviation, in pixels. Choose it near the samples' spacing.
        order: The polynomial's degree: 0, 1 or 2.

    Returns:
        `(B, C, H, W)`, in the units of `values`.

    >>> points = 8 * torch.rand(1, 200, 2, generator=torch.Generator().manual_seed(0))
    >>> plane = scattered_regression(points, points.sum(2, keepdim=True), (8, 8))
    >>> round(float(plane[0, 0, 3, 4]), 2)
    7.0
    """
    checks.positive("h", h)
    checks.integer("order", order, 0, 2)
    height, width = (checks.integer("size", side) for side in size)
    if points.ndim != 3 or values.ndim != 3 or points.shape != (*values.shape[:2], 2):
        raise ValueError(
            f"points have shape {tuple(points.shape)} and values {tuple(values.shape)}; "
            "pass (B, N, 2) and (B, N, C)."
        )
    if values.shape[1] == 0 or not (points.isfinite().all() and values.isfinite().all()):
        raise ValueError("the samples are empty or hold NaN or infinity; pass finite ones.")
    values = values if values.dtype == torch.float64 else values.float()
    points, mean = points.to(values), values.mean(1, keepdim=True)
    (images, count, channels), terms, cells = values.shape, term_count(order), height * width
    across, down = window_offsets(2 * math.ceil(_REACH * h) + 1, values)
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
        weighted = polynomial_basis(dx, dy, 2 * order) * ((-(dx * dx + dy * dy) / 2).exp() * inside)
        data = (values[:, run] - mean).movedim(2, 0)[..., None]
        moments.index_add_(1, places.flatten(), weighted.flatten(1))
        products = weighted[:terms, None] * data
        projections.index_add_(1, places.flatten(), products.flatten(0, 1).flatten(1))
    reached = moments[0] > _LEAST_WEIGHT
    # A few far samples cannot hold a polynomial, so the ridge grows as the weight falls.
    ridge = _SCATTERED_RIDGE / moments[0].clamp_(min=1e-20).clamp(max=1).pow(3)
    fit = solve_moments(
        moments, projections.view(terms, channels, -1), ridge.clamp(max=1e3)[:, None]
    )
    grid = fit[0].view(channels, images, height, width).transpose(0, 1)
    return fill_smoothly(grid, reached.view(images, 1, height, width)) + mean.mT[..., None]
