"""Classic kernel regression. Equation numbers are Takeda, Farsiu and Milanfar's.

At each pixel x it fits a polynomial p by weighted least squares (Eq. 7), and keeps its constant:

    minimise Σᵢ (yᵢ - p(xᵢ - x))² exp(-‖xᵢ - x‖² / 2h²).
"""

import torch
from torch import Tensor

from .._core import checks
from ..noise._normalisation import STRONG_WHITENING
from ..noise._sigma import Sigma
from ..ops import best_bandwidth, correlate, equivalent_kernels
from ._base import Denoiser


class ClassicKernel(Denoiser):
    """Local polynomial regression with a Gaussian kernel (Takeda, Farsiu and Milanfar, 2007).

    A linear filter, and the baseline of the others. The border is mirrored.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        order: The polynomial's degree: 0 (Nadaraya-Watson), 1 or 2.
        h: The kernel's width in pixels. None takes, for each image and channel, the width of least
            estimated error.
        kernel_size: The side of the window in pixels, odd.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    method_names = ("classic",)
    _adaptive = False
    _whitening = STRONG_WHITENING  # its estimate of the error holds only for white noise

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        order: int = 2,
        h: float | None = None,
        kernel_size: int = 15,
        strength: float = 1.0,
        grain: float = 0.0,
        chroma: float = 1.0,
    ) -> None:
        super().__init__(sigma, strength=strength, grain=grain, chroma=chroma)
        self.order = checks.integer("order", order, 0, 2)
        self.h = None if h is None else checks.positive("h", h)
        self.kernel_size = checks.odd("kernel_size", kernel_size)

    def denoise_unit(self, image: Tensor) -> Tensor:
        if self.h is None:
            h = best_bandwidth(image, self.kernel_size, self.order)
        else:
            h = torch.full((), self.h, dtype=image.dtype, device=image.device)
        # The weighted least squares of Eq. 7 are the same at every pixel, so Eq. 11 is one filter.
        return correlate(image, equivalent_kernels(h, self.kernel_size, self.order)[..., 0, :, :])
