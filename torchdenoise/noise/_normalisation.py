"""The invertible transforms from an image to unit white noise, and their counterpart for drawing noise."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .._core._tensors import typical_value
from .._core._tiles import Placement
from ..ops import limit_spikes, mirror_pad
from ..ops._filters import at_pixels, box_mean, box_sum, cell_means, may_have_spikes

if TYPE_CHECKING:
    from ._model import NoiseModel

Transform: TypeAlias = Callable[[Tensor], Tensor]

# Beyond a million sigmas float32 cannot resolve the noise, and fourth powers would overflow.
LARGEST_UNIT = 1e6
# An isolated pixel is held within 30 sigmas of its neighbours, or it would dominate the learning.
LARGEST_SPIKE = 30.0
# `even_out` takes an image's smooth base on cells of this side.
_BASE_CELL = 5
# It smooths those cells in windows of this side.
_BASE_WINDOW = 3


class PartialWhitening(NamedTuple):
    """The settings for whitening correlated noise in one plane.

    `exponent` is the power of the spectrum that is divided out. `margin` is how far the level is
    raised as the noise departs from white, for a noise model whose own `margin` is 1.
    """

    exponent: float
    margin: float


class Whitening(NamedTuple):
    """The whitening of a colour image's luminance and chrominance, and that of any `other` plane."""

    luminance: PartialWhitening
    chrominance: PartialWhitening
    other: PartialWhitening


# Tuned. Whitening in full would magnify the finest detail until patches no longer match. A colour
# camera's processing needs a larger margin than a scanner's linear filters do.
USUAL_WHITENING = Whitening(
    PartialWhitening(0.7, margin=0.55),
    PartialWhitening(0.7, margin=0.75),
    PartialWhitening(0.8, margin=0.12),
)
# A method without patch groups would lose real detail at the usual margin.
MILD_WHITENING = USUAL_WHITENING._replace(
    luminance=PartialWhitening(0.5, margin=0.3), chrominance=PartialWhitening(1.0, margin=0.9)
)
# Tuned. Sparse coding discards a fixed energy from each patch, so it would discard signal where the
# noise has less.
STRONG_WHITENING = Whitening(
    PartialWhitening(0.9, margin=0.05),
    PartialWhitening(0.85, margin=0.3),
    PartialWhitening(0.9, margin=0.05),
)
# For clips. Frames are compared by their differences, which must have exactly unit noise.
FULL_WHITENING = Whitening(*[PartialWhitening(1.0, margin=0.0)] * 3)


