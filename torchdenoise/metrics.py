"""Image quality against a reference, one value per image.

Images are tensors, NumPy arrays or PIL images, laid out as for `denoise`.
"""

from types import EllipsisType
from typing import Any

import torch
from torch import Tensor

from ._core import checks
from ._core._containers import ChannelAxis, unpack
from ._core._devices import plain_arithmetic
from ._core._tensors import as_batch, float_dtype

__all__ = ["mse", "psnr", "ssim"]

# The side of SSIM's window in Wang et al. (2004).
_WINDOW = 11


def mse(
    image: Any,
    reference: Any,
    data_range: float | EllipsisType | None = ...,
    *,
    channel_axis: ChannelAxis = ...,
) -> Tensor:
    """Compute the mean squared error.

    Args:
        image: The image to score.
        reference: The truth, of the same shape and units.
        data_range: Unused; it lets the three metrics be called alike.
        channel_axis: The axis of the channels of both, as in `denoise`.

    Returns:
        One value per image, in the images' units squared.

    >>> mse(torch.zeros(2, 1, 4, 4), torch.full((2, 1, 4, 4), 3.0))
    tensor([9., 9.])
    """
    first, second, shape = _pair(image, reference, channel_axis)
    return (first - second).square().mean((1, 2, 3)).view(shape)


def psnr(
    image: Any,
    reference: Any,
    data_range: float | EllipsisType | None = ...,
    *,
    channel_axis: ChannelAxis = ...,
) -> Tensor:
    """Compute the peak signal-to-noise ratio in dB.

    Args:
        image: The image to score.
        reference: The truth, of the same shape and units.
        data_range: The span from black to white. By default the dtype's for integers, and 1 for
            floats.
        channel_axis: The axis of the channels of both, as in `denoise`.

    Returns:
        One value per image, in dB.

    >>> psnr(torch.zeros(4, 4), torch.full((4, 4), 0.1))
    tensor(20.)
    """
    error = mse(image, reference, channel_axis=channel_axis)
    return 10 * torch.log10(_span(reference, data_range, channel_axis) ** 2 / error)


def ssim(
    image: Any,
    reference: Any,
    data_range: float | EllipsisType | None = ...,
    *,
    channel_axis: ChannelAxis = ...,
) -> Tensor:
    """Compute the structural similarity, with an 11 x 11 Gaussian window, averaged over the channels.

    Args:
        image: The image to score.
        reference: The truth, of the same shape and units.
        data_range: The span from black to white. By default the dtype's for integers, and 1 for
            floats.
        channel_axis: The axis of the channels of both, as in `denoise`.

    Returns:
        One value per image, at most 1.
    """
    from kornia.metrics import ssim as similarity_map

    first, second, shape = _pair(image, reference, channel_axis)
    span = _span(reference, data_range, channel_axis)
    if min(first.shape[2:]) < _WINDOW:
        raise ValueError(
            f"image is {first.shape[2]} x {first.shape[3]}; SSIM needs at least 11 x 11 pixels."
        )
    # Variances are differences of squares, and lose too much in float32 convolutions.
    dtype = torch.float32 if first.device.type == "mps" else torch.float64
    with plain_arithmetic(first.device):
        maps = similarity_map(
            first.to(dtype) / span, second.to(dtype) / span, _WINDOW, padding="valid"
        )
    return maps.mean((1, 2, 3)).to(first.dtype).view(shape)


def _pair(
    image: Any, reference: Any, channel_axis: ChannelAxis
) -> tuple[Tensor, Tensor, torch.Size]:
    first, second = (unpack(operand, channel_axis).tensor for operand in (image, reference))
    if first.shape != second.shape:
        raise ValueError(
            f"image has shape {tuple(first.shape)} and reference {tuple(second.shape)}; "
            "pass two of one shape."
        )
    dtype = torch.promote_types(float_dtype(first.dtype), float_dtype(second.dtype))
    batches = as_batch(first).to(dtype), as_batch(second, "reference").to(first.device, dtype)
    return *batches, first.shape[:-3]


def _span(
    reference: Any, data_range: float | EllipsisType | None, channel_axis: ChannelAxis
) -> float:
    if data_range is not ... and data_range is not None:
        return checks.positive("data_range", data_range)
    values = unpack(reference, channel_axis).tensor
    if not values.is_floating_point():
        return float(torch.iinfo(values.dtype).max - torch.iinfo(values.dtype).min)
    peak = float(values.detach().abs().amax()) if values.numel() else 0.0
    if peak > 4:
        raise ValueError(
            f"reference is float and reaches {peak:g}, so it is not on the scale of 0 to 1; "
            "pass data_range, such as 255."
        )
    return 1.0
