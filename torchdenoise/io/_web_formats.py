"""The formats of the web and of phones: WebP, and for reading HEIC, AVIF and JPEG XL.

WebP is read through libwebp, as Pillow's reader has a size limit that only a global lifts. JPEG XL's
size, depth and boxes are read from its header, as the decoder reports none of them.
"""

import io
import math
import operator
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np

from .._core._messages import require
from ._image_file import ImageFile, as_pil, encode, metadata_of
from ._input_file import InputFile, listed, refuse_animation, truncated
from ._metadata import EXIF_PREFIX, Contents, present, resized_xmp, without_orientation
from ._pages import Array, at_full_scale, page_of, with_straight_alpha

_UNDERSTOOD = (b"VP8X", b"VP8 ", b"VP8L", b"ALPH", b"ICCP", b"EXIF", b"XMP ")

# The properties of every picture come before the coded data, within the first megabyte.
_LONGEST_HEADER = 1 << 20
# The codes of colour primaries and transfer curves that mean sRGB, or nothing.
_PLAIN_PRIMARIES = (1, 2)
_PLAIN_TRANSFERS = (1, 2, 6, 13)

_BARE = b"\xff\x0a"
_STRUCTURE = (b"JXL ", b"ftyp", b"jxll", b"jxlc", b"jxlp", b"jxli", b"jbrd", b"Exif")
# Width over height, for each code but 0.
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))


def read_webp(file: BinaryIO, source: InputFile) -> ImageFile:
    header = file.read(30)
    source.check_size(math.prod(_size(header)))
    content = header + file.read()
    chunks, end = _chunks(content)
    if b"ANIM" in chunks:
        raise refuse_animation()
    exif = chunks.get(b"EXIF", b"").removeprefix(EXIF_PREFIX) or None
    others = [name.decode("ascii", "replace") for name in chunks if name not in _UNDERSTOOD]
    left_out = (f"the chunks {listed(others)} are left out",) if others else ()
    losses = source.appended(end) + left_out
    series, xmp = page_of(imagecodecs.webp_decode(content[:end])), chunks.get(b"XMP ")
    extras = ("XMP",) if xmp else ()
    return ImageFile(
        (series,),
        None,
        chunks.get(b"ICCP"),
        exif,
        None,
        xmp,
        extras,
        losses,
        _is_lossy=b"VP8 " in chunks,
    )


def write_webp(file: BinaryIO, image: ImageFile) -> None:
    # `exact` keeps the colours under transparent pixels; `quality` is the effort when lossless.
    options = {
        "lossless": True,
        "exact": True,
        "quality": 30,
        "xmp": resized_xmp(image._native or b"", image._zoom),
    }
    file.write(encode(as_pil(image), image, "WEBP", **options))


def webp_contents(file: BinaryIO, source: InputFile) -> Contents:
    content = file.read()
    chunks = _chunks(content)[0]
    has_alpha = b"ALPH" in chunks or chunks.get(b"VP8L", bytes(5))[4] & 0x10
    facts = {"the ICC profile": chunks.get(b"ICCP"), "the EXIF": chunks.get(b"EXIF")}
    more = {"the XMP": chunks.get(b"XMP "), "the alpha channel": has_alpha}
    return Contents(1, present(facts | more) | {"the size": _size(content)})


def _chunks(content: bytes) -> tuple[dict[bytes, bytes], int]:
    """Return the chunks by name, and where the last one ends."""
    end = 8 + int.from_bytes(content[4:8], "little")
    if end > len(content):
        raise truncated()
    chunks, start = {}, 12
    while start + 8 <= end:
        name, length = struct.unpack_from("<4sI", content, start)
        chunks[name] = content[start + 8 : start + 8 + length]
        start += 8 + length + length % 2
    return chunks, end


def _size(header: bytes) -> tuple[int, int]:
    """Read the height and width, from the first chunk: extended, lossless or lossy."""
    if header[12:16] == b"VP8X":
        width, height = (int.from_bytes(header[at : at + 3], "little") + 1 for at in (24, 27))
        return height, width
    if header[12:16] == b"VP8L":
        bits = int.from_bytes(header[21:25], "little")
        return (bits >> 14 & 0x3FFF) + 1, (bits & 0x3FFF) + 1
    width, height = struct.unpack_from("<HH", header, 26)
    return height & 0x3FFF, width & 0x3FFF


