"""Very many small problems at once, where PyTorch's own batched ops are slow on a CPU.

LAPACK takes systems one at a time. Elimination with the batch as the last axis vectorises across
systems instead, and needs no pivoting because the matrices are positive definite.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import MOST_MATRICES, even_runs

_PLANAR_SIZE = 12


def solve_planar(system: Tensor) -> Tensor:
    """Solve augmented systems `[A | b]` of shape `(m, m + r, ...)` for `(m, r, ...)`, in place.

    Only the upper triangle of A counts.

    >>> solve_planar(torch.tensor([[2.0, 1.0, 4.0], [1.0, 2.0, 5.0]]))
    tensor([[1.],
            [2.]])
    """
    size = system.shape[0]
    for step in range(size):
        row = system[step, step + 1 :]
        scaled = row / system[step, step]
        system[step + 1 :, step + 1 :].addcmul_(row[: size - step - 1, None], scaled, value=-1)
        row.copy_(scaled)
    solution = system[:, size:]
    for step in range(size - 1, 0, -1):
        solution[:step].addcmul_(system[:step, step, None], solution[step], value=-1)
    return solution


def solve_many(matrices: Tensor, right: Tensor) -> Tensor:
    """`torch.linalg.solve` for `(..., m, m)` and `(..., m, r)`, in batches that CUDA accepts."""
    flat, sides = matrices.flatten(0, -3), right.flatten(0, -3)
    runs = even_runs(len(flat), MOST_MATRICES)
    return torch.cat([torch.linalg.solve_ex(flat[run], sides[run])[0] for run in runs]).view(
        right.shape
    )


def invert(matrices: Tensor) -> Tensor:
    """Invert `(N, k, k)` positive-definite matrices, through their Cholesky factors."""
    factor = torch.zeros_like(matrices)
    _inverse_factor(matrices, factor)
    return factor.mT @ factor


def _inverse_factor(matrices: Tensor, out: Tensor) -> None:
    """Write L⁻¹, where A = L Lᵀ, by halves: batched products do most of the work."""
    size = matrices.shape[1]
    if size <= _PLANAR_SIZE:
        system = matrices.new_zeros(size, 2 * size, len(matrices))
        system[:, :size] = matrices.permute(1, 2, 0)
        system[:, size:].diagonal().fill_(1)
        for step in range(size):
            # To the left of this span the row is done with, and to its right still zero.
            span = system[step:, step + 1 : size + step + 1]
            span[0].mul_(system[step, step].rsqrt())
            span[1:].addcmul_(span[0, : size - step - 1, None], span[0], value=-1)
        out.copy_(system[:, size:].permute(2, 0, 1))
        return
    half = size // 2
    first, second = out[:, :half, :half], out[:, half:, half:]
    _inverse_factor(matrices[:, :half, :half], first)
    below = matrices[:, half:, :half] @ first.mT
    _inverse_factor(torch.baddbmm(matrices[:, half:, half:], below, below.mT, alpha=-1), second)
    torch.neg(second @ (below @ first), out=out[:, half:, :half])


def take(values: Tensor, index: Tensor) -> Tensor:
    """`Tensor.take`, which has no kernel on MPS."""
    return values.flatten().index_select(0, index.flatten()).view(index.shape)


def argmax_over_rows(scores: Tensor) -> Tensor:
    """`(J, K, b)` to `(J, 1, b)`. On a CPU, pooling is vectorised and `argmax` is not."""
    if scores.device.type != "cpu":
        return scores.argmax(1, keepdim=True)
    planes = scores[:, :, None].permute(0, 3, 1, 2)
    return F.max_pool2d(planes, (scores.shape[1], 1), return_indices=True)[1][..., 0].mT
