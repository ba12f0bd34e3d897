"""The call that fills missing pixels."""

from typing import Any

from .._core._containers import ChannelAxis
from .._restoration._inpainting import Inpainting
from ..denoisers import Denoiser
from ..denoisers._denoising import Denoising
from ..denoisers._nonlocal import Quality
from ..denoisers._registry import build_denoiser
from ..noise._sigma import Sigma
from ._any_image import AnyImage, run_on


def inpaint(
    image: AnyImage,
    mask: Any,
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
    """Fill missing pixels, and denoise.

    Args:
        image: Any kind that `denoise` takes, laid out as there. Masked pixels may hold
            anything, NaN included.
        mask: True, or not zero, where pixels are missing. It broadcasts against the image; `(H, W)`
            always does. It may also be a PIL image, a file or its path: light on black, any
            strokes on a clear layer, or a copy of the picture with the damage erased.
        sigma: The noise of the known pixels, in the image's units. None measures it; 0 leaves them
            exactly as they are.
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
        An image of the same kind, shape and dtype.

    >>> import torch
    >>> image = torch.full((8, 8), 3.0)
    >>> image[4, 4] = torch.nan
    >>> float(inpaint(image, image.isnan(), sigma=0)[4, 4])
    3.0
    """
    steering = method == "steering"
    denoiser = build_denoiser(
        "auto" if steering else method, quality, strength, grain=grain, chroma=chroma
    )
    task = Inpainting(Denoising(denoiser, sigma), steering=steering)
    return run_on(image, task, channel_axis, device, progress, mask=mask)
