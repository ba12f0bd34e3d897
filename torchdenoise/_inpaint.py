"""Filling missing pixels by steering kernel regression."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ._containers import ChannelAxis, is_a, unpack
from ._devices import check_device
from ._tensors import as_batch, float_dtype, from_array, plain_arithmetic, plain_tensor, to_dtype
from ._tiles import Tile, map_tiles
from .denoisers._nonlocal import NonLocal
from .noise._filled import measure_filled, spread_noise
from .noise._sigma import Sigma, check_sigma, resolve_noise
from .noise._unit import WhiteNoise
from .ops._filling import fill_smoothly
from .ops._filters import box_sum, mirror_pad
from .ops._regression import classic_regression
from .ops._steering import steering_matrices, steering_regression

AnyImage = TypeVar("AnyImage")

# The steering constants suit pictures of about this mean deviation.
_CONTRAST = 50.0
_PASSES = 3
# The weight of a filled pixel beside a known one. It carries the fit across a wide hole.
_GUESS_WEIGHT = 0.025


def inpaint(
    image: AnyImage,
    mask: Any,
    sigma: Sigma = None,
    *,
    channel_axis: ChannelAxis = ...,
    device: Any = None,
) -> AnyImage:
    """Fill the pixels where `mask` is true, and denoise. Kinds, shapes and dtypes are `denoise`'s.

    Args:
        image: Masked pixels may hold anything, NaN included.
        mask: Broadcasts against the image; `(H, W)` always does. Not zero counts as true.
        sigma: The noise of the known pixels. None measures it; 0 leaves them exactly as they are.

    >>> image = torch.full((8, 8), 3.0)
    >>> image[4, 4] = torch.nan
    >>> float(inpaint(image, image.isnan(), sigma=0)[4, 4])
    3.0
    """
    level = check_sigma(sigma)
    tensor, pack = unpack(image, channel_axis)
    batch = as_batch(tensor)
    target = batch.device if device is None else check_device(device)
    known = ~_mask_for(mask, image, tensor, channel_axis).to(batch.device)
    if len(batch) == 0:
        return pack(tensor.clone())
    if not known.flatten(2).any(2).all():
        raise ValueError(
            "mask covers every pixel of an image or of a channel; pass a mask that is true only "
            "where pixels are missing."
        )
    with plain_arithmetic(batch.device), plain_arithmetic(target):
        values = torch.where(known, batch.to(float_dtype(batch.dtype)), 0)
        if not values.isfinite().all():
            raise ValueError(
                "image holds NaN or infinity outside the mask; pass mask | ~image.isfinite()."
            )
        smooth = fill_smoothly(values, known)
        noise = None if level is None else resolve_noise(level, smooth, tensor.shape[:-3])
        filled = _fill(smooth, known, target)
        if level is None:
            level = measure_filled(filled, known)
        elif isinstance(noise, WhiteNoise):
            level = spread_noise(noise.levels[..., 0], known)
        result = NonLocal()._run(filled.view(tensor.shape), level, target)
        return pack(to_dtype(result, batch.dtype))


def _mask_for(mask: Any, image: Any, tensor: Tensor, channel_axis: ChannelAxis) -> Tensor:
    """The mask as `(B, 1 or C, H, W)`. It comes in the layout of the caller's image."""
    if is_a(image, "torchdenoise.io", "ImageFile"):
        image, channel_axis = tensor, ...
    if is_a(mask, "torchdenoise.io", "ImageFile"):
        mask = mask.pixels.squeeze(0)
    given = (plain_tensor(mask) if isinstance(mask, Tensor) else from_array(np.asarray(mask))) != 0
    full = tuple(getattr(image, "shape", None) or np.asarray(image).shape)
    if given.shape != tensor.shape[-2:]:
        try:
            spread = given.expand(full)
        except RuntimeError:
            raise ValueError(
                f"mask has shape {tuple(given.shape)}, which does not broadcast to the image's "
                f"{full}; pass {tuple(tensor.shape[-2:])}, or the image's own shape."
            ) from None
        like_image = spread if isinstance(image, Tensor) else spread.cpu().numpy()
        given = unpack(like_image, channel_axis).tensor
        given = given[..., : tensor.shape[-3], :, :] if tensor.ndim > 2 else given
    planes = given.expand(tensor.shape).reshape(-1, *(1, *tensor.shape)[-3:])
    return planes[:, :1] if (planes == planes[:, :1]).all() else planes


def _fill(smooth: Tensor, known: Tensor, device: torch.device) -> Tensor:
    low, high = smooth.amin((2, 3), keepdim=True), smooth.amax((2, 3), keepdim=True)
    centre = smooth.mean((2, 3), keepdim=True)
    unit = (smooth - centre).abs().mean((1, 2, 3), keepdim=True) / _CONTRAST
    unit = unit.clamp(min=torch.finfo(unit.dtype).tiny)

    def process(values: Tensor, tile: Tile) -> Tensor:
        held = tile.of(known).to(values.device)
        offset, scale, least, most = (
            each[tile.images].to(values) for each in (centre, unit, low, high)
        )
        fitted = _regress(((values - offset) / scale).float(), held).to(values)
        return (fitted * scale + offset).clamp(least, most)

    return torch.where(known, smooth, map_tiles(process, smooth, device, False))


def _regress(start: Tensor, known: Tensor) -> Tensor:
    """Passes of regression on the known pixels, each steered by the last one's picture."""
    apart = known.shape[1]  # channels with masks of their own are fitted as images of their own
    shape = (-1, start.shape[1] // apart, *start.shape[2:])
    weights = known.flatten(0, 1)[:, None].float()
    around = box_sum(mirror_pad(weights, 5), 11) / 121
    # The kernel widens with the distance between samples.
    narrowing = (around.clamp(min=0.03) / 0.15).sqrt()
    # A kernel's height grows as it narrows, which would favour the well-sampled side.
    confidence = (weights + _GUESS_WEIGHT) / narrowing
    estimate = start
    for _ in range(_PASSES):
        gradients = classic_regression(estimate.mean(1, keepdim=True), h=0.75, kernel_size=5)[
            :, 0, 1:3
        ]
        matrices = steering_matrices(gradients, radius=7, exponent=0.16)
        matrices = matrices.repeat_interleave(apart, 0) * narrowing
        fit = steering_regression(
            estimate.reshape(shape),
            matrices,
            h=2.3,
            kernel_size=13,
            confidence=confidence,
            ridge=0.0075,
        )
        estimate = torch.where(known, start, fit[:, :, 0].reshape(start.shape))
    return estimate
