"""Conversion of NumPy arrays, masked arrays, PIL images and files to tensors, and back.

Between a container and a call, a missing value (a gap) is NaN in a float tensor.
"""

import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from . import checks
from ._tensors import Overflow, float_dtype, from_array, plain_tensor, to_dtype

# `...` leaves the axis to the conventions; None says that there is none.
ChannelAxis: TypeAlias = int | EllipsisType | None


class Unpacked(NamedTuple):
    """An image as an `(H, W)` or `(..., C, H, W)` tensor, and a function that converts a result back."""

    tensor: Tensor
    pack: Callable[[Tensor], Any]


class Container(ABC):
    """A kind of image that a higher layer defines, such as an open file."""

    @abstractmethod
    def _unpacked(self, gaps: bool) -> Unpacked: ...


def may_have_gaps(image: Any) -> bool:
    """Say whether an image is of a type that can mark missing data."""
    return isinstance(image, np.ma.MaskedArray | Container)


def unpack(image: Any, channel_axis: ChannelAxis = ..., gaps: bool = False) -> Unpacked:
    """Turn any image into a tensor. With `gaps`, missing data becomes NaN, and back again."""
    if gaps and isinstance(image, np.ma.MaskedArray):
        return _unpack_masked(image, channel_axis)
    if isinstance(image, Image.Image):
        return _unpack_pil(image)
    if isinstance(image, np.ndarray):
        axis = array_channel_axis(image.shape, channel_axis)
        tensor, pack = unpack_tensor(from_array(image), axis)
        return Unpacked(tensor, lambda result: pack(result).numpy().astype(image.dtype, copy=False))
    if isinstance(image, Tensor):
        tensor, pack = unpack_tensor(plain_tensor(image), channel_axis)
        return Unpacked(tensor, lambda result: as_subclass_of(pack(result), image))
    if isinstance(image, Container):
        return image._unpacked(gaps)
    raise TypeError(
        f"image is a {type(image).__name__}; pass a tensor, a NumPy array or a PIL image "
        "(td.io.read opens a file)."
    )


def is_dask(image: Any) -> bool:
    """Say whether an image is a Dask array. No import is needed, as none exists until Dask is loaded."""
    return isinstance(image, getattr(sys.modules.get("dask.array"), "Array", ()))


def is_image(item: Any) -> bool:
    """Say whether an item is an image or a batch, and not a label or a collection."""
    return isinstance(item, Image.Image | Container) or getattr(item, "ndim", 0) >= 2


def samples_of(data: Any) -> Iterable[Any]:
    """Iterate over a list, a loader or a data set. Anything else is one sample."""
    if hasattr(data, "shape") or isinstance(data, str | bytes | Mapping):
        return [data]
    if isinstance(data, Iterable):
        return data
    is_data_set = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    return (data[index] for index in range(len(data))) if is_data_set else [data]


def image_of(sample: Any) -> Any:
    """Take the image from a data set's sample: the first of a pair, or a dictionary's "image"."""
    if isinstance(sample, Mapping):
        if "image" not in sample:
            raise TypeError(f"a sample has the keys {list(sample)}; pass one with the key 'image'.")
        return sample["image"]
    return sample[0] if isinstance(sample, tuple | list) and sample else sample


def array_channel_axis(shape: tuple[int, ...], channel_axis: ChannelAxis) -> int | None:
    """Return the channel axis of a NumPy array, which by convention is the last, or None."""
    if channel_axis is not ...:
        return channel_axis
    if len(shape) <= 2:
        return None
    if len(shape) == 3 and shape[2] <= 4:
        return -1
    raise ValueError(
        f"image has shape {shape}, which is neither (H, W) nor (H, W, C) with C up to 4; "
        "pass channel_axis, or channel_axis=None for a stack of grey images."
    )


