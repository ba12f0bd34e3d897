"""Bringing an image to unit noise for a method, and its result back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._tensors import typical_value
from .._tiles import Tile
from ..ops._colour import opponent_to_rgb, rgb_to_opponent
from ..ops._filters import box_sum, mirror_pad

# From `(B, 1 or 3, H, W)` with unit white noise to the noise that a method finds in it.
FindNoise = Callable[[Tensor], Tensor]
# Beyond this many sigmas float32 cannot resolve the noise, and fourth powers would overflow.
LARGEST_UNIT = 1e6
# A lone pixel further than this from its neighbours would dominate what a method learns.
LARGEST_SPIKE = 30.0
# The lowest level of a map, relative to its highest, that is magnified to 1.
_LOWEST_MAPPED = 0.02
_BASE_WINDOW = 15


class Noise(Protocol):
    """The noise of one batch, in any of the forms that `sigma` takes."""

    def remove(self, values: Tensor, tile: Tile, find: FindNoise, strength: float) -> Tensor:
        """Denoise the float `values` of one tile."""


def decorrelate(image: Tensor) -> Tensor:
    """RGB as luminance and chrominance; any other channels as they are."""
    return rgb_to_opponent(image) if image.shape[1] == 3 else image


def recorrelate(image: Tensor) -> Tensor:
    return opponent_to_rgb(image) if image.shape[1] == 3 else image


def in_sigmas(values: Tensor, sigma: Tensor) -> Tensor:
    """`values / sigma`, finite even where `sigma` is 0."""
    tiny = torch.finfo(values.dtype).tiny
    return (values / sigma.clamp(min=tiny)).clamp_(-LARGEST_UNIT, LARGEST_UNIT)


def find_in_planes(unit: Tensor, find: FindNoise) -> Tensor:
    """Run a method on three channels together, or on any other number one by one."""
    if unit.shape[1] == 3:
        return find(unit)
    return find(unit.flatten(0, 1)[:, None]).reshape(unit.shape)


@dataclass(frozen=True)
class WhiteNoise:
    """One level per image, `(B, 1, 1, 1)`."""

    levels: Tensor

    def remove(self, values: Tensor, tile: Tile, find: FindNoise, strength: float) -> Tensor:
        sigma = self.levels[tile.images].to(values) * strength
        unit = decorrelate(in_sigmas(values - typical_value(values), sigma))
        return values - sigma * recorrelate(find_in_planes(unit, find))


@dataclass(frozen=True)
class NoiseMap:
    """White noise with a level for each pixel, `(B or 1, C or 1, H, W)`."""

    sigma: Tensor

    def remove(self, values: Tensor, tile: Tile, find: FindNoise, strength: float) -> Tensor:
        images = tile.images if len(self.sigma) > 1 else slice(None)
        sigma = self.sigma[images, :, tile.rows, tile.columns].to(values) * strength
        highest = sigma.amax((1, 2, 3), keepdim=True)
        level = torch.maximum(sigma, highest * _LOWEST_MAPPED)
        # Dividing the picture by the map would print the map on it. So only the detail is divided,
        # and the smooth base, which holds next to no noise, is scaled as one.
        centred = in_sigmas(values - typical_value(values), highest)
        level = in_sigmas(level, highest).clamp(min=_LOWEST_MAPPED)
        trust = level.pow(-2)
        base = _smooth(centred * trust) / _smooth(trust)
        unit = (centred - base) / level + base / level.mean((2, 3), keepdim=True)
        unit = decorrelate(unit.clamp_(-LARGEST_UNIT, LARGEST_UNIT))
        return values - sigma * recorrelate(find_in_planes(unit, find))


def _smooth(image: Tensor) -> Tensor:
    for _ in range(2):
        image = box_sum(mirror_pad(image, _BASE_WINDOW // 2), _BASE_WINDOW) / _BASE_WINDOW**2
    return image
