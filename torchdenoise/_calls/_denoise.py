"""`denoise`, `inpaint` and `upscale`, and the choice of a source for any type of image."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from .._core import checks
from .._core._containers import ChannelAxis, is_dask, unpack_tensor
from .._core._devices import check_device
from .._restoration._interpolation import Inpainting, Upscaling
from .._run._arrays import ArraySource, StackAxis
from .._run._dask import DaskSource
from .._run._runner import run
from .._run._task import Task
from ..denoisers import Denoiser
from ..denoisers._base import build_denoiser
from ..denoisers._nonlocal import Quality
from ..denoisers._pipeline import Denoising
from ..io import ImageFile
from ..io._image_file import outline_of
from ..io._masks import as_file, mask_over
from ..io._sources import FileSource
from ..noise._sigma import Sigma

# A larger factor is taken for a typing error.
LARGEST_FACTOR = 256


AnyImage = TypeVar("AnyImage")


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
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
        channel_axis: The axis of the channels for any other layout, or None if there is none.
        time_axis: The axis of a video's or a burst's frames, which are then denoised together. What
            remains without it is read as an image is.
        depth_axis: The same for the slices of a volume.
        band_axis: The same for the bands of a multispectral image. `sigma` may be one per band.
        device: Where to compute. "auto" is CUDA where there is one, and None is where the image is.
            The image goes there tile by tile, and the result comes back.
        progress: Whether to show a progress bar.
        **options: Passed to the module of a named method, such as `learned` or `weights`.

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
    if denoiser._passes_gradients(image, sigma):
        return _denoise_with_gradients(denoiser, image, sigma, channel_axis, device)
    task = Denoising(denoiser, sigma)
    return run_on(image, task, channel_axis, device, progress, axis or denoiser._stack_axis)


def _denoise_with_gradients(
    denoiser: Denoiser, image: Any, sigma: Sigma, channel_axis: ChannelAxis, device: Any
) -> Any:
    if not isinstance(image, Tensor):
        raise TypeError(
            f"image is a {type(image).__name__}, which cannot carry gradients; pass a tensor, or leave "
            "out differentiable."
        )
    planes, pack = unpack_tensor(image, channel_axis)
    moved = planes if device is None else planes.to(check_device(device))
    return pack(denoiser(moved, sigma).to(image.device))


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
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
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
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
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


def run_on(
    image: Any,
    task: Task,
    channel_axis: ChannelAxis,
    device: Any,
    progress: bool,
    axis: StackAxis | None = None,
    mask: Any = None,
) -> Any:
    """Wrap an image of any supported type in its source, and apply the task to it."""
    mask = as_file(mask)
    if not isinstance(image, ImageFile) and isinstance(mask, ImageFile):
        mask = mask_over(mask, None, ())
    if is_dask(image):  # its device is a worker's, which this process need not have
        return run(task, DaskSource(image, channel_axis, axis, mask), device)
    device = None if device is None else check_device(device)
    if isinstance(image, ImageFile):
        _check_axes_of(image, channel_axis, axis)
        if outline_of(image).has_labels and (task.scale != 1 or mask is not None):
            raise ValueError("the file holds labels, which cannot be averaged; pass its .pixels.")
        return run(task, FileSource([image], axis and axis.stack_type, mask), device, progress)[0]
    return run(task, ArraySource(image, channel_axis, axis, mask), device, progress)


def _check_axes_of(file: ImageFile, channel_axis: ChannelAxis, axis: StackAxis | None) -> None:
    """Check the axis arguments against a file, which itself records where its axes are."""
    outline = outline_of(file)
    if isinstance(channel_axis, int):
        checks.integer("channel_axis", channel_axis, -outline.axes, outline.axes - 1)
    if axis is not None:
        if axis.stack_type not in outline.stack_types:
            raise ValueError(
                f"the file has no {axis.stack_type} axis; leave {axis.stack_type}_axis out."
            )
        axis.among(outline.axes)
