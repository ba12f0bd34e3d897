"""The stages that the methods are made of: tensors in, tensors out, batched, with no state."""

from ._cluster_dictionaries import ClusterDictionaries, cluster_pca, dictionary_sizes, weighted_fit
from ._filters import (
    correlate,
    evaluate_fit,
    limit_spikes,
    mirror_pad,
    opponent_to_rgb,
    rgb_to_opponent,
)
from ._groups import filter_groups, group_filters, match_patches
from ._kmeans import kmeans, nearest_centre
from ._ksvd import ksvd, ksvd_update, learn_dictionary, overcomplete_dct
from ._lasso import lasso
from ._omp import code_image, decode, dense_codes, omp
from ._patches import (
    PatchAverage,
    dct_basis,
    dct_matrix,
    extract_patches,
    patch_grid,
    sample_positions,
    sliding_dct,
)
from ._pca import PrincipalComponents, pca
from ._regression import (
    best_bandwidth,
    bilateral_regression,
    classic_regression,
    equivalent_kernels,
    fill_smoothly,
)
from ._scattered import scattered_regression
from ._steering import (
    derivatives,
    orientation,
    pilot_gradients,
    steering_kernels,
    steering_matrices,
    steering_regression,
    structure_tensor,
)
from ._wavelets import WAVELETS, inverse_wavelet_transform, wavelet_transform

__all__ = [
    "WAVELETS",
    "ClusterDictionaries",
    "PatchAverage",
    "PrincipalComponents",
    "best_bandwidth",
    "bilateral_regression",
    "classic_regression",
    "cluster_pca",
    "code_image",
    "correlate",
    "dct_basis",
    "dct_matrix",
    "decode",
    "dense_codes",
    "derivatives",
    "dictionary_sizes",
    "equivalent_kernels",
    "evaluate_fit",
    "extract_patches",
    "fill_smoothly",
    "filter_groups",
    "group_filters",
    "inverse_wavelet_transform",
    "kmeans",
    "ksvd",
    "ksvd_update",
    "lasso",
    "learn_dictionary",
    "limit_spikes",
    "match_patches",
    "mirror_pad",
    "nearest_centre",
    "omp",
    "opponent_to_rgb",
    "orientation",
    "overcomplete_dct",
    "patch_grid",
    "pca",
    "pilot_gradients",
    "rgb_to_opponent",
    "sample_positions",
    "scattered_regression",
    "sliding_dct",
    "steering_kernels",
    "steering_matrices",
    "steering_regression",
    "structure_tensor",
    "wavelet_transform",
    "weighted_fit",
]
