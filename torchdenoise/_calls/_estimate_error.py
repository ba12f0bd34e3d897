"""How far each pixel of a result can be trusted."""

from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._core._containers import ChannelAxis, alpha_of, is_dask, like_tensor, unpack
from .._core._tensors import as_batch, float_dtype, plain_tensor
from .._run._axis import StackAxis
from ..denoisers import Denoiser
from ..denoisers._error import ErrorEstimation
from ..denoisers._registry import build_denoiser
from ..io import ImageFile
from ..io._queries import as_float32
from ..noise._sigma import Sigma
from ._any_image import run_on


def estimate_error(
    image: Any,
    sigma: Sigma = None,
    *,
    method: str | Denoiser = "auto",
    channel_axis: ChannelAxis = ...,
    time_axis: int | None = None,
    depth_axis: int | None = None,
    band_axis: int | None = None,
    device: Any = None,
    progress: bool = False,
    **options: Any,
) -> Any:
    """The standard error of each pixel of what `denoise` returns for the same arguments.

    It trusts the noise model, so it cannot see texture that was taken for noise. Neighbouring errors
    are correlated. It takes about five times as long as `denoise`, and is the same on every call.

    Args:
        image: The noisy image, of any kind that `denoise` takes.
        sigma: The noise, as for `denoise`. None measures it.
        method: A method's name, or any `Denoiser`.
        channel_axis: The axis of the channels, as for `denoise`.
        time_axis: The axis of a video's or a burst's frames.
        depth_axis: The axis of a volume's slices.
        band_axis: The axis of a multispectral image's bands.
        device: Where to compute. "auto" is CUDA where there is one, and None is where the image is.
        progress: Whether to show a progress bar.
        **options: Any other option of `denoise`, such as `quality`.

    Returns:
        Floats of the image's kind, shape and units. A PIL image gives an array, with 0 for its alpha.

    >>> import torch
    >>> noisy = torch.randn(96, 96, generator=torch.Generator().manual_seed(0))
    >>> bool(estimate_error(noisy, sigma=1).mean() < 0.3)
    True
    """
    axis = StackAxis.one_of(time_axis, depth_axis, band_axis)
    quality, strength = options.pop("quality", None), options.pop("strength", 1.0)
    denoiser = build_denoiser(
        method, quality, strength, axis, **{"grain": 0.0, "chroma": 1.0} | options
    )
    task = ErrorEstimation(denoiser, sigma)
    axis = axis or denoiser._stack_axis
    if not isinstance(image, Image.Image):
        return run_on(_as_floats(image), task, channel_axis, device, progress, axis)
    colours = as_batch(unpack(image).tensor)[0].permute(1, 2, 0).squeeze(2).numpy()
    errors = run_on(_as_floats(colours), task, ..., device, progress, axis)
    if alpha_of(image) is None:
        return errors
    return np.dstack((errors, np.zeros(errors.shape[:2], errors.dtype)))


def _as_floats(image: Any) -> Any:
    """Convert an image to floats. Anything without real numbers is left for the runner to refuse."""
    if isinstance(image, ImageFile):
        return as_float32(image)
    if isinstance(image, Tensor) and image.dtype != torch.bool and not image.is_complex():
        return like_tensor(plain_tensor(image).to(float_dtype(image.dtype)), image)
    if (isinstance(image, np.ndarray) or is_dask(image)) and image.dtype.kind in "iuf":
        return image.astype(np.promote_types(image.dtype, np.float32))
    return image
