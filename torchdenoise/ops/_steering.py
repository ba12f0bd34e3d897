"""Steering matrices and kernels (Takeda, Farsiu and Milanfar, Eq. 16 to 21), and image derivatives.

A field of symmetric 2 x 2 matrices is stored as `(B, 3, H, W)`: xx, xy and yy.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import checks
from .._core._shipped import constant
from ._filters import Windows, correlate, mirror_pad, window_offsets
from ._patches import extract_patches
from ._regression import LOWEST_EXPONENT, RIDGE, check_window, equivalent_kernels, fit_windows

# The noise level that the paper's constants suit. Scale an image to it, and `h` suits any noise.
PAPER_SIGMA = 25.0
# Where there is no noise to scale by, the constants suit an image of this mean absolute deviation.
_PAPER_CONTRAST = 50.0
# An image's range is judged by the gradient that one pixel in 1,000 exceeds.
_STEEPEST = 1000
# In an 8-bit image that gradient is at least this, in grey levels per pixel.
_LEAST_SLOPE = 12.0
# It is at most this.
_MOST_SLOPE = 200.0
# It is usually about this.
_USUAL_SLOPE = 70.0
# In a smooth image, neighbouring gradients differ by less than this fraction of their size.
_SMOOTH = 0.25
# An outlier lies beyond the middle 80% of the values by 1,000 times their range.
_OUTLYING = 1000.0
# A value adds to the contrast only up to 10 times that range.
_BEYOND_THE_CONTRAST = 10.0
# That range is taken on a grid of at most this side.
_SAMPLE_SIDE = 64

# This ridge keeps the derivatives solvable in an image of under three pixels a side.
_RIDGE = 1e-7


def steering_scale(image: Tensor) -> tuple[Tensor, Tensor]:
    """Return the offset and the unit that bring `(B, C, H, W)` to the contrast of the paper's images."""
    image = without_outliers(image, _BEYOND_THE_CONTRAST)
    centre = image.mean((2, 3), keepdim=True)
    return centre, steering_unit((image - centre).abs_().mean((1, 2, 3), keepdim=True))