def read_heic(file: BinaryIO, source: InputFile) -> ImageFile:
    opened = require("pillow_heif", "heic").open_heif(file, convert_hdr_to_8bit=False)
    source.check_size(opened.size[0] * opened.size[1])
    info = opened.info
    others = {
        "XMP": info.get("xmp"),
        "further pictures": len(opened) > 1,
        "depth maps": info.get("depth_images"),
        "gain maps or mattes": info.get("aux"),
        "other metadata": info.get("metadata"),
    }
    colour = info.get("nclx_profile") or {}
    if colour and not info.get("icc_profile"):
        others |= _colour_space(colour["color_primaries"], colour["transfer_characteristics"])
    fields = metadata_of(info)
    # The decoder has turned the pixels upright.
    fields["exif"] = without_orientation(fields["exif"])
    values = (
        with_straight_alpha(np.array(opened)) if opened.premultiplied_alpha else np.array(opened)
    )
    return ImageFile((page_of(values),), _losses=_left_out(others), **fields)


def read_avif(file: BinaryIO, source: InputFile) -> ImageFile:
    content = file.read()
    header = content[:_LONGEST_HEADER].partition(b"mdat")[0]
    for sides in re.findall(rb"ispe\0{4}(.{8})", header, re.DOTALL):
        width, height = struct.unpack(">II", sides)
        source.check_size(width * height)
    opened = require("PIL.AvifImagePlugin", "heic").AvifImageFile(io.BytesIO(content))
    if opened.n_frames > 1:
        raise refuse_animation()
    values = imagecodecs.avif_decode(content)
    if values.dtype == np.uint16:
        # The third byte of the codec's configuration has a flag for 12 bits, not 10.
        depth = 12 if header[header.index(b"av1C") + 6] & 0x20 else 10
        values = at_full_scale(values, depth)
    if aperture := re.search(rb"\0\0\0\x28clap(.{32})", header, re.DOTALL):
        values = _cropped(values, struct.unpack(">4IiIiI", aperture[1]))
    others = {"XMP": opened.info.get("xmp"), "a gain map": b"tmap" in header}
    aspect = re.search(rb"\0\0\0\x10pasp(.{4})(.{4})", header, re.DOTALL)
    others["the pixels' aspect ratio"] = aspect and aspect[1] != aspect[2]
    if (
        colour := re.search(rb"colrnclx(.{4})", header, re.DOTALL)
    ) and "icc_profile" not in opened.info:
        others |= _colour_space(*struct.unpack(">HH", colour[1]))
    return ImageFile((page_of(values),), _losses=_left_out(others), **metadata_of(opened.info))


def _cropped(values: Array, aperture: tuple[int, ...]) -> Array:
    """Crop to the clean aperture: a width, a height and two offsets from the centre, as fractions."""
    width, height, right, down = map(operator.truediv, aperture[::2], aperture[1::2])
    top = round((values.shape[0] - height) / 2 + down)
    left = round((values.shape[1] - width) / 2 + right)
    if min(top, left) < 0 or min(width, height) < 1:
        raise ValueError("its crop lies outside the picture")
    return values[top : top + round(height), left : left + round(width)]


def _colour_space(primaries: int, transfer: int) -> dict[str, object]:
    special = primaries not in _PLAIN_PRIMARIES or transfer not in _PLAIN_TRANSFERS
    return {"the tag of its wide-gamut or HDR colour space": special}


def _left_out(others: dict[str, object]) -> tuple[str, ...]:
    names = [name for name, present in others.items() if present]
    return (f"left out: {listed(names)}",) if names else ()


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
    exif = exif and without_orientation(exif[4 + int.from_bytes(exif[:4], "big") :])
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
        """Read a number, for which two bits choose a lowest value and how many further bits add to it."""
        lowest, bits = ranges[self.take(2)]
        return lowest + self.take(bits)

    def samples(self) -> tuple[int, bool]:
        """Read on from the size: the bits of a sample, and whether alpha is premultiplied."""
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
        """Read the optional fields, of which this flag is the last."""
        self.take(3)  # the orientation
        if self.take(1):
            self.size()
        if self.take(1):  # a preview's size
            widths = (0, 0, 5, 9) if self.take(1) else (6, 8, 10, 12)
            self.take(widths[self.take(2)])
            if not self.take(3):
                self.take(widths[self.take(2)])
        return bool(self.take(1))
