"""Heavy tails, as speckle has on a logarithmic scale. Their outliers would stay as specks."""

import functools
from typing import Any

import torch
from torch import Tensor

from ...ops._filters import box_mean
from .._chain import Chain
from .._draw import Draw
from .._fields import Field, check_pairs
from ..estimators._residual import HEAVY_SHARE
from ._base import Component, Doubt, Estimation, has_doubt
from ._impulses import extremes, neighbours_of

# A star's light is correlated along both axes by more than this.
_CORRELATION_OF_SPECKS = 0.4
# Gaussian noise has a pit of so many sigmas about once in 20,000 pixels.
_PIT, _CALM, _FEWEST_PITS, _PITS_BY_CHANCE = 3.0, 4.0, 5e-4, 4
_OUTLIER_EXCESS, _LIGHT_WINDOW = 0.5, 25
_DRAWN_STRETCH = 3.0


def _check_tails(name: str, given: Any) -> Tensor:
    return check_pairs(name, given, "whether the dark and the bright tail are heavy") != 0


class HeavyTails(Component):
    fields = (Field("tails", _check_tails, since=3, rank=12),)
    words = "heavy tails"

    def review(self, estimation: Estimation) -> None:
        residual, fields = estimation.residual, estimation.fields
        if residual is None or not residual.any_dark_tail:
            fields[self.name] = fields["levels"].new_zeros(len(fields["levels"]), 2)
            return
        # Stars and beads make a bright tail too, so that one counts only beside as heavy a dark one.
        bright_tail = residual.bright_tail
        dark = residual.has_dark_tail & residual.is_noise & (residual.dark_tail > 0.8 * bright_tail)
        dark &= residual.neighbour_correlation < _CORRELATION_OF_SPECKS
        dark &= _share_of_pits(residual.stable, residual.level) > _FEWEST_PITS
        # Mending stripes leaves outliers beside a clipped area. Refused impulses are picture.
        dark &= ~(fields["row_stripes"] | fields["column_stripes"])
        dark &= ~has_doubt(fields["doubts"], Doubt.IMPULSES)
        fields[self.name] = torch.stack((dark, dark & (bright_tail > HEAVY_SHARE)), 1).float()

    def remove(self, chain: Chain) -> None:
        """Clip each pixel a little beyond its second most extreme neighbour, so a thin line stays."""
        image, model = chain.values, chain.model
        _, low, high, _ = extremes(neighbours_of(image))
        reach = (model.sigma / chain.removed_share)[..., None, None] * _OUTLIER_EXCESS
        dark, bright = (model.tails[:, side].view(-1, 1, 1, 1) != 0 for side in (0, 1))
        clipped = torch.where(dark, image.maximum(low - reach), image)
        clipped = torch.where(bright, clipped.minimum(high + reach), clipped)
        # One tail alone holds some of the light, which is spread out again.
        chain.mend(clipped + box_mean(box_mean(image - clipped, _LIGHT_WINDOW), _LIGHT_WINDOW))

    def draw(self, draw: Draw) -> None:
        """The model knows no size, so the noise beyond two sigmas is stretched. The mean is kept."""
        level = draw.noise.square().mean((2, 3), keepdim=True).sqrt()
        dark, bright = (draw.model.tails[:, side].view(-1, 1, 1, 1) for side in (0, 1))
        below, above = (draw.noise + 2 * level).clamp(max=0), (draw.noise - 2 * level).clamp(min=0)
        excess = _DRAWN_STRETCH * (dark * below + bright * above)
        draw.noise = draw.noise + excess - excess.mean((2, 3), keepdim=True)


def _share_of_pits(plane: Tensor, level: Tensor | None) -> Tensor:
    """The share of pixels far below flat neighbours.

    Edges, strokes and stars have heavy tails, but no such pits.
    """
    around = neighbours_of(plane)
    lowest, highest = (functools.reduce(pick, around) for pick in (torch.minimum, torch.maximum))
    unit = 1 if level is None else level
    pits = (lowest - plane > _PIT * unit) & (highest - lowest < _CALM * unit)
    return (pits.sum((1, 2, 3), dtype=plane.dtype) - _PITS_BY_CHANCE) / plane[0].numel()
