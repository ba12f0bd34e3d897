"""What the calls and the command need to know of an open file."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._core._memory import evenly_spaced
from .._core._tensors import from_array
from ._exif import upright
from ._grouping import find_grouping
from ._image_file import ImageFile
from ._pages import PageStream, convert_pages, each_page


class Outline(NamedTuple):
    """The sizes of a file's pictures. `values` counts all, and `samples` those that are processed."""

    pages: int
    values: int
    samples: int
    axes: int
    sizes: list[tuple[int, ...]]
    stack_kinds: list[str]
    is_streamed: bool
    has_labels: bool
    has_nodata: bool
    can_hold_gaps: bool


def outline_of(file: ImageFile) -> Outline:
    pictures, kinds = file._pictures, ("time", "depth", "band")
    has_nodata = file._series[0].nodata is not None
    return Outline(
        pages=sum(len(each.values) for each in pictures),
        values=sum(math.prod(each.values.shape) for each in file._series),
        samples=sum(math.prod(each.values.shape[:3]) * each.colours for each in pictures),
        axes=max(len(each.leading) for each in file._series) + 3,
        sizes=[each.values.shape[1:3] for each in pictures],
        stack_kinds=[kind for kind in kinds if any(find_grouping(x, kind) for x in pictures)],
        is_streamed=any(isinstance(each.values, PageStream) for each in file._series),
        has_labels=any(each.labels for each in file._series),
        has_nodata=has_nodata,
        can_hold_gaps=has_nodata or all(each.values.dtype.kind == "f" for each in pictures),
    )


def is_all_nan(file: ImageFile) -> bool:
    """Whether a file holds only NaN. It is False for a stream, which would have to be read."""
    outline = outline_of(file)
    if outline.is_streamed or outline.has_nodata or not (outline.pages and outline.can_hold_gaps):
        return False
    return not any(each.pixels.isfinite().any() for each in file._pictures)


def as_float32(file: ImageFile) -> ImageFile:
    """Convert a file's values to float32, so that its result is not rounded."""
    if not file._pictures:
        return file
    floats = [
        replace(each, values=convert_pages(each.values, lambda run: run.astype(np.float32)))
        for each in file._pictures
    ]
    native = file._native.unscaled() if hasattr(file._native, "unscaled") else file._native
    return replace(file._with_pictures(floats), _native=native, _retyped=True)


def sample_pages(files: Sequence[ImageFile], most: int) -> list[Tensor]:
    """Evenly spaced pages, each as `(N, C, H, W)` with its gaps as NaN."""
    chosen = evenly_spaced(sum(outline_of(file).pages for file in files), most)
    pages = ((x, page) for file in files for x in file._pictures for page in each_page(x.values))
    return [
        replace(series, values=page[None].copy()).marked_pixels
        for series, page in itertools.islice(pages, chosen.start, None, chosen.step)
    ]


def first_page(file: ImageFile) -> Tensor:
    """`(C, H, W)`, turned as a viewer shows it."""
    series = file._series[0]
    page = upright(next(each_page(series.values))[None, ..., : series.colours], file.exif)
    return from_array(page[0]).permute(2, 0, 1)
