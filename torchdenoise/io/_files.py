"""Reading by a file's content, and writing by its extension."""

import gzip
import os
import sys
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from PIL import Image

from .._core import checks
from .._core._atomic import atomic_write
from .._core._containers import ChannelAxis, unpack
from .._formats import FORMATS, MAX_PIXELS, WRITTEN, WRITTEN_AS, extension, unread_folder
from ._checked_output import compare_with_source, replaces_its_source
from ._contents import Origin, reopening
from ._convert import fit_to_format
from ._errors import ImageFileError, reading, refuse
from ._identify import HEADER_LENGTH, identify
from ._image_file import ImageFile, from_tensor
from ._input_file import InputFile
from ._pages import runs_of
from ._pillow import from_pil

_GZIP = b"\x1f\x8b\x08"
# A result that is to replace its original is decoded in runs of this many values.
_CHECKED_RUN = 1 << 22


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
    """`read`, but a stack of more than `run_values` values stays on the disk until it is used.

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
        warnings.warn(f"{path}: {notice}", stacklevel=2)


def write_with_notices(
    path: str | os.PathLike[str],
    image: ImageFile,
    before_rename: Callable[[Path], None] | None = None,
) -> list[str]:
    """`before_rename` is shown the finished file while it still has its hidden name."""
    name = format_of(path)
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
    """A writer returns its notes on what it had to leave out, if it can have any."""

    read: Callable[[BinaryIO, InputFile], ImageFile]
    write: Any = None
    contents: Any = None


def _codec(name: str) -> _Codec:
    places = (each.split(".") for each in FORMATS[name].code)
    return _Codec(*(getattr(import_module(f".{module}", __package__), x) for module, x in places))


def _decode_all(path: Path, name: str) -> None:
    for series in open_image(path, sys.maxsize, _CHECKED_RUN, name)._series:
        deque(runs_of(series.values), maxlen=0)


def format_of(path: str | os.PathLike[str]) -> str:
    suffix = extension(Path(path))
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
