"""Bilateral kernel regression. Equation numbers are Takeda, Farsiu and Milanfar's.

At each pixel x, of value y, it fits a polynomial p under a spatial and a radiometric kernel (Eq. 14):

    minimise Σᵢ (yᵢ - p(xᵢ - x))² exp(-‖xᵢ - x‖² / 2h²) exp(-(yᵢ - y)² / 2hᵣ²).
"""

from torch import Tensor

from .._core import checks
from ..noise._sigma import Sigma
from ..ops import bilateral_regression
from ._base import Denoiser

# A quadratic follows the noise more closely, so it needs the wider kernel.
_WIDTH_BY_ORDER = (1.5, 1.5, 3.0)


class Bilateral(Denoiser):
    """Local polynomial regression with a spatial and a radiometric Gaussian kernel.

    It follows Takeda, Farsiu and Milanfar (2007).

    Order 0 is the bilateral filter. Likeness is judged on the luminance. The border is mirrored.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        order: The polynomial's degree: 0, 1 or 2.
        h: The spatial kernel's width in pixels. None suits the order.
        h_range: The radiometric kernel's width, in multiples of the noise level.
        kernel_size: The side of the window, odd.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    method_names = ("bilateral",)
    _adaptive = False

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        order: int = 0,
        h: float | None = None,
        h_range: float = 2.6,
        kernel_size: int = 7,
        strength: float = 1.0,
        grain: float = 0.0,
        chroma: float = 1.0,
    ) -> None:
        super().__init__(sigma, strength=strength, grain=grain, chroma=chroma)
        self.order = checks.integer("order", order, 0, 2)
        self.h = None if h is None else checks.positive("h", h)
        self.h_range = checks.positive("h_range", h_range)
        self.kernel_size = checks.odd("kernel_size", kernel_size)

    def denoise_unit(self, image: Tensor) -> Tensor:
        h = self.h or _WIDTH_BY_ORDER[self.order]
        # Eq. 7 and 11, with the kernel of Eq. 14. At order 0 that is Eq. 15.
        return bilateral_regression(image, h, self.h_range, self.kernel_size, self.order)[:, :, 0]
