"""Borders and linear filters."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._devices import is_capturing
from .._core._shipped import constant

# From this many values on, a CPU gains more from vectorised ops than it loses by their number.
_LARGE_IMAGE = 1 << 16
# For other sides of a window, a CPU's `sum` is slower than adding shifted images.
_QUICK_SUMS = (1, 5, 6, 7, 8)
# A GPU sums a larger window along one axis at a time.
_LARGEST_WHOLE_WINDOW = 3


def mirror_pad(image: Tensor, before: int, after: int | tuple[int, int] | None = None) -> Tensor:
    """Extend the last two axes by mirroring, edge pixel included, at any image size.

    Args:
        image: `(..., H, W)`.
        before: The pixels to add above and to the left.
        after: Those below and to the right: one number, or one for each. None is `before`.

    Returns:
        The larger image.

    >>> mirror_pad(torch.tensor([[1, 2]]), 3)[0]
    tensor([2, 2, 1, 1, 2, 2, 1, 1])
    """
    after = before if after is None else after
    below, beside = (after, after) if isinstance(after, int) else after
    return mirror_pad_axis(mirror_pad_axis(image, -2, before, below), -1, before, beside)


def mirror_pad_axis(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Extend one axis by mirroring. A gather takes one launch, but a CPU copies slices faster."""
    size = values.shape[axis]
    if is_large_on_a_cpu(values) and max(before, after) <= size:
        head, tail = values.narrow(axis, 0, before), values.narrow(axis, size - after, after)
        return torch.cat((head.flip(axis), values, tail.flip(axis)), axis)
    if is_capturing():
        return values.index_select(axis, _mirrored_indices(size, before, after, values.device))
    return values.index_select(axis, _cached_mirrored_indices(values, size, before, after))


def _mirrored_indices(
    size: int, before: int, after: int, device: torch.device | None = None
) -> Tensor:
    # ONNX takes no remainder by a symbolic number, nor that of a negative one.
    period = torch.full((), 2 * size, device=device) if is_capturing() else 2 * size
    phase = (torch.arange(before + size + after, device=device) + (period - 1) * before) % period
    return torch.minimum(phase, period - 1 - phase)


_cached_mirrored_indices = constant(_mirrored_indices)


