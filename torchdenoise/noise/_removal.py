"""The noise of a batch as a denoiser gets it: white noise of a given level, or a `NoiseModel`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core._devices import moved_to
from .._core._messages import warn
from .._core._tensors import index_for
from .._core._tiles import Placement
from ..ops import opponent_to_rgb, rgb_to_opponent
from ._model import NoiseModel
from ._normalisation import (
    Chain,
    Channels,
    DenoiserSettings,
    Draw,
    RandomNumbers,
    even_out,
    in_sigmas,
)
from ._planes import BANDS, SIGNAL_BANDS, is_grey, opponent_covariance
from ._sampling import BatchKey, active_components, apply_components, batch_keys_of, union
from ._stabilisation import photon_line
from .components import COMPONENTS, DEFECTS, Doubt
from .components._base import doubts_in_words
from .components._level import factors_at_pixels

# A map's level is treated as at least this fraction of its highest, which bounds the magnification.
_LOWEST_MAPPED = 0.02


class Description(NamedTuple):
    """A summary of the noise of a batch, for data terms and error estimates.

    Attributes:
        sigma: `(B, C)` the typical level of each channel.
        coarse_level: `(B,)` the level of white noise that is as strong at the signal's frequencies.
        spectrum: `(B, C, 7)` the amplitude in each band, against white noise of that level. For
            `colours`, the rows are the luminance and the chrominances, against the channels' mean level.
        black: `(B, C)` the value of no light, where the noise is that of photons, and else -∞.
        colours: Whether the channels are red, green and blue.
        margin: `(B,)` as in `NoiseModel`, or None.
    """

    sigma: Tensor
    coarse_level: Tensor
    spectrum: Tensor
    black: Tensor
    colours: bool
    margin: Tensor | None = None


class Noise(ABC):
    """The noise of a batch, with one row for all its images or one for each."""

    @abstractmethod
    def chain_for(self, values: Tensor, place: Placement, settings: DenoiserSettings) -> Chain:
        """Build the transforms to unit noise, for float `(B, C, H, W)` images that have one batch key."""

    @abstractmethod
    def select(self, images: Sequence[int]) -> "Noise":
        """Return the noise of a batch made of these images, which may repeat."""

    @abstractmethod
    def lowest_level(self, like: Tensor) -> Tensor:
        """Return the level at the quietest brightness for each row, with the dtype and device of `like`."""

    @abstractmethod
    def level_at(self, expected: Tensor, place: Placement) -> Tensor:
        """Return the standard deviation at each pixel of a `(B, C, H, W)` tile that has no noise yet."""

    def random_part(
        self, signal: Tensor, place: Placement, random: RandomNumbers, grey: Tensor
    ) -> Tensor:
        """Draw the noise of zero mean, for images of one batch key.

        `grey` ones get the same noise in each channel.
        """
        unit = random.normal(*signal.shape)
        if signal.shape[1] == 3:
            unit = torch.where(grey.view(-1, 1, 1, 1), unit[:, :1], unit)
        return unit * self.level_at(signal, place)

    def description(self, values: Tensor) -> Description:
        sigma = self.lowest_level(values)[:, None].expand(values.shape[:2])
        spectrum = torch.ones_like(sigma)[..., None].expand(-1, -1, BANDS)
        if colours := values.shape[1] == 3:  # equal channels have one noise, all in the luminance
            spectrum = spectrum * _grey_gain(values)[..., 0]
        return Description(
            sigma, sigma[:, 0], spectrum, torch.full_like(sigma, -torch.inf), colours
        )

    def without_defects(self, values: Tensor) -> Tensor:
        return values

    def on(self, device: torch.device) -> "Noise":
        """Return this noise with what all tiles share of it on a device, so that it is uploaded once."""
        return self

    def batch_keys(self, channels: int, frames: int) -> list[BatchKey]:
        """List the batch key of each stack of `frames` images.

        The list may be empty if all have the same.
        """
        return []


@dataclass(frozen=True)
class WhiteNoise(Noise):
    """White noise of one `sigma`, of `(B, 1, 1, 1)` levels, or of a `(B or 1, C or 1, H, W)` map.

    It needs none of a model's steps, so it reads no value and can be exported.
    """

    sigma: float | Tensor

    @property
    def is_map(self) -> bool:
        return isinstance(self.sigma, Tensor) and self.sigma.shape[2:] != (1, 1)

    def select(self, images: Sequence[int]) -> Noise:
        if isinstance(self.sigma, Tensor) and len(self.sigma) > 1:
            return WhiteNoise(self.sigma[index_for(images, self.sigma.device)])
        return self

    def on(self, device: torch.device) -> Noise:
        if isinstance(self.sigma, Tensor) and not self.is_map:  # a map goes tile by tile
            return WhiteNoise(moved_to(self.sigma, device))
        return self

    def lowest_level(self, like: Tensor) -> Tensor:
        if not isinstance(self.sigma, Tensor):
            return like.new_full((1,), min(self.sigma, torch.finfo(like.dtype).max))
        levels = self.sigma.mean((1, 2, 3)) if self.is_map else self.sigma.flatten()
        return moved_to(levels.to(like.dtype), like.device)

    def level_at(self, expected: Tensor, place: Placement) -> Tensor:
        if isinstance(self.sigma, Tensor) and self.is_map:
            rows, columns = place.spans(expected)
            return self.sigma[:, :, rows, columns].to(expected.dtype).to(expected.device)
        return self.lowest_level(expected).view(-1, 1, 1, 1)

    def chain_for(self, values: Tensor, place: Placement, settings: DenoiserSettings) -> Chain:
        sigma = self.level_at(values, place) * settings.strength * _grey_gain(values)
        chain, centred = Chain(values, place, settings), values - settings.centre(values)
        if self.is_map:
            highest = sigma.amax((1, 2, 3), keepdim=True)
            relative = in_sigmas(sigma, highest).clamp(min=_LOWEST_MAPPED)
            unit = even_out(in_sigmas(centred, highest), relative)
        else:
            unit = in_sigmas(centred, sigma)
        chain.add_transform(unit, lambda residual: values - sigma * residual)
        if values.shape[1] == 3:
            chain.add_transform(rgb_to_opponent(unit), opponent_to_rgb)
        elif values.shape[1] > 1:
            chain.split_channels()
        return chain


def _grey_gain(values: Tensor) -> Tensor:
    """Return the factor on the level: √3 for three equal channels, whose noise adds up, and else 1."""
    return (1 + 2 * is_grey(values).to(values.dtype)).sqrt().view(-1, 1, 1, 1)


class ModelledNoise(Noise):
    """The noise of a `NoiseModel`. It knows on the host which components each image needs."""

    def __init__(self, model: NoiseModel, active: Iterable[str] | None = None) -> None:
        """Find the model's active components.

        For a model of one image they may be given, so no value is read.
        """
        self.model, self._active = (
            model,
            active_components(model) if active is None else [set(active)],
        )

    def why_not_exportable(self, channels: int) -> str | None:
        """Say why the model cannot be exported for this number of `channels`, or return None."""
        (images, own), active = self.model.levels.shape[:2], self.active
        refused = [
            component
            for component in COMPONENTS
            if component.applies(active) and not component.is_exportable
        ]
        if refused:
            words = " and ".join(component.words or component.name for component in refused)
            off = ", ".join(f"{component.name}=False" for component in refused)
            return f"its noise model has {words}; pass model.replace({off})"
        if images != 1:
            return f"its noise model is of {images} images; pass that of one, such as model[0]"
        if own not in (1, channels):
            return f"its noise model has {own} channels, for {channels}; measure it on a like image"
        return None

    @property
    def active(self) -> set[str]:
        return union(self._active)

    def select(self, images: Sequence[int]) -> "ModelledNoise":
        if len(self.model) == 1 or list(images) == list(range(len(self.model))):
            return self
        chosen = copy.copy(self)
        chosen.model = self.model[index_for(images, self.model.levels.device)]
        chosen._active = [self._active[image] for image in images]
        return chosen

    def on(self, device: torch.device) -> "ModelledNoise":
        moved = copy.copy(self)
        moved.model = self.model._on(device)
        return moved

    def warn_if_guessed(self) -> None:
        if "warning" in self.active:
            for _, sentence in doubts_in_words(self.model, Doubt.TEXTURE):
                warn(sentence)

    def lowest_level(self, like: Tensor) -> Tensor:
        return moved_to(self.model.levels.amin(2).amax(1).to(like.dtype), like.device)

    def level_at(self, expected: Tensor, place: Placement) -> Tensor:
        active, model = self.active, self._model_for(expected)
        level = model.sigma[..., None, None]
        if "brightness" in active:
            # Anscombe's 3/8 of a photon keeps an empty pixel from counting as exact.
            photon = photon_line(model.brightness, model.levels)[0][..., None]
            level = torch.hypot(model._levels_at(expected.flatten(2)), photon * (3 / 8) ** 0.5)
            level = level.view(expected.shape)
        if model.position is not None and "position" in active:
            level = level * factors_at_pixels(model.position, place, expected.shape[2:])
        return level

    def description(self, values: Tensor) -> Description:
        model = self._model_for(values)
        sigma, spectrum = model.sigma, model.spectrum
        if model.position is not None:
            sigma = sigma * model.position.mean((1, 2))[:, None]
        coarse = (sigma * spectrum[:, :1, SIGNAL_BANDS].amax(2).clamp(min=1)).amax(1)
        if colours := Channels.of(self.active, values.shape[1]) is Channels.COLOURS:
            relative = in_sigmas(sigma, sigma.mean(1, keepdim=True))
            variances = opponent_covariance(relative, model.correlation).diagonal(dim1=1, dim2=2)
            spectrum = spectrum * variances.clamp(min=0).sqrt()[..., None]
        gain, black = photon_line(model.brightness, model.levels)
        return Description(
            sigma, coarse, spectrum, black.where(gain > 0, -torch.inf), colours, model.margin
        )

    def _model_for(self, values: Tensor) -> NoiseModel:
        return self.model._like(values)._with_channels(values.shape[1])

    def without_defects(self, values: Tensor) -> Tensor:
        active, model = self.active, self.model._like(values)
        if "mosaic" in active:
            raise ValueError("a mosaic cannot be restored as one picture; pass its four planes.")
        for defect in DEFECTS:
            values = defect.repair_flagged(values, model) if defect.applies(active) else values
        return values

    def batch_keys(self, channels: int, frames: int) -> list[BatchKey]:
        return batch_keys_of(self._active, channels, frames)

    def chain_for(self, values: Tensor, place: Placement, settings: DenoiserSettings) -> Chain:
        active = self.active
        chain = Chain(values, place, settings, self.model._for_planes(values, active), active)
        for component in COMPONENTS:
            if component.applies(active):
                component.remove(chain)
        if chain.channels is not Channels.COLOURS:
            chain.split_channels()
        return chain

    def random_part(
        self, signal: Tensor, place: Placement, random: RandomNumbers, grey: Tensor
    ) -> Tensor:
        model = self.model._for_planes(signal, self.active)
        draw = Draw(signal, random.normal(*signal.shape), place, random, model, self.active, grey)
        return apply_components(
            draw, [component for component in COMPONENTS if component.is_random]
        ).noise
