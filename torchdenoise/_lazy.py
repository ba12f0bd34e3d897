"""Denoising a Dask array chunk by chunk, with overlap and one noise model for each image."""

import functools
import math
from typing import Any

import dask.array as da
import numpy as np
from torch import Tensor

from . import _options
from ._containers import ChannelAxis, array_channel_axis
from ._devices import check_device
from ._tensors import from_array
from ._tiles import MARGIN
from .denoisers._base import Denoiser
from .noise._estimate import estimate_noise
from .noise._model import NoiseModel
from .noise._sigma import Sigma, check_sigma

# The noise is measured on a grid of windows, so that a mosaic need not be read twice.
_WINDOWS = 6
_WINDOW_SIDE = 192


def denoise_lazily(
    array: Any, sigma: Sigma, denoiser: Denoiser, channel_axis: ChannelAxis, device: Any
) -> Any:
    axis = array_channel_axis(array.shape, channel_axis)
    if array.ndim < (2 if axis is None else 3) or any(map(math.isnan, array.shape)):
        raise ValueError(
            f"image has shape {array.shape}; pass known sizes for a height, a width and any "
            "channel_axis."
        )
    if array.dtype.kind not in "uif":
        raise TypeError(f"image has dtype {array.dtype}; pass real floats or integers.")
    if axis is not None:
        axis = _options.integer("channel_axis", axis, -array.ndim, array.ndim - 1)
    planes = array[..., None, :, :] if axis is None else da.moveaxis(array, axis, -3)
    planes = planes.rechunk({planes.ndim - 3: -1})
    depth = dict.fromkeys(range(planes.ndim), 0)
    depth |= {at: min(MARGIN, planes.shape[at]) for at in (planes.ndim - 2, planes.ndim - 1)}
    overlapping = functools.partial(da.overlap.overlap, depth=depth, boundary="none")

    level = check_sigma(sigma)
    noise: Any = level
    if level is None:
        ones = (1,) * planes.ndim
        noise = _sample(planes).map_blocks(_measure, chunks=ones, meta=np.empty(ones, object))
    elif isinstance(level, NoiseModel) and len(level) > 1:
        raise ValueError(
            f"sigma models {len(level)} images; for a Dask array pass one, as model[0]."
        )
    elif isinstance(level, Tensor):
        noise = _spread(level.cpu().numpy(), planes, overlapping)
    work = functools.partial(_denoise_chunk, denoiser=denoiser, device=device)
    meta = np.empty((0,) * planes.ndim, array.dtype)
    padded = overlapping(planes)
    result = da.map_blocks(work, padded, noise, chunks=padded.chunks, meta=meta)
    result = da.overlap.trim_internal(result, depth, "none")
    result = result[..., 0, :, :] if axis is None else da.moveaxis(result, -3, axis)
    return result.rechunk(array.chunks)


def _sample(planes: Any) -> Any:
    for axis in (planes.ndim - 2, planes.ndim - 1):
        if planes.shape[axis] > _WINDOWS * _WINDOW_SIDE:
            starts = np.linspace(0, planes.shape[axis] - _WINDOW_SIDE, _WINDOWS).astype(int)
            before = (slice(None),) * axis
            windows = [planes[(*before, slice(at, at + _WINDOW_SIDE))] for at in starts]
            planes = da.concatenate(windows, axis)
    return planes.rechunk({planes.ndim - 2: -1, planes.ndim - 1: -1})


def _measure(sample: Any) -> Any:
    """The model of a chunk's images, as the one element of an array."""
    box = np.empty((1,) * sample.ndim, object)
    box[(0,) * sample.ndim] = estimate_noise(from_array(sample))
    return box


def _spread(levels: Any, planes: Any, overlapping: Any) -> Any:
    """A level for each image or each pixel, in chunks that line up with the image's."""
    leading = planes.shape[:-3]
    if levels.size == 1:
        return float(levels.item())
    if levels.shape == planes.shape[-2:]:
        whole = da.broadcast_to(da.from_array(levels), (*leading, 1, *levels.shape))
        return overlapping(whole.rechunk((*planes.chunks[:-3], 1, *planes.chunks[-2:])))
    if levels.shape == leading:
        return da.from_array(levels.reshape(*leading, 1, 1, 1), (*planes.chunks[:-3], 1, 1, 1))
    raise ValueError(
        f"sigma has shape {levels.shape}; for this Dask array pass a number, a NoiseModel, a map "
        f"of {planes.shape[-2:]} or one value per image, {leading}."
    )


def _denoise_chunk(chunk: Any, noise: Any, denoiser: Denoiser, device: Any) -> Any:
    if isinstance(noise, np.ndarray) and noise.dtype == object:
        noise = noise.item()
    target = None if device is None else check_device(device)
    return denoiser._run(from_array(chunk), noise, target).numpy().astype(chunk.dtype, copy=False)
