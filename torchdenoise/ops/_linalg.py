"""Very many small positive-definite systems at once.

LAPACK takes them one at a time. Elimination with the batch as the last axis vectorises across
systems instead, and needs no pivoting because the matrices are positive definite.
"""

import torch
from torch import Tensor

from .._memory import MOST_MATRICES, even_runs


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
    """`torch.linalg.solve` for `(..., m, m)` and `(..., m, r)`, in lots that CUDA accepts."""
    flat, sides = matrices.flatten(0, -3), right.flatten(0, -3)
    runs = even_runs(len(flat), MOST_MATRICES)
    return torch.cat([torch.linalg.solve_ex(flat[run], sides[run])[0] for run in runs]).view(
        right.shape
    )
