"""The tags of a TIFF page: copying them, converting them to and from EXIF, and resizing them.

A tag either says how the pixels are stored, or is carried over, or is named in a note. At a new size,
it is still true, or is updated, or is left out.
"""

import json
import re
import struct
from collections.abc import Iterable, Mapping
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import tifffile
from PIL import Image, TiffImagePlugin

from .._core._messages import quietly
from ._input_file import listed
from ._metadata import (
    EXIF_DIRECTORY,
    EXIF_PREFIX,
    GPS_DIRECTORY,
    ORIENTATION,
    Zoom,
    parse_exif,
    resized_xmp,
    states_a_size,
    sub_directories,
)

# Code, type, count, value, and whether it is for the first page alone: tifffile's `extratags`.
Tag: TypeAlias = tuple[int, int, int, Any, bool]

# TIFF's codes for types and tags.
ASCII = 2
SHORT = 3
LONG = 4
DESCRIPTION = 270
ICC = 34675
GEOREFERENCE = {33550, 33922, 34264, 50844}
# What EXIF shares with TIFF: camera, software, date and authorship.
SHARED_TEXT = (271, 272, 305, 306, 315, 33432)
# How the pixels are stored, which the writer says anew, and the directories that are handled apart.
STORAGE = {*range(254, 260), 262, 266, 273, 277, 278, 279, 282, 283, 284, 292, 293, 296}
STORAGE |= {317, 320, 322, 323, 324, 325, 330, 338, 339, 347, *range(512, 522), *range(529, 533)}
STORAGE |= {32995, 32996, 32997, 32998, 34665, 34853, 50674}
_WORDS = (LONG, 16)
_DIRECTORIES = (13, 18)
# tifffile has readers of its own for these, yet they refer to nothing outside themselves.
_SELF_CONTAINED = {301, 33723, 34377, 50838, 50839, ICC}
# No offset points into the 8 bytes of the header.
_FIRST_DIRECTORY = 8

# The codes of tags that need special care.
_SOFTWARE = 305
_INTEROPERABILITY = 40965
# The resolution and the chroma's position, which a TIFF's own tags replace.
_REPLACED = (282, 283, 296, 531)
_TYPE_SIZES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}

_XMP = 700
_FEI = (34680, 34682)
_FIRST_PRIVATE = 32768
# Private tags that hold no size: copyright, IPTC, the ICC profile and GDAL's value for no data.
_SIZELESS = (33432, 33723, ICC, 42113)
_IMAGEJ_COUNTS = 50838
_IMAGEJ = 50839
_SIZELESS_IN_IMAGEJ = ("LUTs", "Ranges")
_TEXTS_IN_IMAGEJ = ("Info", "Labels", "Properties")
_OME_ANNOTATION = re.compile(
    rb"<((?:\w+:)?\w+Annotation)\s[^>]*?\bID=[\"']([^\"']*)[^>]*(?<!/)>.*?</\1>", re.DOTALL
)
_OME_REGIONS = re.compile(rb"<((?:\w+:)?ROI(?:Ref)?)\b(?:[^>]*/>|.*?</\1>)", re.DOTALL)


def copied_tags(page: Any) -> tuple[tuple[Tag, ...], list[str]]:
    """Return the tags to write again, and the names of those that could not be trusted in a new file."""
    copied, dropped = [], []
    for tag in page.tags.values():
        if tag.code in STORAGE:
            continue
        if _may_point(tag, page.parent.filehandle.size):
            dropped.append(name_of(tag.code))
        else:
            copied.append(untruncated(tag.astuple()))
    return tuple(copied), dropped


def _may_point(tag: Any, size: int) -> bool:
    if tag.dtype == ASCII or tag.code in _SELF_CONTAINED:
        return tag.code == DESCRIPTION and tag.dtype != ASCII
    if (
        tag.dtype in _DIRECTORIES
        or tag.code in tifffile.TIFF.TAG_READERS
        or tag.code == DESCRIPTION
    ):
        return True
    # Any 32-bit number that is a place in the file could be an offset.
    return tag.dtype in _WORDS and any(_FIRST_DIRECTORY <= x < size for x in np.ravel(tag.value))


def name_of(code: int) -> str:
    name = tifffile.TIFF.TAGS.get(code)
    return f"the tag {code} ({name})" if name else f"the tag {code}"


def of_the_last_page(name: str) -> str:
    return f"the last page's {name.removeprefix('the ')}"


