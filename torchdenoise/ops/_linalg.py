"""Very many small problems at once, where PyTorch's own batched ops are slow on a CPU.

LAPACK takes systems one at a time. Elimination with the batch as the last axis vectorises across
systems instead, and needs no pivoting because the matrices are positive definite.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import MOST_MATRICES, even_runs
from .._core._tensors import concatenated

_PLANAR_SIZE = 20
# From so many multiplications, a CPU's convolution beats its matrix product.
_LARGE_PRODUCT = 1 << 22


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
    if matrices.shape[:-2].numel() <= MOST_MATRICES:
        return torch.linalg.solve_ex(matrices, right)[0]
    flat, sides = matrices.flatten(0, -3), right.flatten(0, -3)
    runs = even_runs(len(flat), MOST_MATRICES)
    solutions = [torch.linalg.solve_ex(flat[run], sides[run])[0] for run in runs]
    return concatenated(solutions).view(right.shape)


def invert(matrices: Tensor) -> Tensor:
    """Invert `(N, k, k)` positive-definite matrices."""
    return _Inverse.apply(matrices) if matrices.requires_grad else _inverse(matrices)


class _Inverse(torch.autograd.Function):
    """The inverse works in place, which autograd cannot follow. Its derivative is -A⁻¹ dA A⁻¹."""

    @staticmethod
    def forward(context: Any, matrices: Tensor) -> Tensor:
        inverse = _inverse(matrices)
        context.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        (inverse,) = context.saved_tensors
        return -inverse @ gradient @ inverse


def _inverse(matrices: Tensor) -> Tensor:
    """Invert by CUDA's batched solver, which takes a few launches, and else by Cholesky factors."""
    if matrices.device.type not in ("cpu", "mps"):
        runs = even_runs(len(matrices), MOST_MATRICES)
        return concatenated([torch.linalg.inv_ex(matrices[run])[0] for run in runs])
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


def where_decomposed(matrices: Tensor) -> Tensor:
    """Move matrices from MPS to the CPU, as MPS has no kernel for `eigh`, QR or the SVD."""
    return matrices.cpu() if matrices.device.type == "mps" else matrices


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, on any device."""
    values, vectors = torch.linalg.eigh(where_decomposed(matrices))
    return values.to(matrices.device), vectors.to(matrices.device)


def weighted_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """For `(N, k)` `rows` and `weights`, the N weighted sums of a table's rows."""
    if table.device.type == "mps":  # It has no `embedding_bag` in PyTorch 2.9.
        total = table.new_zeros(len(rows), table.shape[1])
        for row, weight in zip(rows.T, weights.T, strict=True):
            total.addcmul_(table.index_select(0, row), weight[:, None])
        return total
    return F.embedding_bag(rows, table, mode="sum", per_sample_weights=weights)


def argmax_over_rows(scores: Tensor) -> Tensor:
    """`(J, K, b)` to `(J, 1, b)`. On a CPU, pooling is vectorised and `argmax` is not."""
    if scores.device.type != "cpu":
        return scores.argmax(1, keepdim=True)
    planes = scores[:, :, None].permute(0, 3, 1, 2)
    return F.max_pool2d(planes, (scores.shape[1], 1), return_indices=True)[1][..., 0].mT


def row_maxima(scores: Tensor) -> tuple[Tensor, Tensor]:
    """`scores.max(-1)`, which may overwrite the scores."""
    if _has_quick_argmax(scores):
        return scores.max(-1)
    highest = scores.amax(-1)
    return highest, _first_place_of(highest, scores)


def row_peaks(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The value of the largest magnitude in each row, and its index. It may overwrite the scores."""
    if _has_quick_argmax(scores):
        places = scores.abs().argmax(-1, keepdim=True)
        return scores.gather(-1, places)[..., 0], places[..., 0]
    highest, lowest = scores.amax(-1), scores.amin(-1)
    peaks = highest.where(highest >= -lowest, lowest)
    return peaks, _first_place_of(peaks, scores)


def _has_quick_argmax(scores: Tensor) -> bool:
    """On a CPU, `amax` is vectorised and `argmax` is not. Float32 counts exactly up to 2²⁴."""
    return scores.device.type != "cpu" or scores.numel() < 1 << 13 or scores.shape[-1] > 1 << 24


def _first_place_of(values: Tensor, scores: Tensor) -> Tensor:
    last = scores.shape[-1] - 1
    countdown = torch.arange(last, -1, -1, dtype=scores.dtype, device=scores.device)
    return last - scores.eq_(values[..., None]).mul_(countdown).amax(-1).long()


def inner_products(rows: Tensor, others: Tensor) -> Tensor:
    """`rows @ others.mT`, for `(G, N, n)` and `(G, K, n)`.

    On a CPU, one large product is twice as fast when it is written as a 1 x 1 convolution. The dilation
    changes nothing, but without it PyTorch would hand a single thread's work back to the product.
    """
    is_large = len(rows) == 1 and rows.shape[1] * others.numel() >= _LARGE_PRODUCT
    if not (is_large and rows.device.type == "cpu" and rows.dtype == torch.float32):
        return rows.bmm(others.mT)
    planes = rows.contiguous()[None].permute(0, 3, 1, 2)
    return F.conv2d(planes, others[0, :, :, None, None], dilation=2).permute(0, 2, 3, 1)[0]


def product(rows: Tensor, matrix: Tensor) -> Tensor:
    """Return `rows @ matrix` for `(..., n)` and `(n, k)`. A CPU takes it by `inner_products`."""
    if rows.device.type != "cpu":
        return rows @ matrix
    flat = inner_products(rows.reshape(1, -1, rows.shape[-1]), matrix.T[None])
    return flat.view(*rows.shape[:-1], matrix.shape[1])


def leading_eigenvectors(
    matrices: Tensor, count: int, start: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Approximate the largest eigenvalues of positive-definite `(..., n, n)` by orthogonal iteration.

    CUDA's `eigh` takes large matrices one at a time, but its Cholesky and triangular solvers take
    whole batches. The iteration multiplies by the two Cholesky factors in turn, so that no product
    has a worse condition than the matrix. Vectors whose eigenvalues are close stay mixed.

    Args:
        matrices: The matrices.
        count: How many eigenvectors to find.
        start: `(n, n)` orthonormal rows to start from.
        steps: How many times to multiply by the whole matrix.

    Returns:
        The values `(..., count)`, largest first, and orthonormal rows `(..., count, n)`.
    """
    factor = torch.linalg.cholesky_ex(matrices)[0]

    def strongest(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sort by Rayleigh quotient, as the iteration would take many steps to swap two rows."""
        products = rows @ factor
        values, order = products.square().sum(-1).topk(count)
        order = order[..., None].expand(*order.shape, rows.shape[-1])
        return values, rows.gather(-2, order), products.gather(-2, order)

    values, rows, products = strongest(start.expand_as(matrices))
    for _ in range(steps):
        values, rows, products = strongest(_orthonormalised(_orthonormalised(products) @ factor.mT))
    return values, rows


def _orthonormalised(rows: Tensor) -> Tensor:
    """Do Gram-Schmidt on `(..., m, n)` rows, by the Cholesky factor of their Gram matrix."""
    factor = torch.linalg.cholesky_ex(rows @ rows.mT)[0]
    return torch.linalg.solve_triangular(factor, rows, upper=False)
