"""What every kind of noise does for a method: scale the image to unit noise, and scale back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core import Placement, typical_value
from ...ops import box_mean

# Beyond this many sigmas float32 cannot resolve the noise, and fourth powers would overflow.
LARGEST_UNIT = 1e6
# A lone pixel further than this from its neighbours would dominate what a method learns.
LARGEST_SPIKE = 30.0
# The smooth base is taken on cells of this side, in windows of so many.
_BASE_CELL, _BASE_WINDOW = 5, 3


class Tempering(NamedTuple):
    """How correlated noise is whitened in one plane.

    `exponent` is the power of the spectrum that is divided out. `margin` is how far the level is
    raised as the noise departs from white, because the tails of such noise are heavy.
    """

    exponent: float
    margin: float


class Whitening(NamedTuple):
    """For the planes of a colour image, and for any `other` plane."""

    luminance: Tempering
    chrominance: Tempering
    other: Tempering


# Whitening in full would magnify the picture's finest detail until patches no longer match. A colour
# camera's processing leaves heavier tails than a scanner's linear filters do.
TEMPERED = Whitening(
    Tempering(0.7, margin=0.55), Tempering(0.7, margin=0.75), Tempering(0.8, margin=0.12)
)
# For a method with no groups, which would lose real detail at so wide a margin.
LESS_TEMPERED = TEMPERED._replace(
    luminance=Tempering(0.5, margin=0.3), chrominance=Tempering(1.0, margin=0.9)
)
# For methods that drop a fixed energy from each patch: what the noise lacks, the picture would pay.
NEARLY_FULL = Whitening(
    Tempering(0.9, margin=0.05), Tempering(0.85, margin=0.3), Tempering(0.9, margin=0.05)
)
# For clips. Frames are compared by their differences, which must have exactly unit noise.
FULL = Whitening(*[Tempering(1.0, margin=0.0)] * 3)


class Treatment(NamedTuple):
    """How a denoiser wants its noise. Each run of so many `frames` in a batch is one stack."""

    strength: float
    whitening: Whitening
    frames: int = 1

    def centre(self, values: Tensor) -> Tensor:
        """The value to take for zero, `(B, C, 1, 1)`, which the frames of a stack must share."""
        if self.frames == 1:
            return typical_value(values)
        middles = values[self.frames // 2 :: self.frames]
        return typical_value(middles).repeat_interleave(self.frames, 0)


class Steps:
    """An image on its way to unit white noise, and the way back for the noise that is found in it.

    At the end, `unit` is `(B, 1 or 3, H, W)`, and `restore` gives the image without that noise.
    `without_defects` is the image with its random noise alone.
    """

    def __init__(self, values: Tensor) -> None:
        self.unit = self.without_defects = values
        self._ways_back: list[Callable[[Tensor], Tensor]] = []

    def then(self, unit: Tensor, back: Callable[[Tensor], Tensor]) -> None:
        self.unit = unit
        self._ways_back.append(back)

    def plane_by_plane(self, frames: int) -> None:
        """Each channel becomes a grey image, or a grey stack of so many `frames`."""
        planes = self.unit.unflatten(0, (-1, frames)).transpose(1, 2)
        shape = planes.shape
        self.then(
            planes.flatten(0, 2)[:, None],
            lambda found: found.reshape(shape).transpose(1, 2).flatten(0, 1),
        )

    def restore(self, found: Tensor) -> Tensor:
        for back in reversed(self._ways_back):
            found = back(found)
        return found


class Description(NamedTuple):
    """Noise in the few numbers that a data term needs, each `(B, C)`.

    `level` is that of white noise which is as loud where a picture has its power. Where `gain` is
    not 0 it is photon noise, whose variance is `gain` (value - `black`) + `dark`².
    """

    level: Tensor
    gain: Tensor
    black: Tensor
    dark: Tensor
    colours: bool = True

    @classmethod
    def white(cls, level: Tensor) -> "Description":
        return cls(level, torch.zeros_like(level), torch.zeros_like(level), level)


class Noise(ABC):
    """The noise of a batch, with one row for all its images or one for each."""

    @abstractmethod
    def steps_for(self, values: Tensor, place: Placement, treatment: Treatment) -> Steps:
        """For float `(B, C, H, W)`, in which all images are `alike`."""

    @abstractmethod
    def select(self, images: Sequence[int]) -> "Noise":
        """The noise of a batch made of these images, which may repeat."""

    @abstractmethod
    def typical(self, like: Tensor) -> Tensor:
        """A level for each row, in the dtype and on the device of `like`."""

    def description(self, values: Tensor) -> Description:
        return Description.white(self.typical(values)[:, None].expand(values.shape[:2]))

    def without_defects(self, values: Tensor) -> Tensor:
        return values

    def alike(self, channels: int, frames: int) -> list[list[int]]:
        """The images in groups that take the same steps, or nothing if all do."""
        return []


def as_index(images: Sequence[int]) -> slice | list[int]:
    """A slice where there is one, as a list would be copied to the device."""
    first = images[0] if len(images) else 0
    in_a_row = list(images) == list(range(first, first + len(images)))
    return slice(first, first + len(images)) if in_a_row else list(images)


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
    smooth = _smooth(image * trust) / _smooth(trust)
    base = F.interpolate(smooth, scale_factor=_BASE_CELL, mode="bilinear")
    base = base[..., : image.shape[2], : image.shape[3]]
    even = (image - base) / level + base / level.mean((2, 3), keepdim=True)
    return even.clamp_(-LARGEST_UNIT, LARGEST_UNIT)


def _smooth(image: Tensor) -> Tensor:
    cells = F.avg_pool2d(image, _BASE_CELL, ceil_mode=True)
    return box_mean(box_mean(cells, _BASE_WINDOW), _BASE_WINDOW)
