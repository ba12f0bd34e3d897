"""WebP. It is read through libwebp, as Pillow's reader has a size limit that only a global lifts."""

import math
import struct
from typing import BinaryIO

import imagecodecs

from . import _exif
from ._calibration import resized_xmp
from ._contents import Contents, present
from ._errors import refuse_animation, truncated
from ._image_file import ImageFile
from ._input_file import InputFile
from ._pillow import as_pil, encode
from ._series import page_of
from ._words import listed

_UNDERSTOOD = (b"VP8X", b"VP8 ", b"VP8L", b"ALPH", b"ICCP", b"EXIF", b"XMP ")


def read_webp(file: BinaryIO, source: InputFile) -> ImageFile:
    header = file.read(30)
    source.check_size(math.prod(_size(header)))
    content = header + file.read()
    chunks, end = _chunks(content)
    if b"ANIM" in chunks:
        raise refuse_animation()
    exif = chunks.get(b"EXIF", b"").removeprefix(_exif.PREFIX) or None
    others = [name.decode("ascii", "replace") for name in chunks if name not in _UNDERSTOOD]
    losses = source.appended(end) + (
        (f"the chunks {listed(others)} are left out",) if others else ()
    )
    series, xmp = page_of(imagecodecs.webp_decode(content[:end])), chunks.get(b"XMP ")
    extras = ("XMP",) if xmp else ()
    return ImageFile((series,), None, chunks.get(b"ICCP"), exif, None, xmp, extras, losses)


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
    """The height and width, from the first chunk: extended, lossless or lossy."""
    if header[12:16] == b"VP8X":
        width, height = (int.from_bytes(header[at : at + 3], "little") + 1 for at in (24, 27))
        return height, width
    if header[12:16] == b"VP8L":
        bits = int.from_bytes(header[21:25], "little")
        return (bits >> 14 & 0x3FFF) + 1, (bits & 0x3FFF) + 1
    width, height = struct.unpack_from("<HH", header, 26)
    return height & 0x3FFF, width & 0x3FFF
