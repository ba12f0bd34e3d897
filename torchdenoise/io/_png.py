"""PNG. libpng does the pixels, at every depth; the other chunks are carried over as they are."""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np

from ._image_file import ImageFile, ImageFileError, check_size, refuse_animation, stack_of

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_METRES_PER_INCH = 0.0254
# Not marked safe to copy, but still true of the denoised picture.
_STILL_TRUE = {b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"tIME", b"sCAL", b"pCAL"}
_PALETTE = 3
_LARGEST_PROFILE = 1 << 26


def read(file: BinaryIO, max_pixels: int) -> ImageFile:
    width, height, depth, colour_type = struct.unpack(">16xIIBB", file.read(26))
    check_size(width * height, max_pixels)
    file.seek(0)
    content = file.read()
    icc = exif = dpi = None
    same_samples = depth >= 8 and colour_type != _PALETTE
    kept, needed = [], [_SIGNATURE]
    for name, body in _chunks(content):
        if name == b"acTL" and struct.unpack_from(">I", body)[0] > 1:
            raise refuse_animation()
        if name[:1].isupper() or name == b"tRNS":
            needed.append(_chunk(name, body))
        elif name == b"iCCP":
            packed = body[body.index(0) + 2 :]
            icc = zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)
        elif name == b"eXIf":
            exif = body.removeprefix(b"Exif\0\0")
        elif name == b"pHYs" and body[8:] == b"\1":
            across, down = struct.unpack_from(">II", body)
            dpi = across * _METRES_PER_INCH, down * _METRES_PER_INCH
        elif name in _STILL_TRUE or name[3:].islower() or (name == b"bKGD" and same_samples):
            kept.append((name, body))
    values = imagecodecs.png_decode(b"".join(needed))
    shaped = values.reshape(height, width, -1)
    return ImageFile((stack_of(shaped),), "PNG", icc, exif, dpi, tuple(kept))


def write(file: BinaryIO, image: ImageFile) -> None:
    values = image._stacks[0].values[0]
    plain = np.ascontiguousarray(values, values.dtype.name)
    encoded = imagecodecs.png_encode(plain[..., 0] if plain.shape[2] == 1 else plain, level=4)
    chunks = list(image._native or ())
    if image.icc_profile:
        chunks.insert(0, (b"iCCP", b"ICC profile\0\0" + zlib.compress(image.icc_profile)))
    if image.exif:
        chunks.append((b"eXIf", image.exif))
    if image.dpi:
        per_metre = (round(each / _METRES_PER_INCH) for each in image.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    after_header = len(_SIGNATURE) + 25
    file.write(encoded[:after_header])
    file.writelines(_chunk(*each) for each in chunks)
    file.write(memoryview(encoded)[after_header:])


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    start, name = len(_SIGNATURE), b""
    while name != b"IEND":
        length = int.from_bytes(content[start : start + 4], "big")
        end = start + 8 + length
        if end + 4 > len(content):
            raise ImageFileError("it is truncated; restore it from its source.")
        name, body = content[start + 4 : start + 8], content[start + 8 : end]
        if zlib.crc32(body, zlib.crc32(name)) != int.from_bytes(content[end : end + 4], "big"):
            raise ImageFileError("it is damaged (a checksum fails); restore it from its source.")
        yield name, body
        start = end + 4


def _chunk(name: bytes, body: bytes) -> bytes:
    checksum = zlib.crc32(body, zlib.crc32(name))
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", checksum)
