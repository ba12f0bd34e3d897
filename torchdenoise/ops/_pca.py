"""Principal components, as the singular vectors of centred data.

The covariance would square the data's condition number, and float32 would lose the small variances.
Chunks of the data are folded into the triangular factor R of its QR decomposition instead. R has the
data's singular values and right singular vectors, at a size that does not grow with it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import checks
from .._core._devices import plain_arithmetic
from .._core._memory import chunks, memory_budget, retrying
from .._core._tensors import float_dtype
from ._linalg import (
    as_floats,
    as_groups,
    check_broadcast,
    check_finite,
    check_vectors,
    largest,
    like_input,
    where_decomposed,
)


class PrincipalComponents(NamedTuple):
    """What `pca` returns. With labels, each has an axis of K clusters after the leading ones.

    Attributes:
        mean: `(..., n)`.
        components: `(..., m, n)` orthonormal rows. The largest entry of each is positive.
        variances: `(..., m)` the unbiased variance along each, largest first. They are never in
            half precision, which could not hold them.
    """

    mean: Tensor
    components: Tensor
    variances: Tensor


def pca(
    features: Tensor, components: int | None = None, *, labels: Tensor | None = None
) -> PrincipalComponents:
    """Find the principal components of each set of features, or of each of its clusters.

    Args:
        features: `(..., N, n)`.
        components: m, how many to keep. None is all that there are, the lesser of N and n.
        labels: `(..., N)` clusters from 0 to K - 1, as `kmeans` gives. An empty one has a mean of 0.

    Returns:
        The mean, the components and their variances.

    >>> found = pca(torch.tensor([[0.0, 1.0], [2.0, 1.0], [4.0, 1.0]]), 1)
    >>> found.mean.tolist(), round(float(found.components[0, 0])), round(float(found.variances))
    ([2.0, 1.0], 1, 4)
    """
    check_vectors("features", features)
    leading, (count, length) = features.shape[:-2], features.shape[-2:]
    most = min(count, length)
    kept = most if components is None else checks.integer("components", components, 1, most)
    rows = as_groups(features, leading).flatten(0, 1)
    with plain_arithmetic(features.device):
        if labels is None:
            clusters = _Clusters(None, [count] * leading.numel(), features.device)
        else:
            labels, number = _checked_labels(labels, features)
            if (
                number > count
                and number * leading.numel() * kept * length * 4 > memory_budget() / 2
            ):
                raise ValueError(
                    f"labels holds {number - 1:,}, which asks for that many clusters, most of them empty; "
                    "pass labels.unique(return_inverse=True)[1], which numbers them from 0."
                )
            firsts = number * torch.arange(leading.numel(), device=features.device)
            owners = (labels.reshape(-1, count) + firsts[:, None]).flatten()
            leading = torch.Size((*leading, number))
            sizes = owners.new_zeros(leading.numel()).scatter_add_(
                0, owners, torch.ones_like(owners)
            )
            clusters = _Clusters(owners.argsort(stable=True), sizes.cpu().tolist(), features.device)
        mean, vectors, variances = retrying(lambda: _decompose(rows, clusters, kept), rows.device)
        return PrincipalComponents(
            like_input("means", mean, features).view(*leading, length),
            like_input("components", vectors, features).view(*leading, kept, length),
            like_input("variances", variances, variances).view(*leading, kept),
        )


def _checked_labels(labels: Tensor, features: Tensor) -> tuple[Tensor, int]:
    """Check the labels, and return them with the number of clusters."""
    if check_finite("labels", labels).is_floating_point():
        raise TypeError(f"labels has dtype {labels.dtype}; pass integers.")
    labels = check_broadcast("labels", labels.to(features.device).long(), features.shape[:-1])
    lowest, highest = torch.stack(labels.aminmax()).cpu().tolist() if labels.numel() else (0, 0)
    if lowest < 0:
        raise ValueError(f"labels holds {lowest}; pass clusters from 0 on, and leave outliers out.")
    return labels, highest + 1


class _Clusters:
    """Clusters as runs of these `sizes` in the rows, once those are in this `order`.

    The largest come first.
    """

    def __init__(self, order: Tensor | None, sizes: list[int], device: torch.device) -> None:
        self.order, self.sizes = order, sorted(sizes, reverse=True)
        counts = torch.tensor(sizes, dtype=torch.long, device=device)
        self.counts, self.places = counts.sort(descending=True, stable=True)
        self.starts = (counts.cumsum(0) - counts)[self.places]

    def members(self, rows: Tensor, run: slice) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield chunks `(P, L, n)` of a `run`'s first P clusters, and a mask of their members."""
        sizes, length, done = self.sizes[run], rows.shape[1], 0
        while active := sum(size > done for size in sizes):
            span = next(chunks(sizes[0] - done, 4 * active * length, rows.device))
            stop = min(done + max(span.stop, length), sizes[0])
            ranks = torch.arange(done, stop, device=rows.device)
            is_member = ranks < self.counts[run][:active, None]
            picks = (self.starts[run][:active, None] + ranks * is_member).flatten()
            picks = picks if self.order is None else self.order[picks]
            yield (
                as_floats(rows.index_select(0, picks)).view(active, -1, length),
                is_member[..., None],
            )
            done = stop


