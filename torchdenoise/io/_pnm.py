"""Reading the Netpbm formats. Pillow would cut 16-bit colour to 8 bits, and rescale other depths."""

import re
from typing import Any, BinaryIO

import numpy as np

from ._errors import truncated
from ._image_file import ImageFile
from ._input_file import InputFile
from ._pages import Array
from ._series import page_of

_FIELD = re.compile(rb"(?:\s|#[^\n]*\n)*([^\s#]+)")
_LONGEST_HEADER = 1 << 16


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
