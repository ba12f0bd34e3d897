"""The discrete cosine transform of patches."""

import math

import torch
from torch import Tensor


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, `(size, size)`, one frequency per row."""
    steps = torch.arange(size, device=like.device, dtype=like.dtype)
    waves = torch.cos(steps[:, None] * (steps + 0.5) * (math.pi / size))
    return waves / waves.norm(dim=1, keepdim=True)


def dct_basis(size: int, like: Tensor) -> Tensor:
    """The two-dimensional basis, `(size**2, size**2)`, one flattened patch per row."""
    waves = dct_matrix(size, like)
    return torch.kron(waves, waves)
