"""The one call."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from .._core import ChannelAxis, check_device, is_a, may_have_gaps, unpack
from ..denoisers import Denoiser, build_denoiser, run_denoiser
from ..noise import Sigma
from ._around_gaps import denoise_around_gaps
from ._stack_layout import along_axis, frames_first

AnyImage = TypeVar("AnyImage")


def denoise(
    image: AnyImage,
    sigma: Sigma = None,
    *,
    method: str = "auto",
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
        method: The method's name, such as "klld". "auto" is the best trade of quality and time.
        channel_axis: The axis of the channels for any other layout, or None if there is none.
        time_axis: The axis of a video's or a burst's frames, which are then denoised together. What
            remains without it is read as an image is.
        depth_axis: The same for the slices of a volume.
        band_axis: The same for the bands of a multispectral image. `sigma` may be one per band.
        device: Where to compute. The image goes there tile by tile, and the result comes back.
        progress: Whether to show a progress bar.
        **options: Passed to the method's module, such as `quality` and `strength`.

    Returns:
        An image of the same kind, shape, dtype, device and scale.

    >>> import torch
    >>> noisy = 0.5 + 0.1 * torch.randn(3, 48, 48, generator=torch.Generator().manual_seed(0))
    >>> bool(denoise(noisy, sigma=0.1).std() < 0.03)
    True
    """
    axes = {"time_axis": time_axis, "depth_axis": depth_axis, "band_axis": band_axis}
    denoiser = build_denoiser(method, **{k: x for k, x in axes.items() if x is not None}, **options)
    target = None if device is None or is_a(image, "dask.array", "Array") else check_device(device)
    if is_a(image, "torchdenoise.io", "ImageFile"):
        return _denoise_file(image, denoiser, sigma, target, progress)
    if axis := denoiser._stack_axis:
        moved, denoiser, channel_axis, back = frames_first(image, denoiser, axis, channel_axis)
    else:
        moved, back = image, lambda result: result
    if is_a(image, "dask.array", "Array"):
        from ._lazy import denoise_lazily

        return back(denoise_lazily(moved, sigma, denoiser, channel_axis, device))
    run = denoise_around_gaps if may_have_gaps(image) else run_denoiser
    tensor, pack = unpack(moved, channel_axis, gaps=True)
    return back(pack(run(denoiser, tensor, sigma, target, progress)))


def _denoise_file(
    file: Any, denoiser: Denoiser, sigma: Sigma, device: torch.device | None, progress: bool
) -> Any:
    """The file says which of its pages lie along a stack's axis, whatever number that is given."""
    axis = denoiser._stack_axis
    if axis is not None:
        denoiser = along_axis(denoiser, axis.kind, 1)

    def denoise_pages(pages: Tensor) -> Tensor:
        return denoise_around_gaps(denoiser, pages, sigma, device, progress)

    return file._processed(denoise_pages, axis and axis.kind)
