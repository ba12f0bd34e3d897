"""Local polynomial regression (Takeda, Farsiu and Milanfar, Eq. 4 to 15).

A fit has the coefficients of `1, x, y, x², xy, y²` about each pixel, up to its order: 1, 3 or 6
terms. x runs along a row and y down a column, in pixels.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _options
from .._memory import chunks
from ._filters import correlate, mirror_pad, window_offsets
from ._linalg import solve_planar
from ._patches import extract_patches, sample_positions
from ._windows import Windows, window_sums

# Kernels are floored at exp(-30): denormal numbers would slow a CPU a hundredfold.
LOWEST_EXPONENT = -30.0
# Added to the diagonal, relative to the total weight, for all terms but the constant.
# At a sharp edge the weights lie on one line, and the system would be singular without it.
RIDGE = 1e-4


def term_count(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def polynomial_basis(x: Tensor, y: Tensor, order: int) -> Tensor:
    """The monomials up to `order`, stacked on a new first axis."""
    powers = [(degree - of_y, of_y) for degree in range(order + 1) for of_y in range(degree + 1)]
    return torch.stack([x**of_x * y**of_y for of_x, of_y in powers])


def solve_moments(moments: Tensor, projections: Tensor, ridge: float | Tensor = RIDGE) -> Tensor:
    """Fits `(terms, C, N)` from the weighted sums of the monomials up to twice the order,
    `(M, N)`, and of the data times the monomials, `(terms, C, N)`."""
    terms = projections.shape[0]
    term = torch.arange(terms, device=moments.device)
    degree = (term > 0).long() + (term > 2).long()
    of_y = term - degree * (degree + 1) // 2
    product_degree = degree[:, None] + degree
    product = product_degree * (product_degree + 1) // 2 + of_y[:, None] + of_y
    rows = F.pad(product, (0, projections.shape[1]))
    system = (moments / moments[0]).index_select(0, rows.flatten()).unflatten(0, rows.shape)
    torch.div(projections, moments[0], out=system[:, terms:])
    system.diagonal()[:, 1:] += ridge
    return solve_planar(system)


def fit_windows(
    windows: Windows,
    image: Tensor,
    weights: Callable[[slice], Tensor],
    order: int,
    ridge: float = RIDGE,
) -> Tensor:
    """Fit every window of `image`, given the `(k * k, L)` weights of any run of windows."""
    values = windows.flatten(image)
    channels, terms, area = image.shape[1], term_count(order), windows.size**2
    monomials = polynomial_basis(*window_offsets(windows.size, image), 2 * order)
    fit = values.new_empty(terms, channels, windows.count)
    for lot in windows.runs(terms * (terms + channels)):
        moments = values.new_empty(len(monomials), 1, lot.stop - lot.start)
        for run in windows.runs(area * channels, within=lot):
            kernel = weights(run)
            window_sums(
                monomials, kernel, moments[..., run.start - lot.start : run.stop - lot.start]
            )
            window_sums(monomials[:terms], windows.times(kernel, values, run), fit[..., run])
        fit[..., lot] = solve_moments(moments[:, 0], fit[..., lot], ridge)
    return windows.unflatten(fit).permute(2, 1, 0, 3, 4)


def equivalent_kernels(h: Tensor, kernel_size: int, order: int) -> Tensor:
    """The linear filters `(..., terms, k, k)` that classic regression at bandwidths `h` amounts to."""
    x, y = window_offsets(kernel_size, h)
    basis = polynomial_basis(x, y, order)
    # The floor keeps a very narrow kernel solvable: it then passes through the centre pixel.
    weights = (-(x**2 + y**2) / (2 * h[..., None, None] ** 2)).clamp(min=LOWEST_EXPONENT).exp()
    weighted = basis * weights
    normal = (weighted[..., None, :] * basis).sum(-1)
    system = torch.cat((normal, weighted), -1).movedim((-2, -1), (0, 1)).contiguous()
    return solve_planar(system).movedim((0, 1), (-2, -1)).unflatten(-1, (kernel_size,) * 2)


def best_bandwidth(image: Tensor, kernel_size: int, order: int) -> Tensor:
    """The `h` of least error for each channel at unit noise, `(B, C)`, by Stein's risk estimate."""
    widths = 0.3 * 1.12 ** torch.arange(24, device=image.device, dtype=image.dtype)
    filters = equivalent_kernels(widths, kernel_size, order)[:, 0].flatten(1)
    middle = kernel_size**2 // 2
    padded = mirror_pad(image, kernel_size // 2)
    positions = sample_positions(padded, kernel_size, 4096)
    risk = 2 * len(positions) * filters[:, middle]
    for run in chunks(len(positions), image[..., 0, 0].numel() * kernel_size**2, image.device):
        patches = extract_patches(padded, positions[run], kernel_size)
        changes = (patches - patches[..., middle, None]) @ filters.T
        risk = risk + changes.square().sum(2)
    return widths[risk.argmin(2)]


def classic_regression(image: Tensor, h: float, kernel_size: int, order: int = 2) -> Tensor:
    """Regression with a Gaussian kernel of width `h`: `(B, C, H, W)` to `(B, C, terms, H, W)`.

    The border is mirrored.

    >>> ramp = 3 * torch.arange(9.0).expand(1, 1, 9, 9)
    >>> classic_regression(ramp, 1.0, 5, order=1)[0, 0, :2, 4, 4]
    tensor([12.0000,  3.0000])
    """
    check_window(h, kernel_size, order)
    return correlate(
        image[:, :, None], equivalent_kernels(image.new_full((), h), kernel_size, order)
    )


def bilateral_regression(
    image: Tensor, h: float, h_range: float, kernel_size: int, order: int = 0
) -> Tensor:
    """Regression with a Gaussian in distance times one in the first channel's value (Eq. 14).

    `h_range` is in the image's units. Shapes and border are those of `classic_regression`.
    """
    check_window(h, kernel_size, order)
    _options.positive("h_range", h_range)
    if order == 0:
        return _bilateral_mean(image, h, h_range, kernel_size)[:, :, None]
    windows = Windows(image, kernel_size)
    guide = windows.flatten(image[:, :1] / h_range)
    x, y = window_offsets(kernel_size, image)
    spatial = (-(x**2 + y**2) / (2 * h**2))[:, None]

    def weights(run: slice) -> Tensor:
        neighbours = windows.neighbours(guide, run)[:, :, 0]
        gaps = neighbours.new_empty(neighbours.shape)
        torch.sub(neighbours, neighbours[kernel_size // 2, kernel_size // 2], out=gaps)
        gaps = gaps.flatten(0, 1)
        return torch.addcmul(spatial, gaps, gaps, value=-0.5).clamp_(min=LOWEST_EXPONENT).exp_()

    return fit_windows(windows, image, weights, order)


def _bilateral_mean(image: Tensor, h: float, h_range: float, size: int) -> Tensor:
    """Order 0, one offset at a time: two pixels weight each other alike, which halves the work."""
    margin, (height, width) = size // 2, image.shape[2:]
    padded = mirror_pad(image, margin)
    values = padded.flatten(2)
    totals, changes = torch.ones_like(values[:, :1]), torch.zeros_like(values)
    x, y = window_offsets(size, image)
    spatial = -(x**2 + y**2) / (2 * h**2)
    for index in range(size**2 // 2 + 1, size**2):
        shift = (index // size - margin) * padded.shape[3] + index % size - margin
        gaps = values[..., shift:] - values[..., :-shift]
        weights = torch.addcmul(spatial[index], gaps[:, :1], gaps[:, :1], value=-0.5 / h_range**2)
        weights.clamp_(min=LOWEST_EXPONENT).exp_()
        for side, sign in ((slice(-shift), 1), (slice(shift, None), -1)):
            totals[..., side].add_(weights)
            changes[..., side].addcmul_(weights, gaps, value=sign)
    result = changes.div_(totals).add_(values).view_as(padded)
    return result.narrow(2, margin, height).narrow(3, margin, width)


def check_window(h: float, kernel_size: int, order: int) -> None:
    _options.positive("h", h)
    _options.odd("kernel_size", kernel_size)
    _options.integer("order", order, 0, 2)
