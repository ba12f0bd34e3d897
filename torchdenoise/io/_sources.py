"""Image files as a source: a batch of them, a stack in one, or a sequence of them as one stack."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from .._core._tensors import float_dtype, to_dtype
from .._run._arrays import mask_for, process_with_alpha
from .._run._runner import Planner, Source, Work
from .._run._task import Block, Layout
from ._image_file import Grouping, ImageFile, as_stacks, find_grouping, from_stacks, outline_of
from ._masks import mask_over
from ._pages import Array, Pages, PageStream, Series, each_page, in_memory, process_pages


@dataclass(frozen=True)
class FileSource(Source):
    """Files of one `batch_key`, which are processed in one batch and give a list of new files.

    Pages are taken together along an axis of this `stack_type`, where they have one. A stream is
    processed as its writer asks for pages, and holds no more than `max_pixels`.
    """

    files: Sequence[ImageFile]
    stack_type: str | None = None
    mask: object = None
    max_pixels: int | None = None

    def process(self, plan: Planner) -> list[ImageFile]:
        results: list[list[Series]] = [[] for _ in self.files]
        for alike in zip(*(file._pictures for file in self.files), strict=True):
            if self.stack_type and (grouping := find_grouping(alike[0], self.stack_type)):
                done = [replace(x, values=self._as_stacks(x, grouping, plan)) for x in alike]
            elif isinstance(alike[0].values, PageStream):
                done = [replace(x, values=self._page_by_page(x, plan)) for x in alike]
            else:
                done = self._in_one_batch(alike, plan)
            for own, series in zip(results, done, strict=True):
                own.append(series)
        return [file._with_pictures(x) for file, x in zip(self.files, results, strict=True)]

    def _in_one_batch(self, alike: Sequence[Series], plan: Planner) -> list[Series]:
        batches = [series.marked_pixels for series in alike]
        batch = torch.cat(batches) if len(batches) > 1 else batches[0]
        channel_of = np.concatenate([series.channel_of_each_image() for series in alike])
        layout = self._layout(batch[:, None].shape, None, channel_of)
        return self._process_series(
            plan(replace(layout, quantisation=alike[0].quantisation)), alike, batch
        )

    def _process_series(
        self, work: Work, alike: Sequence[Series], batch: Tensor, first: int = 0
    ) -> list[Series]:
        """Process a `batch` that holds the pixels of all these series."""
        alphas, mask = None, self._mask(batch)
        if alike[0].values.shape[3] == alike[0].colours + 1 and alike[0].mode != "channels":
            result, alpha = process_with_alpha(
                work, batch, torch.cat([x.alpha for x in alike]), mask, first
            )
            alphas = alpha.chunk(len(alike))
        else:
            result = work.on_all(Block.whole(batch[:, None], mask, first))[:, 0]
        done = list(map(Series.with_marked_pixels, alike, result.chunk(len(alike))))
        return done if alphas is None else list(map(Series.with_alpha, done, alphas))

    def _page_by_page(self, series: Series, plan: Planner) -> Pages:
        images, channels = _images_of_a_page(series)
        count, height, width = series.values.shape[:3]
        shape = (count * images, 1, channels, height, width)
        work, done = plan(self._layout(shape, None, series.channel_of_each_image())), 0

        def process(pages: Array) -> Array:
            nonlocal done
            part = replace(series, values=pages)
            (result,) = self._process_series(work, [part], part.marked_pixels, done)
            done += len(pages) * images
            return in_memory(result.values)

        return process_pages(series.values, process)

    def _as_stacks(self, series: Series, grouping: Grouping, plan: Planner) -> Pages:
        images, channels = _images_of_a_page(series)
        count, length = grouping.outer * grouping.inner * images, grouping.length
        if grouping.in_samples:
            count, length = grouping.outer, images
        of_each_image = series.channel_of_each_image()
        channel_of = of_each_image.reshape(grouping.outer, grouping.length, -1)[:, 0]
        layout = self._layout(
            (count, length, channels, *series.values.shape[1:3]), self.stack_type, channel_of
        )
        if isinstance(series.values, PageStream) and not grouping.in_samples:
            step = grouping.inner * math.prod(series.values.shape[1:3])
            most = None if self.max_pixels is None else self.max_pixels // step
            return _streamed(series, grouping, plan, replace(layout, most_frames=most))
        work, done = plan(layout), 0

        def process(pages: Array) -> Array:
            nonlocal done
            stacks = as_stacks(series, grouping, pages)
            result = work.on_all(Block.whole(stacks, first=done))
            done += len(stacks)
            return from_stacks(series, grouping, pages, result)

        return process_pages(series.values, process)

    def _layout(self, shape: Sequence[int], stack_type: str | None, channel_of: Array) -> Layout:
        has_channels = channel_of.size == shape[0] and channel_of.any()
        channels = tuple(channel_of.ravel().tolist()) if has_channels else None
        return Layout(tuple(shape), (shape[0],), stack_type, gaps=True, channel_of=channels)

    def _mask(self, batch: Tensor) -> Tensor | None:
        if self.mask is None:
            return None
        mask = self.mask
        if isinstance(mask, ImageFile):
            mask = mask_over(mask, self.files[0].exif, batch.shape[2:])
        pixels = batch.squeeze(0)
        return mask_for(mask, pixels, pixels, ...)[:, None]


def batch_key(file: ImageFile, is_turned: bool) -> object:
    """Return a key that is equal for files that can share a batch.

    With `is_turned`, a mask or a PSF is turned as each file is.
    """
    kinds = tuple(
        (x.values.shape, x.values.dtype, x.mode, x.colours, x.nodata, x.quantisation, x.axes)
        for x in file._pictures
    )
    return kinds, file.exif if is_turned else None


def _images_of_a_page(series: Series) -> tuple[int, int]:
    """Count the images in a page, and the channels of each."""
    return (series.colours, 1) if series.mode == "channels" else (1, series.colours)


def _streamed(series: Series, grouping: Grouping, plan: Planner, layout: Layout) -> PageStream:
    work, stacks_at_once = plan(layout), layout.shape[0] // grouping.outer
    work.window(torch.device("cpu"))  # so that a limit which is too low is refused at once

    def runs() -> Iterator[Array]:
        pages, waiting = each_page(series.values), deque[Array]()

        def frames() -> Iterator[Tensor]:
            for _ in range(grouping.length):
                waiting.append(np.stack(list(itertools.islice(pages, grouping.inner))))
                yield as_stacks(series, grouping, waiting[-1])[:, 0]

        for group in range(grouping.outer):
            for result in work.on_stream(frames(), first=group * stacks_at_once):
                given = np.concatenate([waiting.popleft() for _ in range(result.shape[1])])
                yield from_stacks(series, grouping, given, result)

    return PageStream(series.values.shape, series.values.dtype, runs)


@dataclass(frozen=True)
class SequenceSource(Source):
    """A stack of `count` files, which are opened as they are needed. Their results come in turn."""

    files: Iterable[ImageFile]
    count: int
    stack_type: str

    def process(self, plan: Planner) -> Iterator[ImageFile]:
        rest, waiting = iter(self.files), deque[ImageFile]()
        first = next(rest)
        # The slices of a PET scan each have a slope of their own.
        common = first._only_series().rescaling

        def frames() -> Iterator[Tensor]:
            for file in chain([first], rest):
                waiting.append(file)
                series = file._only_series()
                yield _rescaled(series.marked_pixels, series.rescaling, common)

        count, *frame = first._only_series().marked_pixels.shape
        work = plan(Layout((count, self.count, *frame), (count,), self.stack_type, gaps=True))
        for results in work.on_stream(frames()):
            for result in results.unbind(1):
                file = waiting.popleft()
                series = file._only_series()
                result = _rescaled(result, common, series.rescaling)
                if series.nodata is None and result.dtype != series.pixels.dtype:
                    result = to_dtype(result, series.pixels.dtype)
                yield file._with_pictures([series.with_marked_pixels(result)])


def _rescaled(values: Tensor, given: tuple[float, float], wanted: tuple[float, float]) -> Tensor:
    """Convert stored values from one slope and intercept to another."""
    if given == wanted:
        return values
    return (
        values.to(float_dtype(values.dtype)) * (given[0] / wanted[0])
        + (given[1] - wanted[1]) / wanted[0]
    )


def frame_kind(file: ImageFile) -> str:
    """Describe what the files of a sequence must have in common."""
    if outline_of(file).pages != 1 or len(file._series) != 1:
        raise ValueError("it is not one picture, so it cannot be a frame; leave out --sequence.")
    series = file._only_series()
    height, width = series.values.shape[1:3]
    return f"{width} x {height} {series.mode} of {series.colours} x {series.values.dtype.name}"
