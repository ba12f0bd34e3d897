"""A level that varies across the frame, as after a correction of vignetting or in parallel MRI."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._tiles import Placement
from .._chain import Chain, Channels, evened_out
from .._draw import Draw
from .._fields import Field, Fields, check_table
from ..estimators._fit import Fit
from ._base import Component, Model, varies
from ._mosaic import whole_periods


def _check_position(name: str, given: Any) -> Tensor:
    factors = check_table(name, given, least=0)
    if (factors == 0).any():
        raise ValueError("position holds 0; pass a grid of factors above 0.")
    return factors


class Position(Component):
    fields = (
        Field(
            "position", _check_position, 2, "the level varies across the frame", neutral=1, rank=2
        ),
    )
    is_random = is_exportable = True

    def fit(self, fit: Fit) -> Fields:
        return {self.name: fit.levels.by_position}

    def needs(self, model: Model) -> Fields:
        return {self.name: model.position != 1}

    def remove(self, chain: Chain) -> None:
        factors = factors_at_pixels(chain.model.position, chain.place, chain.size)
        if chain.channels is Channels.SITES:
            factors = F.avg_pool2d(whole_periods(factors, chain.place), 2)
        chain.by_position = factors
        chain.then(evened_out(chain.values, factors), lambda found: found * factors)

    def draw(self, draw: Draw) -> None:
        draw.noise = draw.noise * factors_at_pixels(
            draw.model.position, draw.place, draw.noise.shape[2:]
        )

    def describe(self, model: Model) -> dict[str, str]:
        if not varies(model.position):
            return {}
        ratio = model.position.amax((1, 2)) / model.position.amin((1, 2))
        return {self.name: f"varies {float(ratio.max()):.2g} times with position"}

    def details(self, model: Model) -> list[str]:
        if not varies(factors := model.position[0]):
            return []
        row, column = divmod(int(factors.argmax()), factors.shape[1])
        down = ("top", "", "bottom")[int((row + 0.5) * 3 / factors.shape[0])]
        across = ("left", "", "right")[int((column + 0.5) * 3 / factors.shape[1])]
        return [f"noisiest at the {f'{down} {across}'.strip() or 'centre'}"]


def factors_at_pixels(grid: Tensor, place: Placement, size: torch.Size) -> Tensor:
    """Interpolate a `(B, h, w)` grid over the frame, for a part of this `size`: `(B, 1, H, W)`."""
    factors = grid[:, None]
    spans = ((2, place.top, size[0], place.height), (3, place.left, size[1], place.width))
    for axis, start, length, whole in spans:
        cells = factors.shape[axis]
        pixels = torch.arange(start, start + length, device=grid.device, dtype=grid.dtype)
        in_cells = ((pixels + 0.5) * (cells / whole) - 0.5).clamp(0, cells - 1)
        before = in_cells.long()
        after = (before + 1).clamp(max=cells - 1)
        share = (in_cells - before).view(-1, *[1] * (3 - axis))
        factors = factors.index_select(axis, before).lerp(factors.index_select(axis, after), share)
    return factors