def names_for_other_formats(tags: Iterable[Tag]) -> tuple[str, ...]:
    """Name the tags that no field of `ImageFile` carries."""
    carried = (*SHARED_TEXT, 274, ICC)
    own = (tag for tag in tags if tag[0] not in carried and not _is_shaped(tag))
    return tuple(name_of(tag[0]) for tag in own)


def _is_shaped(tag: Tag) -> bool:
    """Say whether a tag is tifffile's own note of an array's shape, and no more."""
    return tag[0] == DESCRIPTION and bool(re.fullmatch(rb'\{"shape": [^:]*(: \w+)?\}\0*', tag[3]))


def untruncated(tag: Tag) -> Tag:
    """Remove tifffile's mark of a truncated stack, as every page is written with its directory."""
    if tag[0] != DESCRIPTION or not tag[3].startswith((b'{"shape":', b'{"truncated":')):
        return tag
    text = tag[3].replace(b', "truncated": true', b"").replace(b'"truncated": true, ', b"")
    return (*tag[:3], text, tag[4])


def retyped(tags: tuple[Tag, ...], dtype: np.dtype[Any]) -> tuple[Tag, ...]:
    """Update the pixel type in an OME description."""
    result = []
    for code, kind, count, value, once in tags:
        if code == DESCRIPTION and dtype == np.float32:
            value = re.sub(rb'(<(?:\w+:)?Pixels\b[^>]*\bType=")\w+', rb"\1float", value)
        result.append((code, kind, len(value) if code == DESCRIPTION else count, value, once))
    return tuple(result)


def read_exif(file: BinaryIO, page: Any) -> tuple[bytes | None, int, list[str]]:
    """Read the first page's EXIF block, where its directories end in the file, and any losses."""
    pointers = [page.tags[code] for code in (EXIF_DIRECTORY, GPS_DIRECTORY) if code in page.tags]
    if page.parent.is_bigtiff:
        return None, 0, ["the EXIF directory of a BigTIFF is left out"] if pointers else []
    source, block = Image.Exif(), Image.Exif()
    try:
        with quietly():
            file.seek(0)
            source.load_from_fp(file)
            block.update(
                {code: source[code] for code in (ORIENTATION, *SHARED_TEXT) if code in source}
            )
            directories, dropped = _writable(sub_directories(source))
            block.update(directories)
            encoded = block.tobytes().removeprefix(EXIF_PREFIX)
        starts = [source[tag.code] for tag in pointers]
        starts += filter(None, [source.get_ifd(EXIF_DIRECTORY).get(_INTEROPERABILITY)])
        end = max([0] + [_directory_end(file, start, page.parent.byteorder) for start in starts])
    except Exception:  # Pillow has no error of its own for this
        return None, 0, ["its EXIF is damaged, and is left out"]
    telling = set(block) - {_SOFTWARE} - ({ORIENTATION} if block.get(ORIENTATION) == 1 else set())
    return encoded if telling else None, end, _off_standard(dropped)


def _directory_end(file: BinaryIO, start: int, order: str) -> int:
    file.seek(start)
    (count,) = struct.unpack(order + "H", file.read(2))
    entries = list(struct.iter_unpack(order + "HHII", file.read(12 * count)))
    sizes = [(place, length * _TYPE_SIZES.get(kind, 1)) for _, kind, length, place in entries]
    return max([file.tell() + 4] + [place + size for place, size in sizes if size > 4])


def _writable(
    directories: dict[int, dict[int, Any]],
) -> tuple[dict[int, dict[int, Any]], list[int]]:
    """Drop the entries whose type is not the standard's, as Pillow cannot write them."""
    kept: dict[int, dict[int, Any]] = {}
    dropped = []
    for group, entries in directories.items():
        for code, value in entries.items():
            if code == _INTEROPERABILITY:
                continue
            try:
                _encoded(b"II*\0\0\0\0\0", group, {code: value}, 0)
            except Exception:
                dropped.append(code)
            else:
                kept.setdefault(group, {})[code] = value
    return kept, dropped


def _encoded(header: bytes, group: int, entries: dict[int, Any], offset: int) -> bytes:
    directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=group)
    with quietly():
        directory.update(entries)
    return directory.tobytes(offset)


def _off_standard(codes: list[int]) -> list[str]:
    note = "left out of the EXIF, as they do not follow the standard: the tags "
    return [note + listed(list(map(str, codes)))] if codes else []


