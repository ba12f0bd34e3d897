"""`ImageFile`, a file in memory, with its pages grouped as stacks and its conversions from Pillow.

Pillow's plug-ins are called directly, as `Image.open` has a size limit that only a global can lift.
"""

import io
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._core._containers import Container, Unpacked
from .._core._memory import evenly_spaced
from .._core._messages import advice
from .._core._tensors import from_array
from ._input_file import ImageFileError
from ._metadata import EXIF_PREFIX, Origin, resized_exif, upright
from ._pages import (
    Array,
    Pages,
    PageStream,
    Series,
    convert_pages,
    each_page,
    in_memory,
    page_of,
    unnamed_axes,
)

_OWN_LETTER = {"time": "T", "depth": "Z", "band": "C"}


@dataclass(frozen=True, eq=False, repr=False)
class ImageFile(Container):
    """An image with its metadata, as `read` returns it and `write` and `td.denoise` take it.

    Pixels are as the file stores them: an EXIF orientation is kept as a tag, not applied.

    Attributes:
        format: The name of the file's format, such as "PNG".
        icc_profile: The colour profile, if there is one.
        exif: The EXIF block, if there is one.
        dpi: The resolution across and down, in dots per inch, if it is known.
    """

    _series: tuple[Series, ...]
    format: str | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    # All else that the file held, in a form that only its own format's writer understands.
    _native: Any = None
    # The names of what `_native` holds, for the note when another format is written.
    _extras: tuple[str, ...] = ()
    # Notes on what was in the file and will not be written again, in any format.
    _losses: tuple[str, ...] = ()
    # The factors by which the rows and the columns have been enlarged.
    _zoom: tuple[float, float] = (1.0, 1.0)
    _retyped: bool = False
    # Whether its compression has left ringing around edges.
    _is_lossy: bool = False
    # What was done to it, for a format that derives its identifiers from that.
    _derivation: str = ""
    _origin: Origin | None = None

    @property
    def pixels(self) -> Tensor:
        """Return the picture without its alpha: `(C, H, W)`, or `(N, C, H, W)` for N pages."""
        return self._only_series().pixels.squeeze(0)

    @property
    def alpha(self) -> Tensor | None:
        """Return the alpha channel, laid out like `pixels`, if there is one."""
        alpha = self._only_series().alpha
        return alpha.squeeze(0) if alpha.shape[1] else None

    @property
    def mode(self) -> str:
        """Return "grey", "rgb", "cmyk" or "channels", for the first page."""
        return self._series[0].mode

    def map(self, function: Callable[[Tensor], Tensor]) -> "ImageFile":
        """Change the pixels, and keep all else. Black-and-white pages of a TIFF are left alone.

        Args:
            function: Takes each `(N, C, H, W)` run of like pages, and keeps N, C and the dtype.

        Returns:
            A copy with the new pixels.
        """
        return self._with_all(
            [
                x if x.values.dtype == bool else x.with_pixels(function(x.pixels))
                for x in self._series
            ]
        )

    @property
    def _pictures(self) -> list[Series]:
        return [series for series in self._series if series.is_picture]

    def _unpacked(self, gaps: bool) -> Unpacked:
        series = self._only_series()
        if series.labels:
            raise ValueError("the file holds labels, which cannot be averaged; pass its .pixels.")
        pixels = series.marked_pixels.squeeze(0) if gaps else self.pixels
        return Unpacked(pixels, lambda x: self._with_pictures([series.with_marked_pixels(x)]))

    def _with_pictures(self, pictures: Sequence[Series]) -> "ImageFile":
        given = iter(pictures)
        return self._with_all(
            [next(given) if series.is_picture else series for series in self._series]
        )

    def _with_all(self, all_series: Sequence[Series]) -> "ImageFile":
        before, after = self._series[0].values.shape, all_series[0].values.shape
        down, across = after[1] / before[1], after[2] / before[2]
        all_series = [
            replace(new, zoom=_zoom_between(old, new))
            for old, new in zip(self._series, all_series, strict=True)
        ]
        return replace(
            self,
            _series=tuple(all_series),
            exif=resized_exif(self.exif, (down, across)),
            dpi=self.dpi and (self.dpi[0] * across, self.dpi[1] * down),
            _zoom=(self._zoom[0] * down, self._zoom[1] * across),
        )

    def _only_series(self) -> Series:
        if len(self._series) > 1:
            raise ImageFileError(
                advice(
                    "the file's pages differ in size or kind; ",
                    "reach them with map().",
                    "split them into files first.",
                )
            )
        return self._series[0]

    def __repr__(self) -> str:
        shapes = ", ".join(f"{s.mode} {s.values.dtype} {s.values.shape}" for s in self._series)
        return f"ImageFile({self.format}, {shapes})"


