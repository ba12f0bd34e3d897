"""The runner, which fills gaps, measures the noise, and cuts the work into windows and tiles."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from .._core._devices import check_device, half_precision_if, plain_arithmetic
from .._core._memory import budget_fraction, retrying, reusing_pages, tile_budget
from .._core._tensors import Failures, Overflow, finite_range, float_dtype
from .._core._tiles import Canvas, Strips, scaled, tiles_of
from ..noise import Findings, NoiseModel
from ..noise._removal import ModelledNoise, Noise
from ..noise._sigma import GivenNoise, given_noise
from ..noise.estimation._known_noise import with_flat_area
from ._missing import Missing, find_missing
from ._task import Block, Layout, Statistics, Task, Tile

# A callback that gets each block's values, their result, and what was measured.
Observer: TypeAlias = Callable[[Tensor, Tensor, "Measured"], None]
Planner: TypeAlias = Callable[[Layout], "Work"]


T = TypeVar("T")


class Source(ABC):
    """An adapter that reads an array, a file or a video as tensors, and writes the result back."""

    @abstractmethod
    def process(self, plan: Planner) -> Any:
        """Process all values, and return the source's own type. `plan` gives the work for a `Layout`."""


def run(
    task: Task,
    source: Source,
    device: Any = None,
    progress: bool = False,
    observe: Observer | None = None,
) -> Any:
    """Apply a task to a source. With a `device` of None, it runs where the values are."""
    return source.process(lambda layout: Work.planned(task, layout, device, progress, observe))


class Measured(NamedTuple):
    """The noise model and the statistics that all the tiles of some images share."""

    model: NoiseModel | None
    statistics: Statistics | None

    def select(self, images: slice) -> "Measured":
        """Take some images of a block in which each is a single frame."""
        statistics = self.statistics and self.statistics.map(lambda x: x[images])
        return Measured(self.model and self.model[images], statistics)


