"""The one call."""

from typing import Any, TypeVar

from ._containers import ChannelAxis, is_a, unpack
from ._devices import check_device
from .denoisers._registry import build_denoiser
from .noise._sigma import Sigma

AnyImage = TypeVar("AnyImage")


def denoise(
    image: AnyImage,
    sigma: Sigma = None,
    *,
    method: str = "auto",
    channel_axis: ChannelAxis = ...,
    device: Any = None,
    progress: bool = False,
    **options: Any,
) -> AnyImage:
    """Denoise a tensor, a NumPy array or a PIL image, and return the same kind.

    A Dask array gives a lazy one, and a file from `td.io.read` one for `td.io.write`.

    Args:
        image: Tensors are `(H, W)` or `(..., C, H, W)`; arrays `(H, W)`, or `(H, W, C)` with C ≤ 4.
        sigma: The noise, in the image's own units. None measures it; 0 returns a copy. Also one
            value per image, an `(H, W)` map or a `NoiseModel`.
        method: The method's name, such as "klld". "auto" is the best trade of quality and time.
        channel_axis: The axis of the channels for any other layout, or None if there is none.
        device: Where to compute. The image goes there tile by tile, and the result comes back.
        progress: Whether to show a progress bar.
        **options: Passed to the method's module.

    >>> import torch
    >>> noisy = 0.5 + 0.1 * torch.randn(3, 48, 48, generator=torch.Generator().manual_seed(0))
    >>> bool(denoise(noisy, sigma=0.1).std() < 0.03)
    True
    """
    denoiser = build_denoiser(method, **options)
    if is_a(image, "dask.array", "Array"):
        from ._lazy import denoise_lazily

        return denoise_lazily(image, sigma, denoiser, channel_axis, device)
    target = None if device is None else check_device(device)
    if is_a(image, "torchdenoise.io", "ImageFile"):
        file: Any = image
        return file.map(lambda pages: denoiser._run(pages, sigma, target, progress))
    tensor, pack = unpack(image, channel_axis)
    return pack(denoiser._run(tensor, sigma, target, progress))
