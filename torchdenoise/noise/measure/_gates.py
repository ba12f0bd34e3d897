"""The small networks that make the estimator's decisions. scripts/fit_noise_gates.py fits them."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core import shipped_arrays


class Gates:
    """Multi-layer perceptrons by name. Layer 0 of "x" is "x.0.weight" and "x.0.bias"."""

    def __init__(self, numbers: Mapping[str, Tensor]) -> None:
        self.numbers = numbers

    def __call__(self, name: str, features: Tensor) -> Tensor:
        layer = 0
        while f"{name}.{layer}.weight" in self.numbers:
            weight, bias = (self.numbers[f"{name}.{layer}.{part}"] for part in ("weight", "bias"))
            features = F.linear(F.silu(features) if layer else features, weight, bias)
            layer += 1
        return features


def shipped_gates(device: torch.device) -> Gates:
    return Gates(shipped_arrays("noise_gates", device))
