"""Cutting a batch into tiles within the memory budget, and joining the results without seams."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ._devices import device_for
from ._memory import even_runs, tile_budget
from ._messages import with_progress
from ._tensors import Overflow, float_dtype, to_dtype

# Neighbouring tiles overlap by twice this margin, in pixels.
MARGIN = 32
# They are cross-faded over this width in the middle of the overlap.
FADE = 32
# A tiny image costs as much as one of this area, because methods keep some state for each image.
_SMALLEST_COST = 48 * 48
# A tile with less than this between its margins would be mostly overlap.
_SMALLEST_CORE = 128


class Placement(NamedTuple):
    """The size of a whole image, and the position of some part within it."""

    height: int
    width: int
    top: int = 0
    left: int = 0

    def moved(self, down: int, across: int) -> "Placement":
        return self._replace(top=self.top + down, left=self.left + across)

    def spans(self, part: Tensor) -> tuple[slice, slice]:
        """Return the rows and the columns of the whole image that `part` holds."""
        height, width = part.shape[-2:]
        return slice(self.top, self.top + height), slice(self.left, self.left + width)

    def is_covered_by(self, part: Tensor) -> bool:
        return part.shape[-2:] == (self.height, self.width)


def scaled(span: slice, scale: float) -> slice:
    """Convert a span of pixels to the matching span in an enlarged image."""
    return slice(math.floor(span.start * scale), math.floor(span.stop * scale))


@dataclass(frozen=True)
class Region:
    """The images, rows and columns of a batch that make up one tile."""

    images: slice
    rows: slice
    columns: slice

    def of(self, batch: Tensor) -> Tensor:
        return batch[self.images, ..., self.rows, self.columns]


class Strips(NamedTuple):
    """A tile's result that is too large to hold as floats. `rows` computes any run of its rows."""

    rows: Callable[[slice], Tensor]


@dataclass(frozen=True)
class Canvas:
    """The output into which tiles are blended. It is `scale` times as large as the input at `place`."""

    result: Tensor
    place: Placement
    margin: int = MARGIN
    scale: float = 1
    overflow: Overflow | None = None

    def paste(self, region: Region, values: Tensor | Strips) -> None:
        """Write float `values`, fading in over the tiles above and to the left."""
        rows, above = self._locate(region.rows, self.place.top)
        columns, beside = self._locate(region.columns, self.place.left)
        target = self.result[region.images, ..., rows, columns]
        has_next, height = columns.stop < self.result.shape[-1], target.shape[-2]
        if isinstance(values, Tensor):
            self._blend(target, values, 0, above, beside, has_next)
            return
        for run in even_runs(height, tile_budget(target.device) // target[..., 0, :].numel()):
            self._blend(target[..., run, :], values.rows(run), run.start, above, beside, has_next)

    def _blend(
        self, target: Tensor, values: Tensor, first: int, above: int, beside: int, has_next: bool
    ) -> None:
        """Blend a tile's rows, from `first` on, into the result.

        Earlier tiles already cover its top `above` rows and its left `beside` columns.
        """
        shared = min(max(above - first, 0), values.shape[-2])
        if beside:
            strip = (..., slice(shared, None), slice(beside))
            values[strip] = torch.lerp(
                target[strip].to(values), values[strip], self._ramp(beside, values)
            )
        if shared:
            down = self._ramp(above, values)[first : first + shared, None]
            fraction = down.repeat(1, values.shape[-1])
            fraction[:, :beside] *= self._ramp(beside, values)
            if has_next:
                # In a corner, the next tile's part is held back, so that all four blend evenly.
                own = down * (1 - self._ramp(above, values)).clamp(min=1e-6)
                fraction[:, -above:] = own / (own + (1 - down))
            strip = (..., slice(shared), slice(None))
            values[strip] = torch.lerp(target[strip].to(values), values[strip], fraction)
        if self.overflow is not None:
            self.overflow.add(values, target.dtype)
        target.copy_(to_dtype(values, target.dtype))

    def _locate(self, span: slice, origin: int) -> tuple[slice, int]:
        """Return a tile's span in the result, and how much of it the previous tile has covered."""
        first = math.floor(origin * self.scale)
        large = scaled(slice(origin + span.start, origin + span.stop), self.scale)
        shared = math.floor(2 * self.margin * self.scale) if span.start else 0
        return slice(large.start - first, large.stop - first), shared

    def _ramp(self, length: int, like: Tensor) -> Tensor:
        steps = torch.arange(length, device=like.device, dtype=like.dtype)
        return (((steps + 0.5) / self.scale - self.margin) / FADE + 0.5).clamp(0, 1)


def tiles_of(
    values: Tensor, device: torch.device, margin: int = MARGIN, progress: bool = False
) -> Iterator[tuple[Region, Tensor]]:
    """Yield the tiles of `values` that fit the memory budget, as floats on `device`."""
    dtype = float_dtype(values.dtype)
    for region in with_progress(plan_tiles(values.shape, device, margin), progress):
        yield region, region.of(values).to(device_for(dtype, device)).to(dtype).contiguous()


def plan_tiles(shape: tuple[int, ...], device: torch.device, margin: int = MARGIN) -> list[Region]:
    """Cut a batch into runs of whole images if they fit, and else into overlapping tiles."""
    count, channels, (height, width) = shape[0], math.prod(shape[1:-2]), shape[-2:]
    fitting = tile_budget(device) // channels
    pixels = max(fitting, (max(_SMALLEST_CORE, 2 * margin) + 2 * margin) ** 2)
    if height * width <= pixels:
        runs = even_runs(count, fitting // max(height * width, _SMALLEST_COST))
        return [Region(run, slice(0, height), slice(0, width)) for run in runs]
    rows = _spans(height, max(math.isqrt(pixels), pixels // width), margin)
    columns = _spans(width, pixels // max(span.stop - span.start for span in rows), margin)
    return [Region(*where) for where in product(even_runs(count, 1), rows, columns)]


def _spans(length: int, longest: int, margin: int) -> list[slice]:
    if length <= longest:
        return [slice(0, length)]
    runs = even_runs(length - 2 * margin, longest - 2 * margin)
    return [slice(run.start, run.stop + 2 * margin) for run in runs]
