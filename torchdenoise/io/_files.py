"""Reading a file by its content, and writing one by its extension.

An image is first fitted to the format: what that cannot hold is refused, or changed with a notice. The
new file is opened again and compared with its source before it takes its name.
"""

import gzip
import math
import os
import sys
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from .._core import checks
from .._core._atomic import atomic_write
from .._core._containers import ChannelAxis, unpack
from .._core._messages import require, warn
from .._formats import (
    FORMATS,
    MAX_PIXELS,
    WRITTEN,
    WRITTEN_AS,
    Capacity,
    extension,
    names_a_format,
    unread_folder,
)
from ._image_file import ImageFile, from_pil, from_tensor
from ._input_file import HEADER_LENGTH, ImageFileError, InputFile, identify, listed, reading, refuse
from ._metadata import Contents, Loss, Origin, check_count, differences, present, reopening, upright
from ._pages import Pages, PageStream, Series, convert_pages, in_memory, runs_of
from ._tiff_read import for_other_formats

_GZIP = b"\x1f\x8b\x08"
# A result that is to replace its original is decoded in runs of 4 million values, to check it.
_CHECKED_RUN = 1 << 22

# Scaled to 8 bits, a picture looks black if its peak is under this fraction of 65535.
_DIM = 0.15

_NAMES = {"icc_profile": "ICC profile", "exif": "EXIF", "dpi": "resolution"}


