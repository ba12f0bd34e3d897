"""Reading JPEG XL. Only its size and its boxes are parsed here, as the decoder tells neither."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs

from . import _exif
from ._errors import refuse_animation, truncated
from ._image_file import ImageFile
from ._source import Source
from ._stack import stack_of
from ._words import listed

_BARE = b"\xff\x0a"
_STRUCTURE = (b"JXL ", b"ftyp", b"jxll", b"jxlc", b"jxlp", b"jxli", b"jbrd", b"Exif")
# Width over height, for each code but 0.
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def read(file: BinaryIO, source: Source) -> ImageFile:
    content = file.read()
    boxes: dict[bytes, bytes] = {}
    for name, body in [(b"jxlc", content)] if content.startswith(_BARE) else _boxes(content):
        boxes.setdefault(name, body)
    stream = boxes.get(b"jxlc") or boxes[b"jxlp"][4:]
    header = _Bits(stream[len(_BARE) : 64])
    height, width = header.size()
    source.check_size(height * width)
    if header.is_animation():
        raise refuse_animation()
    values = imagecodecs.jpegxl_decode(content, index=0)
    exif = boxes.get(b"Exif")
    exif = exif and _exif.without_orientation(exif[4 + int.from_bytes(exif[:4], "big") :])
    others = [
        body[:4] if name == b"brob" else name
        for name, body in boxes.items()
        if name not in _STRUCTURE
    ]
    names = [
        "any colour profile",
        *(f"the {x.decode('ascii', 'replace').strip()} box" for x in others),
    ]
    mode = "channels" if values.ndim == 3 and values.shape[2] > 4 else None
    return ImageFile((stack_of(values, mode),), exif=exif, _losses=(f"left out: {listed(names)}",))


def _boxes(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    start = 0
    while start + 8 <= len(content):
        (length, name), body = struct.unpack_from(">I4s", content, start), start + 8
        if length == 1:
            length, body = struct.unpack_from(">Q", content, body)[0], body + 8
        end = start + length if length else len(content)
        if not body <= end <= len(content):
            raise truncated()
        yield name, content[body:end]
        start = end


class _Bits:
    def __init__(self, content: bytes) -> None:
        self._bits = int.from_bytes(content, "little")

    def take(self, count: int) -> int:
        self._bits, value = divmod(self._bits, 1 << count)
        return value

    def size(self) -> tuple[int, int]:
        small = self.take(1)

        def side() -> int:
            return 8 * (self.take(5) + 1) if small else self.take((9, 13, 18, 30)[self.take(2)]) + 1

        height, ratio = side(), self.take(3)
        return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1] if ratio else side()

    def is_animation(self) -> bool:
        """Reads on from the size, past the optional fields before this flag."""
        if self.take(1) or not self.take(1):  # all defaults, or no extra fields
            return False
        self.take(3)  # the orientation
        if self.take(1):
            self.size()
        if self.take(1):  # a preview's size
            widths = (0, 0, 5, 9) if self.take(1) else (6, 8, 10, 12)
            self.take(widths[self.take(2)])
            if not self.take(3):
                self.take(widths[self.take(2)])
        return bool(self.take(1))
