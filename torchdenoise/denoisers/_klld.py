"""K-LLD: clustering-based denoising with locally learned dictionaries.

Equation numbers are those of Chatterjee and Milanfar (2009). A pass clusters the steering kernels W, takes
each cluster's mean patch m and principal components Φ, and fits every patch y to those of its cluster:

    β = argmin (y - m - Φ β)ᵀ W (y - m - Φ β),    x = m + Φ β.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core._devices import plain_arithmetic
from .._core._memory import chunks
from ..noise._sigma import Sigma
from ..ops import (
    ClusterDictionaries,
    PatchAverage,
    dictionary_sizes,
    extract_patches,
    mirror_pad,
    patch_grid,
    pilot_gradients,
    sample_positions,
    steering_kernels,
    steering_matrices,
)
from ..ops._cluster_dictionaries import (
    BLOCK,
    Blocks,
    cluster_blocks,
    conjugate_gradient_fit,
    iterated_cluster_pca,
    least_squares_fit,
    per_block,
    signal_variances,
)
from ..ops._kmeans import Points, closest, lloyd
from ..ops._steering import PAPER_SIGMA, kernels_from_planes, with_log_height
from ._base import Denoiser
from ._network import shrink_image
from ._pipeline import unit_noise_image

# The paper's value of r in Eq. 10.
_PAPER_R = 2.5
# The radius of the disk of gradients on the noisy image, which needs a wide one.
_FIRST_RADIUS = 4
# The same on an estimate.
_LATER_RADIUS = 3
# Starting from the noisy image, the error stops falling after 3 passes.
_PASSES = 3
# k-means runs on this number of kernels. A larger sample does not move the centres.
_KMEANS_SAMPLE = 4096
# The atoms are learned from at most this number of patches, for the same reason.
_PCA_SAMPLE = 1 << 16
# A small image gives at least this number, if it has them.
_SMALLEST_PCA_SAMPLE = 4096
# Tuned: the clusters need not converge.
_KMEANS_ITERATIONS = 10
# An image with fewer pixels than this for each cluster has too few patches to learn from.
_FEWEST_PIXELS_PER_CLUSTER = 1024
# It gets fewer clusters instead, of about this size.
_PIXELS_PER_CLUSTER = 1536
# The stride between patches in the early passes, whose estimates only steer the next.
_STRIDE = 4
# The stride in the last pass, whose estimate is the result.
_LAST_STRIDE = 3
# Atoms beyond these hold little but noise.
_MOST_ATOMS = 40
# The fits stop this close to their least error, in units of the noise's variance. Tuned: going on
# gains under 0.01 dB.
_FIT_TOLERANCE = 1e-3
# The kernels' h when a whole patch is kept. The kernel must then cover the patch.
_WHOLE_PATCH_H = 14.0
# The same after a good first estimate, whose kernels are reliable enough to be narrower.
_PILOTED_H = 8.0
# The h when only the centre is kept, as in the paper. A narrow kernel is then better.
_CENTRE_H = 4.0
# Averaging with the kernel to this power trusts a patch most near its centre, and along its edge.
_AVERAGING_POWER = 3
# A rare patch needs atoms that its cluster hardly uses, so none is given less variance than this.
_LEAST_VARIANCE = 0.1
# In later passes, a patch's own last coefficients replace this fraction of its cluster's variances.
_OWN_FRACTION = 0.7
# This floor lets a coefficient that was shrunk to nothing come back.
_LEAST_OWN_VARIANCE = 0.02
# With Eq. 10, even kept atoms get a ridge from at least this variance. A narrow kernel sees too few
# pixels to fix many atoms.
_LEAST_KEPT_VARIANCE = 1e-3
# A dropped atom gets this variance, which makes its coefficient 0.
_DROPPED_VARIANCE = 1e-8
# This keeps every system solvable.
_LEAST_RIDGE = 1e-7
# This keeps every pixel covered.
_LEAST_WEIGHT = 1e-6


class KLLDAnalysis(NamedTuple):
    """What the last pass of `KLLD` learned, at unit noise.

    Attributes:
        matrices: `(B, 3, H, W)` steering matrices: xx, xy and yy.
        labels: `(B, H, W)` the cluster of each pixel.
        centres: `(B, K, p, p)` each cluster's mean kernel.
        dictionaries: Each cluster's mean patch and atoms.
        sizes: `(B, C, K)` how many atoms Eq. 10 keeps.
        cluster_h: The width of the kernels that were clustered.
    """

    matrices: Tensor
    labels: Tensor
    centres: Tensor
    dictionaries: ClusterDictionaries
    sizes: Tensor
    cluster_h: float

    def kernels(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Compute the kernels that were clustered.

        Args:
            rows: `(N,)` the row of each kernel's centre.
            columns: `(N,)` its column.

        Returns:
            `(B, N, p, p)` weights, each kernel summing to 1.
        """
        size = self.centres.shape[-1]
        padded = mirror_pad(self.matrices, size // 2)
        positions = rows * padded.shape[3] + columns
        return steering_kernels(padded, positions, self.cluster_h, size).unflatten(2, (size, size))


class _Clusters(NamedTuple):
    """The steering matrices with their log height, and the centres of the kernels that they give."""

    steering: Tensor
    centres: Tensor


class KLLD(Denoiser):
    """Clustering-based denoising with locally learned dictionaries (Chatterjee and Milanfar, 2009).

    It clusters patches by their steering kernels, learns a PCA dictionary for each cluster, and fits
    every patch to its cluster's by weighted least squares.

    Kernels and clusters come from the last estimate's luminance; the noisy image is what is fitted.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        clusters: The number of clusters; at most one per 1024 pixels.
        patch_size: The side of a patch in pixels, odd.
        h: The width of the kernels that weight the fit. None suits `aggregate`.
        iterations: The number of passes. None is 1 after the `learned` estimate, and else 3.
        aggregate: "weighted" averages whole patches, and "center" keeps each one's centre pixel.
            The paper does the latter, which is several times slower.
        r: Cuts each dictionary by the paper's Eq 10 at this value. The paper uses 2.5. None
            instead shrinks each atom by its signal-to-noise ratio, which keeps more texture.
        cluster_h: The width of the kernels that are clustered: narrow, to show an edge's direction.
        gradient_radius: The radius of the disk of gradients that steers a kernel. None takes 4
            pixels, then 3.
        learned: Whether to start from `Shrinkage`, a network trained on other images. The first
            pass is then steered by `Shrinkage`'s estimate. Without it, or with `r` or "center", it
            is steered by the noisy image, as in the paper.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    method_names = ("klld",)
    learned = False  # for a module that release 0.1 pickled

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        clusters: int = 32,
        patch_size: int = 9,
        h: float | None = None,
        iterations: int | None = None,
        aggregate: str = "weighted",
        r: float | None = None,
        cluster_h: float = 4.0,
        gradient_radius: int | None = None,
        learned: bool = True,
        strength: float = 1.0,
        grain: float = 0.0,
        chroma: float = 1.0,
    ) -> None:
        super().__init__(sigma, strength=strength, grain=grain, chroma=chroma)
        self.clusters = checks.integer("clusters", clusters, 1, checks.LARGEST_COUNT)
        self.patch_size = checks.odd("patch_size", patch_size, maximum=checks.LARGEST_PATCH)
        self.h = checks.optional(checks.positive, "h", h)
        self.aggregate = checks.choice("aggregate", aggregate, ("center", "weighted"))
        self.r = checks.optional(checks.positive, "r", r)
        self.cluster_h = checks.positive("cluster_h", cluster_h)
        self.gradient_radius = checks.optional(checks.radius, "gradient_radius", gradient_radius)
        self.learned = checks.choice("learned", learned, (True, False))
        iterations = (1 if self._has_pilot else _PASSES) if iterations is None else iterations
        self.iterations = checks.integer("iterations", iterations, 1, checks.LARGEST_COUNT)

    @property
    def _has_pilot(self) -> bool:
        return self.learned and self.r is None and self.aggregate == "weighted"

    def denoise_unit(self, image: Tensor) -> Tensor:
        for estimate, _, _ in self._passes(image):
            result = estimate
        return result

    def analyse(self, image: Tensor, sigma: Sigma = None) -> KLLDAnalysis:
        """Denoise, and show the workings.

        Args:
            image: `(H, W)`, or `(..., C, H, W)` in grey or RGB.
            sigma: Its noise, as in a call.

        Returns:
            The kernels, the cluster map and the dictionaries of the last pass.
        """
        with plain_arithmetic(image.device):
            unit = unit_noise_image(self, image, sigma)
            if unit.shape[1] not in (1, 3):
                raise ValueError(
                    f"image has {unit.shape[1]} channels; pass a grey or an RGB image."
                )
            *_, (_, clusters, dictionaries) = self._passes(unit, all_atoms=True)
            size, (height, width) = self.patch_size, unit.shape[2:]
            labels = self._labels(clusters, patch_grid(clusters.steering, size))
            return KLLDAnalysis(
                clusters.steering[:, :3].narrow(2, size // 2, height).narrow(3, size // 2, width),
                labels.view(-1, height, width),
                clusters.centres.unflatten(2, (size, size)),
                dictionaries,
                dictionary_sizes(dictionaries.variances, self.r or _PAPER_R),
                self.cluster_h,
            )

    def _passes(
        self, image: Tensor, all_atoms: bool = False
    ) -> Iterator[tuple[Tensor, _Clusters, ClusterDictionaries]]:
        margin, (height, width) = self.patch_size // 2, image.shape[2:]
        noisy, guide = mirror_pad(image, margin), None
        if self._has_pilot:
            pilot = shrink_image(image, depth="whole")
            guide = mirror_pad(pilot, margin)
        for done in range(self.iterations):
            stride = _LAST_STRIDE if done == self.iterations - 1 else _STRIDE
            stride = 1 if self.aggregate == "center" else min(stride, margin + 1)

            clusters = self._cluster(noisy, guide)
            dictionaries = self._learn(noisy, clusters, all_atoms)
            fitted = self._fit(noisy, guide, clusters, dictionaries, stride)

            estimate = fitted.narrow(2, margin, height).narrow(3, margin, width)
            guide = mirror_pad(estimate, margin)
            yield estimate, clusters, dictionaries

    def _cluster(self, noisy: Tensor, guide: Tensor | None) -> _Clusters:
        """Step 1: k-means on the steering kernels of Eq. 3, which show geometry and not intensity."""
        gradients = pilot_gradients((noisy if guide is None else guide)[:, :1] * PAPER_SIGMA)
        radius = self.gradient_radius or (_FIRST_RADIUS if guide is None else _LATER_RADIUS)
        steering = with_log_height(steering_matrices(gradients, radius, unit=1))
        pixels = noisy.shape[2] * noisy.shape[3]
        positions = sample_positions(noisy, self.patch_size, min(_KMEANS_SAMPLE, pixels // 8))
        kernels = kernels_from_planes(steering, positions, self.cluster_h, self.patch_size)
        enough = pixels >= self.clusters * _FEWEST_PIXELS_PER_CLUSTER
        count = self.clusters if enough else max(pixels // _PIXELS_PER_CLUSTER, 1)
        # Evenly spaced kernels are as good a start as k-means++, in far fewer ops.
        picks = (2 * torch.arange(count, device=noisy.device) + 1) * kernels.shape[1] // (2 * count)
        points = Points(kernels, kernels.mean(1, keepdim=True), None, count)
        start = points.centred(kernels[:, picks])
        centres = lloyd(points, start, _KMEANS_ITERATIONS, refills=False)
        return _Clusters(steering, points.uncentred(centres))

    def _labels(self, clusters: _Clusters, positions: Tensor) -> Tensor:
        size, steering = self.patch_size, clusters.steering
        runs = chunks(len(positions), 4 * len(steering) * size**2, steering.device)
        kernels = (
            kernels_from_planes(steering, positions[run], self.cluster_h, size) for run in runs
        )
        return torch.cat([closest(kernel, clusters.centres)[1] for kernel in kernels], 1)

    def _learn(self, noisy: Tensor, clusters: _Clusters, all_atoms: bool) -> ClusterDictionaries:
        """Step 2: each cluster's mean patch and principal components (Eq. 7 to 9)."""
        count = min(_PCA_SAMPLE, max(noisy.shape[2] * noisy.shape[3] // 3, _SMALLEST_PCA_SAMPLE))
        positions = sample_positions(noisy, self.patch_size, count)
        labels = self._labels(clusters, positions)
        count, size = clusters.centres.shape[1], self.patch_size
        atoms = size**2 if all_atoms or self.r is not None else min(_MOST_ATOMS, size**2)
        return iterated_cluster_pca(noisy, positions, labels, count, size, atoms)

    def _fit(
        self,
        noisy: Tensor,
        guide: Tensor | None,
        clusters: _Clusters,
        dictionaries: ClusterDictionaries,
        stride: int,
    ) -> Tensor:
        """Step 3: fit each patch to its cluster's atoms, and put the patches back (Eq. 10 to 14)."""
        size, centre_only = self.patch_size, self.aggregate == "center"
        h = self.h or (
            _CENTRE_H if centre_only else _PILOTED_H if self._has_pilot else _WHOLE_PATCH_H
        )
        atoms, atom_variances = self._choose_atoms(dictionaries)
        positions, average = patch_grid(noisy, size, stride), PatchAverage(noisy, size)
        labels = self._labels(clusters, positions)
        # Narrow kernels, and Eq. 10's weak ridge, make systems on which iteration converges slowly.
        is_exact = h < _PILOTED_H or self.r is not None
        matrices = atoms.shape[3] ** 2 * (1 + size**2 // BLOCK) // 2 if is_exact else 0
        cost = max(noisy.shape[1] * matrices, (4 + noisy.shape[1]) * size**2)
        for blocks in cluster_blocks(positions, labels, atoms.shape[2], cost):
            mean = per_block(dictionaries.means, blocks)[:, :, :, None]
            basis = per_block(atoms, blocks)
            variances = per_block(atom_variances, blocks)[:, :, :, None]
            if guide is not None and self.r is None:
                last = (self._patches(guide, blocks) - mean) @ basis.mT
                own = last.square_().add_(_LEAST_OWN_VARIANCE)
                variances = variances * (own / variances).pow_(_OWN_FRACTION)

            # Eq. 3: the weights W.
            weights = kernels_from_planes(clusters.steering, blocks.positions, h, size)
            weights = weights.unflatten(1, (-1, BLOCK))[:, None]
            # Eq. 12 and 13, with a ridge of the weighted noise's variance over each atom's.
            ridge = weights.square().sum(-1, keepdim=True) / variances + _LEAST_RIDGE
            patches = self._patches(noisy, blocks).sub_(mean)
            if is_exact:
                detail = least_squares_fit(patches, weights, basis, ridge)
            else:
                # The start is the solution for even weights, which is a Wiener filter.
                start = (patches @ basis.mT).mul_(variances / (variances + 1))
                detail = conjugate_gradient_fit(
                    patches, weights, basis, ridge, start, _FIT_TOLERANCE
                )
            # Eq. 11: the patch. Eq. 14 keeps its centre; we also offer a mean of whole patches.
            if centre_only:
                shares = torch.zeros_like(weights)
                shares[..., size**2 // 2] = 1
            else:
                shares = weights.clamp(min=_LEAST_WEIGHT) ** _AVERAGING_POWER
            shares = (shares * blocks.filled).flatten(2, 3)
            average.add((mean + detail).flatten(2, 3), blocks.positions, shares)
        return average.result()

    def _choose_atoms(self, dictionaries: ClusterDictionaries) -> tuple[Tensor, Tensor]:
        """Choose the atoms `(B, C, K, m, n)` to fit with, and the signal's variance along each."""
        variances = signal_variances(
            dictionaries.variances, dictionaries.counts, self.patch_size**2
        )
        if self.r is None:
            atoms = dictionaries.atoms[..., :_MOST_ATOMS, :]
            return atoms, variances[..., :_MOST_ATOMS].clamp(min=_LEAST_VARIANCE)
        sizes = dictionary_sizes(dictionaries.variances, self.r)  # Eq. 10
        most = int(sizes.amax())
        kept = torch.arange(most, device=sizes.device) < sizes[..., None]
        variances = torch.where(
            kept, variances[..., :most] + _LEAST_KEPT_VARIANCE, _DROPPED_VARIANCE
        )
        return dictionaries.atoms[..., :most, :], variances

    def _patches(self, image: Tensor, blocks: Blocks) -> Tensor:
        return extract_patches(image, blocks.positions, self.patch_size).unflatten(2, (-1, BLOCK))
