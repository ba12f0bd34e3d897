"""Reading WebP, through libwebp. Pillow's reader has a size limit that only a global can lift."""

import struct
from typing import BinaryIO

import imagecodecs

from ._image_file import ImageFile, ImageFileError, check_size, refuse_animation, stack_of


def read(file: BinaryIO, max_pixels: int) -> ImageFile:
    header = file.read(30)
    if header[8:12] != b"WEBP":
        raise ImageFileError("it is no known image; pass PNG, JPEG, TIFF, WebP, BMP or .npy.")
    check_size(_pixel_count(header), max_pixels)
    content = header + file.read()
    end = 8 + int.from_bytes(header[4:8], "little")
    if end > len(content):
        raise ImageFileError("it is truncated; restore it from its source.")
    chunks, start = {}, 12
    while start + 8 <= end:
        name, length = struct.unpack_from("<4sI", content, start)
        chunks[name] = content[start + 8 : start + 8 + length]
        start += 8 + length + length % 2
    if b"ANIM" in chunks:
        raise refuse_animation()
    exif = chunks.get(b"EXIF", b"").removeprefix(b"Exif\0\0") or None
    stack = stack_of(imagecodecs.webp_decode(content))
    return ImageFile((stack,), "WebP", chunks.get(b"ICCP"), exif, _native=chunks.get(b"XMP "))


def _pixel_count(header: bytes) -> int:
    """From the first chunk: extended, lossless or lossy."""
    if header[12:16] == b"VP8X":
        width, height = (int.from_bytes(header[at : at + 3], "little") + 1 for at in (24, 27))
        return width * height
    if header[12:16] == b"VP8L":
        bits = int.from_bytes(header[21:25], "little")
        return ((bits & 0x3FFF) + 1) * ((bits >> 14 & 0x3FFF) + 1)
    width, height = struct.unpack_from("<HH", header, 26)
    return (width & 0x3FFF) * (height & 0x3FFF)
