"""JPEG. The pixels are encoded again, and every other segment and any appended data are carried over."""

import io
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image, JpegImagePlugin

from .._run._task import Quantisation
from ._image_file import ImageFile, as_pil, encode, from_pil, metadata_of
from ._input_file import InputFile, refuse, truncated
from ._metadata import EXIF_PREFIX, Contents, Loss, Zoom, by_name, present, resized_xmp, upright
from ._pages import in_memory, page_of

# The markers of the standard.
START = b"\xff\xd8"
END = b"\xff\xd9"
_END = 0xD9
_SCAN = 0xDA
COMMENT = 0xFE
APPLICATIONS = range(0xE0, 0xF0)
# Any marker but a stuffed zero, a restart, or padding.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
# The multi-picture format's segment, and its tag that lists the pictures.
_INDEX_PREFIX = b"MPF\0"
_INDEX_ENTRIES = 0xB002

# At this quality, the encoder's losses are far below the noise that was removed.
JPEG_QUALITY = 97
_FRAMES = {0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA}
# The frame marker of lossless JPEG.
_LOSSLESS = 0xC3
_OTHER_FRAMES = dict.fromkeys(
    (0xC5, 0xC6, 0xC7, 0xCB, 0xCD, 0xCE, 0xCF, 0xDE), "a hierarchical JPEG"
)
_OTHER_FRAMES[0xF7] = "a JPEG-LS file"
# The encoder writes these anew, from the fields of `ImageFile`.
_REWRITTEN = ((0xE0, b"JFIF\0"), (0xE2, b"ICC_PROFILE\0"), (0xEE, b"Adobe"))
# Content credentials sign the old pixels, and would mark the new ones as tampered with.
_SIGNED = (0xEB, b"JP")
# A segment's length is stored in 16 bits, which count themselves.
_LARGEST_SEGMENT = 65_533
# The length of a JFIF segment that has no thumbnail.
_PLAIN_JFIF = 14


class Segment(NamedTuple):
    """`start` is where its `body` began in the file."""

    marker: int
    body: bytes
    start: int = 0

    def encoded(self) -> bytes:
        return struct.pack(">BBH", 0xFF, self.marker, len(self.body) + 2) + self.body

    @property
    def name(self) -> str:
        if self.marker == COMMENT:
            return "a comment"
        label = re.match(rb"[ -~]{0,32}", self.body)
        text = (
            "XMP" if self.body.startswith(b"http://ns.adobe.com/x") else label and label[0].decode()
        )
        return f"APP{self.marker - APPLICATIONS[0]} {text}".strip()

    @property
    def is_picture_index(self) -> bool:
        """Say whether it lists the further pictures (previews, depth or gain maps) after the end."""
        return self.marker == 0xE2 and self.body.startswith(_INDEX_PREFIX)


def split(content: bytes) -> tuple[list[Segment], int | None]:
    """Split a file into its segments, and find where the image ends, or None if it has no end marker."""
    segments: list[Segment] = []
    place = len(START)
    while found := _MARKER.search(content, place):
        marker, start = content[found.end() - 1], found.end() + 2
        if marker == _END:
            return segments, found.end()
        place = found.end() + max(int.from_bytes(content[found.end() : start], "big"), 2)
        if place > len(content):
            raise truncated()
        segments.append(Segment(marker, content[start:place], start))
    return segments, None


def leading_metadata(content: bytes) -> tuple[bytes, bytes]:
    """Split an encoder's output into its first application segments and the rest."""
    place = len(START)
    while content[place + 1] in APPLICATIONS:
        place += 2 + int.from_bytes(content[place + 2 : place + 4], "big")
    return content[len(START) : place], content[place:]


def has_every_scan(segments: list[Segment], components: int) -> bool:
    """Say whether the scans reach the last bit of each coefficient of each component."""
    return len(set(_finished(segments))) == 64 * components


def _finished(segments: list[Segment]) -> Iterator[tuple[int, int]]:
    for scan in (segment.body for segment in segments if segment.marker == _SCAN):
        first, last, bits = scan[-3:]
        if bits & 0xF == 0:
            yield from ((part, index) for part in scan[1:-3:2] for index in range(first, last + 1))


