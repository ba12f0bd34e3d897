"""Pages `(N, H, W, S)`, either in memory or as a stream that holds a few at a time."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]


@dataclass(frozen=True)
class PageStream:
    """`runs()` gives arrays of consecutive pages, which together have this `shape`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    runs: Callable[[], Iterator[Array]]

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


Pages: TypeAlias = Array | PageStream


def runs_of(pages: Pages) -> Iterator[Array]:
    return pages.runs() if isinstance(pages, PageStream) else iter([pages])


def each_page(pages: Pages) -> Iterator[Array]:
    return itertools.chain.from_iterable(runs_of(pages))


def in_memory(pages: Pages) -> Array:
    if not isinstance(pages, PageStream):
        return pages
    whole, done = np.empty(pages.shape, pages.dtype), 0
    for run in pages.runs():
        whole[done : done + len(run)] = run
        done += len(run)
    return whole


def convert_pages(pages: Pages, convert: Callable[[Array], Array]) -> Pages:
    """Apply a cheap function that treats pages alike, and can be tried on a blank one."""
    if not isinstance(pages, PageStream):
        return convert(pages)
    sample = convert(np.zeros((1, *pages.shape[1:]), pages.dtype))
    return PageStream(
        (len(pages), *sample.shape[1:]), sample.dtype, lambda: map(convert, pages.runs())
    )


def process_pages(pages: Pages, process: Callable[[Array], Array]) -> Pages:
    """Apply a costly function once to each run. The first runs now, to show the result's shape."""
    if not isinstance(pages, PageStream):
        return process(pages)
    results = map(process, pages.runs())
    waiting = [next(results)]
    shape, dtype = (len(pages), *waiting[0].shape[1:]), waiting[0].dtype

    def runs() -> Iterator[Array]:
        yield waiting.pop()
        yield from results

    return PageStream(shape, dtype, runs)
