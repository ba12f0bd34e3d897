"""The segments of a JPEG file, and what follows its end."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from ._errors import truncated

START, END = b"\xff\xd8", b"\xff\xd9"
_END, _SCAN, COMMENT = 0xD9, 0xDA, 0xFE
APPLICATIONS = range(0xE0, 0xF0)
# Any marker but a stuffed zero, a restart, or padding.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_INDEX_PREFIX, _INDEX_ENTRIES = b"MPF\0", 0xB002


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
        """Whether it lists the further pictures (previews, depth or gain maps) after the end."""
        return self.marker == 0xE2 and self.body.startswith(_INDEX_PREFIX)


def split(content: bytes) -> tuple[list[Segment], int | None]:
    """The segments, and where the image ends: None if it has no end marker."""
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
    """An encoder's output as its first application segments, and the rest."""
    place = len(START)
    while content[place + 1] in APPLICATIONS:
        place += 2 + int.from_bytes(content[place + 2 : place + 4], "big")
    return content[len(START) : place], content[place:]


def has_every_scan(segments: list[Segment], components: int) -> bool:
    """Whether the scans reach the last bit of each coefficient of each component."""
    return len(set(_finished(segments))) == 64 * components


def _finished(segments: list[Segment]) -> Iterator[tuple[int, int]]:
    for scan in (each.body for each in segments if each.marker == _SCAN):
        first, last, bits = scan[-3:]
        if bits & 0xF == 0:
            yield from ((part, index) for part in scan[1:-3:2] for index in range(first, last + 1))


def moved_index(index: Segment, old_end: int, new_start: int, new_end: int) -> Segment | None:
    """A picture index for a file in which it, and the image's end, have moved. None if it is damaged."""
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
