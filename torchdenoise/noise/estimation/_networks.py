"""The estimator's networks, and the cells of an image that its convolutional one looks at.

The script fit_noise_networks.py fits them. A lawn and a camera's grain can have the same spectrum, but
blades and pebbles have shapes that noise lacks. So one network was trained on real crops of both, and
says what fraction of a flat cell's detail is noise.
"""

import math
from collections.abc import Mapping
from typing import TypeAlias

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..._core._shipped import as_table, constant, resident, shipped_arrays
from ...ops import extract_patches
from ...ops._filters import block_means, box_mean
from .._planes import mixed, opponent_matrix

# A network's inputs by name, each `(..., F)`. The fit has frozen their order and every constant in them,
# so any change needs a new fit. A test in scripts/training holds them to that.
Features: TypeAlias = dict[str, Tensor]
# Features are clamped to the range that training has seen.
LARGEST_FEATURE = 10
# The networks were trained on images of up to this side, so a larger one counts as no more evidence.
LARGEST_FITTED_SIDE = 256
# This keeps a feature's denominator above zero.
EPSILON = 1e-9
# A convolutional network sees 17 x 17 pixels through layers of these strides.
_STRIDES = (1, 2, 2, 1)

# The side of a cell, which is about twice the network's receptive field.
CELL_SIDE = 32
# The network sees 6 cells, at even ranks among the flattest ones.
CELLS = 6
# The flattest cells are this fraction of all.
_FLATTEST = 0.2
# Detail is a cell less its mean in a window of this side.
_DETAIL_WINDOW = 9
# Detail is clamped to 5 standard deviations of the luminance.
LARGEST_DETAIL = 5.0
# The log odds of noise in the mean, the lowest and the highest cell, and those of noise reduction.
CELL_FEATURES = 4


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
    """Take the logarithm of a positive quantity, scaled to about -2 to 2."""
    return torch.add(as_table(values, centre), (values + floor).log_(), alpha=1 / spread)


def log_ratio(values: Tensor, unit: Tensor, floor: float) -> Tensor:
    """Return log(values / unit + floor)."""
    return torch.addcdiv(as_table(values, floor), values, unit).log_()


def tanh_(values: Tensor) -> Tensor:
    """Take the tanh in place. The logistic function is several times faster on some CPUs."""
    if values.device.type != "cpu":
        return values.tanh_()
    return values.mul_(2).sigmoid_().mul_(2).sub_(1)


def _layers(weights: Mapping[str, Tensor], name: str) -> list[tuple[Tensor, Tensor]]:
    """List the weight and the bias of each layer of a network, which are stored as "name.0.weight"."""
    count = sum(key.rsplit(".", 2)[0] == name for key in weights) // 2
    return [(weights[f"{name}.{i}.weight"], weights[f"{name}.{i}.bias"]) for i in range(count)]


class Perceptron(nn.Module):
    """Linear layers with a SiLU between them, for `(..., F)` features."""

    def __init__(self, layers: list[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        self.layers = layers

    def forward(self, features: Tensor) -> Tensor:
        rows = F.linear(features.reshape(-1, features.shape[-1]), *self.layers[0])
        for layer in self.layers[1:]:
            rows = F.linear(F.silu(rows), *layer)
        return rows.view(*features.shape[:-1], rows.shape[1])


class CellNetwork(nn.Module):
    """Four 3 x 3 convolutions of `(B, 3, H, W)` cells, and a linear layer on their mean."""

    def __init__(self, layers: list[tuple[Tensor, Tensor]]) -> None:
        super().__init__()
        *self.convolutions, self.head = layers

    def forward(self, cells: Tensor) -> Tensor:
        for (weight, bias), stride in zip(self.convolutions, _STRIDES, strict=True):
            cells = F.conv2d(cells, weight, bias, stride).relu_()
        return F.linear(cells.mean((2, 3)), *self.head)


class Networks(dict[str, nn.Module]):
    """The estimator's networks by name, which share their tensors with the stored `weights`."""

    def __init__(self, weights: Mapping[str, Tensor]) -> None:
        self.weights = weights
        for name in {key.rsplit(".", 2)[0] for key in weights}:
            self[name] = (CellNetwork if name == "cells" else Perceptron)(_layers(weights, name))


def shipped_networks(device: torch.device) -> Networks:
    return resident("estimator", device, lambda: Networks(shipped_arrays("noise_networks", device)))


def as_pictures(values: Tensor) -> Tensor:
    """Turn `(B, 3, H, W)` into opponent planes, and any other `(B, C, H, W)` into B C grey pictures."""
    if values.shape[1] == 3:
        return mixed(values, opponent_matrix(values))
    return values.flatten(0, 1)[:, None]


def flattest_cells(pictures: Tensor) -> Tensor:
    """Choose the cells of `(G, 1 or 3, H, W)`, and return their `(G, CELLS)` positions."""
    luminance, width = pictures[:, :1], pictures.shape[3]
    steps = luminance.diff(dim=2, append=luminance[:, :, -1:]).abs_()
    roughness = block_means(steps, CELL_SIDE)
    # Padding and clipped areas are flat, but show nothing. So equal neighbours count against a cell.
    varying = block_means(steps.sign_(), CELL_SIDE)
    order = (
        (roughness / varying.pow(4)).nan_to_num_(torch.inf).flatten(1).argsort(dim=1, stable=True)
    )
    cells, columns = order[:, _ranks(order, order.shape[1])], roughness.shape[3]
    return (cells // columns * width + cells % columns) * CELL_SIDE


@constant
def _ranks(count: int) -> Tensor:
    return (torch.arange(CELLS, dtype=torch.float64) * (_FLATTEST * count / CELLS)).long()


def cell_detail(pictures: Tensor, positions: Tensor) -> Tensor:
    """Cut cells out of the pictures, and subtract their local mean: `(G, CELLS, 1 or 3, 32, 32)`."""
    cells = extract_patches(pictures, positions, CELL_SIDE).transpose(1, 2)
    cells = cells.unflatten(3, (CELL_SIDE, CELL_SIDE))
    return cells - box_mean(cells, _DETAIL_WINDOW)


def normalised(detail: Tensor) -> Tensor:
    """Scale each cell to unit luminance, and give a grey one two chrominances of zero."""
    level = detail[:, :, :1].square().mean((3, 4), keepdim=True).sqrt_()
    unit = (detail / level.clamp_(min=1e-12)).clamp_(-LARGEST_DETAIL, LARGEST_DETAIL)
    if unit.shape[2] == 3:
        return unit
    return torch.cat((unit, torch.zeros_like(unit).expand(-1, -1, 2, -1, -1)), 2)


def judge_cells(cells: Tensor, networks: Networks) -> Tensor:
    """Summarise the network's verdicts on `normalised` cells as `(G, CELL_FEATURES)`."""
    log_odds = networks["cells"](cells.flatten(0, 1)).unflatten(0, cells.shape[:2])
    noise, reduced = log_odds.mean(1).unbind(1)
    return torch.stack((noise, *log_odds[..., 0].aminmax(dim=1), reduced), 1) / 2


def describe_cells(values: Tensor, networks: Networks) -> Tensor:
    """Return the features `(B, C, CELL_FEATURES)` of `(B, C, H, W)`. Three channels share theirs."""
    pictures = as_pictures(values)
    cells = normalised(cell_detail(pictures, flattest_cells(pictures)))
    features = judge_cells(cells, networks).unflatten(0, (len(values), -1))
    return features.expand(-1, values.shape[1], -1)
