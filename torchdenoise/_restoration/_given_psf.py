"""A PSF as people have it: checked, cleaned, and laid out for an image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._core._containers import unpack
from .._core._messages import advice, warn
from .._core._tensors import from_array, plain_tensor
from ..noise.estimators._sampling import MEDIAN_DEVIATION
from ..ops._filters import box_mean

# Subtracting a background leaves negative values. With more than this share of the light, it is no PSF.
_MOST_NEGATIVE = 0.35
# Its centre of mass is plainly off the middle beyond a pixel, this share of its side and so many widths.
_OFF_CENTRE, _OFF_IN_WIDTHS = 0.12, 1.5
# A level that the whole rim has is a background, if it holds this share of the light.
_BACKGROUND = 0.1
# The noise on the rim is cleared if its upper quartile would hold this share.
_NOISE = 0.03
# A pixel holds light if the mean in this window is so many sigmas. That of clipped noise is 0.4.
_LIGHT_WINDOW, _LEAST_LIGHT = 3, 1.3
# Rows and columns at the rim that hold less than this share of the light are cut off.
_NEGLIGIBLE = 1e-6
# A PSF is refused if the middle half of its light spans more than the image, and more than this.
_ALWAYS_ACCEPTED = 32


def checked_psf(psf: Any, has_depth: bool) -> Tensor:
    """Check and clean any PSF, and normalise each of its channels.

    The result is float32 `(C or 1, h, w)` or `(C or 1, d, h, w)`, on the CPU.
    """
    values = _as_tensor(psf)
    if not has_depth and values.ndim == 3 and values.shape[2] <= 4 < min(values.shape[:2]) // 2:
        values = _as_planes(values.movedim(2, 0))
    axes = 3 if has_depth and values.ndim > 2 else 2
    if values.ndim not in (axes, axes + 1) or values.numel() == 0:
        raise ValueError(
            advice(
                f"the PSF has shape {tuple(values.shape)}; pass (h, w), (C, h, w) for one in each "
                "channel, or (d, h, w) or (C, d, h, w) with ",
                "depth_axis.",
                "--stack depth.",
            )
        )
    values = values.reshape(-1, *values.shape[-axes:])
    lowest, peaks = values.flatten(1).aminmax(dim=1)
    if not (lowest.isfinite() & peaks.isfinite()).all():
        raise ValueError("the PSF holds NaN or infinity; pass finite values.")
    if (lowest < 0).any():
        negative, positive = (x.clamp(min=0).flatten(1).sum(1) for x in (-values, values))
        if (negative > _MOST_NEGATIVE * positive).any():
            raise ValueError(
                "the PSF holds large negative values, which light cannot; crop it around its light, "
                "and subtract no more than its background."
            )
    if (peaks <= 0).any():
        raise ValueError("the PSF is zero everywhere; pass one that holds some light.")
    values = (values / peaks.view(-1, *[1] * axes)).float()
    values = _unwrapped(_without_background(values).clamp_(min=0))
    _warn_if_off_centre(values)
    return _trimmed(_normalised(values))


def psf_for(psf: Tensor, size: Sequence[int]) -> Tensor:
    """The part of a checked PSF that matters to an image or a volume of this `(D, H, W)` size."""
    sides = size[1 - psf.ndim :]
    if all(
        reach <= max(side, _ALWAYS_ACCEPTED)
        for reach, side in zip(psf.shape[1:], sides, strict=True)
    ):
        return psf
    # A widefield PSF has the same light in every slice, so only the plane of focus is judged.
    focus = psf.mean(0) if psf.ndim == 3 else psf.mean(0)[psf.amax((0, 2, 3)).argmax()]
    for profile, side in zip(_profiles(focus), sides[-2:], strict=True):
        cumulative = profile.cumsum(0) / profile.sum()
        span = int(((cumulative > 0.25) & (cumulative < 0.75)).sum())
        if span > max(side, _ALWAYS_ACCEPTED):
            raise ValueError(
                f"the PSF is far larger than the image: half of its light spans {span} pixels, and the "
                f"image has {side}. Its lengths are in pixels; pass a smaller one."
            )
    for axis, side in enumerate(sides, 1):
        # Beyond this reach, it only brings in light from outside the image.
        reach = max(side, _ALWAYS_ACCEPTED)
        if psf.shape[axis] > 2 * reach + 1:
            psf = psf.narrow(axis, psf.shape[axis] // 2 - reach, 2 * reach + 1)
    return _normalised(psf)


def _as_tensor(psf: Any) -> Tensor:
    if isinstance(psf, Image.Image):
        pixels = _as_tensor(unpack(psf.convert("L") if psf.mode == "1" else psf).tensor)
        return _as_planes(pixels) if pixels.ndim == 3 else pixels
    if isinstance(psf, Tensor) and not psf.is_complex():
        values = plain_tensor(psf).cpu()
    else:
        array = np.asarray(psf) if not isinstance(psf, Tensor) else None
        if array is None or array.dtype.kind not in "buif":
            raise TypeError(
                f"psf is a {type(psf).__name__}; pass real numbers, such as td.psf.gaussian(2)."
            )
        values = from_array(array)
    return values if values.dtype == torch.float32 else values.double()


def _as_planes(channels: Tensor) -> Tensor:
    """A picture's `(C, h, w)` channels without an opaque alpha, or one plane if they are all equal."""
    if len(channels) in (2, 4) and (channels[-1] == channels[-1, 0, 0]).all():
        channels = channels[:-1]
    return channels[0] if (channels == channels[:1]).all() else channels


