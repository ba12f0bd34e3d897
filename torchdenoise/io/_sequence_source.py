"""Separate files as the frames, slices or bands of one stack."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from torch import Tensor

from .._run._runner import Plan, Source
from .._run._task import Layout
from ._image_file import ImageFile
from ._queries import outline_of


@dataclass(frozen=True)
class SequenceSource(Source):
    """The `count` files are opened as they are needed, and their results are given in turn."""

    files: Iterable[ImageFile]
    count: int
    kind: str

    def mapped(self, plan: Plan) -> Iterator[ImageFile]:
        rest, waiting = iter(self.files), deque[ImageFile]()
        first = next(rest)

        def frames() -> Iterator[Tensor]:
            for file in chain([first], rest):
                waiting.append(file)
                yield file._only_series().marked_pixels

        count, *frame = first._only_series().marked_pixels.shape
        work = plan(Layout((count, self.count, *frame), (count,), self.kind, gaps=True))
        for results in work.on_stream(frames()):
            for result in results.unbind(1):
                file = waiting.popleft()
                yield file._with_pictures([file._only_series().with_marked_pixels(result)])


def frame_kind(file: ImageFile) -> str:
    """In words, what the files of a sequence must have in common."""
    if outline_of(file).pages != 1 or len(file._series) != 1:
        raise ValueError("it is not one picture, so it cannot be a frame; leave out --sequence.")
    series = file._only_series()
    height, width = series.values.shape[1:3]
    return f"{width} x {height} {series.mode} of {series.colours} x {series.values.dtype.name}"
