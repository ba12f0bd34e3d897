"""Cutting a batch into pieces within the memory budget, and joining the results without seams."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor

from ._devices import device_for
from ._memory import even_runs, retrying, tile_budget
from ._progress import with_progress
from ._tensors import float_dtype, to_dtype

# Neighbouring tiles share 2 * MARGIN pixels, and fade into each other over the middle FADE.
MARGIN = 32
FADE = 32
# What a method keeps for each image makes a tiny one cost as much as one of this many pixels.
_SMALLEST_COST = 48 * 48


@dataclass(frozen=True)
class Tile:
    images: slice
    rows: slice
    columns: slice

    def of(self, batch: Tensor) -> Tensor:
        return batch[self.images, ..., self.rows, self.columns]

    def paste(self, values: Tensor, batch: Tensor) -> None:
        """Write float `values`, fading in over the tiles above and to the left."""
        target = self.of(batch)
        shared = 2 * MARGIN
        steps = torch.arange(shared, device=values.device, dtype=values.dtype)
        ramp = ((steps + 0.5 - MARGIN) / FADE + 0.5).clamp(0, 1)
        top, left = (shared if span.start > 0 else 0 for span in (self.rows, self.columns))
        if top:
            share = ramp[:, None].repeat(1, values.shape[-1])
            share[:, :left] *= ramp[:left]
            if self.columns.stop < batch.shape[-1]:
                # In a corner, the next tile's part is held back, so that all four blend evenly.
                own = ramp[:, None] * (1 - ramp).clamp(min=1e-6)
                share[:, -shared:] = own / (own + (1 - ramp[:, None]))
            values[..., :top, :] = torch.lerp(
                target[..., :top, :].to(values), values[..., :top, :], share
            )
        if left:
            strip = (..., slice(top, None), slice(left))
            values[strip] = torch.lerp(target[strip].to(values), values[strip], ramp)
        target.copy_(to_dtype(values, batch.dtype))


def map_tiles(
    process: Callable[[Tensor, Tile], Tensor],
    batch: Tensor,
    device: torch.device,
    progress: bool = False,
    as_floats: bool = False,
    into: Tensor | None = None,
) -> Tensor:
    """Run `process` on `batch` as floats, a tile at a time on `device`, `into` a tensor like it.

    `as_floats` leaves the result unrounded. When the device runs out of memory, it starts again
    with a smaller budget.
    """
    dtype = float_dtype(batch.dtype)
    kept = dtype if as_floats else batch.dtype
    result = batch.new_empty(batch.shape, dtype=kept) if into is None else into
    holder = device_for(dtype, device)

    def attempt() -> Tensor:
        for tile in with_progress(plan_tiles(batch.shape, device), progress):
            tile.paste(process(tile.of(batch).to(holder).to(dtype).contiguous(), tile), result)
        return result

    return retrying(attempt, device)


def plan_tiles(shape: torch.Size, device: torch.device) -> list[Tile]:
    """Runs of whole images where they fit, else overlapping tiles in reading order."""
    count, channels, (height, width) = shape[0], math.prod(shape[1:-2]), shape[-2:]
    pixels = max(tile_budget(device) // channels, (6 * MARGIN) ** 2)
    if height * width <= pixels:
        runs = even_runs(count, pixels // max(height * width, _SMALLEST_COST))
        return [Tile(run, slice(0, height), slice(0, width)) for run in runs]
    rows = _spans(height, max(math.isqrt(pixels), pixels // width))
    columns = _spans(width, pixels // max(span.stop - span.start for span in rows))
    return [Tile(*where) for where in product(even_runs(count, 1), rows, columns)]


def _spans(length: int, longest: int) -> list[slice]:
    if length <= longest:
        return [slice(0, length)]
    runs = even_runs(length - 2 * MARGIN, longest - 2 * MARGIN)
    return [slice(run.start, run.stop + 2 * MARGIN) for run in runs]
