"""The estimator's classifiers and regressors, which are small perceptrons.

scripts/fit_noise_networks.py fits them.
"""

import math
from collections.abc import Mapping
from typing import TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import as_table, shipped_arrays

# A network's inputs by name, each `(..., F)`. The fit has frozen their order and every constant in them,
# so any change needs a new fit. tests/noise/pinned_features.json holds them to that.
Features: TypeAlias = dict[str, Tensor]
# Features are clamped to the range that training has seen.
LARGEST_FEATURE = 10
# The networks were trained on images of up to this side, so a larger one counts as no more evidence.
LARGEST_FITTED_SIDE = 256
# It keeps a feature's denominator above zero.
EPSILON = 1e-9
# A convolutional network sees 17 x 17 pixels through layers of these strides.
_STRIDES = (1, 2, 2, 1)


def log_sides(values: Tensor) -> Tensor:
    """Return the height and the width of `(B, C, H, W)` as features, `(B, 2)`."""
    return as_table(values, _log_sides(values)).expand(len(values), -1)


def log_area(values: Tensor) -> Tensor:
    """Return the sum of the `log_sides`, `(B, 1)`."""
    return as_table(values, sum(_log_sides(values))).expand(len(values), 1)


def _log_sides(values: Tensor) -> tuple[float, ...]:
    return tuple(math.log(min(side / LARGEST_FITTED_SIDE, 1)) + 1 for side in values.shape[2:])


def joined(features: Features) -> Tensor:
    """Join named features in their order."""
    return torch.cat(list(features.values()), -1).clamp_(-LARGEST_FEATURE, LARGEST_FEATURE)


def log_feature(values: Tensor, floor: float, spread: float, centre: float = 0) -> Tensor:
    """The logarithm of a positive quantity, scaled to about -2 to 2."""
    logs = (values + floor).log_().div_(spread)
    return logs.add_(centre) if centre else logs


def log_ratio(values: Tensor, unit: Tensor, floor: float) -> Tensor:
    """Return log(values / unit + floor)."""
    return torch.addcdiv(as_table(values, floor), values, unit).log_()


def tanh_(values: Tensor) -> Tensor:
    """Take the tanh in place. The logistic function is several times faster on some CPUs."""
    if values.device.type != "cpu":
        return values.tanh_()
    return values.mul_(2).sigmoid_().mul_(2).sub_(1)


class Networks:
    """Multi-layer perceptrons by name. Layer 0 of "x" is "x.0.weight" and "x.0.bias"."""

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        self.weights = weights

    def __call__(self, name: str, features: Tensor) -> Tensor:
        layer, rows = 0, features.reshape(-1, features.shape[-1])
        while f"{name}.{layer}.weight" in self.weights:
            weight, bias = (self.weights[f"{name}.{layer}.{part}"] for part in ("weight", "bias"))
            rows = F.linear(F.silu(rows) if layer else rows, weight, bias)
            layer += 1
        return rows.view(*features.shape[:-1], rows.shape[1])

    def convolved(self, name: str, images: Tensor) -> Tensor:
        """Apply 3 x 3 convolutions to `(B, C, H, W)`, and then a linear layer to their mean."""
        for layer, stride in enumerate(_STRIDES):
            weight, bias = (self.weights[f"{name}.{layer}.{part}"] for part in ("weight", "bias"))
            images = F.conv2d(images, weight, bias, stride).relu_()
        weight, bias = (self.weights[f"{name}.{len(_STRIDES)}.{x}"] for x in ("weight", "bias"))
        return F.linear(images.mean((2, 3)), weight, bias)


def shipped_networks(device: torch.device) -> Networks:
    return Networks(shipped_arrays("noise_networks", device))
