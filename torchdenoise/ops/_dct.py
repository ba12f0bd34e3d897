"""The discrete cosine transform of patches."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._memory import chunks
from ._patches import PatchAverage, extract_patches, patch_grid


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, `(size, size)`, one frequency per row."""
    steps = torch.arange(size, device=like.device, dtype=like.dtype)
    waves = torch.cos(steps[:, None] * (steps + 0.5) * (math.pi / size))
    return waves / waves.norm(dim=1, keepdim=True)


def dct_basis(size: int, like: Tensor) -> Tensor:
    """The two-dimensional basis, `(size**2, size**2)`, one flattened patch per row."""
    waves = dct_matrix(size, like)
    return torch.kron(waves, waves)


def sliding_dct(image: Tensor, size: int = 8, stride: int = 2, threshold: float = 2.7) -> Tensor:
    """Denoise `(B, C, H, W)` at unit noise by zeroing the small DCT coefficients of its patches.

    A patch keeps its mean, and counts inversely to the number of coefficients that it keeps.
    """
    basis = dct_basis(size, image)[1:]
    positions, noise = patch_grid(image, size, stride), PatchAverage(image, size)
    for run in chunks(len(positions), 2 * image[..., 0, 0].numel() * size**2, image.device):
        coefficients = extract_patches(image, positions[run], size) @ basis.T
        large = F.hardshrink(coefficients, threshold)
        weights = 1 / (1 + large.sign().abs_().sum(3, keepdim=True))
        noise.add(coefficients.sub_(large) @ basis, positions[run], weights)
    return image - noise.result()
