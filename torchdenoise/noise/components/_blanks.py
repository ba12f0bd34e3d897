"""Constant regions, such as a mask's background or padding. They hold no noise, and keep their value."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...ops import block_means, box_sum
from .._chain import Chain
from .._fields import Field, check_flag
from ..estimators._sample import Sample
from ._base import Component, Estimation, Model

# A region must be wider than JPEG's blocks, which compression can make constant.
_SMALLEST_SIDE = 9
# A region reaches so many pixels into its corners and narrows.
_REACH = 8
# Sparse photon counts have constant regions too, but also so many isolated pixels for each block.
_MOST_ISOLATED = 0.03
# The step into padding is this many times the picture's usual one.
_ABRUPT = 3.0


class Blanks(Component):
    fields = (Field("blanks", check_flag, since=3),)

    def screen(self, sample: Sample) -> Tensor:
        # A blank is constant in every channel, so it is enough to look at one.
        curvature = torch.add(*(each[:, :1] for each in sample.curvatures))
        return block_means(curvature, 3).amin((1, 2, 3)) == 0

    def detect(self, estimation: Estimation) -> None:
        sample = estimation.sample
        found = sample.values.new_zeros(len(sample.centre))
        if self.name in estimation.suspected:
            found = _has_blanks(sample.values).view(-1, sample.frames).any(1).float()
        estimation.fields[self.name] = found

    def remove(self, chain: Chain) -> None:
        given, flags = chain.values, (chain.model.blanks != 0).view(-1, 1, 1, 1)
        chain.mend(given, lambda estimate: torch.where(blanks_of(given) & flags, given, estimate))

    def describe(self, model: Model) -> dict[str, str]:
        return {}


def _has_blanks(image: Tensor) -> Tensor:
    """Whether each of `(B, C, H, W)` has such regions, `(B,)`."""
    same_down, same_across = _steps(image)
    blocks = _cores(same_down, same_across).sum((1, 2, 3)) / _SMALLEST_SIDE**2
    if not blocks.any().cpu():
        return blocks > 0
    centre, above = image[..., 1:-1, 1:-1], image[..., :-2, 1:-1]
    others = image[..., 2:, 1:-1], image[..., 1:-1, 2:], image[..., 1:-1, :-2]
    isolated = (
        (centre != above) & (above == others[0]) & (above == others[1]) & (above == others[2])
    )
    return isolated.any(1).sum((1, 2), dtype=image.dtype) < _MOST_ISOLATED * blocks


def blanks_of(image: Tensor) -> Tensor:
    """Which pixels of `(B, C, H, W)` lie in such a region, `(B, 1, H, W)`."""
    same_down, same_across = _steps(image)
    inside = _cores(same_down, same_across)
    for _ in range(_SMALLEST_SIDE // 2 + _REACH):
        down = (inside[..., 1:, :] | inside[..., :-1, :]) & same_down
        inside[..., 1:, :] |= down
        inside[..., :-1, :] |= down
        across = (inside[..., 1:] | inside[..., :-1]) & same_across
        inside[..., 1:] |= across
        inside[..., :-1] |= across
    return inside


def _steps(image: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each pixel equals the next one down, and across."""
    down, across = (image.diff(dim=axis).abs_().amax(1, keepdim=True) == 0 for axis in (2, 3))
    return down, across


def _cores(same_down: Tensor, same_across: Tensor) -> Tensor:
    """The pixels whose whole window is constant, as far as it lies in the image."""
    changes = F.pad(~same_down, (0, 0, 0, 1)) | F.pad(~same_across, (0, 1))
    reach = _SMALLEST_SIDE // 2
    return box_sum(F.pad(changes.to(torch.float32), (reach,) * 4), _SMALLEST_SIDE) == 0


def has_padding(image: Tensor) -> Tensor:
    """Whether constant regions of `(B, C, H, W)` end abruptly, so that no lens has seen them, `(B,)`."""
    inside, axes = blanks_of(image), (1, 2, 3)
    borders: list[Tensor] = []
    interiors: list[Tensor] = []
    for axis in (2, 3):
        steps = image.diff(dim=axis).abs_().mean(1, keepdim=True)
        first, second = (inside.narrow(axis, at, image.shape[axis] - 1) for at in (0, 1))
        for sums, chosen in ((borders, first != second), (interiors, ~(first | second))):
            sums.append(
                torch.stack(((steps * chosen).sum(axes), chosen.sum(axes, dtype=image.dtype)))
            )
    totals = (torch.add(*each) for each in (borders, interiors))
    border, interior = (total / count.clamp(min=1) for total, count in totals)
    is_abrupt = border > _ABRUPT * interior
    return is_abrupt & _has_blanks(image)
