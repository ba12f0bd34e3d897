"""Classic kernel regression: one Gaussian kernel for the whole image."""

import torch
from torch import Tensor

from .. import _options
from ..noise._sigma import Sigma
from ..ops._filters import correlate
from ..ops._regression import best_bandwidth, equivalent_kernels
from ._base import Denoiser


class ClassicKernel(Denoiser):
    """Local polynomial regression with a Gaussian kernel (Takeda, Farsiu and Milanfar, 2007).

    A linear filter, and the baseline of the others. The border is mirrored.

    Args:
        order: The polynomial's degree: 0 (Nadaraya-Watson), 1 or 2.
        h: The kernel's width in pixels. None takes, for each image and channel, the width of least
            estimated error.
        kernel_size: The side of the window, odd.
    """

    _adaptive = False

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        order: int = 2,
        h: float | None = None,
        kernel_size: int = 15,
        strength: float = 1.0,
    ) -> None:
        super().__init__(sigma, strength=strength)
        self.order = _options.integer("order", order, 0, 2)
        self.h = None if h is None else _options.positive("h", h)
        self.kernel_size = _options.odd("kernel_size", kernel_size)

    def denoise_unit(self, image: Tensor) -> Tensor:
        if self.h is None:
            h = best_bandwidth(image, self.kernel_size, self.order)
        else:
            h = torch.full((), self.h, dtype=image.dtype, device=image.device)
        return correlate(image, equivalent_kernels(h, self.kernel_size, self.order)[..., 0, :, :])
