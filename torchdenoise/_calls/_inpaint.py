"""Filling missing pixels by steering kernel regression."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core import (
    ChannelAxis,
    as_batch,
    check_device,
    from_array,
    has_gaps,
    is_a,
    may_have_gaps,
    plain_arithmetic,
    plain_tensor,
    row_strips,
    unpack,
)
from ..denoisers import NonLocal, run_denoiser
from ..noise import (
    Findings,
    Frame,
    ModelledNoise,
    Noise,
    Sigma,
    WhiteNoise,
    check_sigma,
    measure_filled,
    resolve_noise,
    spread_noise,
)
from ._fill import fill_missing

AnyImage = TypeVar("AnyImage")


def inpaint(
    image: AnyImage,
    mask: Any,
    sigma: Sigma = None,
    *,
    channel_axis: ChannelAxis = ...,
    device: Any = None,
) -> AnyImage:
    """Fill missing pixels, and denoise.

    Args:
        image: A tensor, array, PIL image or file, laid out as for `denoise`. Masked pixels may hold
            anything, NaN included.
        mask: True, or not zero, where pixels are missing. It broadcasts against the image; `(H, W)`
            always does.
        sigma: The noise of the known pixels, in the image's units. None measures it; 0 leaves them
            exactly as they are.
        channel_axis: The axis of the channels, as in `denoise`.
        device: Where to compute. None is where the image is.

    Returns:
        An image of the same kind, shape and dtype.

    >>> image = torch.full((8, 8), 3.0)
    >>> image[4, 4] = torch.nan
    >>> float(inpaint(image, image.isnan(), sigma=0)[4, 4])
    3.0
    """
    level = check_sigma(sigma)
    tensor, pack = unpack(image, channel_axis, gaps=True)
    as_batch(tensor)
    missing = _mask_for(mask, image, tensor, channel_axis)
    target = None if device is None else check_device(device)
    return pack(inpaint_tensor(tensor, missing, level, target, may_have_gaps(image)))


def inpaint_tensor(
    image: Tensor, missing: Tensor, sigma: Sigma, device: torch.device | None, gaps: bool
) -> Tensor:
    """`missing` is `(B, 1 or C, H, W)`. With `gaps`, NaN outside it is allowed, and stays."""
    batch = as_batch(image)
    device, missing = device or batch.device, missing.to(batch.device)
    if len(batch) == 0:
        return image.clone()
    stays = ~(batch.isfinite() | missing) if gaps and has_gaps(batch) else None
    known = ~(missing if stays is None else missing | stays)
    if known.shape[1] > 1 and (known == known[:, :1]).all():
        known = known[:, :1]
    if not known.flatten(2).any(2).all():
        raise ValueError(
            "mask covers every pixel of an image or of a channel; pass a mask that is true only "
            "where pixels are missing."
        )
    with plain_arithmetic(batch.device, device):
        _check_known_values(batch, known)
        result = fill_missing(batch, known, device)
        if (noise := _noise_of_filled(result, known, sigma, image.shape[:-3], device)) is not None:
            result = run_denoiser(NonLocal(), result, noise, device)
    return (result if stays is None else torch.where(stays, batch, result)).view(image.shape)


def _noise_of_filled(
    filled: Tensor, known: Tensor, sigma: Sigma, leading: torch.Size, device: torch.device
) -> Noise | None:
    frame = Frame(*filled.shape[2:])
    if sigma is None or isinstance(sigma, Findings):
        return ModelledNoise(measure_filled(filled, known, device, sigma or Findings()), frame)
    noise = resolve_noise(sigma, filled, leading, device)
    if isinstance(noise, WhiteNoise):
        return ModelledNoise(spread_noise(noise.levels[..., 0], known), frame)
    return noise


def _check_known_values(batch: Tensor, known: Tensor) -> None:
    if not batch.is_floating_point():
        return
    sound = [
        (batch[:, :, rows].isfinite() | ~known[:, :, rows]).all() for rows in row_strips(batch)
    ]
    if not torch.stack(sound).all():
        raise ValueError(
            "image holds NaN or infinity outside the mask; pass mask | ~image.isfinite()."
        )


def _mask_for(mask: Any, image: Any, tensor: Tensor, channel_axis: ChannelAxis) -> Tensor:
    """The mask as `(B, 1 or C, H, W)`. It comes in the layout of the caller's image."""
    exif = None
    if is_a(image, "torchdenoise.io", "ImageFile"):
        image, channel_axis, exif = tensor, ..., image.exif
    if is_a(mask, "torchdenoise.io", "ImageFile"):
        pages = mask.pixels.ndim > 3
        mask = mask.pixels if pages else mask._as_mask_for(exif, tensor.shape[-2:])
    given = (plain_tensor(mask) if isinstance(mask, Tensor) else from_array(np.asarray(mask))) != 0
    full = tuple(getattr(image, "shape", None) or np.asarray(image).shape)
    if given.shape == tensor.shape[-2:]:
        return given.expand(tensor.shape[:-3].numel(), 1, -1, -1)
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
    return given.expand(tensor.shape).reshape(-1, *(1, *tensor.shape)[-3:])
