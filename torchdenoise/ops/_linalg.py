"""Linear algebra on very many small problems, and the checks that the stages on plain vectors share.

LAPACK takes systems one at a time. Elimination with the batch as the last axis vectorises across
systems instead, and needs no pivoting because the matrices are positive definite.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import checks
from .._core._memory import MOST_MATRICES, even_runs
from .._core._tensors import as_indexable, concatenated, float_dtype, plain_tensor

# Matrices of up to this side are inverted by elimination, and larger ones by halves.
_PLANAR_SIZE = 20
# From this number of multiplications on, a CPU's convolution beats its matrix product.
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
    """Solve `(..., m, m)` systems for `(..., m, r)` right-hand sides, in batches that CUDA accepts."""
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
    """A matrix inverse with the derivative -A⁻¹ dA A⁻¹, as autograd cannot follow its in-place steps."""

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
    """Invert by Cholesky factors. CUDA's batched `inv` would wait for the device."""
    if matrices.device.type in ("cpu", "mps"):
        factor = torch.zeros_like(matrices)
        _inverse_factor(matrices, factor)
    else:
        runs = even_runs(len(matrices), MOST_MATRICES)
        factor = concatenated([_inverse_factor_by_solvers(matrices[run]) for run in runs])
    return factor.mT @ factor


def _inverse_factor_by_solvers(matrices: Tensor) -> Tensor:
    """Return L⁻¹, where A = L Lᵀ, in the few launches of CUDA's batched solvers."""
    identity = torch.eye(matrices.shape[1], dtype=matrices.dtype, device=matrices.device)
    return torch.linalg.solve_triangular(
        torch.linalg.cholesky_ex(matrices)[0], identity, upper=False
    )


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
    """Index a tensor as if it were flat. `Tensor.take` has no kernel on MPS."""
    return values.flatten().index_select(0, index.flatten()).view(index.shape)


def where_decomposed(matrices: Tensor) -> Tensor:
    """Move matrices from MPS to the CPU, as MPS has no kernel for `eigh`, QR or the SVD."""
    return matrices.cpu() if matrices.device.type == "mps" else matrices


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Call `torch.linalg.eigh` on any device."""
    values, vectors = torch.linalg.eigh(where_decomposed(matrices))
    return values.to(matrices.device), vectors.to(matrices.device)


def weighted_rows(table: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """Sum the table's `(N, k)` `rows` times their `weights`, for each of the N."""
    if table.device.type == "mps":  # It has no `embedding_bag` in PyTorch 2.9.
        total = table.new_zeros(len(rows), table.shape[1])
        for row, weight in zip(rows.T, weights.T, strict=True):
            total.addcmul_(table.index_select(0, row), weight[:, None])
        return total
    return F.embedding_bag(rows, table, mode="sum", per_sample_weights=weights)


def argmax_over_rows(scores: Tensor) -> Tensor:
    """Take the argmax of `(J, K, b)` over K. On a CPU, pooling is vectorised and `argmax` is not."""
    if scores.device.type != "cpu":
        return scores.argmax(1, keepdim=True)
    planes = scores[:, :, None].permute(0, 3, 1, 2)
    return F.max_pool2d(planes, (scores.shape[1], 1), return_indices=True)[1][..., 0].mT


