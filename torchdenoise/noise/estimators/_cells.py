"""What a small convolutional network sees in the flattest cells of an image.

A lawn and a camera's grain can have the same spectrum, but blades and pebbles have shapes that noise
lacks. The network was trained on real crops of both, and says what fraction of a cell's detail is noise.
"""

import torch
from torch import Tensor

from ..._core._shipped import constant
from ...ops import extract_patches
from ...ops._filters import block_means, box_mean
from .._colour_planes import mixed, opponent_matrix
from ._networks import Networks

CELL_SIDE = 32
# The network sees this many cells, at even ranks among this fraction of the flattest ones.
CELLS = 6
_FLATTEST = 0.2
# Detail is a cell less its mean in a window of this side.
_DETAIL_WINDOW = 9
# Detail is clamped to this many times the luminance's standard deviation.
LARGEST_DETAIL = 5.0
# The log odds of noise in the mean, the lowest and the highest cell, and those of noise reduction.
CELL_FEATURES = 4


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
    return (torch.arange(CELLS) * (_FLATTEST * count / CELLS)).long()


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
    log_odds = networks.convolved("cells", cells.flatten(0, 1)).unflatten(0, cells.shape[:2])
    noise, reduced = log_odds.mean(1).unbind(1)
    return torch.stack((noise, *log_odds[..., 0].aminmax(dim=1), reduced), 1) / 2


def describe_cells(values: Tensor, networks: Networks) -> Tensor:
    """Return the features `(B, C, CELL_FEATURES)` of `(B, C, H, W)`. Three channels share theirs."""
    pictures = as_pictures(values)
    cells = normalised(cell_detail(pictures, flattest_cells(pictures)))
    features = judge_cells(cells, networks).unflatten(0, (len(values), -1))
    return features.expand(-1, values.shape[1], -1)
