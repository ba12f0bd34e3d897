"""Denoising a tensor whose NaN are missing data, which stays missing and sways no neighbour."""

import torch
from torch import Tensor

from .._core import as_batch, has_gaps, plain_arithmetic
from ..denoisers import Denoiser, StackAxis, as_stacks, from_stacks, run_denoiser
from ..noise import (
    Findings,
    Frame,
    ModelledNoise,
    NoiseModel,
    Sigma,
    estimate_noise,
    gaps_as_padding,
    measure_stacks,
)
from ._fill import fill_missing


def measure_around_gaps(
    image: Tensor, findings: Findings, device: torch.device | None, axis: StackAxis | None = None
) -> NoiseModel:
    """A model for each image or band, or one for each stack of frames or slices."""
    stacks = as_batch(image)[:, None] if axis is None else as_stacks(image, axis)
    batch = stacks.flatten(0, 1)
    batch = gaps_as_padding(batch) if has_gaps(batch) else batch
    if axis is None or axis.kind == "band":
        return estimate_noise(batch, findings, device=device)
    with plain_arithmetic(batch.device, device or batch.device):
        return measure_stacks(
            batch.unflatten(0, stacks.shape[:2]), findings, device or batch.device
        )


def filled_and_measured(
    image: Tensor,
    sigma: "Sigma | ModelledNoise",
    device: torch.device | None,
    axis: StackAxis | None = None,
) -> tuple[Tensor, "Sigma | ModelledNoise"]:
    """The image with its gaps filled, and its noise, as measured without them if it is not given."""
    stacks = as_batch(image)[:, None] if axis is None else as_stacks(image, axis)
    if sigma is None or isinstance(sigma, Findings):
        model = measure_around_gaps(image, sigma or Findings(), device, axis)
        sigma = ModelledNoise(model, Frame(*stacks.shape[3:]))
    batch = stacks.flatten(0, 1)
    known = batch.isfinite()
    known = known[:, :1] if (known == known[:, :1]).all() else known
    with plain_arithmetic(batch.device, device or batch.device):
        filled = fill_missing(batch, known, device or batch.device).view(stacks.shape)
    return filled.view(image.shape) if axis is None else from_stacks(filled, image, axis), sigma


def denoise_around_gaps(
    denoiser: Denoiser,
    image: Tensor,
    sigma: "Sigma | ModelledNoise",
    device: torch.device | None,
    progress: bool = False,
) -> Tensor:
    if not has_gaps(image):
        return run_denoiser(denoiser, image, sigma, device, progress)
    filled, noise = filled_and_measured(image, sigma, device, denoiser._stack_axis)
    return run_denoiser(denoiser, filled, noise, device, progress).where(image.isfinite(), image)