@dataclass(frozen=True)
class Work:
    """A task that has been prepared for one layout. It can be sent to another process."""

    task: Task
    layout: Layout
    given: GivenNoise | Findings | None
    device: Any
    progress: bool = False
    observe: Observer | None = None

    @classmethod
    def planned(
        cls,
        task: Task,
        layout: Layout,
        device: Any,
        progress: bool = False,
        observe: Observer | None = None,
    ) -> "Work":
        given = given_noise(task.sigma, layout.shape, layout.leading, layout.stack_type)
        task.tiling(layout, torch.device("cpu"))  # it may refuse the layout, before any work
        return cls(task, layout, given, device, progress, observe)

    @property
    def measures(self) -> bool:
        return isinstance(self.given, Findings) or not self.task.only_denoises

    def window(self, device: torch.device) -> tuple[int, int]:
        """Choose the number of frames to take at once, and how many at each end are only a margin."""
        _, length, *frame = self.layout.shape
        tiling = self.task.tiling(self.layout, device)
        fewest, margin = tiling.fewest_frames, tiling.frame_margin
        with budget_fraction(tiling.budget_fraction):
            longest = max(tile_budget(device) // math.prod(frame), fewest)
        if (most := self.layout.most_frames) is not None:
            if most < min(2 * margin + 1, length):
                raise ValueError(
                    "too few of its pages fit the limit on pixels to be taken together; raise the "
                    "limit with --max-pixels."
                )
            longest = min(longest, most)
        return even_window(length, longest, margin), margin

    def on_all(self, block: Block) -> Tensor:
        """Process a block with any number of frames, one window at a time."""
        result, done = self._new_result(block, len(block.frames)), 0
        for frames, own in sliding_windows(block.frames, *self.window(self._device_of(block))):
            span = slice(frames[0], frames[-1] + 1)
            part = replace(block, values=block.values[:, span], frames=block.frames[span])
            self.on_window(part, own, into=result[:, done : done + own.stop - own.start])
            done += own.stop - own.start
        return result

    def on_stream(
        self, frames: Iterable[Tensor], mask: Tensor | None = None, first: int = 0
    ) -> Iterator[Tensor]:
        """Process `(B, C, H, W)` frames of the images from `first` on, and yield runs of results."""
        device, done = check_device(self.device or "cpu"), 0
        for window, own in sliding_windows(frames, *self.window(device)):
            block = Block.whole(_stack_frames(window), mask, first)
            start = done - own.start
            yield self.on_window(replace(block, frames=range(start, start + len(window))), own)
            done += own.stop - own.start

    def measure(self, sample: Block) -> Measured:
        """Measure a sample, for a source whose blocks are only parts of their images."""
        devices = sample.values.device, self._device_of(sample)
        with plain_arithmetic(*devices), half_precision_if(not self.task.mixes_pixels):
            return self._measure_shared(sample, self._fill(sample)[0])[0]

    def noise_of(self, block: Block) -> Noise | None:
        """Check or measure a block's noise, for a caller that applies the task itself."""
        with plain_arithmetic(block.values.device, self._device_of(block)):
            return self._measure_shared(block, self._fill(block)[0])[1].noise

    def on_window(
        self,
        block: Block,
        own: slice,
        measured: Measured | None = None,
        into: Tensor | None = None,
    ) -> Tensor:
        """Process a block, and return the result for its `own` frames. Every image takes these steps."""
        task, device = self.task, self._device_of(block)
        result = self._new_result(block, own.stop - own.start) if into is None else into
        if len(block.values) == 0:
            return result
        # A loop that inverts a blur would amplify the rounding of half precision.
        with (
            plain_arithmetic(block.values.device, device),
            half_precision_if(not task.mixes_pixels),
            reusing_pages(block.values.numel(), device),
        ):
            # 1. Fill the missing pixels, so that they do not affect their neighbours.
            tile, missing = self._fill(block)
            # 2. Measure the noise unless it is given, and whatever else the tiles must share.
            measured, tile = self._measure_shared(block, tile, measured)
            # 3. Apply the task to tiles that fit the memory, and join them in the image's dtype.
            if tile.noise is None and task.only_denoises:
                result.copy_(tile.values[:, own])
            else:
                tiling = task.tiling(self.layout, device)
                with budget_fraction(tiling.budget_fraction):
                    retrying(
                        partial(self._apply_by_tiles, tile, own, result, tiling.margin), device
                    )
                tile.failures.report(task.on_failure)
            # 4. Mark the gaps as missing again.
            missing.restore(block.values, own, result)
        if self.observe:
            self.observe(block.values[:, own], result, measured)
        return result

    def _fill(self, block: Block) -> tuple[Tile, Missing]:
        device, missing = self._device_of(block), find_missing(self.task, block, self.layout.gaps)
        is_a_copy = self.given is None and self.task.only_denoises and missing.to_fill is None
        values = block.values if is_a_copy else missing.filled(block, device)
        is_rounded = not values.is_floating_point()
        tile = Tile(
            values,
            block.place,
            self.layout,
            device,
            Failures(),
            is_rounded,
            missing.known,
            images=block.images,
        )
        return tile, missing

    def _measure_shared(
        self, block: Block, tile: Tile, measured: Measured | None = None
    ) -> tuple[Measured, Tile]:
        model, statistics = measured or (None, None)
        noise: Noise | None = None
        if self.given is not None or tile.known is None:
            low, high = finite_range(tile.values.flatten(0, 1))
        if isinstance(self.given, Findings):
            model = self._measure_noise(tile, self.given) if model is None else model
            noise = ModelledNoise(model)
            if measured is None:
                noise.warn_if_guessed()
        elif self.given is not None:
            noise = self.given.of(block.images, block.frames)
            if block.place.is_covered_by(block.values):
                frames = tile.values.shape[1] if self.layout.stack_type == "time" else 1
                self.given.warn_if_unfit(noise, tile.values.flatten(0, 1), high - low, frames)
        tile = replace(tile, noise=noise and noise.on(tile.device))
        if statistics is None and not self.task.only_denoises:
            statistics = self.task.prepare(tile)
        return Measured(model, statistics), replace(tile, statistics=statistics)

    def _measure_noise(self, tile: Tile, findings: Findings) -> NoiseModel:
        model, box = self.task.measure(tile, findings), self.task.flat
        if box is None:
            return model
        areas = box.of(tile.values)
        if tile.known is not None:
            areas = areas.to(float_dtype(areas.dtype)).where(box.of(tile.known), torch.nan)
        return with_flat_area(model, areas.flatten(0, 1)[:, None], box, findings, tile.device)

    def _apply_by_tiles(self, whole: Tile, own: slice, result: Tensor, margin: int) -> None:
        """Apply the task to each tile, and blend its `own` frames into the `result`."""
        overflow = Overflow() if self.task.mixes_pixels else None
        canvas = Canvas(result, whole.place, margin, self.task.scale, overflow)
        for region, values in tiles_of(whole.values, whole.device, margin, self.progress):
            # No name holds a tile's result, so it is freed before the next tile starts.
            canvas.paste(region, _own_frames(self.task.apply(whole.part(region, values)), own))
        if overflow is not None:
            overflow.report()

    def _device_of(self, block: Block) -> torch.device:
        return block.values.device if self.device is None else check_device(self.device)

    def _new_result(self, block: Block, length: int) -> Tensor:
        """Allocate the result, with its frames outermost in memory as most callers have them."""
        count, _, channels = block.values.shape[:3]
        spans = (scaled(span, self.task.scale) for span in block.place.spans(block.values))
        size = (span.stop - span.start for span in spans)
        return block.values.new_empty(length, count, channels, *size).transpose(0, 1)


def _own_frames(result: Tensor | Strips, own: slice) -> Tensor | Strips:
    if isinstance(result, Strips):
        return Strips(lambda rows: result.rows(rows)[:, own])
    return result[:, own]


def _stack_frames(frames: list[Tensor]) -> Tensor:
    """Stack frames. If gaps have turned some into floats, all become floats."""
    dtype = next((frame.dtype for frame in frames if frame.is_floating_point()), frames[0].dtype)
    return torch.stack([frame.to(dtype) for frame in frames], 1)


def even_window(length: int, longest: int, margin: int) -> int:
    """Choose a window size, up to `longest`, at which the last window is as long as the others.

    >>> even_window(130, 128, 0)
    65
    """
    longest = max(longest, 2 * margin + 1)
    if length <= longest:
        return longest
    windows = -(-(length - 2 * margin) // (longest - 2 * margin))
    return -(-(length - 2 * margin) // windows) + 2 * margin


def sliding_windows(
    items: Iterable[T], longest: int, margin: int
) -> Iterator[tuple[list[T], slice]]:
    """Yield windows of about `longest` items, each with the slice that is its own.

    The own parts follow each other, and have `margin` more items on either side, where there are any.

    >>> list(sliding_windows("abcdefg", 4, 1))
    [(['a', 'b', 'c', 'd'], slice(0, 3, None)), (['c', 'd', 'e', 'f', 'g'], slice(1, 5, None))]
    """
    rest, longest = iter(items), max(longest, 2 * margin + 1)
    window, start = list(itertools.islice(rest, longest)), 0
    while window:
        # A short end joins the last window, as a window of its own would be mostly margin.
        ahead = list(itertools.islice(rest, margin + 1))
        if len(ahead) <= margin:
            yield window + ahead, slice(start, len(window) + len(ahead))
            return
        yield window, slice(start, len(window) - margin)
        window, start = window[len(window) - 2 * margin :] + ahead, margin
        window += itertools.islice(rest, max(longest - len(window), 0))