def read(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> ImageFile:
    """Open an image file of any format that the manual lists.

    Args:
        path: The file, which is known by its content and not by its name.
        max_pixels: A file whose header claims more, over all its pages, is refused unread.

    Returns:
        The pixels, with all that is needed to write them back.

    Raises:
        ImageFileError: If it is damaged, too large, or of a kind that is not read.
    """
    return open_image(path, checks.integer("max_pixels", max_pixels))


def open_image(
    path: str | os.PathLike[str], max_pixels: int, run_values: int | None = None, name: str = ""
) -> ImageFile:
    """Open a file as `read` does, but leave a stack of more than `run_values` values on the disk.

    `name` is the format, if that is known.
    """
    if os.path.isdir(path) and (unread := unread_folder(Path(path), os.listdir(path))):
        raise ImageFileError(f"{path}: {unread.refusal}")
    with open(path, "rb") as file:
        source = InputFile(path, max_pixels, run_values, gzipped=file.read(len(_GZIP)) == _GZIP)
    with reading(path), source.open() as file:
        name = name or identify(file.read(HEADER_LENGTH), extension(Path(path)))
        if source.gzipped and not FORMATS[name].may_be_gzipped:
            raise refuse(f"a {name} file packed with gzip")
        file.seek(0)
        image = replace(_codec(name).read(file, source), format=name)
        if not FORMATS[name].extensions:
            return image
        file.seek(0)
        return replace(
            image, _origin=Origin(Path(path).absolute(), _codec(name).contents(file, source))
        )


def write(path: str | os.PathLike[str], image: Any, *, channel_axis: ChannelAxis = ...) -> None:
    """Write an image, whole or not at all, and check it. What is changed or left out gets a warning.

    Args:
        path: The file, whose extension chooses the format.
        image: An `ImageFile`, or a tensor, array or PIL image laid out as for `denoise`. Of 2 or 4
            channels in a tensor or array, the last is alpha.
        channel_axis: The axis of the channels, as in `denoise`.

    Raises:
        ImageFileError: If the format cannot hold the image.
    """
    for notice in write_with_notices(path, _as_file(image, channel_axis)):
        warn(f"{path}: {notice}")


def write_with_notices(
    path: str | os.PathLike[str],
    image: ImageFile,
    before_rename: Callable[[Path], None] | None = None,
) -> list[str]:
    """Write a file, and return its notices. `before_rename` sees it while it has its hidden name."""
    name = format_of(path, image.format)
    try:
        fitted, notices = fit_to_format(image, name)
        gzipped = os.fspath(path).lower().endswith(".gz")

        def check(partial: Path) -> None:
            source = InputFile(partial, sys.maxsize, gzipped=gzipped)
            with reopening(), source.open() as file:
                written = _codec(name).contents(file, source)
                if fitted._origin and replaces_its_source(fitted._origin.path, path):
                    _decode_all(partial, name)
            notices.extend(compare_with_source(written, fitted, name, notices))
            if before_rename:
                before_rename(partial)

        with atomic_write(path, check) as file:
            packed: Any = (
                gzip.GzipFile("", "wb", 4, file, mtime=0) if gzipped else nullcontext(file)
            )
            with packed as output:
                notices += _codec(name).write(output, fitted) or []
        return notices
    except ValueError as error:
        raise ImageFileError(f"{path}: {error}") from error


class _Codec(NamedTuple):
    """A format's functions. The writer may return notes on what it had to leave out."""

    read: Callable[[BinaryIO, InputFile], ImageFile]
    write: Any = None
    contents: Any = None


def _codec(name: str) -> _Codec:
    places = (part.split(".") for part in FORMATS[name].code)
    return _Codec(*(getattr(import_module(f".{module}", __package__), x) for module, x in places))


def _decode_all(path: Path, name: str) -> None:
    for series in open_image(path, sys.maxsize, _CHECKED_RUN, name)._series:
        deque(runs_of(series.values), maxlen=0)


def format_of(path: str | os.PathLike[str], own: str | None = None) -> str:
    """Choose a format by the extension. An image whose `own` format is DICOM needs none."""
    suffix = extension(Path(path))
    if own == "DICOM" and not names_a_format(Path(path)):
        return own
    if suffix in WRITTEN_AS:
        raise ImageFileError(f"{path}: {suffix} is read but not written; use {WRITTEN_AS[suffix]}.")
    if suffix not in WRITTEN:
        raise ImageFileError(f"{path}: no format has this extension; use {', '.join(WRITTEN)}.")
    return WRITTEN[suffix].name


def _as_file(image: Any, channel_axis: ChannelAxis) -> ImageFile:
    if isinstance(image, ImageFile):
        return image
    if isinstance(image, Image.Image):
        return from_pil(image)
    tensor = unpack(image, channel_axis).tensor
    if tensor.ndim < 2 or tensor.numel() == 0:
        raise ImageFileError(f"the image has shape {tuple(tensor.shape)}; pass at least one pixel.")
    return from_tensor(tensor)


def replaces_its_source(source: Path, target: str | os.PathLike[str]) -> bool:
    return source.exists() and os.path.exists(target) and source.samefile(target)


def compare_with_source(
    written: Contents, image: ImageFile, name: str, said: Sequence[str]
) -> list[str]:
    """List how a file of format `name` differs from the `image` it was to hold. Lost pages are an error."""
    first = image._series[0]
    check_count(written.pages, sum(len(series.values) for series in image._series), "pages")
    # A TIFF holds its EXIF as tags.
    expected = present(
        {"the ICC profile": image.icc_profile, "the EXIF": name != "TIFF" and image.exif}
    )
    if "the alpha channel" not in written.facts and name != "NPY" and _shows_through(first):
        expected["the alpha channel"] = True
    if image._origin is not None and name == image.format:
        source = image._origin.contents
        expected |= source.facts
        if image._zoom != (1, 1) or image._retyped:  # its header is meant to change
            return differences(dict.fromkeys(expected), dict.fromkeys(written.facts), said)
        check_count(written.pages, source.pages, "pages")
    return differences(expected, written.facts, said)


def _shows_through(series: Series) -> bool:
    has_alpha = series.values.shape[3] > series.colours
    return has_alpha and (isinstance(series.values, PageStream) or not series.is_opaque)


def check_writable(image: ImageFile, name: str, factor: float, max_pixels: int) -> None:
    """Refuse, before any work, an image that format `name` could not hold at `factor` times its size."""
    fit_to_format(image, name)
    if factor != 1 and any(series.labels for series in image._series):
        raise ImageFileError(
            "it holds labels, which cannot be averaged; repeat its voxels instead."
        )
    for series in image._series:
        count, height, width, _ = series.values.shape
        height, width = math.floor(height * factor), math.floor(width * factor)
        _check_sides(height, width, name)
        held = (1 if isinstance(series.values, PageStream) else count) * height * width
        if held > max_pixels:
            raise ImageFileError(
                f"the result would hold {held:,} pixels at once, over the limit of {max_pixels:,}; if "
                "that is meant, raise the limit with --max-pixels."
            )
    if factor != 1 and name == image.format and getattr(image._native, "fixed_size", None):
        raise refuse_resizing(image._native.fixed_size)


def refuse_resizing(what: str) -> ImageFileError:
    return ImageFileError(f"its {what} would be wrong at the new size; write .npy, which has none.")


def _check_sides(height: int, width: int, name: str) -> None:
    if max(height, width) > (longest := FORMATS[name].holds.longest_side):
        raise ImageFileError(f"{name} holds no side over {longest:,} pixels; write a TIFF.")


def fit_to_format(image: ImageFile, name: str) -> tuple[ImageFile, list[str]]:
    """Convert an image to what format `name` can hold, with a notice for each change."""
    holds, notices, series = FORMATS[name].holds, list(image._losses), image._series[0]
    if name == "DICOM" != image.format:
        raise ImageFileError(
            "only an image that was read from DICOM has the tags for it; write a TIFF."
        )
    if holds.library:
        require(*holds.library)
    _check_sides(series.values.shape[1], series.values.shape[2], name)
    if image.dpi and "dpi" in holds.metadata and not max(image.dpi) <= holds.highest_dpi:
        notices.append(
            Loss(
                f"{name} cannot hold a resolution of {max(image.dpi):,.0f} dpi, so it is left out",
                "the resolution",
            )
        )
        image = replace(image, dpi=None)
    if name == image.format and (series.values.dtype.kind != "f" or holds.pages):
        if image._zoom != (1, 1) and getattr(image._native, "fixed_size", None):
            raise refuse_resizing(image._native.fixed_size)
        return image, notices + list(getattr(image._native, "notes", ()))

    pages = sum(len(series.values) for series in image._series)
    if len(image._series) > 1 or (pages > 1 and not holds.pages):
        fix = f"write {image.format}" if len(image._series) > 1 else "write a TIFF"
        raise ImageFileError(f"{name} cannot hold its {pages} pages; {fix}.")
    series = for_other_formats(series) if image.format == "TIFF" else replace(series, native=None)
    if series.mode not in holds.modes:
        kinds = {"cmyk": "CMYK", "rgb": "colour"}
        what = kinds.get(series.mode, f"{series.colours} channels that are not colours")
        raise ImageFileError(f"{name} cannot hold {what}; write a TIFF.")
    values = _fit_depth(_fit_alpha(series, holds, name), holds, name, notices)
    lost = [field for field in _NAMES if getattr(image, field) and field not in holds.metadata]
    if name == "WebP" and series.mode == "grey":
        notices.append("WebP stores grey as RGB")
        lost += ["icc_profile"] if image.icc_profile else []
    if "exif" in lost:
        values = convert_pages(values, lambda run: upright(run, image.exif))
    if lost:
        notices.append(f"{name} does not keep the {' or '.join(_NAMES[field] for field in lost)}")
    if image._extras:
        notices.append(f"left out, as only {image.format} holds them: {listed(image._extras)}")
    cleared: dict[str, Any] = dict.fromkeys(lost)
    return replace(
        image, _series=(replace(series, values=values),), _native=None, **cleared
    ), notices


def _fit_depth(values: Pages, holds: Capacity, name: str, notices: list[str]) -> Pages:
    dtype = values.dtype
    if holds.dtypes is None or dtype.name in holds.dtypes:
        return values
    if dtype.kind == "b" and not holds.pages:
        return convert_pages(values, lambda run: run.astype(np.uint8) * 255)
    if wider := [name for name in holds.dtypes if holds.pages and np.can_cast(dtype, name)]:
        notices.append(f"{name} has no {dtype.name}, so the values are stored as {wider[0]}")
        return convert_pages(values, lambda run: run.astype(wider[0]))
    if dtype.name != "uint16":
        raise ImageFileError(
            f"{name} cannot hold {dtype.name} values; write TIFF or .npy, or convert them to "
            f"{' or '.join(holds.dtypes)} yourself."
        )
    values = in_memory(values)
    notices.append(f"16-bit values are scaled to 8 bits for {name}")
    if (
        peak := int(np.quantile(values.reshape(-1)[:: values.size // 100_000 + 1], 0.999))
    ) < _DIM * 65535:
        notices.append(
            f"its values reach only about {peak} of 65535, so it comes out nearly black; write PNG or TIFF"
        )
    return ((values.astype(np.uint32) + 128) // 257).astype(np.uint8)


def _fit_alpha(series: Series, holds: Capacity, name: str) -> Pages:
    values, extras = series.values, series.values.shape[3] - series.colours
    if extras <= holds.extra_samples:
        return values
    if isinstance(values, PageStream) or not series.is_opaque:
        fix = "a TIFF" if extras > 1 else "PNG, WebP or TIFF"
        raise ImageFileError(f"{name} cannot hold its transparency; write {fix}.")
    return values[..., : series.colours]
