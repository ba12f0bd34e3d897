"""Enlarging by evaluating a steering kernel regression on a finer grid."""

import functools
import math
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import (
    MARGIN,
    ChannelAxis,
    Failures,
    as_batch,
    budget_share,
    check_device,
    checks,
    device_for,
    has_gaps,
    may_have_gaps,
    plain_arithmetic,
    plan_tiles,
    retrying,
    to_dtype,
    unpack,
    with_progress,
)
from ..denoisers import NonLocal, run_denoiser
from ..noise import ModelledNoise, Sigma
from ..ops import (
    evaluate_fit,
    pilot_gradients,
    steering_matrices,
    steering_regression,
    steering_scale,
)
from ._around_gaps import filled_and_measured

AnyImage = TypeVar("AnyImage")

LARGEST_FACTOR = 256

# The image is clean by now, so the kernel is narrow, and its size follows the contrast only a little.
_BANDWIDTH, _KERNEL_SIZE, _GRADIENT_RADIUS, _SCALE_EXPONENT = 0.8, 7, 3, 0.09
# A fit holds six terms for each pixel, so its tiles are at least this many times smaller.
_FIT_COST = 3
# The contrast is measured on a sample of up to this side.
_SAMPLE_SIDE = 1024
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
    """Denoise and enlarge, on the grid of `F.interpolate(scale_factor=factor,
    align_corners=False)`.

    Args:
        image: A tensor, array, PIL image or file, laid out as for `denoise`.
        factor: Any number from 1 to 256.
        sigma: The noise, in the image's units. None measures it; 0 only enlarges.
        channel_axis: The axis of the channels, as in `denoise`.
        device: Where to compute. None is where the image is.

    Returns:
        An image of the same kind and dtype, with `floor(factor * H)` rows and `floor(factor * W)`
        columns.

    >>> upscale(torch.rand(3, 10, 12), 2.5, sigma=0).shape
    torch.Size([3, 25, 30])
    """
    factor = checks.number("factor", factor, 1, LARGEST_FACTOR)
    tensor, pack = unpack(image, channel_axis, gaps=True)
    target = None if device is None else check_device(device)
    result = pack(upscale_tensor(tensor, factor, sigma, target, may_have_gaps(image)))
    if channel_axis is ... and isinstance(getattr(result, "affine", None), Tensor):
        _rescale_affine(result, factor)
    return result


def upscale_tensor(
    image: Tensor,
    factor: float,
    sigma: "Sigma | ModelledNoise",
    device: torch.device | None,
    gaps: bool,
) -> Tensor:
    """With `gaps`, NaN is allowed, and is enlarged to NaN."""
    batch, missing = as_batch(image), None
    device = device or batch.device
    if gaps and has_gaps(image):
        missing = ~batch.isfinite()
        image, sigma = filled_and_measured(image, sigma, device)
    with plain_arithmetic(batch.device, device):
        large = run_denoiser(NonLocal(), image, sigma, device, as_floats=factor > 1).view(
            batch.shape
        )
        if factor > 1:
            large = retrying(
                functools.partial(_enlarge, large, factor, batch.dtype, device), device
            )
        if missing is not None:
            missing = F.interpolate(missing.byte(), large.shape[2:], mode="nearest-exact").bool()
            large.masked_fill_(missing, torch.nan)
    return large.view(*image.shape[:-2], *large.shape[2:])


def _enlarge(clean: Tensor, factor: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    height, width = clean.shape[2:]
    size = math.floor(height * factor), math.floor(width * factor)
    result, failures = clean.new_empty(*clean.shape[:2], *size, dtype=dtype), Failures()
    with budget_share(1 / max(factor**2, _FIT_COST)):
        tiles = plan_tiles(clean.shape, device)
    device, every = device_for(clean.dtype, device), max(height, width) // _SAMPLE_SIDE + 1
    for tile in with_progress(tiles):
        centre, unit = steering_scale(clean[tile.images, :, ::every, ::every].to(device))
        fit = _fit((tile.of(clean).to(device) - centre) / unit, factor, failures)
        rows, ys = _finer(tile.rows, height, factor, fit)
        columns, xs = _finer(tile.columns, width, factor, fit)
        large = evaluate_fit(fit, ys, xs) * unit + centre
        result[tile.images, :, rows, columns] = to_dtype(large, dtype)
    failures.report("were enlarged without a fit")
    return result


def _fit(image: Tensor, factor: float, failures: Failures) -> Tensor:
    gradients = pilot_gradients(image.mean(1, keepdim=True))
    matrices = steering_matrices(gradients, _GRADIENT_RADIUS, _SCALE_EXPONENT)
    fit = failures.mend(steering_regression(image, matrices, _BANDWIDTH, _KERNEL_SIZE), 0)
    # A pixel is the mean over its area. The curvature says how that differs for a smaller pixel.
    fit[:, :, 0] = image - (fit[:, :, 3] + fit[:, :, 5]) * (_SHARPENING * (1 - factor**-2) / 12)
    return fit


def _rescale_affine(image: Any, factor: float) -> None:
    """Keep a channel-first `MetaTensor` in its place in the world, with smaller pixels."""
    spatial = image.ndim - (2 if getattr(image, "is_batch", False) else 1)
    finer = torch.eye(image.affine.shape[-1], dtype=image.affine.dtype, device=image.affine.device)
    for axis in (max(spatial - 2, 0), max(spatial - 1, 1)):
        finer[axis, axis], finer[axis, -1] = 1 / factor, (1 / factor - 1) / 2
    image.affine = image.affine @ finer


def _finer(span: slice, length: int, factor: float, like: Tensor) -> tuple[slice, Tensor]:
    """The output pixels that a tile's `span` is to give, and where they lie in the tile."""
    start = span.start + MARGIN if span.start else 0
    stop = span.stop - MARGIN if span.stop < length else length
    first, last = math.floor(start * factor), math.floor(stop * factor)
    steps = torch.arange(last - first, device=like.device, dtype=like.dtype)
    return slice(first, last), steps / factor + ((first + 0.5) / factor - 0.5 - span.start)
