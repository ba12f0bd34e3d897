"""Iterative steering kernel regression. Equation numbers are Takeda, Farsiu and Milanfar's.

At each pixel x it fits a polynomial p under kernels that the local gradient covariance Cᵢ steers (Eq. 18):

    minimise Σᵢ (yᵢ - p(xᵢ - x))² √det Cᵢ exp(-(xᵢ - x)ᵀ Cᵢ (xᵢ - x) / 2h²).
"""

import math
from collections.abc import Iterator

from torch import Tensor

from .._core import checks
from .._core._tensors import concatenated
from ..noise._sigma import Sigma
from ..ops import pilot_gradients, steering_matrices, steering_regression
from ..ops._steering import PAPER_SIGMA
from ._base import Denoiser

# Chrominance holds less detail than the luminance that steers it: a wider kernel, and order 0.
_CHROMA_WIDENING = 1.15
# The disk of gradients in each pass. It shrinks as they get cleaner, and then stays.
_GRADIENT_RADII = (5, 5, 4, 3)
# Noisy gradients make narrow kernels, so the first two passes need windows of only these radii, in
# multiples of h. They were tuned to lose under 0.01 dB.
_EARLY_WINDOW_RADII = (1.35, 1.7)
# The last passes always get the whole window.
_WHOLE_WINDOW_PASSES = 2


class SteeringKernel(Denoiser):
    """Regression with kernels that stretch along edges (Takeda, Farsiu and Milanfar, 2007).

    Each pass filters the last one's output, steered by the gradients of its luminance.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        order: The polynomial's degree: 0, 1 or 2.
        h: The global smoothing parameter. It is the paper's at σ = 25, and suits any noise level.
        kernel_size: The side of the window, odd.
        iterations: The number of passes.
        gradient_radius: The radius of the disk of gradients that steers a kernel. None shrinks it
            from 5 to 3 as the gradients get cleaner; the paper keeps 5. With None, the first
            passes also leave out the rim of the window, where their kernels are close to 0.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    method_names = ("steering",)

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
        grain: float = 0.0,
        chroma: float = 1.0,
    ) -> None:
        super().__init__(sigma, strength=strength, grain=grain, chroma=chroma)
        self.order = checks.integer("order", order, 0, 2)
        self.h = checks.positive("h", h)
        self.kernel_size = checks.odd("kernel_size", kernel_size)
        self.iterations = checks.integer("iterations", iterations, 1, checks.LARGEST_COUNT)
        self.gradient_radius = checks.optional(checks.radius, "gradient_radius", gradient_radius)

    def denoise_unit(self, image: Tensor) -> Tensor:
        for estimate, _ in self._passes(image):
            image = estimate
        return image

    def _passes(self, image: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each pass's estimate, and the steering matrices that made it."""
        image = image * PAPER_SIGMA
        # The first gradients come from classic regression (Eq. 11).
        gradients = pilot_gradients(image)
        for done in range(self.iterations):
            # Eq. 19 to 21: the gradients around each pixel give its steering matrix.
            radius = self.gradient_radius or _GRADIENT_RADII[min(done, len(_GRADIENT_RADII) - 1)]
            matrices = steering_matrices(gradients, radius, unit=1)
            # Eq. 7 and 11, with the kernels of Eq. 18: a polynomial about each pixel.
            size = self._window_size(done)
            fit = steering_regression(image[:, :1], matrices, self.h, size, self.order)
            planes = [fit[:, :, 0]]
            if image.shape[1] > 1:
                h = self.h * _CHROMA_WIDENING
                planes.append(steering_regression(image[:, 1:], matrices, h, size, 0)[:, :, 0])
            # Its constant is the next image, and its slopes are the next gradients.
            image = concatenated(planes, 1)
            gradients = fit[:, 0, 1:3] if self.order else pilot_gradients(image)
            yield image / PAPER_SIGMA, matrices

    def _window_size(self, done: int) -> int:
        """Return the side of the window for the pass that follows `done` others."""
        early_passes = min(len(_EARLY_WINDOW_RADII), self.iterations - _WHOLE_WINDOW_PASSES)
        if self.gradient_radius is not None or done >= early_passes:
            return self.kernel_size
        return min(self.kernel_size, 2 * math.ceil(self.h * _EARLY_WINDOW_RADII[done]) + 1)