def _zoom_between(old: Series, new: Series) -> tuple[float, float]:
    down, across = (
        old.zoom[axis] * new.values.shape[axis + 1] / old.values.shape[axis + 1] for axis in (0, 1)
    )
    return down, across


def derived_by(file: ImageFile, work: str) -> ImageFile:
    """Record the `work` that is to be done to a file."""
    return replace(file, _derivation=work)


def from_tensor(tensor: Tensor) -> ImageFile:
    """Wrap `(H, W)` or `(..., C, H, W)` as a file. The last of 2 or 4 channels is alpha."""
    planes = tensor.detach().cpu()
    planes = planes.float() if planes.dtype == torch.bfloat16 else planes
    pages = planes.reshape(-1, *(1, *planes.shape)[-3:]).permute(0, 2, 3, 1).numpy()
    first = page_of(pages[0], "channels" if pages.shape[3] > 4 else None)
    return ImageFile((replace(first, values=pages),))


def grey_volume(values: Pages, leading: tuple[int, ...]) -> Series:
    """Build a stack from `(N, H, W, 1)` pages of a scientific format."""
    return Series(values, "grey", 1, axes=unnamed_axes(leading))


class Grouping(NamedTuple):
    """The pages as `(outer, length, inner)`, with the stack's axis in the middle.

    If `in_samples`, the bands are the samples of each pixel, and every page is a cube.
    """

    outer: int
    length: int
    inner: int
    in_samples: bool = False


def find_grouping(series: Series, stack_type: str) -> Grouping | None:
    """Find a stack's axis in a file, or None. Channels and time points never make a volume."""
    count = len(series.values)
    if stack_type == "band" and series.mode == "channels":
        return Grouping(count, 1, 1, in_samples=True)
    axes = [each for each in series.axes or (("?", count),) if each[1] > 1]
    letters = [letter for letter, _ in axes]
    # ImageJ and NIfTI call any plain stack's axis Z.
    free = [at for at, x in enumerate(letters) if x == "?" or (x == "Z" and "T" not in letters)]
    if _OWN_LETTER[stack_type] in letters:
        place = letters.index(_OWN_LETTER[stack_type])
    elif stack_type == "band" and letters == ["T", "Z"] and series.fourth_axis_is_free:
        place = 0
    elif free:
        place = free[0 if stack_type == "time" else -1]
    else:
        return None
    lengths = [length for _, length in axes]
    return Grouping(math.prod(lengths[:place]), lengths[place], math.prod(lengths[place + 1 :]))


