"""The options `grain` and `chroma`, which change a result's look and not how noise is measured."""

import torch
from torch import Tensor

from ..noise._chain import LARGEST_UNIT


def scaled_chrominance(planes: Tensor, factor: float) -> Tensor:
    """`(B, 3, ...)` luminance and chrominances, with the last two multiplied by `factor`."""
    chrominance = (planes[:, 1:] * factor).clamp(-LARGEST_UNIT, LARGEST_UNIT)
    return torch.cat((planes[:, :1], chrominance), 1)


def with_grain(result: Tensor, removed: Tensor, share: float, colours: bool) -> Tensor:
    """Add a `share` of the `removed` luminance to `(B, C, ...)`. Other channels each get their own."""
    return torch.add(result, removed.mean(1, keepdim=True) if colours else removed, alpha=share)


def with_colours_of(source: Tensor, result: Tensor, share: float = 1.0) -> Tensor:
    """Move the chrominance of an RGB `result` by a `share` of the way back to that of `source`."""
    change = source - result
    return torch.add(result, change - change.mean(1, keepdim=True), alpha=share)
