"""A draw of noise, which each component of a model shapes in turn."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._core._tiles import Placement
from ._chain import Channels, Transform


@dataclass(frozen=True)
class RandomNumbers:
    """Random tensors like `like`. With `frames`, each run of so many images gets the same numbers."""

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
        needs: The names of the model's fields that have an effect on some image.
        is_grey: `(B,)` whether three channels are to get one noise, whatever the model says.
        last_steps: Steps on the noisy image. The first that was added is the last to be applied.
    """

    signal: Tensor
    noise: Tensor
    place: Placement
    random: RandomNumbers
    model: Any
    needs: Collection[str]
    is_grey: Tensor
    last_steps: list[Transform] = field(default_factory=list)

    @property
    def channels(self) -> Channels:
        return Channels.of(self.needs, self.signal.shape[1])

    @property
    def typical_level(self) -> Tensor:
        """`(B, 1, 1, 1)`, which scales a defect whose size the model does not know."""
        return self.model.sigma.mean(1).view(-1, 1, 1, 1)

    def noisy_image(self) -> Tensor:
        image = self.signal + self.noise
        for step in self.last_steps[::-1]:
            image = step(image)
        return image
