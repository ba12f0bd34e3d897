"""Which pages of a file belong together, as the frames of a clip, a volume's slices or a cube's bands."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._core import sliding_windows
from ._pages import Array, PageStream, each_page, in_memory
from ._stack import Stack

_OWN_LETTER = {"time": "T", "depth": "Z", "band": "C"}


class Grouping(NamedTuple):
    """The pages as `(outer, length, inner)`, with the stack's axis in the middle.

    If `in_samples`, the bands are the samples of each pixel, and every page is a cube.
    """

    outer: int
    length: int
    inner: int
    in_samples: bool = False


def find_grouping(stack: Stack, kind: str) -> Grouping | None:
    """None if the file has no such axis. Channels and time points never make a volume."""
    count = len(stack.values)
    if kind == "band" and stack.mode == "channels":
        return Grouping(count, 1, 1, in_samples=True)
    axes = [each for each in stack.axes or (("?", count),) if each[1] > 1]
    letters = [letter for letter, _ in axes]
    # ImageJ and NIfTI call any plain stack's axis Z.
    free = [at for at, x in enumerate(letters) if x == "?" or (x == "Z" and "T" not in letters)]
    if _OWN_LETTER[kind] in letters:
        place = letters.index(_OWN_LETTER[kind])
    elif free:
        place = free[0 if kind == "time" else -1]
    else:
        return None
    lengths = [length for _, length in axes]
    return Grouping(math.prod(lengths[:place]), lengths[place], math.prod(lengths[place + 1 :]))


def as_groups(stack: Stack, grouping: Grouping, pages: Array) -> Tensor:
    """Whole steps along the axis as `(outer, length, inner, C, H, W)`, with gaps as NaN."""
    pixels = replace(stack, values=pages).marked_pixels
    if grouping.in_samples:
        return pixels.unflatten(0, (len(pages), -1, 1))
    length = min(grouping.length, len(pages) // grouping.inner)
    return pixels.unflatten(0, (len(pages) // (length * grouping.inner), length, -1))


def sample_steps(stack: Stack, grouping: Grouping, most: int) -> Tensor:
    """Evenly spaced steps of the first group, as `as_groups` gives them."""
    every, pages = (
        -(-grouping.length // most),
        itertools.islice(each_page(stack.values), grouping.length * grouping.inner),
    )
    chosen = [x.copy() for at, x in enumerate(pages) if at // grouping.inner % every == every // 2]
    return as_groups(stack, grouping, np.stack(chosen))


def process_groups(
    stack: Stack,
    grouping: Grouping,
    function: Callable[[Tensor], Tensor],
    longest: int,
    margin: int,
) -> Stack:
    """Apply a function of `as_groups`. A stream goes in windows of about `longest` steps."""

    def process(pages: Array) -> Array:
        result = function(as_groups(stack, grouping, pages)).flatten(0, 2)
        return in_memory(replace(stack, values=pages).with_marked_pixels(result).values)

    if not isinstance(stack.values, PageStream):
        return replace(stack, values=process(stack.values))

    def runs() -> Iterator[Array]:
        pages, inner = each_page(stack.values), grouping.inner
        for _ in range(grouping.outer):
            steps = (np.stack(list(itertools.islice(pages, inner))) for _ in range(grouping.length))
            for window, own in sliding_windows(steps, longest, margin):
                yield process(np.concatenate(window))[own.start * inner : own.stop * inner]

    return replace(stack, values=PageStream(stack.values.shape, stack.values.dtype, runs))
