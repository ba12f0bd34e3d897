"""Reading JPEG XL. Its size, depth and boxes are parsed here, as the decoder tells none of them."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np

from . import _exif
from ._errors import refuse_animation, truncated
from ._image_file import ImageFile
from ._input_file import InputFile
from ._scaling import at_full_scale, with_straight_alpha
from ._series import page_of
from ._words import listed

_BARE = b"\xff\x0a"
_STRUCTURE = (b"JXL ", b"ftyp", b"jxll", b"jxlc", b"jxlp", b"jxli", b"jbrd", b"Exif")
# Width over height, for each code but 0.
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def read_jxl(file: BinaryIO, source: InputFile) -> ImageFile:
    content = file.read()
    boxes: dict[bytes, bytes] = {}
    for name, body in [(b"jxlc", content)] if content.startswith(_BARE) else _boxes(content):
        boxes.setdefault(name, body)
    stream = boxes.get(b"jxlc") or boxes[b"jxlp"][4:]
    header = _Bits(stream[len(_BARE) : 2048])
    height, width = header.size()
    source.check_size(height * width)
    bits, premultiplied = header.samples()
    values = at_full_scale(imagecodecs.jpegxl_decode(content, index=0), bits)
    sides = sorted((height, width))  # the decoder may have turned the picture
    # Channels that are neither colour nor alpha come first.
    planar = values.ndim == 3 and sorted(values.shape[:2]) != sides
    if planar:
        values = np.moveaxis(values, 0, 2)
    elif premultiplied:
        values = with_straight_alpha(values)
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
    mode = "channels" if planar or (values.ndim == 3 and values.shape[2] > 4) else None
    return ImageFile((page_of(values, mode),), exif=exif, _losses=(f"left out: {listed(names)}",))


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

    def _choice(self, *ranges: tuple[int, int]) -> int:
        """Two bits choose a lowest value, and how many further bits add to it."""
        lowest, bits = ranges[self.take(2)]
        return lowest + self.take(bits)

    def samples(self) -> tuple[int, bool]:
        """Reads on from the size: the bits of a sample, and whether alpha is premultiplied."""
        if self.take(1):  # all defaults
            return 8, False
        if self.take(1) and self._is_animation():
            raise refuse_animation()
        bits = self._depth()
        self.take(1)  # whether 16-bit buffers suffice
        has_extra_channels = self._choice((0, 0), (1, 0), (2, 4), (1, 12))
        if not has_extra_channels or self.take(1):  # or the first one is plain alpha
            return bits, False
        is_alpha = self._choice((0, 0), (1, 0), (2, 4), (18, 6)) == 0
        self._depth()
        self._choice((0, 0), (3, 0), (4, 0), (1, 3))  # its subsampling
        self.take(8 * self._choice((0, 0), (0, 4), (16, 5), (48, 10)))  # its name
        return bits, is_alpha and bool(self.take(1))

    def _depth(self) -> int:
        if not self.take(1):
            return self._choice((8, 0), (10, 0), (12, 0), (1, 6))
        bits = self._choice((32, 0), (16, 0), (24, 0), (1, 6))
        self.take(4)  # a float's exponent
        return bits

    def _is_animation(self) -> bool:
        """Reads the optional fields, of which this flag is the last."""
        self.take(3)  # the orientation
        if self.take(1):
            self.size()
        if self.take(1):  # a preview's size
            widths = (0, 0, 5, 9) if self.take(1) else (6, 8, 10, 12)
            self.take(widths[self.take(2)])
            if not self.take(3):
                self.take(widths[self.take(2)])
        return bool(self.take(1))
