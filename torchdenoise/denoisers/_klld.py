"""K-LLD: clustering-based denoising with locally learned dictionaries."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _options
from .._memory import chunks
from .._tensors import plain_arithmetic
from ..noise._sigma import Sigma
from ..ops._filters import mirror_pad
from ..ops._kmeans import kmeans, nearest_centre
from ..ops._patches import PatchAverage, extract_patches, patch_grid, sample_positions
from ..ops._pca import (
    BLOCK,
    ClusterDictionaries,
    cluster_blocks,
    cluster_pca,
    dictionary_sizes,
    per_block,
    signal_variances,
    weighted_fit,
)
from ..ops._steering import (
    PAPER_SIGMA,
    kernels_from_planes,
    pilot_gradients,
    steering_kernels,
    steering_matrices,
    with_log_height,
)
from ._base import Denoiser

_KMEANS_SAMPLE = 4096
_PCA_SAMPLE = 1 << 16
# Atoms beyond these hold little but noise.
_MOST_ATOMS = 40
# In later passes, how far a patch's own last coefficients replace its cluster's variances.
_OWN_SHARE = 0.7
# A small image gets fewer clusters, so that each has enough patches to learn from.
_PIXELS_PER_CLUSTER = 512


class KLLDAnalysis(NamedTuple):
    """What the last pass of `KLLD` learned, at unit noise.

    `matrices` `(B, 3, H, W)` steer the kernels, `labels` `(B, H, W)` is the cluster map, `centres`
    `(B, K, p, p)` holds each cluster's mean kernel, and `sizes` `(B, C, K)` its atoms by Eq. 10.
    """

    matrices: Tensor
    labels: Tensor
    centres: Tensor
    dictionaries: ClusterDictionaries
    sizes: Tensor
    cluster_h: float

    def kernels(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The normalised kernels `(B, N, p, p)` that were clustered, about `(N,)` pixels."""
        size = self.centres.shape[-1]
        padded = mirror_pad(self.matrices, size // 2)
        positions = rows * padded.shape[3] + columns
        return steering_kernels(padded, positions, self.cluster_h, size).unflatten(2, (size, size))


class _Model(NamedTuple):
    planes: Tensor
    centres: Tensor
    dictionaries: ClusterDictionaries


class KLLD(Denoiser):
    """Clusters patches by their steering kernels, learns a PCA dictionary for each cluster, and
    fits every patch to its own by weighted least squares (Chatterjee and Milanfar, 2009).

    Kernels and clusters come from the last estimate's luminance; the noisy image is what is fitted.

    Args:
        clusters: The number of clusters; at most one per 512 pixels.
        patch_size: The side of a patch, odd.
        h: The width of the kernels that weight the fit. None suits `aggregate`.
        iterations: The number of passes.
        aggregate: "weighted" averages whole patches; "center" keeps each patch's centre pixel, as
            the paper does, and is several times slower.
        r: Cuts each dictionary by the paper's Eq. 10 at this value (it uses 2.5). None instead
            shrinks each atom by its signal-to-noise ratio, which keeps more texture.
        cluster_h: The width of the kernels that are clustered: narrow, to show an edge's direction.
        gradient_radius: The radius of the disk of gradients that steers a kernel. None takes 4,
            then 3.
    """

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        clusters: int = 16,
        patch_size: int = 9,
        h: float | None = None,
        iterations: int = 3,
        aggregate: str = "weighted",
        r: float | None = None,
        cluster_h: float = 4.0,
        gradient_radius: int | None = None,
        strength: float = 1.0,
    ) -> None:
        super().__init__(sigma, strength=strength)
        self.clusters = _options.integer("clusters", clusters)
        self.patch_size = _options.odd("patch_size", patch_size)
        self.h = _options.optional(_options.positive, "h", h)
        self.iterations = _options.integer("iterations", iterations)
        self.aggregate = _options.choice("aggregate", aggregate, ("center", "weighted"))
        self.r = _options.optional(_options.positive, "r", r)
        self.cluster_h = _options.positive("cluster_h", cluster_h)
        self.gradient_radius = _options.optional(
            _options.integer, "gradient_radius", gradient_radius
        )

    def denoise_unit(self, image: Tensor) -> Tensor:
        for estimate, _ in self._passes(image):
            result = estimate
        return result

    def analyse(self, image: Tensor, sigma: Sigma = None) -> KLLDAnalysis:
        """The kernels, cluster map and dictionaries for a grey or RGB image with white noise."""
        with plain_arithmetic(image.device):
            unit = self._unit_image(image, sigma)
            if unit.shape[1] not in (1, 3):
                raise ValueError(
                    f"image has {unit.shape[1]} channels; pass a grey or an RGB image."
                )
            *_, (_, model) = self._passes(unit)
            size, (height, width) = self.patch_size, unit.shape[2:]
            labels = self._labels(model.planes, model.centres, patch_grid(model.planes, size))
            return KLLDAnalysis(
                model.planes[:, :3].narrow(2, size // 2, height).narrow(3, size // 2, width),
                labels.view(-1, height, width),
                model.centres.unflatten(2, (size, size)),
                model.dictionaries,
                dictionary_sizes(model.dictionaries.variances, self.r or 2.5),
                self.cluster_h,
            )

    def _passes(self, image: Tensor) -> Iterator[tuple[Tensor, _Model]]:
        margin, (height, width) = self.patch_size // 2, image.shape[2:]
        noisy, guide = mirror_pad(image, margin), None
        for done in range(self.iterations):
            model = self._learn(noisy, guide)
            stride = min(3 if done == self.iterations - 1 else 4, margin + 1)
            fitted = self._fit(noisy, guide, model, 1 if self.aggregate == "center" else stride)
            estimate = fitted.narrow(2, margin, height).narrow(3, margin, width)
            guide = mirror_pad(estimate, margin)
            yield estimate, model

    def _learn(self, noisy: Tensor, guide: Tensor | None) -> _Model:
        size = self.patch_size
        gradients = pilot_gradients((noisy if guide is None else guide)[:, :1] * PAPER_SIGMA)
        radius = self.gradient_radius or (4 if guide is None else 3)
        planes = with_log_height(steering_matrices(gradients, radius))
        pixels = noisy.shape[2] * noisy.shape[3]
        few = sample_positions(noisy, size, min(_KMEANS_SAMPLE, pixels // 8))
        clusters = min(self.clusters, max(pixels // _PIXELS_PER_CLUSTER, 1))
        centres, _ = kmeans(kernels_from_planes(planes, few, self.cluster_h, size), clusters)
        many = sample_positions(noisy, size, min(_PCA_SAMPLE, max(pixels // 3, 4096)))
        labels = self._labels(planes, centres, many)
        return _Model(planes, centres, cluster_pca(noisy, many, labels, clusters, size))

    def _labels(self, planes: Tensor, centres: Tensor, positions: Tensor) -> Tensor:
        size = self.patch_size
        runs = chunks(len(positions), 4 * len(planes) * size**2, planes.device)
        kernels = (
            kernels_from_planes(planes, positions[run], self.cluster_h, size) for run in runs
        )
        return torch.cat([nearest_centre(each, centres) for each in kernels], 1)

    def _fit(self, noisy: Tensor, guide: Tensor | None, model: _Model, stride: int) -> Tensor:
        size, centre_only = self.patch_size, self.aggregate == "center"
        means, atoms, variances, counts = model.dictionaries
        count = min(_MOST_ATOMS, size**2)
        if self.r is not None:
            sizes = dictionary_sizes(variances, self.r)
            count = int(sizes.amax())
            kept = torch.arange(count, device=noisy.device) < sizes[..., None]
            # A narrow kernel sees too few pixels to fix many atoms, so even kept ones get a ridge.
            priors = torch.where(
                kept, signal_variances(variances, counts)[..., :count] + 1e-3, 1e-8
            )
        else:
            priors = signal_variances(variances, counts)[..., :count].clamp(min=0.1)
        atoms = atoms[..., :count, :]

        positions = patch_grid(noisy, size, stride)
        labels = self._labels(model.planes, model.centres, positions)
        average = PatchAverage(noisy, size)
        middle = torch.arange(size**2, device=noisy.device) == size**2 // 2
        cost = noisy.shape[1] * count**2 * (1 + size**2 // BLOCK) // 2
        for blocks in cluster_blocks(positions, labels, means.shape[2], cost):
            h = self.h or (4.0 if centre_only else 14.0)
            weights = kernels_from_planes(model.planes, blocks.positions, h, size)
            weights = weights.unflatten(1, (-1, BLOCK))[:, None]
            mean, basis = per_block(means, blocks)[:, :, :, None], per_block(atoms, blocks)
            prior = per_block(priors, blocks)[:, :, :, None]
            if guide is not None and self.r is None:
                last = extract_patches(guide, blocks.positions, size).unflatten(2, (-1, BLOCK))
                own = ((last - mean) @ basis.mT).square_().add_(0.02)
                prior = prior * (own / prior).pow_(_OWN_SHARE)
            patches = extract_patches(noisy, blocks.positions, size).unflatten(2, (-1, BLOCK))
            ridge = weights.square().sum(-1, keepdim=True) / prior
            fitted = weighted_fit(patches - mean, weights, basis, ridge + 1e-7) + mean
            shares = middle.expand_as(weights) if centre_only else weights.clamp(min=1e-6) ** 3
            shares = (shares * blocks.filled).flatten(2, 3).to(noisy.dtype)
            average.add(fitted.flatten(2, 3), blocks.positions, shares)
        return average.result()