class ExifForTiff:
    """An EXIF block on its way into a TIFF. A BigTIFF gets the page's tags, and no directories."""

    def __init__(self, block: bytes | None, big: bool) -> None:
        parsed = parse_exif(block)
        self._exif = Image.Exif() if parsed is None else parsed
        self._directories, dropped = _writable(sub_directories(self._exif))
        self._notices = _off_standard(dropped)
        if parsed is None:
            self._notices.append("its EXIF is damaged, and is left out")
        if big and self._directories:
            self._notices.append("a BigTIFF gets no EXIF directory, so that is left out")
            self._directories = {}

    def page_tags(self) -> tuple[Tag, ...]:
        exif = self._exif
        texts = [code for code, value in exif.items() if isinstance(value, str) and value]
        texts = [code for code in texts if code in (DESCRIPTION, *SHARED_TEXT)]
        tags: list[Tag] = [(c, ASCII, 0, exif[c].encode("latin-1", "replace"), True) for c in texts]
        if isinstance(exif.get(ORIENTATION), int) and 1 <= exif[ORIENTATION] <= 8:
            tags.append((ORIENTATION, SHORT, 1, exif[ORIENTATION], True))
        return tuple(tags)

    def notices(self, all_tags: bool) -> list[str]:
        """List what was left out. `all_tags` says that the page's tags came from this block alone."""
        placed = {tag[0] for tag in self.page_tags()} | {EXIF_DIRECTORY, GPS_DIRECTORY, *_REPLACED}
        rest = [name_of(code) for code, value in self._exif.items() if code not in placed and value]
        left_out = [f"left out of the EXIF: {listed(rest)}"] if rest and all_tags else []
        return self._notices + left_out

    def placeholders(self) -> tuple[Tag, ...]:
        """Make tags that hold the places of the EXIF pointers, one code lower, as tifffile writes none."""
        return tuple((code - 1, LONG, 1, 0, True) for code in self._directories)

    def append_directories(self, file: BinaryIO) -> None:
        """Add the directories to a finished TIFF, and turn the `placeholders` into pointers."""
        for code, entries in self._directories.items():
            file.seek(0)
            header = file.read(8)
            file.seek(0)
            with tifffile.TiffFile(file) as written:
                place, order = written.pages.first.tags[code - 1].offset, written.byteorder
            file.write(b"\0" * (file.seek(0, 2) % 2))
            offset = file.tell()
            file.write(_encoded(header, code, entries, offset))
            file.seek(place)
            file.write(struct.pack(order + "HHII", code, LONG, 1, offset))


def resized_tags(
    tags: tuple[Tag, ...], zoom: Zoom, size: tuple[int, ...], zooms: Mapping[tuple[int, int], Zoom]
) -> tuple[tuple[Tag, ...], list[str]]:
    """Update the tags of a page that now has this `size`, and name what is left out.

    A description may cover other pages too. `zooms` has the zoom of each size that the file had.
    """
    kept: list[Tag] = []
    dropped: list[str] = []
    tags = _without_outdated_imagej_entries(tags, dropped)
    for tag in tags:
        code, kind, _, value, once = tag
        text: bytes | None
        if code == DESCRIPTION:
            text = _description(value, zoom, size, zooms, dropped)
        elif code == _XMP:
            text = resized_xmp(value, zoom)
        elif code in _FEI and isinstance(value, bytes):
            text = _fei_header(value, zoom)
        elif code in (*_SIZELESS, _IMAGEJ_COUNTS, _IMAGEJ):
            text = value
        elif kind == ASCII:
            text = None if states_a_size(value) else value
        else:
            text = None if code >= _FIRST_PRIVATE else value
        if text is None:
            dropped.append(name_of(code))
        else:
            kept.append(tag if text is value else (code, kind, len(text), text, once))
    return tuple(kept), dropped


def _without_outdated_imagej_entries(tags: tuple[Tag, ...], dropped: list[str]) -> tuple[Tag, ...]:
    """Drop ImageJ's regions, which are in pixels, and any text that may state a size."""
    values = {code: value for code, _, _, value, _ in tags}
    if _IMAGEJ not in values:
        return tags
    others = tuple(tag for tag in tags if tag[0] not in (_IMAGEJ_COUNTS, _IMAGEJ))
    content = bytes(values[_IMAGEJ])
    order: Any = ">" if content.startswith(b"IJIJ") else "<"
    try:
        counts = np.frombuffer(values[_IMAGEJ_COUNTS], f"{order}u4").tolist()
        entries = tifffile.tifffile.imagej_metadata(content, counts, order)
    except (KeyError, TypeError, ValueError, struct.error):
        dropped.append(name_of(_IMAGEJ))
        return others
    outdated = [
        name
        for name, entry in entries.items()
        if name not in _SIZELESS_IN_IMAGEJ
        and (name not in _TEXTS_IN_IMAGEJ or states_a_size(str(entry).encode()))
    ]
    if not outdated:
        return tags
    dropped += [f"ImageJ's {name}" for name in outdated]
    kept = {name: entry for name, entry in entries.items() if name not in outdated}
    return others + tuple(tifffile.imagej_metadata_tag(kept, order))