class DenoiserSettings(NamedTuple):
    """What a denoiser asks of the chain. Each run of `frames` images in a batch is one stack."""

    strength: float
    whitening: Whitening
    frames: int = 1

    def centre(self, values: Tensor) -> Tensor:
        """Return the offset `(B, C, 1, 1)` to subtract. The frames of a stack share theirs."""
        if self.frames == 1:
            return typical_value(values)
        middles = values[self.frames // 2 :: self.frames]
        return typical_value(middles).repeat_interleave(self.frames, 0)


class Channels(Enum):
    """The ways in which an image's channels can belong together."""

    COLOURS = "red, green and blue"
    SITES = "the four sites of a mosaic"
    APART = "separate pictures"

    @classmethod
    def of(cls, active: Collection[str], count: int) -> "Channels":
        if "mosaic" in active:
            return cls.SITES
        return cls.COLOURS if count == 3 and "unrelated_channels" not in active else cls.APART


class Chain:
    """An image and the transforms to unit white noise, to which each component adds its own.

    At the end, `values` is `(B, 1 or 3, H, W)`. `restore` takes a denoiser's residual back through the
    inverses, and returns the denoised image.

    Attributes:
        values: The image after the steps so far.
        repaired: The image after its defects are repaired, and before it is scaled.
        model: The `NoiseModel`, with the images, channels, device and dtype of `values`.
        active: The names of the model's fields that have an effect on some image.
        by_position: `(B, 1, H, W)` factors on the level, once a component has set them.
    """

    def __init__(
        self,
        values: Tensor,
        place: Placement,
        settings: DenoiserSettings,
        model: "NoiseModel | None" = None,
        active: Collection[str] = (),
    ) -> None:
        self.values = self.repaired = values
        self.place, self.settings, self.active = place, settings, active
        if model is not None:  # White noise of a given level has no model, and no components.
            self.model = model
        self.size, self.channels = values.shape[2:], Channels.of(active, values.shape[1])
        self.by_position: Tensor | None = None
        self._noise_inverses: list[Transform] = []
        self._corrections: list[Transform] = []
        self._image_inverses: list[Transform] = []
        self._has_spikes = True

    @property
    def removed_fraction(self) -> float:
        """Return the fraction of the noise that is removed. What stays keeps its bias."""
        return min(self.settings.strength, 1)

    def add_repair(self, values: Tensor, inverse: Transform | None = None) -> None:
        """Add a repair, which precedes the scaling. Its `inverse` is applied to the denoised image."""
        self.values = self.repaired = values
        if inverse is not None:
            self._image_inverses.append(inverse)

    def add_transform(self, values: Tensor, inverse: Transform) -> None:
        """Add a transform whose `inverse` is applied to the residual.

        The first transform's inverse returns the denoised image.
        """
        self.values = values
        self._noise_inverses.append(inverse)

    def correct(self, correction: Transform) -> None:
        """Add a correction of the denoised image's bias."""
        self._corrections.append(correction)

    def limit_spikes(self) -> None:
        """Limit isolated pixels, before a transform that would spread them over neighbours or channels."""
        height = LARGEST_SPIKE * max(self.settings.strength, 1)
        if self._has_spikes and may_have_spikes(self.values, height):
            self.values = limit_spikes(self.values, height)
        self._has_spikes = False

    def split_channels(self) -> None:
        """Make each channel a grey image, or a grey stack."""
        planes = self.values.unflatten(0, (-1, self.settings.frames)).transpose(1, 2)
        shape = planes.shape
        self.add_transform(
            planes.flatten(0, 2)[:, None],
            lambda residual: residual.reshape(shape).transpose(1, 2).flatten(0, 1),
        )

    def restore(self, residual: Tensor) -> Tensor:
        steps = self._noise_inverses[::-1] + self._corrections + self._image_inverses[::-1]
        return _composed(steps, residual)

    def without_defects(self) -> Tensor:
        """Return the image with its defects repaired, and its random noise still in it."""
        return _composed(self._image_inverses[::-1], self.repaired)


def _composed(steps: list[Transform], values: Tensor) -> Tensor:
    for step in steps:
        values = step(values)
    return values


def in_sigmas(values: Tensor, sigma: Tensor, limit: float = LARGEST_UNIT) -> Tensor:
    """Return `values / sigma` within a `limit`, even where `sigma` is 0."""
    tiny = torch.finfo(values.dtype).tiny
    return (values / sigma.clamp(min=tiny)).clamp_(-limit, limit)


def even_out(image: Tensor, level: Tensor) -> Tensor:
    """Scale an image whose noise has a `level` for each pixel, so that it has unit noise everywhere.

    Dividing the whole picture by the map would leave the map's pattern in it. So only the detail is
    divided, and the smooth base, which holds next to no noise, is scaled as one.
    """
    confidence = level.pow(-2)
    smooth = _smooth(image * confidence) / _smooth(confidence)
    base = at_pixels(smooth, _BASE_CELL, image.shape[2:])
    even = (image - base) / level + base / level.mean((2, 3), keepdim=True)
    return even.clamp_(-LARGEST_UNIT, LARGEST_UNIT)


def _smooth(image: Tensor) -> Tensor:
    cells = cell_means(image, _BASE_CELL)
    return box_mean(box_mean(cells, _BASE_WINDOW), _BASE_WINDOW)


def local_rms(noise: Tensor, window: int = 5) -> Tensor:
    """Return the root mean square around each pixel, for `noise` in sigmas."""
    energy = box_sum(mirror_pad(noise.square(), window // 2), window)
    # The floor keeps the root's gradient finite.
    return energy.clamp_(min=1e-12).sqrt_() / window


@dataclass(frozen=True)
class RandomNumbers:
    """A source of random tensors like `like`.

    With `frames`, each run of that length gets the same numbers.
    """

    like: Tensor
    generator: torch.Generator | None
    frames: int | None = None

    def normal(self, *shape: int) -> Tensor:
        return self._drawn(torch.randn, shape)

    def uniform(self, *shape: int) -> Tensor:
        return self._drawn(torch.rand, shape)

    def poisson(self, rates: Tensor) -> Tensor:
        # MPS has no kernel for it.
        device = torch.device("cpu") if self._device.type == "mps" else self._device
        generator = self.generator if device == self._device else self._on_the_cpu()
        return torch.poisson(rates.to(device), generator).to(rates.device)

    @property
    def _device(self) -> torch.device:
        return self.like.device if self.generator is None else self.generator.device

    def _on_the_cpu(self) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.uniform(1) * 2**24))

    def _drawn(self, kind: Callable[..., Tensor], shape: Sequence[int]) -> Tensor:
        size = (self.frames or shape[0], *shape[1:])
        values = kind(size, generator=self.generator, device=self._device, dtype=self.like.dtype)
        values = values.to(self.like.device)
        return values.expand(shape[0] // size[0], *size).flatten(0, 1) if size[0] else values


@dataclass
class Draw:
    """A draw of noise in progress. The components shape unit white noise, in reverse order of removal.

    Attributes:
        signal: `(B, C, H, W)` the image without noise.
        noise: The noise after the steps so far.
        model: The `NoiseModel`, with a row for each image.
        active: The names of the model's fields that have an effect on some image.
        is_grey: `(B,)` whether three channels are to get one noise, whatever the model says.
        last_steps: Steps on the noisy image. The first that was added is the last to be applied.
    """

    signal: Tensor
    noise: Tensor
    place: Placement
    random: RandomNumbers
    model: "NoiseModel"
    active: Collection[str]
    is_grey: Tensor
    last_steps: list[Transform] = field(default_factory=list)

    @property
    def channels(self) -> Channels:
        return Channels.of(self.active, self.signal.shape[1])

    @property
    def typical_level(self) -> Tensor:
        """Return the level `(B, 1, 1, 1)` that scales a defect whose size the model does not know."""
        return self.model.sigma.mean(1).view(-1, 1, 1, 1)

    def noisy_image(self) -> Tensor:
        image = self.signal + self.noise
        for step in self.last_steps[::-1]:
            image = step(image)
        return image