def _normalised(psf: Tensor) -> Tensor:
    return psf / psf.sum(tuple(range(1, psf.ndim)), keepdim=True)


def _profiles(psf: Tensor) -> list[Tensor]:
    """The light along each axis."""
    return [psf.sum([x for x in range(psf.ndim) if x != axis]).double() for axis in range(psf.ndim)]


def _without_background(psf: Tensor) -> Tensor:
    """Subtract a camera's offset, and clear the noise around the light, which would count as a haze.

    Both show on the rim. In a volume, that is the rim of the plane of focus.
    """
    planes = psf if psf.ndim == 3 else psf[:, psf.amax((0, 2, 3)).argmax()]
    rim = torch.cat((planes[:, 0], planes[:, -1], planes[..., 0], planes[..., -1]), 1).sort().values
    low, median, high = (rim[:, rim.shape[1] * quarter // 4] for quarter in (1, 2, 3))
    # This turns a level into the share of the light that it would hold.
    to_share = psf[0].numel() / psf.clamp(min=0).flatten(1).sum(1)
    # A box, or the wings of a PSF that was cut short, are no background.
    is_faint = (high - low < 0.05 * (1 - low)) & (low < 0.9)
    has_offset = (low * to_share > _BACKGROUND) & is_faint & (high - low < 0.5 * low)
    has_offset &= planes[:, 0, 0] + planes[:, -1, -1] > low
    # Noise about zero is what remains where the offset has been subtracted already.
    has_noise = (low <= 0) & (high * to_share > _NOISE) & is_faint
    if has_offset.any():
        warn(
            f"the PSF has a background, which holds {float((low * to_share).max()):.0%} of its light. It "
            "was taken for a camera's offset, and subtracted."
        )
    elif not has_noise.any():
        return psf

    offset, noise, is_cleaned = (
        each.view(-1, *[1] * (psf.ndim - 1))
        for each in (
            median * has_offset,
            (high - median) / MEDIAN_DEVIATION,
            has_offset | has_noise,
        )
    )
    psf = psf - offset
    is_light = box_mean(psf.clamp(min=0), _LIGHT_WINDOW) > _LEAST_LIGHT * noise
    return psf * (is_light | ~is_cleaned)


def _unwrapped(psf: Tensor) -> Tensor:
    """Move the centre from the corner, where an FFT wants it, to the middle."""
    for axis, profile in enumerate(_profiles(psf.mean(0)), 1):
        length = len(profile)
        if length >= 7 and profile.argmax() == 0 and profile[-1] > 20 * profile[length // 2]:
            psf = psf.roll(length // 2, axis)
    return psf


def _warn_if_off_centre(psf: Tensor) -> None:
    offsets, is_off = [], False
    for profile in _profiles(psf.mean(0)):
        profile = profile / profile.sum()
        places = torch.arange(len(profile), device="cpu") - len(profile) // 2
        offset = float(profile @ places.double())
        width = float(profile @ (places - offset).double().square()) ** 0.5
        limit = min(_OFF_CENTRE * len(profile) + width / 2, _OFF_IN_WIDTHS * width + 1)
        is_off |= abs(offset) > max(1, limit)
        offsets.append(f"{offset:+.1f}")
    if is_off:
        warn(
            f"the PSF's light lies ({', '.join(offsets)}) pixels off its centre, which is at size // 2, so "
            "the result will be shifted; crop the PSF around its light."
        )


def _trimmed(psf: Tensor) -> Tensor:
    """Cut off a PSF's empty rim, and keep its centre in the middle."""
    for axis, profile in enumerate(_profiles(psf.amax(0)), 1):
        centre = len(profile) // 2
        distances = (torch.arange(len(profile), device="cpu") - centre).abs()
        reach = int(distances[profile > _NEGLIGIBLE].max())
        if centre + reach < len(profile):
            psf = psf.narrow(axis, centre - reach, 2 * reach + 1)
    return _normalised(psf)