def zero_pad_axis(values: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Pad one axis with zeros. On MPS, `F.pad` corrupts a large tensor along any but its last two."""
    shape = list(values.shape)
    head, tail = (
        values.new_zeros(*shape[:axis], count, *shape[axis + 1 :]) for count in (before, after)
    )
    return torch.cat((head, values, tail), axis)


def cut(values: Tensor, axis: int, start: int, length: int) -> Tensor:
    """`Tensor.narrow`. In a graph it copies, as a view's layout would depend on the size."""
    if is_capturing():
        return values.index_select(axis, torch.arange(length, device=values.device) + start)
    return values.narrow(axis, start, length)


def correlate(image: Tensor, kernels: Tensor) -> Tensor:
    """Correlate with kernels; leading axes broadcast, and the border is mirrored.

    It runs by FFT, as convolutions on CUDA keep only three digits.

    Args:
        image: Float `(..., H, W)`.
        kernels: `(..., k, k)` with k odd.

    Returns:
        `(..., H, W)`.
    """
    height, width = image.shape[-2:]
    padded = mirror_pad(image, kernels.shape[-1] // 2)
    size = [fast_fft_length(length) for length in padded.shape[-2:]]
    spectrum = torch.fft.rfft2(padded, size) * torch.fft.rfft2(kernels, size).conj()
    return torch.fft.irfft2(spectrum, size)[..., :height, :width]


def is_large_on_a_cpu(image: Tensor) -> bool:
    """Whether several vectorised ops beat a single slow one. Elsewhere each op's overhead counts more."""
    return not is_capturing() and image.device.type == "cpu" and image.numel() >= _LARGE_IMAGE


def box_sum(image: Tensor, size: int, padding: int = 0, divisor: int = 1) -> Tensor:
    """Sum every whole `size` x `size` window of `(..., H, W)`, and divide by `divisor`.

    The image is first extended by `padding` zeros on each side, which is at most `size // 2`.
    """
    if is_capturing():  # ONNX has no other divisor than the window's area.
        return F.avg_pool2d(image, size, 1, padding) * (size**2 / divisor)
    if image.device.type == "cpu" or not image.is_floating_point() or not image.numel():
        # A CPU's pooling is not vectorised.
        sums = F.pad(image, (padding,) * 4) if padding else image
        for axis in (-2, -1):
            if size in _QUICK_SUMS or not (is_large_on_a_cpu(image) and image.is_floating_point()):
                sums = (
                    sums.unfold(axis, sums.shape[axis] - size + 1, 1)
                    .movedim(-1, axis)
                    .sum(axis - 1)
                )
            else:
                sums = sliding_sum(sums, axis, size)
        return sums if divisor == 1 else sums.div_(divisor)
    planes = image if image.ndim in (3, 4) else image.reshape(-1, *image.shape[-2:])
    if size <= _LARGEST_WHOLE_WINDOW:
        sums = F.avg_pool2d(planes, size, 1, padding, divisor_override=divisor)
    else:
        sums = F.avg_pool2d(planes, (size, 1), 1, (padding, 0), divisor_override=1)
        sums = F.avg_pool2d(sums, (1, size), 1, (0, padding), divisor_override=divisor)
    return sums if planes is image else sums.view(*image.shape[:-2], *sums.shape[-2:])


def sliding_sum(values: Tensor, axis: int, count: int, step: int = 1) -> Tensor:
    """Sum each run of `count` values that lie `step` apart along an axis, in about log₂(count) passes."""
    length = values.shape[axis] - (count - 1) * step
    parts, start, width = [], 0, 1
    # `values` holds the sums of `width` terms, and each binary digit of the count takes one such sum.
    while width <= count:
        if count & width:
            parts.append(values.narrow(axis, start * step, length))
            start += width
        if 2 * width <= count:
            shorter = values.shape[axis] - width * step
            values = values.narrow(axis, 0, shorter) + values.narrow(axis, width * step, shorter)
        width *= 2
    return (
        parts[0]
        if len(parts) == 1
        else functools.reduce(Tensor.add_, parts[2:], parts[0] + parts[1])
    )


def box_mean(image: Tensor, size: int) -> Tensor:
    """The mean of the `size` x `size` window around each pixel, for an odd `size`."""
    return box_sum(mirror_pad(image, size // 2), size, divisor=size**2)


def running_sum(values: Tensor) -> Tensor:
    """`cumsum` along the last axis, by doubling: CUDA's own is not always deterministic."""
    reach = 1
    while reach < values.shape[-1]:
        values = values + F.pad(values[..., :-reach], (reach, 0))
        reach *= 2
    return values


def limit_spikes(image: Tensor, height: float) -> Tensor:
    """Clamp each pixel to near the span of its four neighbours.

    Args:
        image: Float `(B, C, H, W)`.
        height: How far beyond that span a pixel may lie, in the image's units.

    Returns:
        `(B, C, H, W)`.
    """
    padded = F.pad(image, (1, 1, 1, 1), "reflect" if min(image.shape[2:]) > 1 else "replicate")
    above, below = padded[..., :-2, 1:-1], padded[..., 2:, 1:-1]
    left, right = padded[..., 1:-1, :-2], padded[..., 1:-1, 2:]
    low = above.minimum(below).clamp_(max=left).clamp_(max=right).sub_(height)
    high = above.maximum(below).clamp_(min=left).clamp_(min=right).add_(height)
    return image.clamp(low, high)


def may_have_spikes(image: Tensor, height: float) -> bool:
    """Say whether `limit_spikes` may change an image. It takes a fifth of the passes, and a wait."""
    if is_capturing() or image.shape[3] < 2:
        return True
    lowest, highest = torch.stack(image.diff().aminmax()).cpu().tolist()
    return not (-height <= lowest and highest <= height)


def fast_fft_length(length: int) -> int:
    """The first even length from `length` on that has no prime factor above 7."""
    length += length % 2
    while 210**20 % length:
        length += 2
    return length


def window_offsets(size: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The x and the y of each pixel of a window relative to its centre, `(size * size,)` each."""
    steps = torch.arange(size, device=like.device, dtype=like.dtype) - (size - 1) / 2
    return steps.repeat(size), steps[:, None].expand(size, size).flatten()
