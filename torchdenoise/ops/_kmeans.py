"""k-means by Lloyd's iteration, started by k-means++ (Arthur and Vassilvitskii), for many sets at once."""

import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._core import checks
from .._core._devices import device_for, plain_arithmetic
from .._core._memory import chunks, evenly_spaced, memory_budget, retrying
from .._core._messages import warn
from .._core._tensors import wants_gradients
from ._linalg import (
    as_floats,
    as_groups,
    check_vectors,
    common_axes,
    inner_products,
    largest,
    like_input,
    row_maxima,
    rows_at,
    seeded,
)

# Lloyd's iteration has converged when the centres move by this fraction of a feature's variance.
_TOLERANCE = 1e-4
# The default limit, which is scikit-learn's.
_MOST_ITERATIONS = 300
# A GPU is tested for convergence every 10 iterations, as each test waits for it.
_ITERATIONS_PER_WAIT = 10
# Centred features are kept between passes if they fit this fraction of the memory budget.
_KEPT_FRACTION = 0.25
# Each step of k-means++ scores its candidates on this number of drawn points.
_DRAWS = 256
# The first 32 of those points are the candidates.
_CANDIDATES = 32
# Distances are summed as integers of this resolution, as CUDA adds floats in no fixed order.
_DISTANCE_STEPS = 1 << 30
# For the test of convergence, the variance counts as at most 30 times that within the clusters.
_MOST_INERTIAS = 30
# Features are centred on the median of this number of them.
_MEDIAN_SAMPLE = 127
# A centre that lies further from the middle than 40 gaps to its neighbour needs float64. In float32,
# about one point in 5,000 would then get the wrong label.
_MOST_GAPS = 40
# A squared distance under this number of rounding errors of a point's square counts as 0.
_ROUNDING = 8
# Points within this fraction of the features' range are the same.
_SAME_POINT = 1e-5


