"""The uncompressed formats: BMP, Netpbm and NumPy's .npy.

Netpbm is read here, as Pillow would cut 16-bit colour to 8 bits. In .npy, a last axis of up to 4 is the
channels, and any axes before the picture's are pages.
"""

import math
import re
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin

from ._image_file import ImageFile, as_pil, encode, from_pil
from ._input_file import ImageFileError, InputFile, truncated
from ._metadata import Contents, present
from ._pages import Array, Pages, Series, page_of, runs_of, unnamed_axes

# The length of a BMP's file header and its version 4 image header.
_HEADERS = 122
# BMP states its resolution per metre.
_METRES_PER_INCH = 0.0254

_FIELD = re.compile(rb"(?:\s|#[^\n]*\n)*([^\s#]+)")
# A Netpbm header, with its comments, must lie within this length.
_LONGEST_HEADER = 1 << 16


def read_bmp(file: BinaryIO, source: InputFile) -> ImageFile:
    start, depth, compression, length = struct.unpack("<10xI14xHII", file.read(38))
    file.seek(0)
    opened = BmpImagePlugin.BmpImageFile(file)
    source.check_size(opened.width * opened.height)
    opened.load()
    if compression not in (1, 2):  # all but the run-length codes may leave the length out
        length = (opened.width * depth + 31) // 32 * 4 * opened.height
    return replace(from_pil(opened), _losses=source.appended(start + length))


def write_bmp(file: BinaryIO, image: ImageFile) -> None:
    series = image._series[0]
    if 4 * series.values.shape[1] * series.values.shape[2] >= 2**32 - _HEADERS:
        raise ImageFileError("BMP holds no more than 4 GB; write PNG or TIFF.")
    if series.values.shape[3] == series.colours:
        file.write(encode(as_pil(image), image, "BMP"))
        return
    # Pillow writes a header in which readers take alpha for padding. Version 4 names its bits.
    picture = as_pil(image).convert("RGBA")
    pixels = picture.tobytes("raw", "BGRA", 0, -1)
    per_metre = (round(value / _METRES_PER_INCH) for value in image.dpi or (0, 0))
    file.write(struct.pack("<2sI4xI", b"BM", _HEADERS + len(pixels), _HEADERS))
    file.write(struct.pack("<IiiHHIIii8x", 108, *picture.size, 1, 32, 3, len(pixels), *per_metre))
    file.write(struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs"))
    file.write(pixels)


def bmp_contents(file: BinaryIO, source: InputFile) -> Contents:
    opened = BmpImagePlugin.BmpImageFile(file)
    decoder, _, start, layout = opened.tile[0]
    if decoder == "raw" and isinstance(layout, tuple):
        source.check_length(start + layout[1] * opened.height)
    facts = {
        "the alpha channel": "A" in opened.mode,
        "the resolution": any(opened.info.get("dpi", ())),
    }
    return Contents(1, present(facts) | {"the size": opened.size})


def read_pnm(file: BinaryIO, source: InputFile) -> ImageFile:
    header = file.read(_LONGEST_HEADER)
    kind, place, fields = header[1:2], 2, []
    for _ in range(2 if kind in b"14" else 3):
        if not (found := _FIELD.match(header, place)):
            raise truncated()
        fields.append(float(found[1]))
        place = found.end()
    width, height, highest = int(fields[0]), int(fields[1]), (*fields, 1)[2]
    if min(width, height) < 1:
        raise truncated()
    source.check_size(width * height)
    shape = (height, width, 3 if kind in b"36F" else 1)
    file.seek(place + 1)
    losses: tuple[str, ...]
    if kind in b"123":
        values, losses = _from_text(file.read(), kind, shape, highest), ()
    else:
        values = _from_bytes(file, kind, shape, highest)
        losses = source.appended(file.tell())
    if kind in b"14":  # 1 is black
        values = 255 * (1 - values)
    elif kind not in b"fF" and highest not in (255, 65535):
        losses += (f"its values are kept unscaled, so white stays at {highest:.0f}",)
    comments = ("the header's comments are left out",) * (b"#" in header[:place])
    return ImageFile((page_of(values),), _losses=losses + comments)


def _from_text(text: bytes, kind: bytes, shape: tuple[int, int, int], highest: float) -> Array:
    words = re.findall(rb"\d" if kind == b"1" else rb"\d+", re.sub(rb"#[^\n]*", b"", text))
    return np.array(list(map(int, words)), np.uint8 if highest < 256 else np.uint16).reshape(shape)


def _from_bytes(file: BinaryIO, kind: bytes, shape: tuple[int, int, int], highest: float) -> Array:
    height, width, samples = shape
    dtype: np.dtype[Any] = np.dtype(">u2" if highest > 255 else "u1")
    if kind in b"fF":  # the sign gives the byte order
        dtype = np.dtype("<f4" if highest < 0 else ">f4")
    row = -(-width // 8) if kind == b"4" else width * samples
    content = file.read(height * row * dtype.itemsize)
    if len(content) < height * row * dtype.itemsize:
        raise truncated()
    rows = np.frombuffer(content, dtype).reshape(height, row).astype(dtype.name)
    rows = np.unpackbits(rows, 1)[:, :width] if kind == b"4" else rows
    return (rows[::-1] if kind in b"fF" else rows).reshape(shape)


def _header(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    if old:
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def npy_contents(file: BinaryIO, source: InputFile) -> Contents:
    shape, _, dtype = _header(file)
    source.check_length(file.tell() + math.prod(shape) * dtype.itemsize)
    return Contents(math.prod(shape[:-2]), {"the shape": str(shape), "the dtype": str(dtype)})


def read_npy(file: BinaryIO, source: InputFile) -> ImageFile:
    shape, by_columns, dtype = _header(file)
    if len(shape) < 2 or min(shape) < 1 or dtype.kind not in "buif" or dtype.itemsize > 8:
        raise ImageFileError(
            f"it holds {dtype} of shape {shape}, which is no image; save real numbers as "
            "(..., H, W) or (..., H, W, C)."
        )
    full = shape if len(shape) > 2 and shape[-1] <= 4 else (*shape, 1)
    paged, start = (math.prod(full[:-3]), *full[-3:]), file.tell()
    values: Pages
    if by_columns:  # no page lies in one piece
        source.check_size(math.prod(paged[:3]))
        file.seek(0)
        values = np.load(file, allow_pickle=False).reshape(paged)
    else:
        values = source.raw_pages(start, paged, dtype)
    mode = {1: "grey", 3: "rgb"}.get(full[-1], "channels")
    series = Series(values, mode, full[-1], axes=unnamed_axes(full[:-3]))
    return ImageFile(
        (series,), _native=full == shape, _losses=source.appended(start + values.nbytes)
    )


def write_npy(file: BinaryIO, image: ImageFile) -> None:
    series = image._series[0]
    has_channels = image._native or series.values.shape[3] > 1
    shape = (*series.leading, *series.values.shape[1 : 4 if has_channels else 3])
    kind = np.lib.format.dtype_to_descr(series.values.dtype)
    np.lib.format.write_array_header_1_0(
        file, {"descr": kind, "fortran_order": False, "shape": shape}
    )
    for run in runs_of(series.values):
        file.write(np.ascontiguousarray(run).data)
