"""Reading the `sigma` argument for stacks `(B, D, C, H, W)`."""

from collections.abc import Sized
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import finite_range
from ._findings import Findings
from ._model import NoiseModel
from ._sigma import check_sigma, resolve_noise
from .measure._estimate import measure_stacks
from .remove._modelled import Frame, ModelledNoise
from .remove._unit_noise import Noise


@dataclass(frozen=True)
class StackNoise:
    """The noise of each stack, or of each of its `bands`, if it is not 0."""

    noise: Noise
    bands: int = 0

    def of_frames(self, stacks: slice, frames: slice) -> Noise:
        """For the frames of these stacks, as one batch."""
        owners, run = range(stacks.start, stacks.stop), range(frames.start, frames.stop)
        if self.bands:
            return self.noise.select(
                [owner * self.bands + band for owner in owners for band in run]
            )
        return self.noise.select([owner for owner in owners for _ in run])


def resolve_stack_noise(
    sigma: object, stacks: Tensor, by_band: bool, device: torch.device
) -> StackNoise | None:
    """Frames and slices share one noise, which is measured once. Each band has its own."""
    count, length = stacks.shape[:2]
    checked = sigma if isinstance(sigma, Noise) else check_sigma(sigma)
    if by_band:
        if isinstance(checked, Tensor) and checked.shape == (length,):
            checked = checked.repeat(count)
        elif isinstance(checked, NoiseModel) and checked.levels.shape[:2] == (1, length):
            checked = checked._channels_as_images(count) if stacks.shape[2] == 1 else checked
        noise = resolve_noise(checked, stacks.flatten(0, 1), stacks.shape[:2], device)
        return None if noise is None else StackNoise(noise, length)
    finite_range(stacks.flatten(0, 1))
    if checked is None or isinstance(checked, Findings):
        model = measure_stacks(stacks, checked or Findings(), device)
        return StackNoise(ModelledNoise(model, Frame(*stacks.shape[3:])))
    listed = isinstance(checked, NoiseModel) or (isinstance(checked, Tensor) and checked.ndim == 1)
    if listed and isinstance(checked, Sized) and len(checked) == length not in (1, count):
        raise ValueError(
            "sigma has a value for each frame, but frames that are denoised together share one "
            "noise; pass one, such as estimate_noise(frames, pool=True) gives."
        )
    noise = resolve_noise(checked, stacks[:, length // 2], stacks.shape[:1], device)
    return None if noise is None else StackNoise(noise)
