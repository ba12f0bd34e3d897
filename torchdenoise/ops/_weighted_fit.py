"""Weighted least squares on a few atoms, with weights of its own for each vector."""

import torch
from torch import Tensor

from .._core import checks
from .._core._devices import exact_arithmetic
from .._core._memory import chunks, retrying
from .._core._tensors import float_dtype
from ._linalg import solve_many
from ._vectors import check_broadcast, check_finite, check_vectors, common_axes, largest, like_input

# Conjugate gradients are tested for convergence this often, as each test waits for the device.
_STEPS_PER_WAIT = 3


def weighted_fit(
    patches: Tensor, weights: Tensor, atoms: Tensor, ridge: Tensor | float = 0.0
) -> Tensor:
    """Project vectors on atoms by weighted least squares. Leading axes broadcast.

    The coefficients are (Φ W Φᵀ + diag(ridge))⁻¹ Φ W y, which is Eq. 13 of Chatterjee and Milanfar.

    Args:
        patches: `(..., N, n)`, the y. They may be any vectors.
        weights: The diagonal of W, at least 0. It broadcasts against `(..., N, n)`.
        atoms: `(..., m, n)`, the rows of Φ.
        ridge: A number of at least 0, or a tensor that broadcasts against `(..., N, m)`.

    Returns:
        The fitted vectors, `(..., N, n)`.

    >>> weighted_fit(torch.tensor([[1.0, 3.0, 50.0]]), torch.tensor([1.0, 1, 0]), torch.ones(1, 3))
    tensor([[2.0000, 2.0000, 2.0000]])
    """
    check_vectors("patches", patches, least=0)
    check_vectors("atoms", atoms, "m")
    (count, length), size, dtype = patches.shape[-2:], atoms.shape[-2], float_dtype(patches.dtype)
    if not isinstance(ridge, Tensor):
        ridge = patches.new_full((), checks.number("ridge", ridge), dtype=dtype)
    others = {"weights": weights, "ridge": ridge}
    for name, each in others.items():
        if check_finite(name, each).numel() and not (each.amin() >= 0).all():
            raise ValueError(f"{name} holds a negative value; pass values of at least 0.")
    count = max([count, *(x.shape[-2] for x in others.values() if count == 1 and x.ndim > 1)])
    with_axes = {name: x[..., :1] for name, x in others.items() if x.ndim > 2}
    common_axes(patches=patches, atoms=atoms)
    leading = common_axes(patches=patches[..., :1], atoms=atoms[..., :1], **with_axes)
    vectors, weights, ridge, basis = (
        check_broadcast(name, each.to(patches.device), (*leading, *shape)).reshape(
            leading.numel(), *shape
        )
        for name, each, shape in (
            ("patches", patches, (count, length)),
            ("weights", weights, (count, length)),
            ("ridge", ridge, (count, size)),
            ("atoms", atoms, (size, length)),
        )
    )
    result = vectors.new_empty(
        vectors.shape, dtype=patches.dtype if patches.is_floating_point() else dtype
    )

    def fit() -> None:
        for group in chunks(len(vectors), size * size * length, vectors.device):
            for run in chunks(count, len(basis[group]) * max(size * size, length), vectors.device):
                own, weight, damping = (x[group, run].to(dtype) for x in (vectors, weights, ridge))
                result[group, run] = _fit_at_any_scale(own, weight, damping, basis[group].to(dtype))

    with exact_arithmetic(patches.device):
        retrying(fit, patches.device)
    return like_input("fitted values", result, result).view(*leading, count, length)


def _fit_at_any_scale(vectors: Tensor, weights: Tensor, ridge: Tensor, atoms: Tensor) -> Tensor:
    """Vectors, weights and atoms are scaled to a peak of 1, which leaves the fit as it is."""
    unit, weight, size = (largest(each.detach(), 2) for each in (vectors, weights, atoms))
    weights, atoms, limits = weights / weight, atoms / size, torch.finfo(vectors.dtype)
    ridge = (ridge / weight / size.mT / size.mT).clamp(max=limits.max**0.5)
    # A ridge at the size of the rounding error keeps a singular system solvable.
    least = 4 * limits.eps * (weights @ atoms.square().mT) + limits.tiny**0.5
    return least_squares_fit(vectors / unit, weights, atoms, ridge.maximum(least)) * unit


def least_squares_fit(patches: Tensor, weights: Tensor, atoms: Tensor, ridge: Tensor) -> Tensor:
    """`weighted_fit` without checks, in one piece."""
    count = atoms.shape[-2]
    # The outer products of many atoms are too large to hold at once, so they come in strips.
    strips = []
    for run in chunks(count, atoms.shape[-2:].numel() // 4, atoms.device):
        outer = (atoms[..., run, None, :] * atoms[..., None, :, :]).flatten(-3, -2)
        strips.append((weights @ outer.mT).unflatten(-1, (-1, count)))
    normal = strips[0] if len(strips) == 1 else torch.cat(strips, -2)
    normal.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return solve_many(normal, ((weights * patches) @ atoms.mT)[..., None])[..., 0] @ atoms


def conjugate_gradient_fit(
    patches: Tensor, weights: Tensor, atoms: Tensor, ridge: Tensor, start: Tensor, tolerance: float
) -> Tensor:
    """Approximate `least_squares_fit` by conjugate gradients, with the diagonal as preconditioner.

    No normal matrix is formed: each step takes two products with the atoms. It begins at the
    coefficients `start`, and stops once the mean of rᵀ diag⁻¹ r over the patches is within
    `tolerance`, for each index of the first axis. That estimates the excess of the objective.
    """
    tiny = torch.finfo(patches.dtype).tiny
    diagonal = (weights @ atoms.square().mT).add_(ridge)
    coefficients = start.clone()
    residual = ((patches - start @ atoms).mul_(weights) @ atoms.mT).addcmul_(ridge, start, value=-1)
    direction = residual / diagonal
    excess = (residual * direction).sum(-1, keepdim=True)
    for step in range(1, atoms.shape[-2] + 1):
        response = ((direction @ atoms).mul_(weights) @ atoms.mT).addcmul_(ridge, direction)
        length = excess / (response * direction).sum(-1, keepdim=True).add_(tiny)
        coefficients.addcmul_(length, direction)
        descent = residual.addcmul_(length, response, value=-1) / diagonal
        last_excess, excess = excess, (residual * descent).sum(-1, keepdim=True)
        if step % _STEPS_PER_WAIT == 0 and not (excess.flatten(1).mean(1) > tolerance).any():
            break
        direction = descent.addcmul_(excess / (last_excess + tiny), direction)
    return coefficients @ atoms
