"""FITS, through astropy. The science images are replaced, and the other units are copied byte for byte."""

import io
import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core._messages import quietly, require
from ._image_file import ImageFile, grey_volume
from ._input_file import ImageFileError, InputFile, listed
from ._metadata import Contents, by_name
from ._pages import Array, Pages, Scaling, Series, convert_pages, runs_of

# Headers and data are padded to blocks of this length.
BLOCK = 2880
# The standard's limit. Astropy would loop over any count that a header claims.
_MOST_AXES = 999
_COUNTS = ("NAXIS", "ZNAXIS", "TFIELDS")
# The checksum of a unit that is correctly signed.
_ALL_ONES = 2**32 - 1
_PUNCTUATION = b":;<=>?@[\\]^_`"

_SCALING_CARDS = ("BSCALE", "BZERO", "BLANK")
_SIGNATURE_CARDS = ("CHECKSUM", "DATASUM")
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# By these intercepts, FITS stores the integers of the other signedness.
_OFFSET_TYPES = {(8, -128): "i1", (16, 2**15): "u2", (32, 2**31): "u4", (64, 2**63): "u8"}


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
        """Return the shape of its image, which is empty for a table."""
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
            for name in (
                keyword for keyword in _COUNTS if not 0 <= header.get(keyword, 0) <= _MOST_AXES
            ):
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
    """Read a span of the file, in pieces of whole blocks."""
    with source.open() as file:
        file.seek(start)
        for place in range(start, end, 1024 * BLOCK):
            length = min(end - place, 1024 * BLOCK)
            yield file.read(length).ljust(length, b"\0")


def checksum(pieces: Iterable[bytes], total: int = 0) -> int:
    """Compute the sum of their 32-bit words, with each carry added back in."""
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
    text = bytes(value for row in zip(*columns, strict=True) for value in row).decode()
    header["CHECKSUM"] = text[-1] + text[:-1]  # the value begins one byte before a word does


class _Science(NamedTuple):
    header: Any
    scaling: Scaling | None


class _Copied(NamedTuple):
    """`pieces` is None for a unit of a streamed file, which stays on the disk."""

    source: InputFile
    unit: Unit
    pieces: tuple[bytes, ...] | None


class _Native(NamedTuple):
    parts: tuple[_Science | _Copied, ...]
    fixed_size: str | None
    notes: tuple[str, ...]

    def unscaled(self) -> "_Native":
        parts = (x._replace(scaling=None) if isinstance(x, _Science) else x for x in self.parts)
        return self._replace(parts=tuple(parts))


def fits_contents(file: BinaryIO, source: InputFile) -> Contents:
    units = list_units(file, source)
    facts = by_name((f"the unit {unit.name}".strip(), unit.shape or unit.length) for unit in units)
    with quietly():
        facts |= by_name(
            (f"the card {card.keyword}", _text_of(card))
            for unit in units
            if not unit.is_compressed
            for card in unit.header.cards
            if card.keyword not in ("", *_SIGNATURE_CARDS, *_SCALING_CARDS)
        )
    if any(unit.is_compressed for unit in units):  # unpacking adds a unit's cards to these
        facts = {name: x for name, x in facts.items() if name.startswith("the unit")}
    return Contents(sum(math.prod(x.shape[:-2]) for x in units if x.is_picture), facts)


def _text_of(card: Any) -> str:
    try:
        return str(card.value)
    except require("astropy.io.fits", "fits").VerifyError:
        return "a value that breaks the standard"


def read_fits(file: BinaryIO, source: InputFile) -> ImageFile:
    units = list_units(file, source)
    images = [unit for unit in units if unit.is_picture]
    if not images:
        raise ImageFileError("it is a FITS file of tables or spectra; pass one with an image.")
    # Errors, weights and flags have names of their own, and must stay as they are.
    name = "SCI" if any(image.name == "SCI" for image in images) else images[0].name
    chosen = [image for image in images if image.name == name]
    compressed = any(each.is_compressed for each in chosen)
    values, pages = sum(map(pixels_in, units)), sum(math.prod(x.shape[:-2]) for x in chosen)
    if not (stream := source.streams(pages, values) and not compressed):
        source.check_size(values)
    all_series, parts = [], list[_Science | _Copied]()
    for unit in units:
        if unit.is_picture and unit.name == name:
            header, raw = (
                _unpacked(unit, source) if unit.is_compressed else _raw(unit, source, stream)
            )
            physical, scaling = _physical(header, raw)
            all_series.append(grey_volume(physical, unit.shape[:-2]))
            parts.append(_Science(header, scaling))
        else:
            pieces = None if stream else tuple(stretch(source, unit.start, unit.end))
            parts.append(_Copied(source, unit, pieces))
    rest = [image.name or "one with no name" for image in images if image.name != name]
    notes = [f"the other images ({listed(rest)}) are carried over unchanged"] if rest else []
    if compressed:
        notes.append("the tile-compressed image is written uncompressed")
    located = any("CRPIX1" in each.header for each in chosen)
    fixed = "sky coordinates" if located else "other images" if rest else None
    copied = (x.unit for x in parts[1:] if isinstance(x, _Copied))
    extras = ("the header", *(f"the extension {each.name}" for each in copied))
    losses = source.appended(units[-1].end)
    if not all(_is_as_signed(each, source) for each in chosen):
        losses += ("its data do not match their checksum (DATASUM), so were damaged or edited",)
    native = _Native(tuple(parts), fixed, tuple(notes))
    return ImageFile(tuple(all_series), _native=native, _extras=extras, _losses=losses)


