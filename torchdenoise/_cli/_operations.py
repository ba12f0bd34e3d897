"""What the file commands do to a batch. Each can be sent to a worker."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._inpaint import inpaint
from .._upscale import upscale
from ..denoisers._base import Denoiser
from ..noise._estimate import estimate_noise
from ..noise._model import NoiseModel


class Operation(Protocol):
    def __call__(self, batch: Tensor, device: torch.device) -> tuple[Tensor, NoiseModel | None]:
        """The result for `(N, C, H, W)` on the CPU, and the noise if it was measured."""


@dataclass(frozen=True)
class Denoising:
    denoiser: Denoiser
    sigma: float | NoiseModel | None

    def __call__(self, batch: Tensor, device: torch.device) -> tuple[Tensor, NoiseModel | None]:
        if self.sigma == 0:  # a plain conversion, which even NaN survives
            return batch, None
        measured = estimate_noise(batch) if self.sigma is None else None
        return self.denoiser._run(batch, self.sigma or measured, device), measured


@dataclass(frozen=True)
class Inpainting:
    mask: Tensor | None
    sigma: float | NoiseModel | None

    def __call__(self, batch: Tensor, device: torch.device) -> tuple[Tensor, NoiseModel | None]:
        if self.mask is None and not batch.is_floating_point():
            raise ValueError("it has no NaN to mark what is missing; pass --mask.")
        if self.mask is not None and self.mask.shape != batch.shape[2:]:
            raise ValueError(
                f"it is {tuple(batch.shape[2:])} pixels and the mask {tuple(self.mask.shape)}; "
                "pass a mask of the same size."
            )
        missing = self.mask
        if batch.is_floating_point():
            missing = ~batch.isfinite() if missing is None else missing | ~batch.isfinite()
        return inpaint(batch, missing, self.sigma, device=device), None


@dataclass(frozen=True)
class Upscaling:
    factor: float
    sigma: float | NoiseModel | None

    def __call__(self, batch: Tensor, device: torch.device) -> tuple[Tensor, NoiseModel | None]:
        measured = estimate_noise(batch) if self.sigma is None else None
        sigma = self.sigma if measured is None else measured
        return upscale(batch, self.factor, sigma, device=device), measured
