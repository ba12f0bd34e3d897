"""Between a TIFF's own directories and the EXIF block that other formats hold."""

import struct
from typing import Any, BinaryIO

import tifffile
from PIL import Image, TiffImagePlugin

from .._core._messages import quietly
from . import _exif
from ._exif import EXIF_DIRECTORY, GPS_DIRECTORY, ORIENTATION
from ._tiff_tags import ASCII, DESCRIPTION, LONG, SHARED_TEXT, SHORT, Tag, name_of
from ._words import listed

_SOFTWARE, _INTEROPERABILITY = 305, 40965
# The resolution and the chroma's position, which a TIFF's own tags replace.
_REPLACED = (282, 283, 296, 531)
_TYPE_SIZES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}


def read_exif(file: BinaryIO, page: Any) -> tuple[bytes | None, int, list[str]]:
    """The first page's EXIF block, where its directories end in the file, and any losses."""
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
            directories, dropped = _writable(_exif.sub_directories(source))
            block.update(directories)
            encoded = block.tobytes().removeprefix(_exif.PREFIX)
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
        parsed = _exif.parse_exif(block)
        self._exif = Image.Exif() if parsed is None else parsed
        self._directories, dropped = _writable(_exif.sub_directories(self._exif))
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
        """`all_tags` says that the page's tags came from this block alone."""
        placed = {tag[0] for tag in self.page_tags()} | {EXIF_DIRECTORY, GPS_DIRECTORY, *_REPLACED}
        rest = [name_of(code) for code, value in self._exif.items() if code not in placed and value]
        return self._notices + (
            [f"left out of the EXIF: {listed(rest)}"] if rest and all_tags else []
        )

    def placeholders(self) -> tuple[Tag, ...]:
        """tifffile writes no EXIF directory. These hold the places of its pointers, one code lower."""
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
