"""The data term of deblurring: a valid convolution, so that nothing is assumed beyond the borders."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..ops._filters import fast_fft_length, zero_pad_axis

_FEWEST_STEPS, _MOST_STEPS = 2, 40


class Blur:
    """H, from a scene to the smaller image of this `size`, for a `(B or 1, C or 1, ...)` PSF."""

    def __init__(self, psf: Tensor, size: torch.Size) -> None:
        self._axes, self._size, self._reach = tuple(range(2, psf.ndim)), size, psf.shape[2:]
        self._scene = [side + reach - 1 for side, reach in zip(size, self._reach, strict=True)]
        self._grid = [fast_fft_length(side) for side in self._scene]
        # With its last value at the origin, the valid part of a convolution begins there too.
        self._kernel = self._spectrum(psf.flip(self._axes)).conj().resolve_conj()
        self.power = self._kernel.abs().square()

    def forward(self, scene: Tensor) -> Tensor:
        return self.filtered(scene, self._kernel)

    def adjoint(self, image: Tensor) -> Tensor:
        return self.filtered(image, self._kernel.conj(), self._scene)

    def filtered(self, values: Tensor, gains: Tensor, size: list[int] | None = None) -> Tensor:
        whole = torch.fft.irfftn(self._spectrum(values).mul_(gains), self._grid, self._axes)
        return whole[(..., *map(slice, size or self._size))]

    def extended(self, image: Tensor) -> Tensor:
        """Extend an image to the scene's size by repeating its edges."""
        for axis, reach in zip(self._axes, self._reach, strict=True):
            side = image.shape[axis]  # `pad` is wrong along a volume's depth on MPS.
            places = torch.arange(-((reach - 1) // 2), side + reach // 2, device=image.device)
            image = image.index_select(axis, places.clamp(0, side - 1))
        return image

    def cropped(self, scene: Tensor) -> Tensor:
        for axis, side, reach in zip(self._axes, self._size, self._reach, strict=True):
            scene = scene.narrow(axis, (reach - 1) // 2, side)
        return scene

    def _spectrum(self, values: Tensor) -> Tensor:
        if len(self._axes) == 3:  # The transform's own padding of the depth is wrong on MPS.
            depth = values.ndim - 3
            values = zero_pad_axis(values, depth, 0, self._grid[0] - values.shape[depth])
        return torch.fft.rfftn(values, self._grid, self._axes)


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    right: Tensor,
    start: Tensor | None,
    allowed: Tensor,
) -> Tensor:
    """Solve a positive definite system for each channel of each image, to an `allowed` mean square error.

    Each channel stops by itself, so its result does not depend on the others in its batch.
    """
    axes, tiny = tuple(range(2, right.ndim)), math.sqrt(torch.finfo(right.dtype).tiny)
    solution = torch.zeros_like(right) if start is None else start
    residual = right if start is None else right - apply(start)
    direction = last = None
    for step in range(_MOST_STEPS):
        guess = precondition(residual)
        size = (residual * guess).mean(axes, keepdim=True)
        is_open = (size > allowed) | (step < _FEWEST_STEPS)
        if step >= _FEWEST_STEPS and not is_open.any().cpu():
            break
        if direction is not None and last is not None:
            guess = torch.addcmul(guess, direction, is_open * size / last.clamp(min=tiny))
        direction, last, image = guess, size, apply(guess)
        length = is_open * size / (direction * image).mean(axes, keepdim=True).clamp(min=tiny)
        solution = torch.addcmul(solution, direction, length)
        residual = torch.addcmul(residual, image, length, value=-1)
    return solution
