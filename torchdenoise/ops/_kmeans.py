"""k-means, run for every image of a batch at once."""

import torch
from torch import Tensor


def nearest_centre(features: Tensor, centres: Tensor) -> Tensor:
    """Assign each feature to the closest centre.

    Args:
        features: `(B, N, n)`.
        centres: `(B, K, n)`.

    Returns:
        The centres' indices, `(B, N)`.
    """
    halves = centres.square().sum(-1)[:, None] / -2
    return torch.baddbmm(halves, features, centres.mT).max(-1).indices


def membership(labels: Tensor, clusters: int, like: Tensor) -> Tensor:
    """`(B, N)` labels as a `(B, K, N)` matrix of ones and zeros, in the dtype of `like`."""
    return (labels[:, None] == torch.arange(clusters, device=labels.device)[:, None]).to(like.dtype)


def kmeans(
    features: Tensor, clusters: int, iterations: int = 10, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Cluster each image's features. An empty cluster keeps its centre.

    Args:
        features: `(B, N, n)`.
        clusters: K, the number of clusters.
        iterations: How often the centres move.
        start: `(B, K, n)` first centres. None takes evenly spaced features.

    Returns:
        The centres `(B, K, n)` and the labels `(B, N)`.

    >>> kmeans(torch.tensor([[[0.0], [1.0], [8.0], [9.0]]]), 2)[0].flatten()
    tensor([0.5000, 8.5000])
    """
    if start is None:
        picks = 2 * torch.arange(clusters, device=features.device) + 1
        start = features[:, picks * features.shape[1] // (2 * clusters)]
    middle = features.mean(1, keepdim=True)  # distances by matmul lose digits at an offset
    features, centres = features - middle, start - middle
    for _ in range(iterations):
        members = membership(nearest_centre(features, centres), clusters, features)
        counts = members.sum(-1, keepdim=True)
        centres = torch.where(counts > 0, members @ features / counts.clamp(min=1), centres)
    return centres + middle, nearest_centre(features, centres)