def without_outliers(image: Tensor, ranges: float = _OUTLYING) -> Tensor:
    """Clamp the values of `(B, C, H, W)` that lie far outside its contrast, as a hot pixel may."""
    rows, columns = (side // _SAMPLE_SIDE + 1 for side in image.shape[2:])
    ordered = image[:, :, ::rows, ::columns].flatten(2).sort(2).values[..., None]
    tenth = ordered.shape[2] // 10
    low, high = ordered[:, :, tenth, None], ordered[:, :, -1 - tenth, None]
    reach = F.threshold(high - low, 0, torch.inf) * ranges
    return image.clamp(low - reach, high + reach)


def steering_unit(deviation: Tensor) -> Tensor:
    """Convert an image's mean absolute `deviation` to the unit of `steering_scale`."""
    return (deviation / _PAPER_CONTRAST).clamp(min=torch.finfo(deviation.dtype).tiny)


def pilot_gradients(image: Tensor) -> Tensor:
    """Estimate the gradients of the first channel, by a narrow classic regression.

    Args:
        image: Float `(B, C, H, W)`.

    Returns:
        `(B, 2, H, W)` along x and y, in the image's units per pixel.
    """
    return correlate(image[:, :1], _gradient_filters(image))


@constant
def _gradient_filters() -> Tensor:
    """Return the equivalent kernels of both slopes, for a quadratic fit with h = 0.5 on 5 x 5 pixels."""
    return equivalent_kernels(torch.full((), 0.5, dtype=torch.float64), 5, 2)[1:3]


def _disk(radius: int, across: int, down: int) -> float:
    """Return the fraction of the pixel at this offset that lies within the disk."""
    return min(max(radius + 0.5 - math.hypot(across, down), 0), 1)


def structure_tensor(gradients: Tensor, radius: int = 5) -> Tensor:
    """Sum the outer products of the gradients in a disk around each pixel (Eq. 19).

    Args:
        gradients: `(B, 2, H, W)` along x and y.
        radius: The radius of the disk of gradients, in pixels.

    Returns:
        `(B, 3, H, W)`: xx, xy and yy.
    """
    (height, width), (dx, dy) = gradients.shape[2:], mirror_pad(gradients, radius).unbind(1)
    products = torch.stack((dx * dx, dx * dy, dy * dy), 1)

    # By additions, as a convolution on CUDA keeps three digits and would lose the weak direction.
    # The disk is symmetric, so the columns at each distance to either side are added once.
    centre = products.narrow(3, radius, width)
    columns = [centre] + [
        products.narrow(3, radius - across, width) + products.narrow(3, radius + across, width)
        for across in range(1, radius + 1)
    ]
    # The disk's rows are summed from its pole to its middle, each a widening of the last.
    total = products.new_zeros(len(products), 3, height, width)
    inside, reach = torch.zeros_like(centre), 0
    for down in range(radius, -1, -1):
        while _disk(radius, reach, down) == 1:
            inside += columns[reach]
            reach += 1
        row = inside
        for across in range(reach, radius + 1):
            if share := _disk(radius, across, down):
                row = row.add(columns[across], alpha=share**2)
        for offset in {down, -down}:
            total += row.narrow(2, radius + offset, height)
    return total


def principal_axes(tensor: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return each matrix's two eigenvalues, and the cosine and sine of twice its leading direction."""
    xx, xy, yy = tensor.unbind(1)
    mean, half_difference = (xx + yy) / 2, (xx - yy) / 2
    spread = (half_difference * half_difference + xy * xy).sqrt()
    safe = spread.clamp(min=1e-15)
    return (
        (mean + spread).clamp(min=0),
        (mean - spread).clamp(min=0),
        half_difference / safe,
        xy / safe,
    )


def _grey_level(gradients: Tensor) -> Tensor:
    """Estimate one of the paper's 255 grey levels, `(B, 1, 1, 1)`, from the steepest gradients."""
    slopes = gradients.detach().abs().amax(1).flatten(1)
    steepest = slopes.topk(slopes.shape[1] // _STEEPEST + 1).values[:, -1].view(-1, 1, 1, 1)
    level = (steepest / _USUAL_SLOPE).where(steepest > 0, 1)
    # Images mostly span 0 to 65,535, 0 to 1 or 0 to 255, and those give equal results.
    for usual in (257, 1 / 255, 1):
        fits = (steepest > usual * _LEAST_SLOPE) & (steepest < usual * _MOST_SLOPE)
        level = level.masked_fill(fits, usual)
    # A smooth surface has gentle slopes at 8 bits too, and no detail or noise to show another scale.
    bends, sizes = (
        x.detach().abs().mean((1, 2, 3), keepdim=True) for x in (gradients.diff(), gradients)
    )
    is_gentle = (steepest > _MOST_SLOPE / 255) & (steepest < _MOST_SLOPE)
    return level.masked_fill(is_gentle & (bends < _SMOOTH * sizes), 1)


def steering_matrices(
    gradients: Tensor, radius: int = 5, exponent: float = 0.5, *, unit: float | None = None
) -> Tensor:
    """Compute the steering matrices C = γ (ρ v₁v₁ᵀ + v₂v₂ᵀ / ρ) (Eq. 20).

    With s₁ ≥ s₂ and v₁, v₂ the singular values and vectors of the gradients in a disk of area M,
    the elongation is ρ = (s₁ + 1) / (s₂ + 1) and the scale γ = ((s₁s₂ + 10⁻⁷) / M) ^ `exponent`.

    Args:
        gradients: `(B, 2, H, W)` along x and y.
        radius: The radius of the disk of gradients, in pixels.
        exponent: How strongly contrast narrows a kernel. The paper has 0.5.
        unit: One grey level of 255 in the image's units, as the constants assume those: 1 / 255
            for floats from 0 to 1. None finds it in each image's gradients.

    Returns:
        `(B, 3, H, W)`: xx, xy and yy.
    """
    if unit != 1:
        level = _grey_level(gradients) if unit is None else checks.positive("unit", unit)
        gradients = gradients / level
    strong, weak, cos, sin = principal_axes(structure_tensor(gradients, radius))
    strong, weak = strong.sqrt(), weak.sqrt()
    elongation = (strong + 1) / (weak + 1)
    offsets = range(-radius, radius + 1)
    area = sum(_disk(radius, across, down) for across in offsets for down in offsets)
    scale = ((strong * weak + 1e-7) / area) ** exponent
    across, along = scale * elongation, scale / elongation
    mean, half_gap = (across + along) / 2, (across - along) / 2
    return torch.stack((mean + half_gap * cos, half_gap * sin, mean - half_gap * cos), 1)


def with_log_height(matrices: Tensor) -> Tensor:
    """Append log √det C, which makes a kernel's logarithm linear in four planes."""
    xx, xy, yy = matrices.unbind(1)
    determinant = torch.maximum(xx * yy - xy * xy, 1e-6 * xx * yy).clamp(min=1e-20)
    return torch.cat((matrices, determinant.log()[:, None] / 2), 1)


def exponent_factors(x: Tensor, y: Tensor, h: float) -> Tensor:
    """Return the factor on each plane of `with_log_height` at offsets `(x, y)`, on a new last axis."""
    spread = -1 / (2 * h**2)
    return torch.stack((spread * x * x, 2 * spread * x * y, spread * y * y, torch.ones_like(x)), -1)


@constant
def _window_factors(size: int, h: float) -> Tensor:
    """Return `exponent_factors` at the pixels of a window, `(size**2, 4)`."""
    return exponent_factors(*window_offsets(size, torch.zeros((), dtype=torch.float64)), h)


def steering_kernels(matrices: Tensor, positions: Tensor, h: float, size: int) -> Tensor:
    """Compute the steering kernels of some patches (Eq. 18).

    A neighbour's weight is √det C exp(-dᵀCd / 2h²), with the neighbour's own C.

    Args:
        matrices: `(B, 3, H, W)` from `steering_matrices`.
        positions: `(N,)` or `(B, N)`, each `row * W + column` of the top-left pixel.
        h: The global smoothing parameter, which scales every kernel's width.
        size: The side of a patch, in pixels.

    Returns:
        `(B, N, size**2)` weights, each kernel summing to 1.
    """
    return kernels_from_planes(with_log_height(matrices), positions, h, size)


def kernels_from_planes(planes: Tensor, positions: Tensor, h: float, size: int) -> Tensor:
    factors = _window_factors(planes, size, h).T.contiguous()[:, None]
    exponents = extract_patches(planes, positions, size).mul_(factors).sum(1)
    return exponents.clamp_(min=LOWEST_EXPONENT).softmax(-1)


@torch.no_grad()
def steering_regression(
    image: Tensor,
    matrices: Tensor,
    h: float,
    kernel_size: int,
    order: int = 2,
    *,
    confidence: Tensor | None = None,
    ridge: float = RIDGE,
) -> Tensor:
    """Fit a polynomial about each pixel, under steering kernels (Eq. 7 and 18). The border is mirrored.

    Args:
        image: Float `(B, C, H, W)`.
        matrices: `(B, 3, H, W)` from `steering_matrices`, which all channels share.
        h: The global smoothing parameter, which scales every kernel's width.
        kernel_size: The side of the window in pixels, odd.
        order: The polynomial's degree: 0, 1 or 2.
        confidence: `(B, 1, H, W)` factors on each pixel's weight; 0 marks a missing one. None is 1.
        ridge: Damps slopes and curvatures, relative to the total weight.

    Returns:
        `(B, C, terms, H, W)` coefficients of 1, x, y, x², xy and y², as far as the order goes.
    """
    check_window(h, kernel_size, order)
    size, windows = kernel_size, Windows(image, kernel_size)
    planes = with_log_height(matrices)
    if confidence is not None:
        planes[:, 3:] += confidence.clamp(min=1e-30).log()
    planes = windows.flatten(planes)
    factors = _window_factors(image, size, h).view(size, size, 4)
    # The floor keeps a CPU off denormal numbers, and gives a window of missing pixels some weight.
    needs_floor = image.device.type == "cpu" or confidence is not None

    def weights(run: slice) -> Tensor:
        # One product gives the exponent of every offset at every pixel. Row r of it is then read
        # r places further on, which moves each weight from the neighbour to the window's centre.
        length = run.stop - run.start
        longer = length + size * size
        rows = planes[:, run.start :].as_strided(
            (size, 4, longer), (windows.pitch - size, planes.stride(0), 1)
        )
        exponents = factors @ rows
        kernels = (exponents.clamp_(min=LOWEST_EXPONENT) if needs_floor else exponents).exp_()
        return kernels.as_strided((size * size, length), (longer + 1, 1))

    return fit_windows(windows, image, weights, order, ridge)


def round_matrices(like: Tensor) -> Tensor:
    """Return identity matrices for a `(B, C, H, W)` image, which make `steering_regression` classic."""
    ones = torch.ones_like(like[:, :1])
    return torch.cat((ones, torch.zeros_like(ones), ones), 1)


def derivatives(
    image: Tensor, h: float = 1.0, kernel_size: int = 7, matrices: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Estimate the gradient and the Hessian, from a quadratic fit about each pixel.

    The order is x (along a row), then y (down a column). Only pixels inside the image count, so a
    quadratic is exact up to the border.

    Args:
        image: Float `(B, C, H, W)`.
        h: The Gaussian kernel's standard deviation, in pixels.
        kernel_size: The side of the window in pixels, odd.
        matrices: `(B, 3, H, W)` from `steering_matrices`, for kernels that follow edges. None is
            round.

    Returns:
        The gradient `(B, C, 2, H, W)` and the Hessian `(B, C, 2, 2, H, W)`, in the image's units
        per pixel and per pixel squared.

    >>> x = torch.arange(9.0).expand(1, 1, 9, 9)
    >>> gradient, hessian = derivatives(x * x)
    >>> round(float(gradient[0, 0, 0, 4, 3]), 2), round(float(hessian[0, 0, 0, 0, 4, 3]), 2)
    (6.0, 2.0)
    """
    check_window(h, kernel_size, 2)
    if image.ndim != 4 or not image.is_floating_point():
        raise ValueError(f"image is {image.dtype} {tuple(image.shape)}; pass float (B, C, H, W).")
    margin, (height, width) = kernel_size // 2, image.shape[2:]
    matrices = round_matrices(image) if matrices is None else matrices
    fit = steering_regression(
        F.pad(image - image.mean((2, 3), keepdim=True), (margin,) * 4, "replicate"),
        F.pad(matrices, (margin,) * 4, "replicate"),
        h,
        kernel_size,
        confidence=F.pad(torch.ones_like(image[:, :1]), (margin,) * 4),
        ridge=_RIDGE,
    )
    fit = fit.narrow(3, margin, height).narrow(4, margin, width)
    xx, xy, yy = fit[:, :, 3:].unbind(2)
    return fit[:, :, 1:3], torch.stack((2 * xx, xy, xy, 2 * yy), 2).unflatten(2, (2, 2))


def orientation(image: Tensor, h: float = 1.0, radius: int = 5) -> tuple[Tensor, Tensor]:
    """Estimate the direction and the coherence of the gradients in a disk. The channels are pooled.

    Args:
        image: Float `(B, C, H, W)`.
        h: The Gaussian kernel's standard deviation, in pixels.
        radius: The disk's radius, in pixels.

    Returns:
        The angle and the coherence, `(B, H, W)` each. The angle, in radians from -π/2 to π/2, turns
        from x towards y and lies across the edge. Coherence is (s₁ - s₂) / (s₁ + s₂) of the
        gradients' singular values: 1 on a straight edge, and 0 where there is no direction.
    """
    checks.integer("radius", radius)
    gradients = derivatives(image, h)[0]
    peak = gradients.abs().amax((1, 2, 3, 4), keepdim=True)
    gradients = gradients / peak.clamp(min=torch.finfo(image.dtype).tiny)
    tensor = structure_tensor(gradients.flatten(0, 1), radius).unflatten(0, image.shape[:2]).sum(1)
    strong, weak, cos, sin = principal_axes(tensor)
    strong, weak = strong.sqrt(), weak.sqrt()
    return torch.atan2(sin, cos) / 2, (strong - weak) / (strong + weak + 1e-4)
