"""The stages that the methods are made of: tensors in, tensors out, batched, with no state.

The names imported here are the supported ones.
"""

from ._colour import opponent_to_rgb, rgb_to_opponent
from ._dct import dct_basis, dct_matrix
from ._filters import correlate, limit_spikes, mirror_pad
from ._kmeans import kmeans, nearest_centre
from ._patches import PatchAverage, extract_patches, patch_grid, sample_positions
from ._pca import ClusterDictionaries, cluster_pca, dictionary_sizes, weighted_fit
from ._regression import (
    best_bandwidth,
    bilateral_regression,
    classic_regression,
    equivalent_kernels,
)
from ._steering import (
    pilot_gradients,
    steering_kernels,
    steering_matrices,
    steering_regression,
    structure_tensor,
)

__all__ = [
    "ClusterDictionaries",
    "PatchAverage",
    "best_bandwidth",
    "bilateral_regression",
    "classic_regression",
    "cluster_pca",
    "correlate",
    "dct_basis",
    "dct_matrix",
    "dictionary_sizes",
    "equivalent_kernels",
    "extract_patches",
    "kmeans",
    "limit_spikes",
    "mirror_pad",
    "nearest_centre",
    "opponent_to_rgb",
    "patch_grid",
    "pilot_gradients",
    "rgb_to_opponent",
    "sample_positions",
    "steering_kernels",
    "steering_matrices",
    "steering_regression",
    "structure_tensor",
    "weighted_fit",
]