def unpack_tensor(image: Tensor, channel_axis: ChannelAxis) -> Unpacked:
    if channel_axis is ... or (channel_axis is None and image.ndim <= 2):
        return Unpacked(image, lambda result: result)
    if channel_axis is None:
        return Unpacked(image.unsqueeze(-3), lambda result: result.squeeze(-3))
    if image.ndim < 3:
        raise ValueError(
            f"channel_axis is {channel_axis}, but an image of shape {tuple(image.shape)} has no "
            "axis to spare; pass channel_axis=None."
        )
    axis = checks.integer("channel_axis", channel_axis, -image.ndim, image.ndim - 1)
    moved = image.movedim(axis, -3)
    return Unpacked(moved, lambda result: result.movedim(-3, axis).contiguous())


def _unpack_masked(image: Any, channel_axis: ChannelAxis) -> Unpacked:
    values, missing = from_array(image.data), from_array(np.ma.getmaskarray(image))
    axis = array_channel_axis(image.shape, channel_axis)
    tensor, pack = unpack_tensor(mark_gaps(values, missing), axis)

    def rebuild(result: Tensor) -> Any:
        result = pack(result)
        mask = result.isnan().numpy()
        data = restore_gaps(result, values.dtype, 0).numpy().astype(image.dtype)
        if mask.shape == image.shape:  # what lay under the mask stays there
            data = np.where(mask, image.data, data).astype(image.dtype)
            mask = mask & missing.numpy()
        return np.ma.MaskedArray(data, mask, fill_value=image.fill_value)

    return Unpacked(tensor, rebuild)


def as_subclass_of(result: Tensor, image: Tensor) -> Tensor:
    """Give a plain `result` the tensor subclass of `image`, with a copy of its metadata."""
    if type(image) is Tensor or isinstance(image, nn.Parameter):
        return result
    twin = result.as_subclass(type(image))
    for name, value in vars(image).items():
        try:
            vars(twin)[name] = copy.deepcopy(value)
        except (TypeError, RuntimeError):  # such as an open file, or a tensor in a graph
            vars(twin)[name] = value
    return twin


def alpha_of(image: Image.Image) -> Tensor | None:
    """Return the `(H, W)` alpha of an image that has such a channel, or a palette with transparency."""
    if image.mode in ("P", "PA") and image.has_transparency_data:
        image = image.convert("RGBA")
    return from_array(np.array(image.getchannel("A"))) if image.mode in ("RGBA", "LA") else None


def _unpack_pil(image: Image.Image) -> Unpacked:
    """Unpack a PIL image. Its alpha stays out of the tensor, and a palette becomes its colours."""
    if image.mode in ("P", "PA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif image.mode in ("1", "HSV", "LAB", "RGBa", "La"):
        raise ValueError(
            f"image has mode {image.mode!r}, whose values cannot be averaged; "
            "pass image.convert('RGB') or image.convert('L')."
        )
    array = np.asarray(image)
    extra = image.getbands()[-1] in ("A", "X")
    tensor, pack = unpack(array[..., :-1] if extra else array)

    def rebuild(result: Tensor) -> Image.Image:
        pixels = pack(result)
        size = pixels.shape[1], pixels.shape[0]
        if extra:
            alpha = image.getchannel(array.shape[2] - 1).resize(size, Image.Resampling.BICUBIC)
            pixels = np.dstack((pixels, np.asarray(alpha)))
        rebuilt = Image.frombytes(image.mode, size, pixels.tobytes())
        rebuilt.info = dict(image.info)
        return rebuilt

    return Unpacked(tensor, rebuild)


def mark_gaps(values: Tensor, missing: Tensor) -> Tensor:
    """Convert `values` to floats with NaN where they are `missing`. With none missing, return them."""
    if not missing.any():
        return values
    return values.to(float_dtype(values.dtype)).masked_fill(missing, torch.nan)


def restore_gaps(result: Tensor, dtype: torch.dtype, marker: float) -> Tensor:
    """Convert a result to `dtype`, with `marker` in place of NaN."""
    if not result.is_floating_point():
        return result
    values = result.masked_fill(result.isnan(), marker)
    if dtype != values.dtype:
        overflow = Overflow()
        overflow.add(values, dtype)
        overflow.report()
    return values.to(dtype) if dtype.is_floating_point else to_dtype(values, dtype)


def has_gaps(values: Tensor) -> bool:
    return values.is_floating_point() and not bool(values.isfinite().all())
