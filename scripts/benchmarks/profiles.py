"""Where each method's time goes."""

import cProfile
import pstats

import torch
from torch.utils.flop_counter import FlopCounterMode

from .measuring import MODELS, on_each, race

# Stages by their functions' names. None of a method's stages is inside another.
SPARSE = {
    "pursuit": "pursue",
    "atom updates": "_sweep",
    "patches in and out": "extract_patches add weighted_atoms",
    "wavelets": "wavelet_transform inverse_wavelet_transform",
}
GROUPS = {
    "matching": "match_patches",
    "Gram matrices": "_gram",
    "inverses": "group_filters",
    "first estimate": "sliding_dct forward",
}
STAGES = {
    "ClassicKernel": {"choosing h": "best_bandwidth", "filtering": "correlate"},
    "Shrinkage": {"analysis": "_analyse", "convolutions and synthesis": "_convolve"},
    "Bilateral": {"weighted means": "_bilateral_mean"},
    "SteeringKernel": {
        "weights": "weights",
        "weighted sums": "window_sums times",
        "solving": "solve_moments",
        "steering": "steering_matrices",
    },
    "KLLD": {
        "weighted fits": "conjugate_gradient_fit",
        "kernels": "kernels_from_planes",
        "PCA": "iterated_cluster_pca",
        "k-means": "lloyd",
        "steering": "steering_matrices pilot_gradients",
    },
}


def shares(images):
    square = torch.rand(2048, 2048)
    peak = 2 * 2048**3 / race({0: lambda: square @ square}, 7)[0] / 1e9
    rows = [["Method", "Share of the time", "GFLOP/s in products", f"Of this machine's {peak:.0f}"]]
    for name, model in MODELS.items():
        call = on_each(model, images.timed, 25)
        with FlopCounterMode(display=False) as counter:
            call()
        rate = counter.get_total_flops() / race({0: call})[0] / 1e9
        with cProfile.Profile() as profile:
            call()
        stats = pstats.Stats(profile)
        spent = {
            key[2]: each[3] / stats.total_tt for key, each in stats.stats.items() if "ops" in key[0]
        }
        stages = STAGES.get(name, SPARSE if "SVD" in name else GROUPS)
        parts = {
            label: sum(spent.get(n, 0) for n in names.split()) for label, names in stages.items()
        }
        if stages is GROUPS:
            inner = parts["Gram matrices"] + parts["inverses"]
            parts["gathering, filtering and scattering"] = spent["filter_groups"] - inner
        ordered = [
            *sorted(parts.items(), key=lambda each: -each[1]),
            ("rest", 1 - sum(parts.values())),
        ]
        text = ", ".join(f"{label} {share:.0%}" for label, share in ordered if share >= 0.005)
        rows.append([name, text, f"{rate:.0f}", f"{rate / peak:.0%}"])
    return rows
