"""The stages of K-LLD (Chatterjee and Milanfar): each cluster's PCA dictionary, and fits to it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core._devices import exact_arithmetic
from .._core._memory import chunks, retrying
from .._core._shipped import constant
from .._core._tensors import float_dtype
from ._filters import running_sum
from ._kmeans import membership
from ._linalg import (
    check_broadcast,
    check_finite,
    check_vectors,
    common_axes,
    eigh,
    largest,
    leading_eigenvectors,
    like_input,
    solve_many,
)
from ._patches import dct_basis, extract_patches

# Patches are sorted into blocks of one cluster each, so that every product is a batched matmul.
BLOCK = 64
# Tuned: more steps of orthogonal iteration gain under 0.01 dB.
_PCA_STEPS = 3
# This is added to a covariance's diagonal, in units of the noise's variance.
_LEAST_SHIFT = 0.01
# So is this fraction of the patches' mean square, which covers the covariance's rounding error.
_ROUNDING = 2e-6

# Conjugate gradients are tested for convergence this often, as each test waits for the device.
_STEPS_PER_WAIT = 3


class ClusterDictionaries(NamedTuple):
    """A PCA dictionary for each image, channel and cluster.

    Attributes:
        means: `(B, C, K, n)` the mean patch.
        atoms: `(B, C, K, n, n)` orthonormal atoms, one per row.
        variances: `(B, C, K, n)` the variance along each atom, largest first.
        counts: `(B, 1, K, 1)` how many patches they were learned from.
    """

    means: Tensor
    atoms: Tensor
    variances: Tensor
    counts: Tensor


class Blocks(NamedTuple):
    """Patches in J blocks, each of one cluster.

    `positions` is `(B, J * BLOCK)`, `filled` `(B, 1, J, BLOCK, 1)` marks those that are no padding, and
    `clusters` is `(B, J)`.
    """

    positions: Tensor
    filled: Tensor
    clusters: Tensor


def cluster_blocks(positions: Tensor, labels: Tensor, clusters: int, cost: int) -> Iterator[Blocks]:
    """Sort `(N,)` positions by their `(B, N)` labels, in chunks that fit at `cost` elements a patch."""
    images, count = labels.shape
    sorted_labels, order = labels.sort(stable=True)
    sizes = labels.new_zeros(images, clusters).scatter_add_(1, labels, torch.ones_like(labels))
    padding = -sizes % BLOCK
    slots = torch.arange(count, device=labels.device)
    slots = slots + (padding.cumsum(1) - padding).gather(1, sorted_labels)
    total = count // BLOCK + min(clusters, count)
    placed = labels.new_full((images, total * BLOCK), -1).scatter_(1, slots, positions[order])
    owners = torch.zeros_like(placed).scatter_(1, slots, sorted_labels)[:, ::BLOCK]
    for run in chunks(total, images * BLOCK * cost, labels.device):
        chunk = placed[:, run.start * BLOCK : run.stop * BLOCK]
        yield Blocks(chunk.clamp(min=0), (chunk >= 0).view(images, 1, -1, BLOCK, 1), owners[:, run])


def per_block(values: Tensor, blocks: Blocks) -> Tensor:
    """Pick from `(B, C, K, ...)` the entry of each block's cluster: `(B, C, J, ...)`."""
    images, channels, clusters = values.shape[:3]
    planes = torch.arange(images * channels, device=values.device).view(images, channels, 1)
    rows = planes * clusters + blocks.clusters[:, None]
    return values.flatten(0, 2).index_select(0, rows.flatten()).unflatten(0, rows.shape)


def cluster_pca(
    image: Tensor, positions: Tensor, labels: Tensor, clusters: int, size: int
) -> ClusterDictionaries:
    """Find the principal components of each cluster of patches (Eq. 9).

    They are the singular vectors of the centred patches, found from their covariance.

    Args:
        image: Float `(B, C, H, W)`.
        positions: `(N,)` the patches to learn from.
        labels: `(B, N)` the cluster of each.
        clusters: K, the number of clusters.
        size: The side of a patch, in pixels.

    Returns:
        The means, atoms and variances.
    """
    means, covariances, counts = _cluster_moments(image, positions, labels, clusters, size)
    # A unit diagonal keeps the solver off denormal numbers in empty and constant clusters.
    covariances.diagonal(dim1=-2, dim2=-1).add_(1)
    variances, vectors = eigh(covariances)
    variances = (variances.flip(-1) - 1).clamp(min=0)
    return ClusterDictionaries(means, vectors.mT.flip(-2), variances, counts)