def moved_index(index: Segment, old_end: int, new_start: int, new_end: int) -> Segment | None:
    """Update a picture index after it and the image's end have moved. Return None if it is damaged."""
    body, base = bytearray(index.body), len(_INDEX_PREFIX)
    order = "<" if body[base : base + 2] == b"II" else ">"
    shift = (new_end - new_start) - (old_end - index.start)
    try:
        directory = base + struct.unpack_from(order + "I", body, base + 4)[0]
        for entry in range(struct.unpack_from(order + "H", body, directory)[0]):
            code, _, length, table = struct.unpack_from(
                order + "HHII", body, directory + 2 + 12 * entry
            )
            for row in (
                range(base + table, base + table + length, 16) if code == _INDEX_ENTRIES else ()
            ):
                size, offset = struct.unpack_from(order + "II", body, row + 4)
                moved = (size, offset + shift) if offset else (new_end, 0)
                struct.pack_into(order + "II", body, row + 4, *moved)
    except struct.error:
        return None
    return index._replace(body=bytes(body))


class _Native(NamedTuple):
    segments: tuple[Segment, ...] = ()
    appended: bytes = b""
    end: int = 0
    precision: int = 8

    @property
    def notes(self) -> tuple[str, ...]:
        what = "such as a motion photo's video, or a depth or gain map"
        note = (
            f"the {len(self.appended):,} bytes after the image ({what}) are carried over unchanged"
        )
        return (note,) if self.appended else ()


def read_jpeg(file: BinaryIO, source: InputFile) -> ImageFile:
    content = file.read()
    segments, end = split(content)
    for kind in (
        _OTHER_FRAMES[segment.marker] for segment in segments if segment.marker in _OTHER_FRAMES
    ):
        raise refuse(kind)
    frame = next((segment for segment in segments if segment.marker in _FRAMES), None)
    if frame is None:
        raise truncated()
    precision, height, width, components = struct.unpack_from(">BHHB", frame.body)
    source.check_size(height * width)

    losses: list[str] = []
    image = _decode(content[:end] + END * (end is None), segments, frame)
    if end is None:
        # A decoder makes up what is missing. If nothing is, other padding gives the same picture.
        again = _decode(content + b"\x5a" * 64 + END, segments, frame)
        same = image.pixels.equal(again.pixels)
        if not (same and has_every_scan(segments, components)):
            raise truncated()
    kept = [
        segment
        for segment in segments
        if segment.marker in APPLICATIONS or segment.marker == COMMENT
    ]
    kept = [each for each in kept if not any(_is(each, kind) for kind in _REWRITTEN)]
    kept = [each for each in kept if not _is(each, (0xE1, EXIF_PREFIX))]
    if any(_is(each, _SIGNED) for each in kept):
        losses.append(
            Loss(
                "the content credentials (APP11), which sign the old pixels, are left out",
                "the content credentials",
            )
        )
    kept = [each for each in kept if not _is(each, _SIGNED)]
    appended = content[end:] if end and content[end:].strip(b"\0\xff") else b""
    extras = [each.name for each in kept]
    if appended:
        extras.append(f"{len(appended):,} appended bytes")
    native = _Native(tuple(kept), appended, end or 0, precision)
    return replace(image, _native=native, _extras=tuple(extras), _losses=tuple(losses))


def jpeg_contents(file: BinaryIO, source: InputFile) -> Contents:
    content = file.read()
    segments, end = split(content)
    frame = next(segment for segment in segments if segment.marker in _FRAMES)
    precision, height, width, components = struct.unpack_from(">BHHB", frame.body)
    fields = {"the ICC profile": _REWRITTEN[1], "the EXIF": (0xE1, EXIF_PREFIX)}
    anew = (*_REWRITTEN, *fields.values())
    own = [x for x in segments if x.marker in APPLICATIONS or x.marker == COMMENT]
    facts = by_name(
        ("the content credentials" if _is(each, _SIGNED) else each.name, each.body)
        for each in own
        if not (each.is_picture_index or any(_is(each, kind) for kind in anew))
    )
    facts |= present({fact: any(_is(x, kind) for x in own) for fact, kind in fields.items()})
    thumbnail = any(_is(x, _REWRITTEN[0]) and len(x.body) > _PLAIN_JFIF for x in own)
    appended = end and content[end:].strip(b"\0\xff")
    facts |= present({"the JFIF thumbnail": thumbnail, "the appended data": appended})
    facts |= {"the bit depth": precision, "the number of channels": components}
    return Contents(1, facts | {"the size": f"{width} x {height}"})


