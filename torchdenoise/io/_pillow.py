"""The 8-bit formats, through Pillow: JPEG, BMP, and the writing of WebP.

The plug-ins are called directly: `Image.open` has a size limit that only a global can lift.
"""

import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin

from ._image_file import ImageFile, ImageFileError, check_size, stack_of

JPEG_QUALITY = 97
_BMP_HEADERS = 122
_EXIF_PREFIX = b"Exif\0\0"
_XMP_PREFIX = b"http://ns.adobe.com/"


def read_jpeg(file: BinaryIO, max_pixels: int) -> ImageFile:
    opened = JpegImagePlugin.JpegImageFile(file)
    markers = {"COM": 0xFE, "APP1": 0xE1, "APP13": 0xED}  # comments, XMP and IPTC
    segments = b"".join(
        struct.pack(">BBH", 0xFF, markers[name], len(body) + 2) + body
        for name, body in opened.applist
        if name in markers and (name != "APP1" or body.startswith(_XMP_PREFIX))
    )
    extras = "the further pictures (previews, depth or gain maps) inside the JPEG are left out"
    return _decode(opened, "JPEG", max_pixels, segments, (extras,) if "mp" in opened.info else ())


def read_bmp(file: BinaryIO, max_pixels: int) -> ImageFile:
    return _decode(BmpImagePlugin.BmpImageFile(file), "BMP", max_pixels)


def _decode(
    opened: Image.Image,
    name: str,
    max_pixels: int,
    native: Any = None,
    losses: tuple[str, ...] = (),
) -> ImageFile:
    check_size(opened.width * opened.height, max_pixels)
    opened.load()
    return replace(from_pil(opened), format=name, _native=native, _losses=losses)


def from_pil(opened: Image.Image) -> ImageFile:
    info, plain = opened.info, opened
    if opened.mode == "1":
        plain = opened.convert("L")
    elif opened.mode not in ("L", "LA", "RGB", "RGBA", "CMYK", "I", "F") and ";" not in opened.mode:
        plain = opened.convert("RGBA" if opened.has_transparency_data else "RGB")
    values = np.asarray(plain)
    dpi = tuple(map(float, info.get("dpi", (0, 0))))
    return ImageFile(
        (stack_of(values, "cmyk" if opened.mode == "CMYK" else None),),
        None,
        info.get("icc_profile") or None,
        info.get("exif", b"").removeprefix(_EXIF_PREFIX) or None,
        (dpi[0], dpi[1]) if all(each > 0 for each in dpi) else None,
    )


def write_jpeg(file: BinaryIO, image: ImageFile) -> None:
    _save(
        file, image, "JPEG", 65_500, quality=JPEG_QUALITY, subsampling=0, extra=image._native or b""
    )


def write_webp(file: BinaryIO, image: ImageFile) -> None:
    # `exact` keeps the colours under transparent pixels; `quality` is the effort when lossless.
    _save(
        file, image, "WEBP", 16_383, lossless=True, exact=True, quality=30, xmp=image._native or b""
    )


def write_bmp(file: BinaryIO, image: ImageFile) -> None:
    stack = image._stacks[0]
    if stack.values.shape[3] == stack.colours:
        return _save(file, image, "BMP", 1 << 31)
    # Pillow writes a header in which readers take alpha for padding. Version 4 names its bits.
    picture = _as_pil(image).convert("RGBA")
    pixels = picture.tobytes("raw", "BGRA", 0, -1)
    if len(pixels) >= 2**32 - _BMP_HEADERS:
        raise ImageFileError("BMP holds no more than 4 GB; write PNG or TIFF.")
    per_metre = (round(each / 0.0254) for each in image.dpi or (0, 0))
    file.write(struct.pack("<2sI4xI", b"BM", _BMP_HEADERS + len(pixels), _BMP_HEADERS))
    file.write(struct.pack("<IiiHHIIii8x", 108, *picture.size, 1, 32, 3, len(pixels), *per_metre))
    file.write(struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs"))
    file.write(pixels)


def _as_pil(image: ImageFile) -> Image.Image:
    stack = image._stacks[0]
    _, height, width, samples = stack.values.shape
    mode = "CMYK" if stack.mode == "cmyk" else ("L", "LA", "RGB", "RGBA")[samples - 1]
    return Image.frombytes(mode, (width, height), stack.values.tobytes())


class _Checked:
    """Hides the descriptor: Pillow's encoders write to it directly and miss a short write."""

    def __init__(self, file: BinaryIO) -> None:
        self.write, self.seek, self.tell = file.write, file.seek, file.tell


def _save(file: BinaryIO, image: ImageFile, name: str, longest: int, **options: Any) -> None:
    picture = _as_pil(image)
    if max(picture.size) > longest:
        raise ImageFileError(f"{name} holds no side over {longest:,} pixels; write PNG or TIFF.")
    if image.icc_profile:
        options["icc_profile"] = image.icc_profile
    if image.exif:
        options["exif"] = _EXIF_PREFIX + image.exif
    if image.dpi:
        options["dpi"] = image.dpi
    checked: Any = _Checked(file)
    picture.save(checked, name, **options)
