"""BMP."""

import struct
from dataclasses import replace
from typing import BinaryIO

from PIL import BmpImagePlugin

from ._contents import Contents, present
from ._errors import ImageFileError
from ._image_file import ImageFile
from ._input_file import InputFile
from ._pillow import as_pil, encode, from_pil

_HEADERS = 122
_METRES_PER_INCH = 0.0254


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
    per_metre = (round(each / _METRES_PER_INCH) for each in image.dpi or (0, 0))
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
