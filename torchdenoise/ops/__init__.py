"""The stages that the methods are made of: tensors in, tensors out, batched, with no state.

The names in `__all__` are the supported ones. The others are for the layers above.
"""

from ._atoms import ksvd_round as ksvd_round
from ._atoms import ksvd_update, learn_dictionary, overcomplete_dct
from ._cluster_dictionaries import BLOCK as BLOCK
from ._cluster_dictionaries import Blocks as Blocks
from ._cluster_dictionaries import ClusterDictionaries, cluster_pca, dictionary_sizes
from ._cluster_dictionaries import cluster_blocks as cluster_blocks
from ._cluster_dictionaries import iterated_cluster_pca as iterated_cluster_pca
from ._cluster_dictionaries import per_block as per_block
from ._cluster_dictionaries import signal_variances as signal_variances
from ._colour import opponent_to_rgb, rgb_to_opponent
from ._dct import dct_basis, dct_matrix, sliding_dct
from ._derivatives import derivatives, orientation
from ._dictionary_learning import ksvd
from ._filling import fill_smoothly, scattered_regression
from ._filters import box_mean as box_mean
from ._filters import box_sum as box_sum
from ._filters import correlate, limit_spikes, mirror_pad
from ._filters import cut as cut
from ._filters import fast_fft_length as fast_fft_length
from ._filters import may_have_spikes as may_have_spikes
from ._filters import running_sum as running_sum
from ._filters import sliding_sum as sliding_sum
from ._filters import zero_pad_axis as zero_pad_axis
from ._flow import chained_flow as chained_flow
from ._flow import rough_flow as rough_flow
from ._flow import stepped_flow as stepped_flow
from ._flow import warped as warped
from ._groups import filter_groups, group_filters
from ._kmeans import Points as Points
from ._kmeans import closest as closest
from ._kmeans import kmeans, nearest_centre
from ._kmeans import lloyd as lloyd
from ._linalg import eigh as eigh
from ._linalg import product as product
from ._linalg import solve_many as solve_many
from ._linalg import where_decomposed as where_decomposed
from ._matching import BLOCK_SPAN as BLOCK_SPAN
from ._matching import match_patches
from ._motion import fine_motion as fine_motion
from ._motion import rolled as rolled
from ._motion import sheared as sheared
from ._motion import whole_shift as whole_shift
from ._omp import decode, omp
from ._patches import PatchAverage, extract_patches, patch_grid, sample_positions
from ._pca import PrincipalComponents, pca
from ._regression import (
    best_bandwidth,
    bilateral_regression,
    classic_regression,
    equivalent_kernels,
)
from ._resampling import at_pixels as at_pixels
from ._resampling import block_means as block_means
from ._resampling import cell_means as cell_means
from ._resampling import enlarge as enlarge
from ._resampling import evaluate_fit
from ._resampling import reduce as reduce
from ._shrinking import STRIDES as STRIDES
from ._shrinking import StageWeights as StageWeights
from ._shrinking import prepare_weights as prepare_weights
from ._shrinking import shipped_weights as shipped_weights
from ._shrinking import shrink as shrink
from ._shrinking import with_margins as with_margins
from ._shrinking import without_margins as without_margins
from ._sparse_coding import code_image
from ._sparse_coding import training_patches as training_patches
from ._steering_kernels import PAPER_SIGMA as PAPER_SIGMA
from ._steering_kernels import kernels_from_planes as kernels_from_planes
from ._steering_kernels import (
    pilot_gradients,
    steering_kernels,
    steering_matrices,
    steering_regression,
    structure_tensor,
)
from ._steering_kernels import steering_scale as steering_scale
from ._steering_kernels import steering_unit as steering_unit
from ._steering_kernels import with_log_height as with_log_height
from ._steering_kernels import without_outliers as without_outliers
from ._wavelets import WAVELETS, inverse_wavelet_transform, wavelet_transform
from ._weighted_fit import conjugate_gradient_fit as conjugate_gradient_fit
from ._weighted_fit import least_squares_fit as least_squares_fit
from ._weighted_fit import weighted_fit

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
