"""The units of a FITS file: where each lies, and the checksums that sign it."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core._messages import quietly, require
from ._errors import ImageFileError
from ._input_file import InputFile

BLOCK = 2880
# The standard's limit. Astropy would loop over any count that a header claims.
_MOST_AXES = 999
_COUNTS = ("NAXIS", "ZNAXIS", "TFIELDS")
_ALL_ONES = 2**32 - 1
_PUNCTUATION = b":;<=>?@[\\]^_`"


class Unit(NamedTuple):
    """Its header begins at `start`, and its `length` bytes of data at `data_start`."""

    header: Any
    start: int
    data_start: int
    length: int

    @property
    def end(self) -> int:
        return self.data_start + self.length + -self.length % BLOCK

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", "" if self.start else "PRIMARY")).upper()

    @property
    def is_compressed(self) -> bool:
        return self.header.get("ZIMAGE") is True

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its image, or nothing if it is a table."""
        if self.header.get("XTENSION", "IMAGE") != "IMAGE" and not self.is_compressed:
            return ()
        axis = "ZNAXIS" if self.is_compressed else "NAXIS"
        return tuple(self.header[f"{axis}{n}"] for n in range(self.header[axis], 0, -1))

    @property
    def is_picture(self) -> bool:
        return len(self.shape) > 1 and min(self.shape) > 0


def list_units(file: BinaryIO, source: InputFile) -> list[Unit]:
    """List a file's header and data units. The last one may lack its padding, which is no loss."""
    fits, units, start = require("astropy.io.fits", "fits"), list[Unit](), 0
    while not units or file.read(8) == b"XTENSION":
        file.seek(start)
        with quietly():  # real files bend the standard in harmless ways
            header = fits.Header.fromfile(file)
            for name in (each for each in _COUNTS if not 0 <= header.get(each, 0) <= _MOST_AXES):
                raise ImageFileError(
                    f"its header claims that {name} is {header[name]:,}, and FITS allows "
                    f"{_MOST_AXES}; restore it from its source."
                )
        units.append(Unit(header, start, file.tell(), header.data_size))
        if units[-1].length < 0:
            raise ValueError("its sizes are negative")
        if source.ends_at(start := units[-1].end):
            return units
        file.seek(start)
    source.check_length(units[-1].data_start + units[-1].length)
    return units


def pixels_in(unit: Unit) -> int:
    """Count a unit's pixels for the limit on them. Eight bytes of a table count as one."""
    return math.prod(unit.shape) if unit.shape else unit.length // 8


def stretch(source: InputFile, start: int, end: int) -> Iterator[bytes]:
    """Those bytes of the file, in pieces of whole blocks."""
    with source.open() as file:
        file.seek(start)
        for place in range(start, end, 1024 * BLOCK):
            length = min(end - place, 1024 * BLOCK)
            yield file.read(length).ljust(length, b"\0")


def checksum(pieces: Iterable[bytes], total: int = 0) -> int:
    """The sum of their 32-bit words, with each carry added back in."""
    for piece in pieces:
        total += int(np.frombuffer(piece, ">u4").sum(dtype=np.uint64))
    return total and (total - 1) % _ALL_ONES + 1


def sign(header: Any, data_sum: int) -> None:
    """Set the cards by which the header and its data add up to all ones."""
    header["DATASUM"] = str(data_sum), "data unit checksum"
    header["CHECKSUM"] = "0" * 16, "HDU checksum"
    missing = _ALL_ONES - checksum([header.tostring().encode()], data_sum)
    columns = []
    for byte in missing.to_bytes(4, "big"):
        # Four characters that add up to the byte more than four zeros do.
        share, rest = divmod(byte, 4)
        column = [ord("0") + share + extra for extra in (rest, 0, 0, 0)]
        for first in (0, 2):
            while column[first] in _PUNCTUATION or column[first + 1] in _PUNCTUATION:
                column[first], column[first + 1] = column[first] + 1, column[first + 1] - 1
        columns.append(column)
    text = bytes(each for row in zip(*columns, strict=True) for each in row).decode()
    header["CHECKSUM"] = text[-1] + text[:-1]  # the value begins one byte before a word does