def _decompose(rows: Tensor, clusters: _Clusters, kept: int) -> PrincipalComponents:
    total, length, dtype = len(clusters.sizes), rows.shape[1], float_dtype(rows.dtype)
    result = PrincipalComponents(
        *(rows.new_zeros(total, *x, dtype=dtype) for x in ((length,), (kept, length), (kept,)))
    )
    rank = max(min(max(clusters.sizes, default=0), length), kept)
    # Empty clusters come last. They keep the axes as their components.
    result.components.diagonal(dim1=1, dim2=2).fill_(1)
    for run in chunks(total - clusters.sizes.count(0), 4 * rank * length, rows.device):
        counts = clusters.counts[run].view(-1, 1, 1).to(dtype)
        mean, scale = _mean_and_scale(rows, clusters, run, counts)
        factor = mean.new_zeros(len(mean), rank, length)
        for chunk, is_member in clusters.members(rows, run):
            own = slice(len(chunk))
            centred = ((chunk - mean[own]) / scale[own]).where(is_member, 0)
            stacked = where_decomposed(torch.cat((factor[own], centred), 1))
            factor[own] = torch.linalg.qr(stacked, mode="r").R[:, :rank].to(rows.device)
        found = torch.linalg.svd(where_decomposed(factor), full_matrices=False)
        singular, vectors = (x[:, :kept].to(rows.device) for x in found[1:])
        deviations = singular / (counts[..., 0] - 1).clamp(min=1).sqrt() * scale[..., 0]
        signs = vectors.gather(2, vectors.abs().argmax(2, keepdim=True)).sign()
        parts = mean[:, 0], vectors * signs, deviations.square()
        for whole, part in zip(result, parts, strict=True):
            whole[clusters.places[run]] = part
    return result


def _mean_and_scale(
    rows: Tensor, clusters: _Clusters, run: slice, counts: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each cluster's mean and spread.

    Sums are taken about a member, so an offset costs no digits.
    """
    origin = None
    shift, scale = counts.new_zeros(len(counts), 1, rows.shape[1]), torch.zeros_like(counts)
    for chunk, is_member in clusters.members(rows, run):
        own = slice(len(chunk))
        if origin is None:
            origin = F.pad(chunk[:, :1], (0, 0, 0, 0, 0, len(counts) - len(chunk)))
        centred = (chunk - origin[own]).where(is_member, 0)
        scale[own] = scale[own].maximum(largest(centred, (1, 2)))
        shift[own] += (centred / counts[own]).sum(1, keepdim=True)
    return shift if origin is None else origin + shift, scale
