"""The call that enlarges."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core._containers import ChannelAxis
from .._restoration._upscaling import Upscaling
from ..denoisers import Denoiser
from ..denoisers._denoising import Denoising
from ..denoisers._nonlocal import Quality
from ..denoisers._registry import build_denoiser
from ..noise._sigma import Sigma
from ._any_image import AnyImage, run_on

LARGEST_FACTOR = 256


def upscale(
    image: AnyImage,
    factor: float,
    sigma: Sigma = None,
    *,
    method: str | Denoiser = "auto",
    quality: Quality | None = None,
    strength: float = 1.0,
    grain: float = 0.0,
    chroma: float = 1.0,
    channel_axis: ChannelAxis = ...,
    device: Any = None,
    progress: bool = False,
) -> AnyImage:
    """Denoise and enlarge.

    The new pixels lie on the grid of `F.interpolate(scale_factor=factor, align_corners=False)`.

    Args:
        image: Any kind that `denoise` takes, laid out as there.
        factor: Any number from 1 to 256.
        sigma: The noise, in the image's units. None measures it; 0 only enlarges.
        method: The denoiser, as in `denoise`, which is also the loop's prior. "steering" is the
            paper's kernel regression, in place of the loop.
        quality: Its quality, as in `denoise`.
        strength: Multiplies the noise level.
        grain: The share of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
        channel_axis: The axis of the channels, as in `denoise`.
        device: Where to compute. "auto" is CUDA where there is one, and None is where the image is.
        progress: Whether to show a progress bar.

    Returns:
        An image of the same kind and dtype, with `floor(factor * H)` rows and `floor(factor * W)`
        columns.

    >>> upscale(torch.rand(3, 10, 12), 2.5, sigma=0).shape
    torch.Size([3, 25, 30])
    """
    factor = checks.number("factor", factor, 1, LARGEST_FACTOR)
    steering = method == "steering"
    denoiser = build_denoiser(
        "auto" if steering else method, quality, strength, grain=grain, chroma=chroma
    )
    task = Upscaling(Denoising(denoiser, sigma), factor, steering)
    result = run_on(image, task, channel_axis, device, progress)
    if channel_axis is ... and isinstance(getattr(result, "affine", None), Tensor):
        _rescale_affine(result, factor)
    return result


def _rescale_affine(image: Any, factor: float) -> None:
    """Keep a channel-first `MetaTensor` in its place in the world, with smaller pixels."""
    spatial = image.ndim - (2 if getattr(image, "is_batch", False) else 1)
    finer = torch.eye(image.affine.shape[-1], dtype=image.affine.dtype, device=image.affine.device)
    for axis in (max(spatial - 2, 0), max(spatial - 1, 1)):
        finer[axis, axis], finer[axis, -1] = 1 / factor, (1 / factor - 1) / 2
    image.affine = image.affine @ finer
