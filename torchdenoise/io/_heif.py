"""Reading HEIC and AVIF, which share a container."""

import io
import operator
import re
import struct
from typing import BinaryIO

import imagecodecs
import numpy as np

from .._core._messages import require
from . import _exif
from ._errors import refuse_animation
from ._image_file import ImageFile
from ._input_file import InputFile
from ._pages import Array
from ._pillow import metadata_of
from ._scaling import at_full_scale, with_straight_alpha
from ._series import page_of
from ._words import listed

# The properties of every picture come before the coded data, within this many bytes.
_LONGEST_HEADER = 1 << 20
# Colour primaries and transfer curves that mean sRGB, or nothing.
_PLAIN_PRIMARIES, _PLAIN_TRANSFERS = (1, 2), (1, 2, 6, 13)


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
    fields["exif"] = _exif.without_orientation(fields["exif"])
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
    """The clean aperture is four fractions: a width, a height, and their offsets from the centre."""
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
