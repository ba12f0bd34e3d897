"""Extracting patches, averaging them back, and their discrete cosine transform.

A patch is named by its *position*: `row * W + column` of its top-left pixel.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks
from .._core._shipped import constant
from ._filters import box_sum


def grid_starts(length: int, size: int, stride: int, device: torch.device) -> Tensor:
    """List where patches start along one axis: every `stride` pixels, the last flush with the end."""
    return torch.arange(0, length - size + stride, stride, device=device).clamp(max=length - size)


def patch_grid(image: Tensor, size: int, stride: int = 1) -> Tensor:
    """Lay a grid of patches over an image, the last ones flush with its borders.

    Args:
        image: `(..., H, W)`.
        size: The side of a patch, in pixels.
        stride: The pixels from one patch to the next.

    Returns:
        `(N,)` positions, each `row * W + column` of the top-left pixel.

    >>> patch_grid(torch.zeros(2, 5), 2, stride=2)
    tensor([0, 2, 3])
    """
    height, width = image.shape[-2:]
    rows = grid_starts(height, size, stride, image.device)
    return (rows[:, None] * width + grid_starts(width, size, stride, image.device)).flatten()


def spread_order(total: int, count: int, device: torch.device) -> Tensor:
    """Choose `count` distinct numbers below `total`, of which any run is spread evenly.

    They follow the golden-ratio sequence, so no random state is involved and every device agrees.
    """
    step = int(total * (5**0.5 - 1) / 2)
    while math.gcd(step, total) > 1:
        step += 1
    return torch.arange(count, device=device) * step % total


def sample_positions(image: Tensor, size: int, count: int) -> Tensor:
    """Choose patches that are spread evenly over an image, with no random state.

    Args:
        image: `(..., H, W)`.
        size: The side of a patch, in pixels.
        count: The most to take.

    Returns:
        `(N,)` distinct positions, each `row * W + column` of the top-left pixel.
    """
    height, width = image.shape[-2:]
    columns = width - size + 1
    total = (height - size + 1) * columns
    if total <= count:
        return patch_grid(image, size)
    picks = spread_order(total, count, image.device).sort().values  # memory order, for the cache
    return picks // columns * width + picks % columns


def _pixels(positions: Tensor, size: int, width: int) -> Tensor:
    return positions[..., None, :, None] + _pixel_offsets(positions, size, width)


@constant
def _pixel_offsets(size: int, width: int) -> Tensor:
    return (torch.arange(size)[:, None] * width + torch.arange(size)).flatten()


def extract_patches(image: Tensor, positions: Tensor, size: int) -> Tensor:
    """Copy patches out of an image.

    Args:
        image: `(B, C, H, W)`.
        positions: `(N,)` or `(B, N)`, each `row * W + column` of the top-left pixel.
        size: The side of a patch, in pixels.

    Returns:
        `(B, C, N, size**2)`.
    """
    count, channels, _, width = image.shape
    pixels = _pixels(positions, size, width).expand(count, channels, -1, -1)
    return image.flatten(2)[:, :, None].expand(-1, -1, pixels.shape[2], -1).gather(3, pixels)


class PatchAverage:
    """The weighted mean of overlapping patches, which may be added in several batches.

    On CUDA the order of the additions varies, and with it the last digits, unless deterministic
    algorithms are on.

    Args:
        like: A `(B, C, H, W)` image whose shape, dtype and device the mean takes.
        size: The side of a patch, in pixels.

    >>> image = torch.arange(12.0).view(1, 1, 3, 4)
    >>> positions = patch_grid(image, 2)
    >>> average = PatchAverage(image, 2)
    >>> average.add(extract_patches(image, positions, 2), positions)
    >>> torch.equal(average.result(), image)
    True
    """

    def __init__(self, like: Tensor, size: int) -> None:
        self._shape, self._size = like.shape, size
        self._sums = like.new_zeros(like.flatten(2).shape)
        self._pixel_weights = torch.zeros_like(self._sums)
        self._patch_weights = torch.zeros_like(self._sums)

    def add(self, patches: Tensor, positions: Tensor, weights: Tensor | None = None) -> None:
        """Add patches to the mean.

        Args:
            patches: `(B, C, N, size**2)`.
            positions: `(N,)` or `(B, N)`, as for `extract_patches`.
            weights: `(B, C, N, 1)` for each patch, or of the patches' shape for each pixel. None is
                1.
        """
        pixels = _pixels(positions, self._size, self._shape[3]).expand_as(patches)
        if weights is None:
            weights = patches.new_ones(1)
        else:
            patches = patches * weights
        self._sums.scatter_add_(2, pixels.flatten(2), patches.flatten(2))
        if weights.shape[-1] == 1:
            corners = pixels[..., 0]
            self._patch_weights.scatter_add_(2, corners, weights[..., 0].expand_as(corners))
        else:
            self._pixel_weights.scatter_add_(
                2, pixels.flatten(2), weights.expand_as(patches).flatten(2)
            )

    def result(self) -> Tensor:
        """Return the mean of the patches that have been added.

        Returns:
            `(B, C, H, W)`, which is 0 where no patch fell.
        """
        corners = F.pad(self._patch_weights.view(self._shape), (self._size - 1, 0) * 2)
        weights = box_sum(corners, self._size) + self._pixel_weights.view(self._shape)
        return self._sums.view(self._shape) / weights.clamp(min=torch.finfo(weights.dtype).tiny)


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """Build the matrix of the orthonormal DCT-II.

    Args:
        size: The number of samples.
        like: A tensor whose dtype and device the result takes.

    Returns:
        `(size, size)`, one frequency per row.
    """
    steps = torch.arange(size, device=like.device, dtype=like.dtype)
    waves = torch.cos(steps[:, None] * (steps + 0.5) * (math.pi / size))
    return waves / waves.norm(dim=1, keepdim=True)


def dct_basis(size: int, like: Tensor) -> Tensor:
    """Build the basis of the two-dimensional orthonormal DCT-II.

    Args:
        size: The side of a patch, in pixels.
        like: A tensor whose dtype and device the result takes.

    Returns:
        `(size**2, size**2)`, one flattened patch per row.
    """
    waves = dct_matrix(size, like)
    return torch.kron(waves, waves)


def sliding_dct(image: Tensor, size: int = 8, stride: int = 2, threshold: float = 2.7) -> Tensor:
    """Denoise by zeroing the small DCT coefficients of overlapping patches.

    A patch keeps its mean, and counts inversely to the number of coefficients that it keeps.

    Args:
        image: Float `(B, C, H, W)` with white noise of level 1. No side is under `size`.
        size: The side of a patch, in pixels.
        stride: The pixels from one patch to the next.
        threshold: Coefficients under this magnitude, in sigmas, become 0.

    Returns:
        The estimate, `(B, C, H, W)`.
    """
    basis = dct_basis(size, image)[1:]
    positions, noise = patch_grid(image, size, stride), PatchAverage(image, size)
    for run in chunks(len(positions), 2 * image[..., 0, 0].numel() * size**2, image.device):
        coefficients = extract_patches(image, positions[run], size) @ basis.T
        large = F.hardshrink(coefficients, threshold)
        weights = 1 / (1 + large.sign().abs_().sum(3, keepdim=True))
        noise.add((coefficients - large) @ basis, positions[run], weights)
    return image - noise.result()
