"""The discrete cosine transform of patches."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks
from ._patches import PatchAverage, extract_patches, patch_grid


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II.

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
    """The two-dimensional orthonormal DCT-II.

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
        threshold: Coefficients under this many sigmas become 0.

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