class Points:
    """`(G, N, n)` features less a `middle` and over a `scale`, in chunks of `width` values a point.

    Distances by matrix products lose digits at an offset, and overflow at a large scale.
    """

    def __init__(self, features: Tensor, middle: Tensor, scale: Tensor | None, width: int) -> None:
        groups, count, length = features.shape
        self.features, self.middle, self.scale = features, middle, scale
        # On a CPU, a chunk's distances stay in the core's own cache.
        cost = groups * max(width, length) * (8 if features.device.type == "cpu" else 1)
        self.runs = list(chunks(count, cost, features.device))
        self._kept: Tensor | None = None

    @classmethod
    def around_their_median(cls, features: Tensor, width: int, dtype: torch.dtype) -> "Points":
        """Centre features on a sample's median, which a wild row cannot move as it would their mean."""
        middle = _sample_median(features).to(dtype)
        rough = cls(features, middle, None, 1)
        peak = functools.reduce(torch.maximum, (largest(x, (1, 2)) for x in rough))
        points = cls(features, middle, peak, width)
        if features.numel() * middle.itemsize <= _KEPT_FRACTION * memory_budget():
            points._kept = points.centred(features)
        return points

    def in_chunks_for(self, width: int) -> "Points":
        points = Points(self.features, self.middle, self.scale, width)
        points._kept = self._kept
        return points

    def __iter__(self) -> Iterator[Tensor]:
        if self._kept is not None:
            return (self._kept[:, run] for run in self.runs)
        return (self.centred(self.features[:, run]) for run in self.runs)

    def centred(self, vectors: Tensor) -> Tensor:
        centred = vectors.to(self.middle.dtype) - self.middle
        return centred if self.scale is None else centred.div_(self.scale)

    def map_chunks(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply a `function` to each chunk, and join its values as `(G, N)`."""
        result = self.middle.new_empty(self.features.shape[:2])
        for run, part in zip(self.runs, self, strict=True):
            result[:, run] = function(part)
        return result

    def assign(self, centres: Tensor, labels: Tensor) -> None:
        """Write the index of each point's closest centre into `(G, N)` labels."""
        for run, part in zip(self.runs, self, strict=True):
            labels[:, run] = closest(part, centres)[1]

    @functools.cached_property
    def squares(self) -> Tensor:
        return self.map_chunks(lambda part: part.square().sum(2))

    def uncentred(self, points: Tensor) -> Tensor:
        return self.middle + (points if self.scale is None else points * self.scale)

    def at(self, indices: Tensor) -> Tensor:
        """Gather the `(G, J, n)` points at `(G, J)` indices."""
        groups = torch.arange(len(indices), device=indices.device)[:, None]
        return self.centred(self.features[groups, indices])


def nearest_centre(features: Tensor, centres: Tensor) -> Tensor:
    """Assign each feature to the closest centre. Leading axes broadcast.

    Args:
        features: `(..., N, n)`.
        centres: `(..., K, n)`.

    Returns:
        The centres' indices, `(..., N)`.

    >>> nearest_centre(torch.tensor([[0.0], [7.0]]), torch.tensor([[9.0], [1.0]]))
    tensor([1, 0])
    """
    check_vectors("features", features, least=0)
    check_vectors("centres", centres, "K")
    leading = common_axes(features=features, centres=centres)
    grouped = as_groups(features, leading)
    labels = torch.empty(grouped.shape[:2], dtype=torch.long, device=features.device)

    def assign() -> None:
        for run in _group_runs(grouped, centres.shape[-2]):
            given = as_groups(centres, leading)[run]
            dtype = torch.promote_types(as_floats(given).dtype, as_floats(grouped[:0]).dtype)
            given = given.to(features.device).to(dtype)
            own, middle = grouped[run], _sample_median(given)
            scale = largest(given - middle, (1, 2))
            # With few features, the test would take longer than float64 does.
            if own.shape[1] < given.shape[1] or _lacks_digits((given - middle) / scale):
                device = device_for(torch.float64, features.device)
                given, middle, scale = (x.to(device).double() for x in (given, middle, scale))
                own = own.to(device)
            points = Points(own, middle, scale, given.shape[1])
            points.assign(points.centred(given), labels[run])

    with plain_arithmetic(features.device):
        retrying(assign, features.device)
    return labels.view(*leading, features.shape[-2])


def _sample_median(vectors: Tensor) -> Tensor:
    """Return the median `(G, 1, n)` of evenly spaced rows of `(G, N, n)`, as floats."""
    sample = as_floats(vectors[:, evenly_spaced(vectors.shape[1], _MEDIAN_SAMPLE)])
    return sample.sort(1).values[:, sample.shape[1] // 2, None]


def _lacks_digits(centres: Tensor) -> bool:
    """Say whether float32 products would confuse centred `(G, K, n)` centres, or may have merged some."""
    if centres.dtype == torch.float64 or centres.shape[1] < 2:
        return False
    squares = centres.square().sum(2)
    gaps = torch.empty_like(squares)
    for run in chunks(centres.shape[1], squares.numel(), centres.device):
        distances = torch.baddbmm(squares[:, None], centres[:, run], centres.mT, alpha=-2)
        distances.diagonal(run.start, 1, 2).fill_(torch.inf)
        gaps[:, run] = distances.amin(2) + squares[:, run]
    # A lone far centre may stand for several that are as close together as the others are.
    typical = gaps.sort(1).values[:, (gaps.shape[1] - 1) // 2, None]
    return bool((gaps.minimum(typical) * _MOST_GAPS**2 <= squares).any())


def _beyond_rounding(distances: Tensor, squares: Tensor) -> Tensor:
    """Set squared distances to 0 if they are within rounding, for points of these `squares`."""
    return distances.masked_fill_(
        distances < squares * (_ROUNDING * torch.finfo(squares.dtype).eps), 0
    )


def closest(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Return the highest x·c - |c|² / 2 over the centres c for each point x, and that centre's index."""
    scores = inner_products(points, centres)
    return row_maxima(scores.sub_(centres.square().sum(2)[:, None], alpha=0.5))


def membership(labels: Tensor, clusters: int, like: Tensor) -> Tensor:
    """Convert `(B, N)` labels to a `(B, K, N)` matrix of ones and zeros, in the dtype of `like`."""
    return (labels[:, None] == torch.arange(clusters, device=labels.device)[:, None]).to(like.dtype)


def cluster_sums(points: Tensor, labels: Tensor, clusters: int) -> Tensor:
    """Sum `(G, N, n)` points by their `(G, N)` labels, giving `(G, K, n)`."""
    if points.device.type != "cpu":  # `index_add_` adds in no fixed order there
        return membership(labels, clusters, points) @ points
    rows = labels + clusters * torch.arange(len(labels), device=labels.device)[:, None]
    sums = points.new_zeros(len(points) * clusters, points.shape[2])
    return sums.index_add_(0, rows.flatten(), points.flatten(0, 1)).unflatten(0, (-1, clusters))


def kmeans(
    features: Tensor,
    clusters: int,
    iterations: int | None = None,
    start: Tensor | None = None,
    *,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """Cluster each set of features, to a local minimum of their squared distances to their centres.

    An empty cluster is refilled with the feature that lies furthest from its own centre.

    Args:
        features: `(..., N, n)`.
        clusters: K, the number of clusters.
        iterations: The most times that the centres move. It stops sooner once they have converged.
            None is 300.
        start: `(..., K, n)` first centres. None draws them by greedy k-means++.
        seed: For that draw. The global generator is not used.

    Returns:
        The centres `(..., K, n)` and the labels `(..., N)`. Gradients pass from each centre to the
        features that have its label.

    >>> kmeans(torch.tensor([[0.0], [1.0], [8.0], [9.0]]), 2)[0].flatten().sort().values
    tensor([0.5000, 8.5000])
    """
    check_vectors("features", features)
    clusters, leading = checks.integer("clusters", clusters), features.shape[:-2]
    most = _MOST_ITERATIONS if iterations is None else checks.integer("iterations", iterations, 0)
    if start is not None:
        leading = common_axes(features=features, start=check_vectors("start", start, "K"))
        if start.shape[-2] != clusters:
            raise ValueError(
                f"start has {start.shape[-2]} centres; pass one for each of {clusters}."
            )
    draws = torch.rand(clusters, _DRAWS, generator=seeded(seed), device="cpu", dtype=torch.float32)
    grouped = as_groups(features, leading)
    labels = torch.empty(grouped.shape[:2], dtype=torch.long, device=features.device)
    centres = as_floats(grouped.new_empty(len(grouped), clusters, grouped.shape[2]))

    def cluster() -> None:
        for run in _group_runs(grouped, clusters):
            # Clusters that are tiny beside their distance from the others are found again in float64.
            for dtype in (centres.dtype, torch.float64):
                device = device_for(dtype, features.device)
                points = Points.around_their_median(grouped[run].to(device), clusters, dtype)
                if start is None:
                    first = _kmeans_plus_plus(points.in_chunks_for(1), draws.to(device))
                else:
                    first = points.centred(as_groups(start, leading)[run].to(device))
                found = lloyd(points, first, most)
                if not _lacks_digits(found):
                    break
            points.assign(found, labels[run])
            centres[run] = points.uncentred(found).to(centres.dtype)
            _warn_of_few_points(points, found, labels[run].to(device))

    with plain_arithmetic(features.device):
        retrying(cluster, features.device)
        result = like_input("centres", centres, features)
    if wants_gradients(features):
        result = result + _zeros_with_gradients(
            features.expand(*leading, -1, -1).reshape(grouped.shape), labels, clusters
        )
    return result.view(*leading, *result.shape[1:]), labels.view(*leading, features.shape[-2])


def _warn_of_few_points(points: Points, centres: Tensor, labels: Tensor) -> None:
    """Warn if a cluster is empty although every point lies on its centre."""
    is_used = labels.new_zeros(centres.shape[:2], dtype=torch.bool).scatter_(1, labels, True)
    if is_used.all():
        return
    pairs = zip(points.runs, points, strict=True)
    gaps = torch.stack(
        [largest(part - rows_at(centres, labels[:, run]), (1, 2)) for run, part in pairs]
    )
    distinct = is_used.sum(1).where(gaps.amax(0).flatten() < _SAME_POINT, centres.shape[1])
    if (fewest := int(distinct.min())) < centres.shape[1]:
        warn(
            f"features has only {fewest} distinct points for {centres.shape[1]} clusters, so some clusters "
            "are empty and their centres repeat; pass fewer clusters."
        )


def _zeros_with_gradients(features: Tensor, labels: Tensor, clusters: int) -> Tensor:
    """Return `(G, K, n)` zeros whose gradient is that of the clusters' means."""
    counts = labels.new_zeros(len(labels), clusters).scatter_add_(
        1, labels, torch.ones_like(labels)
    )
    zeros = (features - features.detach()) / counts.gather(1, labels)[..., None]
    sums = zeros.new_zeros(len(zeros), clusters, zeros.shape[2])
    return sums.scatter_add(1, labels[..., None].expand_as(zeros), zeros)


def _group_runs(grouped: Tensor, clusters: int) -> Iterator[slice]:
    """Split the sets into runs whose centres and labels fit the memory budget."""
    return chunks(
        len(grouped),
        (clusters + _DRAWS) * grouped.shape[2] + grouped.shape[1] + _DRAWS * _CANDIDATES,
        grouped.device,
    )


def _kmeans_plus_plus(points: Points, draws: Tensor) -> Tensor:
    """Choose `(G, K, n)` centres by greedy k-means++, from `(K, J)` uniform `draws`.

    Each step draws points in proportion to their squared distance to the centres so far. The new centre
    is the candidate that lowers those points' squared distances by the largest fraction. That is an
    unbiased estimate of its gain on all the points.
    """
    groups, count = points.features.shape[:2]
    squares = points.squares

    def distances_to(centre: Tensor) -> Tensor:
        products = points.map_chunks(lambda part: (centre @ part.mT)[:, 0])
        distances = torch.add(squares + centre.square().sum(2), products, alpha=-2)
        return _beyond_rounding(distances, squares)

    chosen = [points.at((draws[0, :1] * count).long().clamp(max=count - 1).expand(groups, 1))]
    nearest = distances_to(chosen[0])
    for draw in draws[1:]:
        totals = (nearest / largest(nearest, 1) * _DISTANCE_STEPS).long().cumsum(1)
        picks = torch.searchsorted(totals, (draw * totals[:, -1:]).long(), right=True)
        picks = picks.clamp_(max=count - 1)
        drawn, own = points.at(picks), squares.gather(1, picks)[:, None]
        between = torch.baddbmm(
            own + own.mT[:, :_CANDIDATES], drawn[:, :_CANDIDATES], drawn.mT, alpha=-2
        )
        left = (between / nearest.gather(1, picks)[:, None]).nan_to_num_(1).clamp_(0, 1).sum(2)
        chosen.append(rows_at(drawn, left.argmin(1, keepdim=True)))
        nearest = nearest.minimum(distances_to(chosen[-1]))
    return torch.cat(chosen, 1)


def lloyd(points: Points, centres: Tensor, iterations: int, refills: bool = True) -> Tensor:
    """Move the `(G, K, n)` centres to the means of their points, until each set has converged.

    Unless it `refills` an empty cluster, that keeps its centre.
    """
    (groups, count, length), clusters = points.features.shape, centres.shape[1]
    squares = points.squares
    scores = torch.empty_like(squares)
    least_shift = _TOLERANCE / length * squares.mean(1).view(-1, 1, 1)
    moving, on_cpu = torch.ones_like(least_shift, dtype=torch.bool), centres.device.type == "cpu"
    for done in range(1, iterations + 1):
        sums = torch.zeros_like(centres)
        counts = centres.new_zeros(groups, clusters, dtype=torch.long)
        for run, part in zip(points.runs, points, strict=True):
            scores[:, run], labels = closest(part, centres)
            sums += cluster_sums(part, labels, clusters)
            counts.scatter_add_(1, labels, labels.new_ones(()).expand_as(labels))
        means, is_empty = sums / counts[..., None].clamp(min=1), counts == 0
        if not refills:
            means = torch.where(is_empty[..., None], centres, means)
        elif is_empty.any():
            distances = _beyond_rounding(torch.add(squares, scores, alpha=-2), squares)
            furthest = distances.topk(min(clusters, count)).indices
            turns = (is_empty.cumsum(1) - 1).clamp(0, furthest.shape[1] - 1)
            means = torch.where(is_empty[..., None], points.at(furthest.gather(1, turns)), means)
        if refills and done == 1:
            # Groups that lie far apart, or one wild row, make the variance no measure of a cluster.
            inertia = _beyond_rounding(torch.add(squares, scores, alpha=-2), squares).mean(1)
            least_shift = least_shift.minimum(
                _TOLERANCE / length * _MOST_INERTIAS * inertia.view(-1, 1, 1)
            )
        # A set that has converged stays, so its result depends on no other set.
        shift = (means - centres).square_().sum((1, 2), keepdim=True)
        centres = torch.where(moving, means, centres)
        moving &= shift > least_shift
        asks = on_cpu or (done % _ITERATIONS_PER_WAIT == 0 and done < iterations)
        if asks and not moving.any():
            break
    return centres
