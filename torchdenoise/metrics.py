"""Image quality against a reference, one value per image.

Images are tensors, NumPy arrays or PIL images, laid out as for `denoise`. Pixels that are masked or
missing in either image are left out.
"""

from types import EllipsisType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ._core import checks
from ._core._containers import ChannelAxis, has_gaps, may_have_gaps, unpack
from ._core._devices import plain_arithmetic
from ._core._messages import warn
from ._core._tensors import as_batch, float_dtype

__all__ = ["mse", "psnr", "ssim"]

# The side of SSIM's window in Wang et al. (2004).
_WINDOW = 11
# Noise and overshoot can take a reference beyond its range, but not by this factor.
_MOST_BEYOND = 4
# A reference that stays under this fraction of its range is in other units, as bytes in 16 bits are.
_LEAST_USED = 1 / 200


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
    first, second, known, shape = _pair(image, reference, channel_axis)
    return _mean_where((first - second).square(), known).view(shape)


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
            floats. One that cannot be right gets a warning.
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
            floats. One that cannot be right gets a warning.
        channel_axis: The axis of the channels of both, as in `denoise`.

    Returns:
        One value per image, at most 1.
    """
    from kornia.metrics import ssim as similarity_map

    first, second, known, shape = _pair(image, reference, channel_axis)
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
    if known is not None:  # Only windows without a gap count.
        known = F.max_pool2d((~known).to(first.dtype), _WINDOW, 1) == 0
    return _mean_where(maps, known).to(first.dtype).view(shape)


def _pair(
    image: Any, reference: Any, channel_axis: ChannelAxis
) -> tuple[Tensor, Tensor, Tensor | None, torch.Size]:
    """Return both as float batches, where both are known if either has gaps, and their leading axes."""
    first, second = (unpack(x, channel_axis, gaps=True).tensor for x in (image, reference))
    if first.shape != second.shape:
        raise ValueError(
            f"image has shape {tuple(first.shape)} and reference {tuple(second.shape)}; "
            "pass two of one shape."
        )
    dtype, shape = (
        torch.promote_types(float_dtype(first.dtype), float_dtype(second.dtype)),
        first.shape[:-3],
    )
    is_mixed = first.is_floating_point() != second.is_floating_point()
    first, second = as_batch(first).to(dtype), as_batch(second, "reference").to(first.device, dtype)
    if is_mixed and first.numel():
        lower, higher = sorted(_peak(x) for x in (first, second))
        if 0 < lower <= _MOST_BEYOND and higher > 50 * lower:
            warn(
                f"one image reaches {higher:.3g} and the other {lower:.3g}, so they seem to be in "
                "different units; pass both as bytes, or both as floats."
            )
    gaps = [
        ~x.isfinite()
        for x, given in ((first, image), (second, reference))
        if may_have_gaps(given) and has_gaps(x)
    ]
    if not gaps:
        return first, second, None, shape
    known = ~(gaps[0] | gaps[-1])
    return first.where(known, 0), second.where(known, 0), known, shape


def _mean_where(values: Tensor, known: Tensor | None) -> Tensor:
    if known is None:
        return values.mean((1, 2, 3))
    if not known.flatten(1).any(1).all():
        raise ValueError("the masks leave nothing of an image to score; pass more known pixels.")
    return (values * known).sum((1, 2, 3)) / known.sum((1, 2, 3))


def _peak(values: Tensor) -> float:
    return float(values.nan_to_num(0, 0, 0).abs().amax()) if values.numel() else 0.0


def _span(
    reference: Any, data_range: float | EllipsisType | None, channel_axis: ChannelAxis
) -> float:
    """Return the range from black to white. Refuse, or warn of, one that does not fit the reference."""
    dtype = unpack(reference, channel_axis).tensor.dtype
    values = unpack(reference, channel_axis, gaps=True).tensor.to(float_dtype(dtype))
    peak = _peak(values)
    if data_range is not ... and data_range is not None:
        span = checks.positive("data_range", data_range)
    elif dtype.is_floating_point and peak > _MOST_BEYOND:
        raise ValueError(
            f"reference is float and reaches {peak:g}, so it is not on the scale of 0 to 1; "
            "pass data_range, such as 255."
        )
    elif dtype.is_floating_point:
        return 1.0
    else:
        span = float(torch.iinfo(dtype).max - torch.iinfo(dtype).min)
    is_too_small = _peak(values - values.nanmean()) > _MOST_BEYOND * span
    if is_too_small or (dtype != torch.uint8 and 0 < peak < _LEAST_USED * span):
        warn(
            f"the range is taken as {span:g}, but reference reaches {peak:g}, so the score means little; "
            "pass the span from black to white as data_range."
        )
    return span
