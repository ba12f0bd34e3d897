"""Local polynomial regression (Takeda, Farsiu and Milanfar, Eq. 4 to 15), on a grid with holes too.

A fit has the coefficients of `1, x, y, x², xy, y²` about each pixel, up to its order: 1, 3 or 6 terms.
x runs along a row and y down a column, in pixels.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import checks
from .._core._memory import chunks
from .._core._shipped import constant
from ._filters import Windows, box_sum, correlate, mirror_pad, window_offsets, window_sums
from ._linalg import solve_planar
from ._patches import extract_patches, sample_positions

# Kernels are floored at exp(-30): denormal numbers would slow a CPU a hundredfold.
LOWEST_EXPONENT = -30.0
# Added to the diagonal, relative to the total weight, for all terms but the constant.
# At a sharp edge the weights lie on one line, and the system would be singular without it.
RIDGE = 1e-4
# The narrowest bandwidth that is tried, in pixels. It leaves an image almost as it is.
_NARROWEST = 0.3
# Each further one is wider by this ratio, which is too fine to matter to the error.
_WIDTH_RATIO = 1.12
# The widest is then 4 pixels.
_WIDTHS_TRIED = 24
# The risk is estimated on one pixel in 8.
_PIXELS_PER_SAMPLE = 8
# With fewer samples, the estimate would be too noisy.
_FEWEST_SAMPLES = 512
# More samples would not change the choice.
_MOST_SAMPLES = 16_384

# Tuned: the membrane is relaxed 4 times at each level of its pyramid.
_SWEEPS = 4


def term_count(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def polynomial_basis(x: Tensor, y: Tensor, order: int) -> Tensor:
    """Stack the monomials up to `order` on a new first axis."""
    powers = [(degree - of_y, of_y) for degree in range(order + 1) for of_y in range(degree + 1)]
    return torch.stack([x**of_x * y**of_y for of_x, of_y in powers])


@constant
def _window_monomials(size: int, order: int) -> Tensor:
    """Return `polynomial_basis` at the pixels of a window, `(terms, size**2)`."""
    return polynomial_basis(*window_offsets(size, torch.zeros((), dtype=torch.float64)), order)


@constant
def _moments_in_the_system(terms: int, channels: int) -> Tensor:
    """Say which moment each entry of the normal matrix is. The right-hand sides get placeholders."""
    term = torch.arange(terms)
    degree = (term > 0).long() + (term > 2).long()
    of_y = term - degree * (degree + 1) // 2
    product_degree = degree[:, None] + degree
    product = product_degree * (product_degree + 1) // 2 + of_y[:, None] + of_y
    return F.pad(product, (0, channels))


def solve_moments(moments: Tensor, projections: Tensor, ridge: float | Tensor = RIDGE) -> Tensor:
    """Solve the normal equations for the fits `(terms, C, N)`.

    `moments` `(M, N)` are the weighted sums of the monomials up to twice the order. `projections`
    `(terms, C, N)` are those of the data times the monomials.
    """
    terms = projections.shape[0]
    rows = _moments_in_the_system(moments, terms, projections.shape[1])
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
    monomials = _window_monomials(image, windows.size, 2 * order)
    fit = values.new_empty(terms, channels, windows.count)
    for span in windows.runs(terms * (terms + channels)):
        moments = values.new_empty(len(monomials), 1, span.stop - span.start)
        for run in windows.runs(area * channels, within=span):
            kernel = weights(run)
            window_sums(
                monomials, kernel, moments[..., run.start - span.start : run.stop - span.start]
            )
            window_sums(monomials[:terms], windows.times(kernel, values, run), fit[..., run])
        fit[..., span] = solve_moments(moments[:, 0], fit[..., span], ridge)
    return windows.unflatten(fit).permute(2, 1, 0, 3, 4)


@torch.no_grad()
def equivalent_kernels(h: Tensor, kernel_size: int, order: int) -> Tensor:
    """Compute the linear filters that classic regression amounts to (Eq. 11).

    Args:
        h: A tensor of any shape with the Gaussian kernel's standard deviations, in pixels.
        kernel_size: The side of the window in pixels, odd.
        order: The polynomial's degree: 0, 1 or 2.

    Returns:
        `(..., terms, k, k)`, a filter for each coefficient of the polynomial.
    """
    x, y = window_offsets(kernel_size, h)
    basis = _window_monomials(h, kernel_size, order)
    # The floor keeps a very narrow kernel solvable: it then passes through the centre pixel.
    weights = (-(x**2 + y**2) / (2 * h[..., None, None] ** 2)).clamp(min=LOWEST_EXPONENT).exp()
    weighted = basis * weights
    normal = (weighted[..., None, :] * basis).sum(-1)
    system = torch.cat((normal, weighted), -1).movedim((-2, -1), (0, 1)).contiguous()
    return solve_planar(system).movedim((0, 1), (-2, -1)).unflatten(-1, (kernel_size,) * 2)


def best_bandwidth(image: Tensor, kernel_size: int, order: int) -> Tensor:
    """Choose the `h` of least error for classic regression, by Stein's unbiased risk estimate.

    Args:
        image: Float `(B, C, H, W)` with white noise of level 1.
        kernel_size: The side of the window in pixels, odd.
        order: The polynomial's degree: 0, 1 or 2.

    Returns:
        `(B, C)` widths, in pixels.
    """
    steps = torch.arange(_WIDTHS_TRIED, device=image.device, dtype=image.dtype)
    widths = _NARROWEST * _WIDTH_RATIO**steps
    filters = equivalent_kernels(widths, kernel_size, order)[:, 0].flatten(1)
    middle = kernel_size**2 // 2
    padded = mirror_pad(image, kernel_size // 2)
    count = max(image.shape[2] * image.shape[3] // _PIXELS_PER_SAMPLE, _FEWEST_SAMPLES)
    positions = sample_positions(padded, kernel_size, min(count, _MOST_SAMPLES))
    risk = 2 * len(positions) * filters[:, middle]
    for run in chunks(len(positions), image[..., 0, 0].numel() * kernel_size**2, image.device):
        patches = extract_patches(padded, positions[run], kernel_size)
        changes = (patches - patches[..., middle, None]) @ filters.T
        risk = risk + changes.square().sum(2)
    return widths[risk.argmin(2)]


def classic_regression(image: Tensor, h: float, kernel_size: int, order: int = 2) -> Tensor:
    """Fit a polynomial about each pixel, under one Gaussian kernel (Eq. 7). The border is mirrored.

    Args:
        image: Float `(B, C, H, W)`.
        h: The Gaussian kernel's standard deviation, in pixels.
        kernel_size: The side of the window in pixels, odd.
        order: The polynomial's degree: 0, 1 or 2.

    Returns:
        `(B, C, terms, H, W)` coefficients of 1, x, y, x², xy and y², as far as the order goes.

    >>> ramp = 3 * torch.arange(9.0).expand(1, 1, 9, 9)
    >>> classic_regression(ramp, 1.0, 5, order=1)[0, 0, :2, 4, 4]
    tensor([12.0000,  3.0000])
    """
    check_window(h, kernel_size, order)
    return correlate(
        image[:, :, None], equivalent_kernels(image.new_full((), h), kernel_size, order)
    )


@torch.no_grad()
def bilateral_regression(
    image: Tensor, h: float, h_range: float, kernel_size: int, order: int = 0
) -> Tensor:
    """Fit polynomials under a Gaussian in distance times one in the first channel's value (Eq. 14).

    The border is mirrored.

    Args:
        image: Float `(B, C, H, W)`.
        h: The Gaussian kernel's standard deviation, in pixels.
        h_range: The standard deviation of the kernel on values, in the image's units.
        kernel_size: The side of the window in pixels, odd.
        order: The polynomial's degree: 0, 1 or 2.

    Returns:
        `(B, C, terms, H, W)` coefficients of 1, x, y, x², xy and y², as far as the order goes.
    """
    check_window(h, kernel_size, order)
    checks.positive("h_range", h_range)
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
    """Compute order 0 one offset at a time. Two pixels weight each other alike, which halves the work."""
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
    checks.positive("h", h)
    checks.odd("kernel_size", kernel_size)
    checks.integer("order", order, 0, 2)


def fill_smoothly(image: Tensor, known: Tensor) -> Tensor:
    """Fill an image's gaps with a membrane, which stays within the range of the known values.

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