def _without_outdated_annotations(text: bytes, dropped: list[str]) -> bytes:
    """Drop the OME annotations that may state a size, as they have no set form."""
    for match in _OME_ANNOTATION.finditer(text):
        if states_a_size(match[0]):
            reference = rb"<(?:\w+:)?AnnotationRef\s+ID=[\"']%s[\"']\s*/>" % re.escape(match[2])
            text = re.sub(reference, b"", text.replace(match[0], b""))
            dropped.append("some of OME's annotations")
    return text


def _description(
    text: bytes,
    zoom: Zoom,
    size: tuple[int, ...],
    zooms: Mapping[tuple[int, int], Zoom],
    dropped: list[str],
) -> bytes | None:
    def scaled(match: re.Match[bytes], factor: float, is_length: bool) -> bytes:
        value = float(match["value"]) / factor if is_length else round(int(match["value"]) * factor)
        return b"%s%r" % (match["key"], value)

    if text.startswith(b"ImageJ="):  # Its pixel size is the TIFF's resolution.
        origin = rb"(?P<key>\n([xy])origin=)(?P<value>[-\d.eE]+)"
        return re.sub(origin, lambda x: scaled(x, 1 / zoom[x[2] == b"x"], True), text)
    if re.search(rb"<(\w+:)?OME\b", text):
        text, regions = _OME_REGIONS.subn(b"", text)
        dropped += ["OME's regions of interest"] * bool(regions)
        text = _without_outdated_annotations(text, dropped)
        sizes = rb"(?P<key>\b(Physical|)Size([XY])=[\"'])(?P<value>[^\"']+)"

        def resized(pixels: re.Match[bytes]) -> bytes:
            sides = dict(re.findall(rb"\bSize([XY])=[\"'](\d+)", pixels[0]))
            own = zooms.get((int(sides.get(b"Y", 0)), int(sides.get(b"X", 0))), zoom)
            return re.sub(sizes, lambda x: scaled(x, own[x[3] == b"X"], bool(x[2])), pixels[0])

        return re.sub(rb"<(?:\w+:)?Pixels\b[^>]*>", resized, text)
    if text.startswith(b'{"shape":'):
        return _shaped(text, zoom, size, dropped)
    return None if states_a_size(text) else text


def _shaped(text: bytes, zoom: Zoom, size: tuple[int, ...], dropped: list[str]) -> bytes | None:
    """Update the JSON in which tifffile keeps an array's shape and axes."""
    try:
        entries = json.loads(text.rstrip(b"\0"))
        shape = list(entries["shape"])
    except (ValueError, TypeError):
        return None
    before = [round(side / factor) for side, factor in zip(size, zoom, strict=True)]
    places = [index for index in range(len(shape)) if shape[index : index + 2] == before]
    if not places:
        return None
    shape[places[-1] : places[-1] + 2] = size
    stale = [
        key for key, value in entries.items() if states_a_size(json.dumps({key: value}).encode())
    ]
    dropped += [f'"{key}" in the description' for key in stale]
    return json.dumps(
        {k: x for k, x in entries.items() if k not in stale} | {"shape": shape}
    ).encode()


def _fei_header(text: bytes, zoom: Zoom) -> bytes:
    """Update the INI settings of an FEI or Thermo Fisher electron microscope."""

    def scaled(match: re.Match[bytes]) -> bytes:
        factor, value = zoom[match[1].endswith((b"Width", b"X"))], float(match[2])
        new = value / factor if match[1].startswith(b"Pixel") else round(value * factor)
        return b"%s=%r" % (match[1], new)

    keys = rb"(?m)^(Pixel(?:Width|Height)|Resolution[XY]|DatabarHeight)=([\d.]+(?:[eE][-+]?\d+)?)"
    return re.sub(keys, scaled, text)
