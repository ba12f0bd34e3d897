"""Reading by a file's content, and writing by its extension."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image

from .. import _options
from .._atomic import atomic_write
from .._containers import unpack
from .._formats import FORMATS, MAX_PIXELS
from . import _npy, _pillow, _png, _tiff, _webp
from ._convert import fit_to_format
from ._image_file import ImageFile, ImageFileError, from_tensor

_READERS: dict[tuple[bytes, ...], Callable[[BinaryIO, int], ImageFile]] = {
    (b"\x89PNG",): _png.read,
    (b"\xff\xd8\xff",): _pillow.read_jpeg,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _tiff.read,
    (b"RIFF",): _webp.read,
    (b"BM",): _pillow.read_bmp,
    (b"\x93NUMPY",): _npy.read,
}
_WRITERS = {
    "PNG": _png.write,
    "JPEG": _pillow.write_jpeg,
    "TIFF": _tiff.write,
    "WebP": _pillow.write_webp,
    "BMP": _pillow.write_bmp,
    "NPY": _npy.write,
}


def read(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> ImageFile:
    """Open a PNG, JPEG, TIFF, WebP, BMP or .npy file.

    Raises `ImageFileError` if it is damaged or an animation, or if its header claims more than
    `max_pixels` over all pages.
    """
    _options.integer("max_pixels", max_pixels)
    with open(path, "rb") as file:
        start = file.read(8)
        file.seek(0)
        try:
            for signatures, reader in _READERS.items():
                if start.startswith(signatures):
                    return reader(file, max_pixels)
            kind = "a GIF" if start.startswith(b"GIF8") else "no known image" if start else "empty"
            raise ImageFileError(f"it is {kind}; pass PNG, JPEG, TIFF, WebP, BMP or .npy.")
        except ImageFileError as error:
            raise ImageFileError(f"{path}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # every decoder has kinds of its own
            raise ImageFileError(
                f"{path}: it is truncated or damaged ({error}); restore it from its source."
            ) from error


def write(path: str | os.PathLike[str], image: Any) -> None:
    """Write an `ImageFile`, tensor, array or PIL image, atomically, in the extension's format.

    What the format cannot hold raises `ImageFileError`, or is scaled or left out with a warning.
    Of 2 or 4 channels in a tensor or array, the last is alpha.
    """
    for notice in write_with_notices(path, image):
        warnings.warn(f"{path}: {notice}", stacklevel=2)


def write_with_notices(path: str | os.PathLike[str], image: Any) -> list[str]:
    name = format_of(path)
    try:
        fitted, notices = fit_to_format(_as_file(image), name)
        with atomic_write(path) as file:
            _WRITERS[name](file, fitted)
    except ValueError as error:
        raise ImageFileError(f"{path}: {error}") from error
    return notices


def format_of(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in FORMATS:
        raise ImageFileError(f"{path}: no format has this extension; use {', '.join(FORMATS)}.")
    return FORMATS[suffix]


def _as_file(image: Any) -> ImageFile:
    if isinstance(image, ImageFile):
        return image
    if isinstance(image, Image.Image):
        return _pillow.from_pil(image)
    tensor = unpack(image).tensor
    if tensor.ndim < 2 or tensor.numel() == 0:
        raise ImageFileError(f"the image has shape {tuple(tensor.shape)}; pass at least one pixel.")
    return from_tensor(tensor)