def _is(segment: Segment, kind: tuple[int, bytes]) -> bool:
    return segment.marker == kind[0] and segment.body.startswith(kind[1])


def _decode(content: bytes, segments: list[Segment], frame: Segment) -> ImageFile:
    if frame.body[0] == 8 and frame.marker != _LOSSLESS:
        opened = JpegImagePlugin.JpegImageFile(io.BytesIO(content))
        opened.load()
        image = from_pil(opened)
        return replace(image, _series=(replace(image._series[0], quantisation=_tables(opened)),))
    # Pillow has only 8 bits, so it reads the metadata from a stand-in.
    own = b"".join(segment.encoded() for segment in segments if segment.marker in APPLICATIONS)
    _, blank = leading_metadata(encode(Image.new("L", (1, 1)), ImageFile(()), "JPEG"))
    info = JpegImagePlugin.JpegImageFile(io.BytesIO(START + own + blank)).info
    return ImageFile((page_of(imagecodecs.jpeg8_decode(content)),), **metadata_of(info))


def _tables(opened: Any) -> Quantisation | None:
    """Read the quantisation tables of a grey or a YCbCr picture.

    Pillow lists each plane as its name, its sampling and its table.
    """
    names, across, down, tables = zip(*opened.layer, strict=True)
    is_rgb = opened.info.get("adobe_transform") == 0 or bytes(names) == b"RGB"
    if len(tables) not in (1, 3) or (is_rgb and len(tables) == 3):
        return None
    steps = tuple(tuple(opened.quantization[table]) for table in tables)
    return Quantisation(steps, (max(down[0] // down[-1], 1), max(across[0] // across[-1], 1)))


def write_jpeg(file: BinaryIO, image: ImageFile) -> list[str]:
    native = image._native or _Native()
    notices: list[str] = []
    if image.exif and len(EXIF_PREFIX + image.exif) > _LARGEST_SEGMENT:
        notices.append(
            Loss("the EXIF is over the 64 kB that JPEG holds, and is left out", "the EXIF")
        )
        series = image._series[0]
        turned = replace(series, values=upright(in_memory(series.values), image.exif))
        image = replace(image, _series=(turned,), exif=None)
    native = native._replace(
        segments=tuple(_resized(segment, image._zoom) for segment in native.segments)
    )
    head, pixels = _encode(image, native.precision)
    end = (
        len(START + head) + sum(len(segment.encoded()) for segment in native.segments) + len(pixels)
    )
    file.write(START + head)
    for segment in native.segments:
        if segment.is_picture_index:
            moved = (
                moved_index(segment, native.end, file.tell() + 4, end) if native.appended else None
            )
            if moved is None:
                notices.append(
                    "the index of further pictures (APP2 MPF) leads nowhere, and is left out"
                )
            segment = moved or Segment(segment.marker, bytes(len(segment.body)))
        file.write(segment.encoded())
    file.write(pixels)
    file.write(native.appended)
    return notices


def _resized(segment: Segment, zoom: Zoom) -> Segment:
    is_xmp = segment.body.startswith(b"http://ns.adobe.com/xap/")
    return segment._replace(body=resized_xmp(segment.body, zoom)) if is_xmp else segment


def _encode(image: ImageFile, precision: int) -> tuple[bytes, bytes]:
    """Encode the image, and return the segments of its own metadata and the coded pixels."""
    if image._series[0].values.dtype == np.uint8:
        encoded = encode(as_pil(image), image, "JPEG", quality=JPEG_QUALITY, subsampling=0)
        return leading_metadata(encoded)
    values = np.minimum(in_memory(image._series[0].values)[0], 2**precision - 1)
    options = {"subsampling": "444"} if precision == 12 else {"lossless": True}
    deep = imagecodecs.jpeg8_encode(values, JPEG_QUALITY, bitspersample=precision, **options)
    head, _ = leading_metadata(encode(Image.new("L", (1, 1)), image, "JPEG"))
    if precision == 12:
        return head, leading_metadata(bytes(deep))[1]
    # Lossless colour is not YCbCr, which the stand-in's JFIF segment would claim.
    own = [segment for segment in split(START + head)[0] if not _is(segment, _REWRITTEN[0])]
    return b"".join(each.encoded() for each in own), bytes(deep[len(START) :])