def row_maxima(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's maximum and its index. The scores may be overwritten."""
    if _has_quick_argmax(scores):
        return scores.max(-1)
    highest = scores.amax(-1)
    return highest, _first_place_of(highest, scores)


def row_peaks(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's value of the largest magnitude, and its index. The scores may be overwritten."""
    if _has_quick_argmax(scores):
        places = scores.abs().argmax(-1, keepdim=True)
        return scores.gather(-1, places)[..., 0], places[..., 0]
    highest, lowest = scores.amax(-1), scores.amin(-1)
    peaks = highest.where(highest >= -lowest, lowest)
    return peaks, _first_place_of(peaks, scores)


def _has_quick_argmax(scores: Tensor) -> bool:
    """Say whether `argmax` is the best way. On a CPU, only `amax` is vectorised."""
    return scores.device.type != "cpu" or scores.numel() < 1 << 13 or scores.shape[-1] > 1 << 24


def _first_place_of(values: Tensor, scores: Tensor) -> Tensor:
    last = scores.shape[-1] - 1
    countdown = torch.arange(last, -1, -1, dtype=scores.dtype, device=scores.device)
    return last - scores.eq_(values[..., None]).mul_(countdown).amax(-1).long()


def inner_products(rows: Tensor, others: Tensor) -> Tensor:
    """Compute `rows @ others.mT`, for `(G, N, n)` and `(G, K, n)`.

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


def check_finite(name: str, values: object) -> Tensor:
    """Refuse anything but a real tensor of finite values."""
    if not isinstance(values, Tensor):
        fix = f"torch.as_tensor({name})" if hasattr(values, "__len__") else "a torch.Tensor"
        raise TypeError(f"{name} is a {type(values).__name__}, not a tensor; pass {fix}.")
    if values.is_complex():
        raise TypeError(f"{name} has dtype {values.dtype}; pass a tensor of real floats.")
    if values.is_floating_point() and values.numel():
        ends = values.detach().amin(), values.detach().amax()
        if not torch.stack(ends).isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity; pass finite values.")
    return values


def check_vectors(name: str, values: object, rows: str = "N", least: int = 1) -> Tensor:
    """Refuse anything but a finite `(..., rows, n)` tensor with `least` rows or more."""
    vectors = check_finite(name, values)
    if vectors.ndim < 2 or vectors.shape[-1] == 0 or vectors.shape[-2] < least:
        raise ValueError(
            f"{name} has shape {tuple(vectors.shape)}; pass (..., {rows}, n) with at least one "
            "vector, one per row."
        )
    return vectors


def known_entries(signals: object, mask: object, least: int = 1) -> tuple[Tensor, Tensor | None]:
    """Check signals and a mask of their known entries. Return both of one shape, with 0 in the others."""
    if mask is None:
        return check_vectors("signals", signals, least=least), None
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        what = (
            f"has dtype {mask.dtype}" if isinstance(mask, Tensor) else f"is a {type(mask).__name__}"
        )
        raise TypeError(f"mask {what}; pass a boolean tensor that is true where an entry is known.")
    if isinstance(signals, Tensor):
        mask = check_broadcast("mask", mask.to(signals.device), tuple(signals.shape))
        signals = as_indexable(signals.detach()).where(mask, 0).view(signals.dtype)
    return check_vectors("signals", signals, least=least), mask


def signals_by_dictionary(
    signals: Tensor, dictionary: Tensor, mask: Tensor | None, leading: torch.Size
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Group signals `(G, N, n)` and their mask by their `(G, K, n)` atoms, which they may all share."""
    is_shared = math.prod(dictionary.shape[:-2]) == 1

    def grouped(vectors: Tensor) -> Tensor:
        groups = as_groups(vectors, leading)
        return groups.flatten(0, 1)[None] if is_shared else groups

    atoms = as_groups(dictionary, dictionary.shape[:-2] if is_shared else leading)
    return grouped(signals), atoms, None if mask is None else grouped(mask)


def common_axes(**named: Tensor) -> torch.Size:
    """Return the leading axes that sets of vectors of one length broadcast to."""
    shapes = " and ".join(f"{name} has shape {tuple(x.shape)}" for name, x in named.items())
    if len({each.shape[-1] for each in named.values()}) > 1:
        raise ValueError(f"{shapes}; pass vectors of one length, one per row.")
    try:
        return torch.broadcast_shapes(*(each.shape[:-2] for each in named.values()))
    except RuntimeError:
        raise ValueError(f"{shapes}; pass leading axes that broadcast.") from None


def check_broadcast(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Expand `values` to `shape`, or raise an error that names them."""
    try:
        return values.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; pass one that broadcasts to {shape}."
        ) from None


def as_groups(vectors: Tensor, leading: torch.Size) -> Tensor:
    """Detach `(..., N, n)` vectors, broadcast them to the `leading` axes, and flatten those."""
    rows = vectors.shape[-2:]
    if as_indexable(vectors).dtype != vectors.dtype:  # PyTorch cannot index wide unsigned integers
        vectors = as_floats(vectors)
    return plain_tensor(vectors).expand(*leading, *rows).reshape(math.prod(leading), *rows)


def as_floats(values: Tensor) -> Tensor:
    """Convert to float32, or to float64 where that is needed to hold the values."""
    return values.to(float_dtype(values.dtype))


def largest(values: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """Return the largest magnitude along the `axes`, which are kept. It is never zero."""
    peak = torch.maximum(values.amax(axes, keepdim=True), -values.amin(axes, keepdim=True))
    return peak.clamp(min=torch.finfo(values.dtype).tiny)


def rows_at(vectors: Tensor, picks: Tensor) -> Tensor:
    """Gather the `(G, J)` rows of `(G, N, n)`."""
    return vectors.gather(1, picks[..., None].expand(-1, -1, vectors.shape[2]))


def like_input(name: str, result: Tensor, given: Tensor) -> Tensor:
    """Convert a result to the dtype of the `given` floats, and refuse one that overflows there."""
    result = result.to(given.dtype) if given.is_floating_point() else result
    if result.numel() and not torch.stack((result.amin(), result.amax())).isfinite().all():
        raise ValueError(f"the {name} are too large for {result.dtype}; pass a wider dtype.")
    return result


def seeded(seed: object) -> torch.Generator:
    """Make a private generator on the CPU, so that every device gets the same numbers."""
    return torch.Generator("cpu").manual_seed(checks.integer("seed", seed, 0, 2**63 - 1))