def _is_as_signed(unit: Unit, source: InputFile) -> bool:
    claimed = str(unit.header.get("DATASUM", "")).strip()
    return not claimed.isdigit() or int(claimed) == checksum(
        stretch(source, unit.data_start, unit.end)
    )


def _raw(unit: Unit, source: InputFile, stream: bool) -> tuple[Any, Pages]:
    shape = (math.prod(unit.shape[:-2]), *unit.shape[-2:], 1)
    dtype = np.dtype(_DTYPES[unit.header["BITPIX"]])
    return unit.header, source.raw_pages(unit.data_start, shape, dtype, stream)


def _unpacked(unit: Unit, source: InputFile) -> tuple[Any, Pages]:
    fits = require("astropy.io.fits", "fits")
    alone = [fits.PrimaryHDU().header.tostring().encode(), *stretch(source, unit.start, unit.end)]
    content = io.BytesIO(b"".join(alone))
    with quietly(), fits.open(content, do_not_scale_image_data=True, uint=False) as units:
        return units[1].header.copy(), units[1].data.reshape(-1, *unit.shape[-2:], 1)


def _physical(header: Any, raw: Pages) -> tuple[Pages, Scaling | None]:
    slope, intercept, blank = map(header.get, _SCALING_CARDS, (1, 0, None))
    bits = header["BITPIX"]
    raw = convert_pages(raw, lambda run: run.astype(run.dtype.name))
    blank = blank if bits > 0 else None
    if (slope, intercept, blank) == (1, 0, None):
        return raw, None
    if (slope, blank) == (1, None) and (other := _OFFSET_TYPES.get((bits, intercept))):
        return convert_pages(raw, lambda run: _with_sign_flipped(run).view(other)), None
    scaling = Scaling(raw.dtype, slope, intercept, blank)
    return convert_pages(raw, scaling.to_physical), scaling


def _with_sign_flipped(values: Array) -> Array:
    unsigned = np.ascontiguousarray(values, values.dtype.name).view(f"u{values.itemsize}")
    return unsigned ^ np.array(1 << 8 * values.itemsize - 1, unsigned.dtype)


def write_fits(file: BinaryIO, image: ImageFile) -> None:
    all_series = iter(image._series)
    for index, part in enumerate(image._native.parts if image._native else [_Science(None, None)]):
        if isinstance(part, _Copied):
            file.writelines(part.pieces or stretch(part.source, part.unit.start, part.unit.end))
            continue
        series = next(all_series)
        with quietly():
            header = _header_for(series, part, first=index == 0)
        data = _stored(series.values, part.scaling)
        if not any(name in header for name in _SIGNATURE_CARDS):
            file.write(header.tostring().encode())
            file.writelines(data)
            continue
        # The header signs data that come after it, and a packed file cannot go back.
        with tempfile.TemporaryFile() as spool:
            spool.writelines(data)
            spool.seek(0)
            sign(header, checksum(iter(lambda: spool.read(1024 * BLOCK), b"")))
            file.write(header.tostring().encode())
            spool.seek(0)
            shutil.copyfileobj(spool, file)


def _header_for(series: Series, part: _Science, first: bool) -> Any:
    """Astropy describes a stand-in for the data, which takes no memory."""
    fits = require("astropy.io.fits", "fits")
    header = fits.Header() if part.header is None else part.header.copy()
    cards = {name: header.pop(name) for name in _SCALING_CARDS if name in header}
    zero = np.zeros((), (part.scaling.stored if part.scaling else series.values.dtype).name)
    stand_in = np.broadcast_to(zero, (*series.leading, *series.values.shape[1:3]))
    new = (fits.PrimaryHDU if first else fits.ImageHDU)(stand_in, header)
    new.header.update(cards if part.scaling else {})
    if "EXTEND" in header:
        new.header.set("EXTEND", header["EXTEND"], after=f"NAXIS{stand_in.ndim}")
    new.verify("silentfix+ignore")
    return new.header


def _stored(values: Pages, scaling: Scaling | None) -> Iterator[bytes]:
    length = 0
    for run in runs_of(values):
        if scaling is not None:
            run = scaling.to_stored(run)
        elif run.dtype.str[1:] in _OFFSET_TYPES.values():
            run = _with_sign_flipped(run)
        length += run.nbytes
        yield run.astype(run.dtype.newbyteorder(">")).tobytes()
    yield bytes(-length % BLOCK)