def as_stacks(series: Series, grouping: Grouping, pages: Array) -> Tensor:
    """Arrange pages as `(B, D, C, H, W)`, with NaN in the gaps. They must fill whole steps."""
    pixels = replace(series, values=pages).marked_pixels
    if grouping.in_samples:
        return pixels.unflatten(0, (len(pages), -1))
    length = min(grouping.length, len(pages) // grouping.inner)
    groups = pixels.unflatten(0, (len(pages) // (length * grouping.inner), length, -1))
    return groups.transpose(1, 2).flatten(0, 1)


def from_stacks(series: Series, grouping: Grouping, pages: Array, stacks: Tensor) -> Array:
    """Undo `as_stacks`, for new values."""
    if not grouping.in_samples:
        outer = len(pages) // (stacks.shape[1] * grouping.inner)
        stacks = stacks.unflatten(0, (outer, -1)).transpose(1, 2)
    changed = replace(series, values=pages).with_marked_pixels(stacks.flatten(0, -4))
    return in_memory(changed.values)


class Outline(NamedTuple):
    """The sizes of a file's pictures. `values` counts all, and `samples` those that are processed."""

    pages: int
    values: int
    samples: int
    axes: int
    sizes: list[tuple[int, ...]]
    stack_types: list[str]
    is_streamed: bool
    has_labels: bool
    has_nodata: bool
    can_hold_gaps: bool


def outline_of(file: ImageFile) -> Outline:
    pictures, stack_types = file._pictures, ("time", "depth", "band")
    has_nodata = file._series[0].nodata is not None
    return Outline(
        pages=sum(len(series.values) for series in pictures),
        values=sum(math.prod(series.values.shape) for series in file._series),
        samples=sum(math.prod(series.values.shape[:3]) * series.colours for series in pictures),
        axes=max(len(series.leading) for series in file._series) + 3,
        sizes=[series.values.shape[1:3] for series in pictures],
        stack_types=[
            stack_type
            for stack_type in stack_types
            if any(find_grouping(x, stack_type) for x in pictures)
        ],
        is_streamed=any(isinstance(series.values, PageStream) for series in file._series),
        has_labels=any(series.labels for series in file._series),
        has_nodata=has_nodata,
        can_hold_gaps=has_nodata or all(series.values.dtype.kind == "f" for series in pictures),
    )


def is_all_nan(file: ImageFile) -> bool:
    """Say whether a file holds only NaN. It is False for a stream, which would have to be read."""
    outline = outline_of(file)
    if outline.is_streamed or outline.has_nodata or not (outline.pages and outline.can_hold_gaps):
        return False
    return not any(series.pixels.isfinite().any() for series in file._pictures)


def as_float32(file: ImageFile) -> ImageFile:
    """Convert a file's values to float32, so that its result is not rounded."""
    if not file._pictures:
        return file
    floats = [
        replace(series, values=convert_pages(series.values, lambda run: run.astype(np.float32)))
        for series in file._pictures
    ]
    native = file._native.unscaled() if hasattr(file._native, "unscaled") else file._native
    return replace(file._with_pictures(floats), _native=native, _retyped=True)


def sample_pages(files: Sequence[ImageFile], most: int) -> list[Tensor]:
    """Take evenly spaced pages, each as `(N, C, H, W)` with its gaps as NaN."""
    chosen = evenly_spaced(sum(outline_of(file).pages for file in files), most)
    pages = ((x, page) for file in files for x in file._pictures for page in each_page(x.values))
    return [
        replace(series, values=page[None].copy()).marked_pixels
        for series, page in itertools.islice(pages, chosen.start, None, chosen.step)
    ]


def first_page(file: ImageFile) -> Tensor:
    """Return the first page as `(C, H, W)`, turned as a viewer shows it."""
    series = file._series[0]
    page = upright(next(each_page(series.values))[None, ..., : series.colours], file.exif)
    return from_array(page[0]).permute(2, 0, 1)


def from_pil(opened: Image.Image) -> ImageFile:
    plain = opened
    if opened.mode == "1":
        plain = opened.convert("L")
    elif opened.mode not in ("L", "LA", "RGB", "RGBA", "CMYK", "I", "F") and ";" not in opened.mode:
        plain = opened.convert("RGBA" if opened.has_transparency_data else "RGB")
    series = page_of(np.asarray(plain), "cmyk" if opened.mode == "CMYK" else None)
    return ImageFile(
        (series,), **metadata_of(opened.info), _is_lossy=opened.format in ("JPEG", "WEBP", "AVIF")
    )


def metadata_of(info: dict[Any, Any]) -> dict[str, Any]:
    """Read the fields of an `ImageFile` from Pillow's `info`."""
    dpi = tuple(map(float, info.get("dpi", (0, 0))))
    return {
        "icc_profile": info.get("icc_profile") or None,
        "exif": (info.get("exif") or b"").removeprefix(EXIF_PREFIX) or None,
        "dpi": dpi if all(value > 0 for value in dpi) else None,
    }


def as_pil(image: ImageFile) -> Image.Image:
    series = image._series[0]
    _, height, width, samples = series.values.shape
    mode = "CMYK" if series.mode == "cmyk" else ("L", "LA", "RGB", "RGBA")[samples - 1]
    return Image.frombytes(mode, (width, height), in_memory(series.values).tobytes())


def encode(picture: Image.Image, image: ImageFile, name: str, **options: Any) -> bytes:
    """Encode an image with its metadata, in memory, as Pillow misses a short write to a file."""
    if image.icc_profile:
        options["icc_profile"] = image.icc_profile
    if image.exif:
        options["exif"] = EXIF_PREFIX + image.exif
    if image.dpi:
        options["dpi"] = image.dpi
    encoded = io.BytesIO()
    picture.save(encoded, name, **options)
    return encoded.getvalue()
