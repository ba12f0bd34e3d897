"""Steering matrices and kernels (Takeda, Farsiu and Milanfar, Eq. 16 to 21).

A field of symmetric 2 x 2 matrices is stored as `(B, 3, H, W)`: xx, xy and yy.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ._filters import mirror_pad, window_offsets
from ._patches import extract_patches
from ._regression import LOWEST_EXPONENT, RIDGE, check_window, classic_regression, fit_windows
from ._windows import Windows

# The noise level that the paper's constants suit. Scale an image to it, and `h` suits any noise.
PAPER_SIGMA = 25.0


def pilot_gradients(image: Tensor) -> Tensor:
    """Gradients `(B, 2, H, W)` of the first channel, by a narrow classic regression."""
    return classic_regression(image[:, :1], h=0.5, kernel_size=5)[:, 0, 1:3]


def _disk(radius: int, like: Tensor) -> Tensor:
    x, y = window_offsets(2 * radius + 1, like)
    return (radius + 0.5 - torch.hypot(x, y)).clamp(0, 1).view(2 * radius + 1, -1)


def structure_tensor(gradients: Tensor, radius: int = 5) -> Tensor:
    """The sum of the outer products of `(B, 2, H, W)` gradients, each scaled by a disk (Eq. 19)."""
    dx, dy = mirror_pad(gradients, radius).unbind(1)
    disk = _disk(radius, gradients).square().expand(3, 1, -1, -1).contiguous()
    return F.conv2d(torch.stack((dx * dx, dx * dy, dy * dy), 1), disk, groups=3)


def principal_axes(tensor: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Both eigenvalues of each matrix, and cos and sin of twice the leading direction."""
    xx, xy, yy = tensor.unbind(1)
    mean, lean = (xx + yy) / 2, (xx - yy) / 2
    spread = (lean * lean + xy * xy).sqrt()
    safe = spread.clamp(min=1e-15)
    return (mean + spread).clamp(min=0), (mean - spread).clamp(min=0), lean / safe, xy / safe


def steering_matrices(gradients: Tensor, radius: int = 5, exponent: float = 0.5) -> Tensor:
    """C = γ (ρ v₁v₁ᵀ + v₂v₂ᵀ / ρ) for `(B, 2, H, W)` gradients (Eq. 20).

    With s₁ ≥ s₂ and v₁, v₂ the singular values and vectors of the gradients in a disk of area M,
    the elongation is ρ = (s₁ + 1) / (s₂ + 1) and the scale γ = ((s₁s₂ + 10⁻⁷) / M) ^ `exponent`.
    These constants suit intensities of 0 to 255.
    """
    strong, weak, cos, sin = principal_axes(structure_tensor(gradients, radius))
    strong, weak = strong.sqrt(), weak.sqrt()
    elongation = (strong + 1) / (weak + 1)
    scale = ((strong * weak + 1e-7) / _disk(radius, gradients).sum()) ** exponent
    across, along = scale * elongation, scale / elongation
    mean, half_gap = (across + along) / 2, (across - along) / 2
    return torch.stack((mean + half_gap * cos, half_gap * sin, mean - half_gap * cos), 1)


def with_log_height(matrices: Tensor) -> Tensor:
    """Append log √det C, which makes a kernel's logarithm linear in four planes."""
    xx, xy, yy = matrices.unbind(1)
    determinant = torch.maximum(xx * yy - xy * xy, 1e-6 * xx * yy).clamp(min=1e-20)
    return torch.cat((matrices, determinant.log()[:, None] / 2), 1)


def exponent_factors(x: Tensor, y: Tensor, h: float) -> Tensor:
    """What multiplies each plane of `with_log_height` at offsets `(x, y)`, on a new last axis."""
    spread = -1 / (2 * h**2)
    return torch.stack((spread * x * x, 2 * spread * x * y, spread * y * y, torch.ones_like(x)), -1)


def steering_kernels(matrices: Tensor, positions: Tensor, h: float, size: int) -> Tensor:
    """The kernels `(B, N, size**2)` of the patches at `positions`, each summing to 1 (Eq. 18).

    A neighbour's weight is √det C exp(-dᵀCd / 2h²) with the neighbour's own C.
    """
    return kernels_from_planes(with_log_height(matrices), positions, h, size)


def kernels_from_planes(planes: Tensor, positions: Tensor, h: float, size: int) -> Tensor:
    factors = exponent_factors(*window_offsets(size, planes), h).T.contiguous()[:, None]
    exponents = extract_patches(planes, positions, size).mul_(factors).sum(1)
    return exponents.clamp_(min=LOWEST_EXPONENT).softmax(-1)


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
    """Regression with steering kernels: `(B, C, H, W)` to `(B, C, terms, H, W)`.

    All channels share the `matrices`. `confidence`, `(B, 1, H, W)`, multiplies each pixel's weight:
    0 marks a missing one. `ridge` damps slopes and curvatures. The border is mirrored.
    """
    check_window(h, kernel_size, order)
    size, windows = kernel_size, Windows(image, kernel_size)
    planes = with_log_height(matrices)
    if confidence is not None:
        planes[:, 3:] += confidence.clamp(min=1e-30).log()
    planes = windows.flatten(planes)
    factors = exponent_factors(*window_offsets(size, image), h).view(size, size, 4)

    def weights(run: slice) -> Tensor:
        # One product gives the exponent of every offset at every pixel. Row r of it is then read
        # r places further on, which moves each weight from the neighbour to the window's centre.
        length = run.stop - run.start
        longer = length + size * size
        rows = planes[:, run.start :].as_strided(
            (size, 4, longer), (windows.pitch - size, planes.stride(0), 1)
        )
        kernels = (factors @ rows).clamp_(min=LOWEST_EXPONENT).exp_()
        return kernels.as_strided((size * size, length), (longer + 1, 1))

    return fit_windows(windows, image, weights, order, ridge)


def round_matrices(like: Tensor) -> Tensor:
    """Identity matrices for a `(B, C, H, W)` image, which make `steering_regression` classic."""
    ones = torch.ones_like(like[:, :1])
    return torch.cat((ones, torch.zeros_like(ones), ones), 1)
