"""Keeping an image's true brightness, where the noise or its removal would shift it."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...ops import box_sum, mirror_pad
from .._tone import darkening
from ._unit_noise import in_sigmas

_SPREAD_WINDOW = 5
_TONE_WINDOW = 15
# Over cells of this side, removed noise averages to almost nothing, so what is left is bias.
_MEAN_CELL = 32
# Clipping moves the mean of a value at the limit by 1 / √(2π) sigmas. As the mean gets further from
# the limit, the shift falls exponentially at this rate, to within 0.004 sigmas.
_SHIFT_AT_LIMIT, _SHIFT_DECAY = 1 / math.sqrt(2 * math.pi), 2.3
# Further than this many sigmas from a limit, nothing is clipped.
_FAR = 8.0


def local_level(noise: Tensor, window: int = _SPREAD_WINDOW) -> Tensor:
    """The root mean square around each pixel."""
    return box_sum(mirror_pad(noise.square(), window // 2), window).sqrt_() / window


def mean_shift(removed: Tensor) -> Tensor:
    """The part of what was `removed` that is no noise but light, shared out by the noise's level.

    It is what remains of the stabiliser's bias at a photon a pixel or less.
    """
    level = local_level(removed)
    cells = F.avg_pool2d(torch.cat((removed, level), 1), _MEAN_CELL, ceil_mode=True)
    means, levels = box_sum(F.pad(cells, (1,) * 4), 3).chunk(2, 1)
    share = F.interpolate(in_sigmas(means, levels), scale_factor=_MEAN_CELL, mode="bilinear")
    return level * share[..., : level.shape[2], : level.shape[3]]


def unclipped(
    mean: Tensor, limits: Tensor, at_limits: Tensor, by_position: Tensor | None
) -> Tensor:
    """The value whose Gaussian noise, clipped to the `(B, 2)` limits, has this `mean`.

    `at_limits` `(B, C, 2)` is the noise's level there.
    """
    result = mean
    for end, inward in enumerate((1, -1)):
        sigma = at_limits[:, :, end, None, None] * (1 if by_position is None else by_position)
        distance = in_sigmas((mean - limits[:, end, None, None, None]) * inward, sigma).clamp_(
            0, _FAR
        )
        shift = (distance - _SHIFT_AT_LIMIT).mul_(-_SHIFT_DECAY).exp_().mul_(_SHIFT_AT_LIMIT)
        result = torch.addcmul(result, shift.clamp_(max=distance), sigma, value=-inward)
    return result


def tone_shift(estimate: Tensor, removed: Tensor, unit: Tensor, tone_curve: Tensor) -> Tensor:
    """How much too dark a tone curve `(B, 2)` has left `estimate`. `unit` is a typical level."""
    strength, black = tone_curve[:, :, None, None, None].unbind(1)
    level = local_level(in_sigmas(removed, unit), _TONE_WINDOW)
    return strength * unit * darkening(in_sigmas(estimate - black, unit), level)
