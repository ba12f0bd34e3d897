"""The tags of a TIFF page that describe its picture rather than how it is stored."""

import re
import struct
from typing import Any, BinaryIO, TypeAlias

import tifffile
from PIL import Image, TiffImagePlugin

# Code, type, count, value, and whether it is for the first page alone: tifffile's `extratags`.
Tag: TypeAlias = tuple[int, int, int, Any, bool]

_ASCII, _SHORT, _LONG = 2, 3, 4
DESCRIPTION, _ORIENTATION, ICC = 270, 274, 34675
_EXIF, _GPS, _INTEROPERABILITY = 34665, 34853, 40965
# Beside all text: position, colorimetry, inks, XMP, IPTC, Photoshop, GeoTIFF and ImageJ.
# Unknown binary tags can point into the old file, and are not copied.
_COPIED = {_ORIENTATION, 286, 287, 297, 301, 318, 319, 332, 700, 33723, 34377, ICC}
_COPIED |= {33550, 33922, 34264, 34735, 34736, 50838, 50839}
_GEOREFERENCE = {33550, 33922, 34264}
# What EXIF shares with TIFF: camera, software, date and authorship.
_SHARED_TEXT = (271, 272, 305, 306, 315, 33432)


def copied_tags(page: Any) -> tuple[Tag, ...]:
    wanted = [tag for tag in page.tags.values() if tag.code in _COPIED or tag.dtype == _ASCII]
    return tuple(map(_untruncated, (tag.astuple() for tag in wanted)))


def _is_shaped(description: bytes) -> bool:
    """Whether it is tifffile's own note of an array's shape."""
    return description.startswith(b"{") and b'"shape":' in description


def _untruncated(tag: Tag) -> Tag:
    """Every page is written with a directory of its own, whatever the source had."""
    if tag[0] != DESCRIPTION or not _is_shaped(tag[3]):
        return tag
    return (*tag[:3], tag[3].replace(b'"truncated": true', b'"truncated": false'), tag[4])


def zoomed(tags: tuple[Tag, ...], zoom: tuple[float, float]) -> tuple[Tag, ...]:
    """Tags for an enlarged page. ImageJ takes its pixel size from the resolution."""
    if zoom == (1, 1):
        return tags
    if any(tag[0] in _GEOREFERENCE for tag in tags):
        raise ValueError(
            "its georeference would be wrong at the new size; write a plain TIFF first"
        )

    def resize(match: re.Match[bytes]) -> bytes:
        factor = zoom[match[2] == b"X"]
        value = float(match[3]) / factor if match[1] else round(int(match[3]) * factor)
        return b'%sSize%s="%r"' % (match[1], match[2], value)

    result = []
    for code, kind, count, value, once in tags:
        if code == DESCRIPTION:
            if _is_shaped(value):
                continue
            value = re.sub(rb'\b(Physical|)Size([XY])="([^"]+)"', resize, value)
            count = len(value)
        result.append((code, kind, count, value, once))
    return tuple(result)


def read_exif(file: BinaryIO) -> bytes | None:
    """The first page's EXIF, as the block that other formats hold."""
    source, block = Image.Exif(), Image.Exif()
    file.seek(0)
    if b"+" in file.read(4):  # BigTIFF
        return None
    file.seek(0)
    source.load_from_fp(file)
    for code in (_ORIENTATION, *_SHARED_TEXT):
        if code in source:
            block[code] = source[code]
    for code, entries in _directories(source).items():
        block[code] = entries
    telling = set(block) - {305} - ({_ORIENTATION} if block.get(_ORIENTATION) == 1 else set())
    return block.tobytes().removeprefix(b"Exif\0\0") if telling else None


def parse_exif(block: bytes | None) -> Image.Exif:
    exif = Image.Exif()
    exif.load(block or b"")
    return exif


def tags_from_exif(exif: Image.Exif) -> tuple[Tag, ...]:
    texts = [code for code in (DESCRIPTION, *_SHARED_TEXT) if isinstance(exif.get(code), str)]
    tags: list[Tag] = [(c, _ASCII, 0, exif[c].encode("latin-1", "replace"), True) for c in texts]
    if exif.get(_ORIENTATION) in range(1, 9):
        tags.append((_ORIENTATION, _SHORT, 1, exif[_ORIENTATION], True))
    return tuple(tags)


def placeholders(exif: Image.Exif) -> tuple[Tag, ...]:
    """tifffile writes no EXIF directory. These hold the places of its pointers, one code lower."""
    return tuple((code - 1, _LONG, 1, 0, True) for code in _directories(exif))


def append_directories(file: BinaryIO, exif: Image.Exif) -> None:
    """Add the EXIF and GPS directories to a finished TIFF, and turn `placeholders` into pointers."""
    for code, entries in _directories(exif).items():
        file.seek(0)
        header = file.read(8)
        file.seek(0)
        with tifffile.TiffFile(file) as written:
            place, order = written.pages.first.tags[code - 1].offset, written.byteorder
        directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
        directory.update(entries)
        file.write(b"\0" * (file.seek(0, 2) % 2))
        offset = file.tell()
        file.write(directory.tobytes(offset))
        file.seek(place)
        file.write(struct.pack(order + "HHII", code, _LONG, 1, offset))


def _directories(exif: Image.Exif) -> dict[int, dict[int, Any]]:
    found = {code: dict(exif.get_ifd(code)) for code in (_EXIF, _GPS) if code in exif}
    found.get(_EXIF, {}).pop(_INTEROPERABILITY, None)
    return {code: entries for code, entries in found.items() if entries}
