"""An image's path through a denoiser, which is the same for every method and every call."""

import functools
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._core import (
    Failures,
    Tile,
    as_batch,
    float_dtype,
    has_float64,
    host_wait_ration,
    map_tiles,
    plain_arithmetic,
)
from ..noise import LARGEST_SPIKE, Findings, Method, Noise, Sigma, resolve_noise
from ..ops import limit_spikes
from ._guards import find_noise
from ._stack_pipeline import run_on_stacks

if TYPE_CHECKING:
    from ._base import Denoiser

# With those of the checks and the measurement, a call waits for its device at most 20 times.
_OPTIONAL_WAITS = 8


def run_denoiser(
    denoiser: "Denoiser",
    image: Tensor,
    sigma: "Sigma | Noise" = None,
    device: torch.device | None = None,
    progress: bool = False,
    as_floats: bool = False,
) -> Tensor:
    """Denoise `(H, W)` or `(..., C, H, W)` on `device`, into a plain tensor like it, or of floats."""
    sigma = denoiser.sigma if sigma is None else sigma
    if axis := denoiser._stack_axis:
        return run_on_stacks(denoiser, axis, image, sigma, device, progress)

    # 1. Check the image.
    batch = as_batch(image)
    device = device or batch.device
    with plain_arithmetic(batch.device, device), host_wait_ration(_OPTIONAL_WAITS):
        # 2. Read the noise that is given, or measure it.
        noise = resolve_noise(sigma, batch, image.shape[:-3], device)
        if noise is None or denoiser.strength == 0 or len(batch) == 0:
            dtype = float_dtype(batch.dtype) if as_floats else batch.dtype
            return batch.to(dtype, copy=True).view(image.shape)

        failures = Failures()
        finder = functools.partial(_find_noise, denoiser, device, failures)
        method = Method(finder, denoiser.strength, denoiser._whitening)

        def denoise_tile(values: Tensor, tile: Tile) -> Tensor:
            # 4. The noise scales the tile to unit noise, runs the method on it, and scales back.
            return failures.mend(noise.remove(values, tile, method), values)

        # 3. Cut it into tiles that fit the memory budget, and 5. join them in the image's dtype.
        result = map_tiles(denoise_tile, batch, device, progress, as_floats)
        failures.report("keep their noise")
    return result.view(image.shape)


def _find_noise(
    denoiser: "Denoiser", device: torch.device, failures: Failures, unit: Tensor
) -> Tensor:
    """What the method removes from an image with unit noise."""
    if denoiser._adaptive:
        return find_noise(denoiser.denoise_unit, device, failures, unit)
    exact = unit.dtype == torch.float32 or has_float64(device)
    image = (unit if exact else unit.float()).to(device)
    return failures.mend(image - denoiser.denoise_unit(image), 0).to(unit.device).to(unit.dtype)


def unit_noise_image(denoiser: "Denoiser", image: Tensor, sigma: Sigma) -> Tensor:
    """What `denoise_unit` would be given, `(B, C, H, W)`, for methods that show their workings."""
    batch = as_batch(image)
    sigma = denoiser.sigma if sigma is None else sigma
    if sigma is None:  # so that the planes have the image's own shape
        sigma = Findings(mosaic=False, unrelated_channels=False)
    noise = resolve_noise(sigma, batch, image.shape[:-3], batch.device)
    if noise is None or denoiser.strength == 0:
        raise ValueError("sigma or strength is 0, so there is no noise to scale by; pass more.")
    seen = []

    def record(unit: Tensor) -> Tensor:
        seen.append(limit_spikes(unit.float(), LARGEST_SPIKE))
        return torch.zeros_like(unit)

    whole = Tile(*(slice(0, batch.shape[axis]) for axis in (0, 2, 3)))
    method = Method(record, denoiser.strength, denoiser._whitening)
    noise.remove(batch.to(float_dtype(batch.dtype)), whole, method)
    if len(seen) > 1 or seen[0].shape[2:] != batch.shape[2:]:
        raise ValueError(
            "sigma describes a mosaic, or colour images beside unrelated channels; pass a mosaic's "
            "planes, or one kind of image at a time."
        )
    return seen[0].reshape(batch.shape)
