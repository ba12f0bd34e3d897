"""Bilateral kernel regression: neighbours count by distance and by likeness."""

from torch import Tensor

from .. import _options
from ..noise._sigma import Sigma
from ..ops._regression import bilateral_regression
from ._base import Denoiser


class Bilateral(Denoiser):
    """Local polynomial regression with a spatial and a radiometric Gaussian kernel.

    Order 0 is the bilateral filter. Likeness is judged on the luminance. The border is mirrored.

    Args:
        order: The polynomial's degree: 0, 1 or 2.
        h: The spatial kernel's width in pixels. None suits the order.
        h_range: The radiometric kernel's width, in multiples of the noise level.
        kernel_size: The side of the window, odd.
    """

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
    ) -> None:
        super().__init__(sigma, strength=strength)
        self.order = _options.integer("order", order, 0, 2)
        self.h = None if h is None else _options.positive("h", h)
        self.h_range = _options.positive("h_range", h_range)
        self.kernel_size = _options.odd("kernel_size", kernel_size)

    def denoise_unit(self, image: Tensor) -> Tensor:
        # A quadratic follows the noise more closely, so it needs the wider kernel.
        h = self.h or (3.0 if self.order == 2 else 1.5)
        return bilateral_regression(image, h, self.h_range, self.kernel_size, self.order)[:, :, 0]