def iterated_cluster_pca(
    image: Tensor, positions: Tensor, labels: Tensor, clusters: int, size: int, atoms: int
) -> ClusterDictionaries:
    """Approximate the first `atoms` of `cluster_pca` in batched ops, for an image with unit noise."""
    means, covariances, counts = _cluster_moments(image, positions, labels, clusters, size)
    # This shift changes no eigenvector. It keeps each matrix positive definite despite rounding,
    # which grows with the patches' mean square.
    diagonal = covariances.diagonal(dim1=-2, dim2=-1)
    shift = _LEAST_SHIFT + _ROUNDING * diagonal.addcmul(means, means).sum(-1, keepdim=True)
    diagonal += shift
    variances, vectors = leading_eigenvectors(covariances, atoms, _cosines(image, size), _PCA_STEPS)
    return ClusterDictionaries(means, vectors, (variances - shift).clamp(min=0), counts)


@constant
def _cosines(size: int) -> Tensor:
    """Return the DCT's atoms as rows. They are close to the principal components of any picture."""
    return dct_basis(size, torch.zeros((), dtype=torch.float64))


def _cluster_moments(
    image: Tensor, positions: Tensor, labels: Tensor, clusters: int, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each cluster's mean patch, covariance and number of patches."""
    images, channels = image.shape[:2]
    area = size * size
    sums = image.new_zeros(images, channels, clusters, area)
    products = image.new_zeros(images, channels, clusters, area * area)
    counts = image.new_zeros(images, 1, clusters, 1)
    for blocks in cluster_blocks(positions, labels, clusters, channels * area * area // BLOCK):
        patches = extract_patches(image, blocks.positions, size).unflatten(2, (-1, BLOCK))
        patches *= blocks.filled
        owners = membership(blocks.clusters, clusters, image)[:, None]
        counts += owners @ blocks.filled.sum(3).to(image.dtype)
        sums += owners @ patches.sum(3)
        products += owners @ (patches.mT @ patches).flatten(3)
    means = sums / counts.clamp(min=1)
    covariances = (products / counts.clamp(min=1)).unflatten(3, (area, area))
    covariances.addcmul_(means[..., None], means[..., None, :], value=-1)
    return means, covariances, counts


def signal_variances(variances: Tensor, counts: Tensor, length: int) -> Tensor:
    """Remove the part that unit noise adds to sample eigenvalues, for vectors of `length` n.

    With few samples, noise alone spreads them up to (1 + √γ)², where γ = n / count, and a signal
    of variance s shows as (1 + s)(1 + γ / s). This solves for s.
    """
    ratio = length / counts.clamp(min=1)
    excess = (variances - 1 - ratio).clamp(min=0)
    return (excess.square() - 4 * ratio).clamp(min=0).sqrt()


def dictionary_sizes(variances: Tensor, r: float) -> Tensor:
    """Choose the most atoms that leave a variance of `r * n` unexplained (Eq. 10 at unit noise).

    Args:
        variances: `(..., n)` along each atom, largest first, in units of the noise's variance.
        r: The paper's constant, which it sets to 2.5.

    Returns:
        `(...)` numbers of atoms. One atom, the brightness, is always kept.

    >>> dictionary_sizes(torch.tensor([90.0, 20.0, 9.0, 1.0]), r=2.5)
    tensor(2)
    """
    unexplained = running_sum(variances.flip(-1))
    return ((unexplained >= r * variances.shape[-1]).sum(-1) - 1).clamp(min=1)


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
    """Fit with the vectors, weights and atoms scaled to a peak of 1, which leaves the result as it is."""
    unit, weight, size = (largest(each.detach(), 2) for each in (vectors, weights, atoms))
    weights, atoms, limits = weights / weight, atoms / size, torch.finfo(vectors.dtype)
    ridge = (ridge / weight / size.mT / size.mT).clamp(max=limits.max**0.5)
    # A ridge at the size of the rounding error keeps a singular system solvable.
    least = 4 * limits.eps * (weights @ atoms.square().mT) + limits.tiny**0.5
    return least_squares_fit(vectors / unit, weights, atoms, ridge.maximum(least)) * unit


def least_squares_fit(patches: Tensor, weights: Tensor, atoms: Tensor, ridge: Tensor) -> Tensor:
    """Compute `weighted_fit` in one piece, without its checks."""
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
