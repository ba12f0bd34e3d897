"""Removing JPEG's blocks and ringing, as far as its quantisation tables allow."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._tiles import Placement
from .._run._task import Quantisation
from ..ops import dct_basis
from ._prior import Denoise, removed_from_turned

_BLOCK = 8
# The level that suits a table whose lowest steps are 60, and the power by which it follows them.
_LEVEL_AT_60, _LEVEL_POWER = 16.8, 0.7
# The truth lies within half a step of each stored coefficient, and mostly within this.
_REACH = 0.3
# Less than this would be rounded away.
_LEAST_LEVEL = 1.0
# JFIF's luma and chromas.
_FROM_RGB = ((0.299, 0.587, 0.114), (-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))
_TO_RGB = ((1, 0, 1.402), (1, -0.344136, -0.714136), (1, 1.772, 0))


def without_blocks(
    denoise: Denoise,
    image: Tensor,
    tables: Quantisation,
    place: Placement,
    noise: Tensor,
    strength: float,
) -> Tensor:
    """Remove JPEG's blocks from `(B, 1 or 3, H, W)`, whose noise of the `(B,)` level is gone."""
    luma, chroma = (
        strength * _LEVEL_AT_60 * (tables.lowest_step(plane) / 60) ** _LEVEL_POWER
        for plane in (0, -1)
    )
    remaining = (luma**2 - noise.square()).clamp(min=0).sqrt().view(-1, 1, 1, 1)
    needed = remaining > _LEAST_LEVEL
    if not needed.any().cpu():
        return image
    planes = _mixed(image, _FROM_RGB)
    level = remaining.clamp(min=_LEAST_LEVEL).repeat(1, image.shape[1], 1, 1)
    level[:, 1:] *= chroma / luma
    unit = planes / level
    removed = (removed_from_turned(denoise, unit, 0) + removed_from_turned(denoise, unit, 3)) * (
        level / 2
    )
    held = [
        _within_steps(each, tables.steps[index], tables.subsampling if index else (1, 1), place)
        for index, each in enumerate(removed.split(1, 1))
    ]
    return image - _mixed(torch.cat(held, 1), _TO_RGB) * needed


def _mixed(image: Tensor, matrix: tuple[tuple[float, ...], ...]) -> Tensor:
    if image.shape[1] == 1:
        return image
    return (image.new_tensor(matrix) @ image.flatten(2)).view_as(image)


def _within_steps(
    change: Tensor, steps: tuple[int, ...], subsampling: tuple[int, int], place: Placement
) -> Tensor:
    """A `(B, 1, H, W)` change, less what would move a stored coefficient too far."""
    (height, width), (tall, wide) = change.shape[2:], (_BLOCK * each for each in subsampling)
    top, left = place.top % tall, place.left % wide
    padded = F.pad(change, (left, -(left + width) % wide, top, -(top + height) % tall))
    blocks = F.pixel_unshuffle(F.avg_pool2d(padded, subsampling), _BLOCK).movedim(1, -1)
    basis, reach = dct_basis(_BLOCK, change), change.new_tensor(steps) * _REACH
    coefficients = blocks @ basis.T
    excess = (coefficients - coefficients.clamp(-reach, reach)) @ basis
    excess = F.interpolate(
        F.pixel_shuffle(excess.movedim(-1, 1), _BLOCK), padded.shape[2:], mode="bilinear"
    )
    return change - excess[..., top : top + height, left : left + width]
