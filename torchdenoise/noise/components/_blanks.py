"""Constant regions, such as a mask's background or padding. They hold no noise, and keep their value."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...ops import fill_smoothly
from ...ops._filters import block_means, box_sum, sliding_sum, zero_pad_axis
from .._chain import Chain
from .._fields import Field, check_flag
from ..estimators._sample import Sample
from ._base import Component, Estimation, Model

# A region must be wider than JPEG's blocks, which compression can make constant.
_SMALLEST_SIDE = 9
# A narrower one, such as a detector's gap or a registered frame's border, must be this long.
_SHORTEST_BAND = 64
# A region reaches so many pixels into its corners and narrows.
_REACH = 8
# Sparse photon counts have constant regions too, but also so many isolated pixels for each block.
_MOST_ISOLATED = 0.03
# A value marks missing data if no other lies within this many sigmas of it.
_MARKER_GAP = 8.0
# The step into padding is this many times the picture's usual one.
_ABRUPT = 3.0


class Blanks(Component):
    fields = (Field("blanks", check_flag, since=3),)

    def screen(self, sample: Sample) -> Tensor:
        # A blank is constant in every channel, so it is enough to look at one.
        curvature = torch.add(*(each[:, :1] for each in sample.curvatures))
        may_have_a_band = sample.most_at_the_ends >= min(sample.values.shape[2:])
        return (block_means(curvature, 3).amin((1, 2, 3)) == 0) | may_have_a_band

    def detect(self, estimation: Estimation) -> None:
        sample = estimation.sample
        found = sample.values.new_zeros(len(sample.centre))
        if self.name in estimation.suspected:
            found = _has_blanks(sample.values).view(-1, sample.frames).any(1).float()
        estimation.fields[self.name] = found

    def remove(self, chain: Chain) -> None:
        given, flags = chain.values, (chain.model.blanks != 0).view(-1, 1, 1, 1)

        blanks = blanks_of(given) & flags
        missing = _at_a_marker_value(given, blanks, chain.model.levels.amin(2))
        # The steep edges of missing data would ring, and would pin a clip's frames to each other.
        filled = fill_smoothly(given, ~missing) if missing.any().cpu() else given
        chain.mend(filled, lambda estimate: torch.where(blanks | missing, given, estimate))

    def describe(self, model: Model) -> dict[str, str]:
        return {}


def _has_blanks(image: Tensor) -> Tensor:
    """Say whether each of `(B, C, H, W)` has such regions, `(B,)`."""
    cores = _cores(*_steps(image))
    blocks = cores.sum((1, 2, 3)) / _SMALLEST_SIDE**2
    if not blocks.any().cpu():
        return blocks > 0
    centre, above = image[..., 1:-1, 1:-1], image[..., :-2, 1:-1]
    others = image[..., 2:, 1:-1], image[..., 1:-1, 2:], image[..., 1:-1, :-2]
    isolated = (
        (centre != above) & (above == others[0]) & (above == others[1]) & (above == others[2])
    )
    # Only those in the regions count. Faint noise that was rounded has them everywhere else.
    isolated = isolated.any(1) & blanks_of(image)[:, 0, :-2, 1:-1]
    return isolated.sum((1, 2), dtype=image.dtype) < _MOST_ISOLATED * blocks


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


def _at_a_marker_value(image: Tensor, blanks: Tensor, sigma: Tensor) -> Tensor:
    """Find all pixels at a blank's value, if that lies far outside the rest: it then marks missing data."""
    if sigma.shape[1] != image.shape[1]:  # a mosaic has four rows
        sigma = sigma.amax(1, keepdim=True)
    axes, marked = (2, 3), torch.zeros_like(blanks)
    for end in (image.amin(axes, keepdim=True), image.amax(axes, keepdim=True)):
        distance = (image - end).abs_()
        at_end = distance.amax(1, keepdim=True) == 0
        gap = F.threshold(distance, 0, torch.inf).amin(axes)
        # A picture with no noise has a gap around every value.
        is_apart = (gap > _MARKER_GAP * sigma) & gap.isfinite() & (sigma > 0)
        is_marker = is_apart.all(1) & (at_end & blanks).flatten(1).any(1)
        marked |= at_end & is_marker.view(-1, 1, 1, 1)
    return marked


def _steps(image: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each pixel equals the next one down, and across."""
    down, across = (image.diff(dim=axis).abs_().amax(1, keepdim=True) == 0 for axis in (2, 3))
    return down, across


def _cores(same_down: Tensor, same_across: Tensor) -> Tensor:
    """Find the pixels in the middle of a constant square or band, as far as that lies in the image."""
    changes = (F.pad(~same_down, (0, 0, 0, 1)) | F.pad(~same_across, (0, 1))).to(torch.float32)
    steps = _SMALLEST_SIDE - 1
    cores = box_sum(changes, steps, steps // 2)[..., :-1, :-1] == 0
    for axis, same in ((2, same_down), (3, same_across)):
        if same.shape[axis] >= _SHORTEST_BAND:
            padded = zero_pad_axis((~same).to(torch.float32), axis, *[_SHORTEST_BAND // 2] * 2)
            cores |= sliding_sum(padded, axis, _SHORTEST_BAND) == 0
    return cores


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
