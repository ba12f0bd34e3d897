"""Iterative steering kernel regression."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .. import _options
from ..noise._sigma import Sigma
from ..ops._steering import PAPER_SIGMA, pilot_gradients, steering_matrices, steering_regression
from ._base import Denoiser

# Chrominance holds less detail than the luminance that steers it: a wider kernel, and order 0.
_CHROMA_WIDENING = 1.15


class SteeringKernel(Denoiser):
    """Regression with kernels that stretch along edges (Takeda, Farsiu and Milanfar, 2007).

    Each pass filters the last one's output, steered by the gradients of its luminance.

    Args:
        order: The polynomial's degree: 0, 1 or 2.
        h: The global smoothing parameter, as in the paper at σ = 25; it suits any noise level.
        kernel_size: The side of the window, odd.
        iterations: The number of passes.
        gradient_radius: The radius of the disk of gradients that steers a kernel. None shrinks it
            from 5 to 3 as the gradients get cleaner; the paper keeps 5.
    """

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        order: int = 2,
        h: float = 2.9,
        kernel_size: int = 13,
        iterations: int = 5,
        gradient_radius: int | None = None,
        strength: float = 1.0,
    ) -> None:
        super().__init__(sigma, strength=strength)
        self.order = _options.integer("order", order, 0, 2)
        self.h = _options.positive("h", h)
        self.kernel_size = _options.odd("kernel_size", kernel_size)
        self.iterations = _options.integer("iterations", iterations)
        self.gradient_radius = _options.optional(
            _options.integer, "gradient_radius", gradient_radius
        )

    def denoise_unit(self, image: Tensor) -> Tensor:
        for estimate, _ in self._passes(image):
            image = estimate
        return image

    def _passes(self, image: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each pass's estimate, and the steering matrices that made it."""
        image = image * PAPER_SIGMA
        gradients = pilot_gradients(image)
        for done in range(self.iterations):
            radius = self.gradient_radius or min(5, max(3, 6 - done))
            matrices = steering_matrices(gradients, radius)
            fit = steering_regression(image[:, :1], matrices, self.h, self.kernel_size, self.order)
            planes = [fit[:, :, 0]]
            if image.shape[1] > 1:
                h = self.h * _CHROMA_WIDENING
                planes.append(
                    steering_regression(image[:, 1:], matrices, h, self.kernel_size, 0)[:, :, 0]
                )
            image = torch.cat(planes, 1)
            gradients = fit[:, 0, 1:3] if self.order else pilot_gradients(image)
            yield image / PAPER_SIGMA, matrices
