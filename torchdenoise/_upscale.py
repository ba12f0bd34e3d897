"""Enlarging by evaluating a steering kernel regression on a finer grid."""

import math
from typing import Any, TypeVar

import torch
from torch import Tensor

from . import _options
from ._containers import ChannelAxis, unpack
from ._devices import check_device
from ._memory import budget_share
from ._tensors import as_batch, float_dtype, plain_arithmetic, to_dtype
from ._tiles import MARGIN, plan_tiles
from .denoisers._nonlocal import NonLocal
from .noise._sigma import Sigma
from .ops._resampling import evaluate_fit
from .ops._steering import pilot_gradients, steering_matrices, steering_regression

AnyImage = TypeVar("AnyImage")

# The steering constants suit pictures of about this mean deviation.
_CONTRAST = 50.0
# The fit smooths the curvature away in part, so its correction is taken more than once.
_SHARPENING = 2.5


def upscale(
    image: AnyImage,
    factor: float,
    sigma: Sigma = None,
    *,
    channel_axis: ChannelAxis = ...,
    device: Any = None,
) -> AnyImage:
    """Denoise and enlarge, on the grid of `F.interpolate(scale_factor=factor, align_corners=False)`.

    Kinds, shapes, dtypes and `sigma` are those of `denoise`. `factor` is any number from 1.

    >>> upscale(torch.rand(3, 10, 12), 2.5, sigma=0).shape
    torch.Size([3, 25, 30])
    """
    factor = _options.number("factor", factor, 1)
    tensor, pack = unpack(image, channel_axis)
    batch = as_batch(tensor)
    target = batch.device if device is None else check_device(device)
    size = [math.floor(side * factor) for side in batch.shape[2:]]
    with plain_arithmetic(batch.device), plain_arithmetic(target):
        floats = batch.to(float_dtype(batch.dtype)).view(tensor.shape)
        clean = NonLocal()._run(floats, sigma, target).view(batch.shape)
        if factor == 1:
            return pack(to_dtype(clean, batch.dtype).view(tensor.shape))
        centre = clean.mean((2, 3), keepdim=True)
        unit = (clean - centre).abs().mean((1, 2, 3), keepdim=True) / _CONTRAST
        unit = unit.clamp(min=torch.finfo(unit.dtype).tiny)
        result = batch.new_empty(*batch.shape[:2], *size)
        with budget_share(1 / factor**2):
            tiles = plan_tiles(batch.shape, target)
        for tile in tiles:
            offset, scale = centre[tile.images].to(target), unit[tile.images].to(target)
            fit = _fit((tile.of(clean).to(target) - offset) / scale, factor)
            rows, ys = _finer(tile.rows, batch.shape[2], factor, fit)
            columns, xs = _finer(tile.columns, batch.shape[3], factor, fit)
            large = evaluate_fit(fit, ys, xs) * scale + offset
            result[tile.images, :, rows, columns] = to_dtype(large, batch.dtype)
    return pack(result.view(*tensor.shape[:-2], *size))


def _fit(image: Tensor, factor: float) -> Tensor:
    gradients = pilot_gradients(image.mean(1, keepdim=True))
    matrices = steering_matrices(gradients, radius=3, exponent=0.09)
    fit = steering_regression(image, matrices, h=0.8, kernel_size=7).clone()
    # A pixel is the mean over its area. The curvature says how that differs for a smaller pixel.
    fit[:, :, 0] = image - (fit[:, :, 3] + fit[:, :, 5]) * (_SHARPENING * (1 - factor**-2) / 12)
    return fit


def _finer(span: slice, length: int, factor: float, like: Tensor) -> tuple[slice, Tensor]:
    """The output pixels that a tile's `span` is to give, and where they lie in the tile."""
    start = span.start + MARGIN if span.start else 0
    stop = span.stop - MARGIN if span.stop < length else length
    first, last = math.floor(start * factor), math.floor(stop * factor)
    steps = torch.arange(last - first, device=like.device, dtype=like.dtype)
    return slice(first, last), steps / factor + ((first + 0.5) / factor - 0.5 - span.start)
