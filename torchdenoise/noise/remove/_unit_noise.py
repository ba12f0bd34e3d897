"""What every kind of noise does for a method: scale the image to unit noise, and scale back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core import Tile, typical_value
from ...ops import box_mean

# Beyond this many sigmas float32 cannot resolve the noise, and fourth powers would overflow.
LARGEST_UNIT = 1e6
# A lone pixel further than this from its neighbours would dominate what a method learns.
LARGEST_SPIKE = 30.0
_BASE_WINDOW = 15


class Tempering(NamedTuple):
    """How correlated noise is whitened in one plane.

    `exponent` is the power of the spectrum that is divided out. `margin` is how far the level is
    raised as the noise departs from white, because the tails of such noise are heavy.
    """

    exponent: float
    margin: float


class Whitening(NamedTuple):
    luminance: Tempering
    chrominance: Tempering


# Whitening in full would magnify the picture's finest detail until patches no longer match.
TEMPERED = Whitening(Tempering(exponent=0.8, margin=0.3), Tempering(exponent=0.7, margin=1.0))
# For a method with no groups, which would lose real colour at so wide a margin.
LESS_TEMPERED = TEMPERED._replace(chrominance=Tempering(exponent=0.7, margin=0.6))
# For methods that drop a fixed energy from each patch: what the noise lacks, the picture would pay.
NEARLY_FULL = Whitening(Tempering(exponent=0.9, margin=0.05), Tempering(exponent=0.85, margin=0.3))


class Method(NamedTuple):
    """A denoiser, as the noise sees it.

    `find_noise` takes `(B, 1 or 3, H, W)` with unit white noise to the noise that it finds there.
    Each run of so many `frames` in a batch is one stack, which the method sees as a whole.
    """

    find_noise: Callable[[Tensor], Tensor]
    strength: float
    whitening: Whitening
    frames: int = 1

    def centre(self, values: Tensor) -> Tensor:
        """The value to take for zero, `(B, C, 1, 1)`, which the frames of a stack must share."""
        if self.frames == 1:
            return typical_value(values)
        return typical_value(values[self.frames // 2 :: self.frames]).repeat_interleave(
            self.frames, 0
        )

    def in_planes(self, unit: Tensor, colour: bool = True) -> Tensor:
        """The noise of three `colour` planes together, or else of each plane alone."""
        if colour and unit.shape[1] == 3:
            return self.find_noise(unit)
        planes = unit.unflatten(0, (-1, self.frames)).transpose(1, 2)
        found = self.find_noise(planes.flatten(0, 2)[:, None])
        return found.reshape(planes.shape).transpose(1, 2).flatten(0, 1)


class Noise(ABC):
    """The noise of one batch, in any of the forms that `sigma` takes."""

    @abstractmethod
    def remove(self, values: Tensor, tile: Tile, method: Method) -> Tensor:
        """Denoise the float `values` of one tile."""

    @abstractmethod
    def select(self, images: list[int]) -> "Noise":
        """The noise of a batch made of these images, which may repeat."""


def in_sigmas(values: Tensor, sigma: Tensor) -> Tensor:
    """`values / sigma`, finite even where `sigma` is 0."""
    tiny = torch.finfo(values.dtype).tiny
    return (values / sigma.clamp(min=tiny)).clamp_(-LARGEST_UNIT, LARGEST_UNIT)


def evened_out(image: Tensor, level: Tensor) -> Tensor:
    """An image with noise of a `level` for each pixel, scaled to have unit noise everywhere.

    Dividing the picture by the map would print the map on it. So only the detail is divided, and
    the smooth base, which holds next to no noise, is scaled as one.
    """
    trust = level.pow(-2)
    base = _smooth(image * trust) / _smooth(trust)
    even = (image - base) / level + base / level.mean((2, 3), keepdim=True)
    return even.clamp_(-LARGEST_UNIT, LARGEST_UNIT)


def _smooth(image: Tensor) -> Tensor:
    return box_mean(box_mean(image, _BASE_WINDOW), _BASE_WINDOW)
