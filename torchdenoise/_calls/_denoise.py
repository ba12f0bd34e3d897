"""The one call."""

from typing import Any

from .._core._containers import ChannelAxis
from .._run._axis import StackAxis
from ..denoisers import Denoiser
from ..denoisers._denoising import Denoising
from ..denoisers._nonlocal import Quality
from ..denoisers._registry import build_denoiser
from ..noise._sigma import Sigma
from ._any_image import AnyImage, run_on


def denoise(
    image: AnyImage,
    sigma: Sigma = None,
    *,
    method: str | Denoiser = "auto",
    quality: Quality | None = None,
    strength: float = 1.0,
    grain: float = 0.0,
    chroma: float = 1.0,
    channel_axis: ChannelAxis = ...,
    time_axis: int | None = None,
    depth_axis: int | None = None,
    band_axis: int | None = None,
    device: Any = None,
    progress: bool = False,
    **options: Any,
) -> AnyImage:
    """Denoise a tensor, a NumPy array or a PIL image, and return the same kind.

    A Dask array gives a lazy one, and a file from `td.io.read` one for `td.io.write`. Missing data in
    a masked array or a file stays missing.

    Args:
        image: Tensors are `(H, W)` or `(..., C, H, W)`; arrays `(H, W)`, or `(H, W, C)` with C ≤ 4.
        sigma: The noise, in the image's own units. None measures it; 0 returns a copy. Also one
            value per image, an `(H, W)` map, a `NoiseModel`, or `Findings` to state a part of it.
        method: A method's name, such as "klld", or any `Denoiser`. "auto" is the best trade of
            quality and time.
        quality: "realtime", "fast", "balanced" or "best", for the default method. None is "balanced".
        strength: Multiplies the noise level; 0 returns the input.
        grain: The share of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
        channel_axis: The axis of the channels for any other layout, or None if there is none.
        time_axis: The axis of a video's or a burst's frames, which are then denoised together. What
            remains without it is read as an image is.
        depth_axis: The same for the slices of a volume.
        band_axis: The same for the bands of a multispectral image. `sigma` may be one per band.
        device: Where to compute. "auto" is CUDA where there is one, and None is where the image is.
            The image goes there tile by tile, and the result comes back.
        progress: Whether to show a progress bar.
        **options: Passed to the module of a named method, such as `learned`.

    Returns:
        An image of the same kind, shape, dtype, device and scale.

    >>> import torch
    >>> noisy = 0.5 + 0.1 * torch.randn(3, 48, 48, generator=torch.Generator().manual_seed(0))
    >>> bool(denoise(noisy, sigma=0.1).std() < 0.03)
    True
    """
    axis = StackAxis.one_of(time_axis, depth_axis, band_axis)
    denoiser = build_denoiser(
        method, quality, strength, axis, grain=grain, chroma=chroma, **options
    )
    task = Denoising(denoiser, sigma)
    return run_on(image, task, channel_axis, device, progress, axis or denoiser._stack_axis)
