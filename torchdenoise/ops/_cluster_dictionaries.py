"""A PCA dictionary per cluster of patches (Chatterjee and Milanfar)."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core._memory import chunks
from .._core._shipped import constant
from ._dct import dct_basis
from ._filters import running_sum
from ._kmeans import membership
from ._linalg import eigh, leading_eigenvectors
from ._patches import extract_patches

# Patches are sorted into blocks of one cluster each, so that every product is a batched matmul.
BLOCK = 64
# Tuned: more steps of orthogonal iteration gain under 0.01 dB.
_PCA_STEPS = 3
# What is added to a covariance's diagonal, in units of the noise and relative to the mean square.
_LEAST_SHIFT = 0.01
_ROUNDING = 2e-6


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
    """The principal components of each cluster of patches (Eq. 9).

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
    """What is left of sample eigenvalues without unit noise, for vectors of `length` n.

    With few samples, noise alone spreads them up to (1 + √γ)², where γ = n / count, and a signal
    of variance s shows as (1 + s)(1 + γ / s). This solves for s.
    """
    ratio = length / counts.clamp(min=1)
    excess = (variances - 1 - ratio).clamp(min=0)
    return (excess.square() - 4 * ratio).clamp(min=0).sqrt()


def dictionary_sizes(variances: Tensor, r: float) -> Tensor:
    """Eq. 10 at unit noise: the most atoms that leave a variance of at least `r * n` unexplained.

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
