"""FITS, through astropy. The science images are replaced, and the other units copied byte for byte."""

import io
import math
import shutil
import tempfile
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core._messages import quietly, require
from ._contents import Contents, by_name
from ._errors import ImageFileError
from ._fits_units import BLOCK, Unit, checksum, list_units, pixels_in, sign, stretch
from ._image_file import ImageFile, grey_volume
from ._input_file import InputFile
from ._pages import Array, Pages, convert_pages, runs_of
from ._scaling import Scaling
from ._series import Series
from ._words import listed

_SCALING_CARDS = ("BSCALE", "BZERO", "BLANK")
_SIGNATURE_CARDS = ("CHECKSUM", "DATASUM")
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# By these intercepts, FITS stores the integers of the other signedness.
_OFFSET_TYPES = {(8, -128): "i1", (16, 2**15): "u2", (32, 2**31): "u4", (64, 2**63): "u8"}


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
    facts = by_name((f"the unit {each.name}".strip(), each.shape or each.length) for each in units)
    with quietly():
        facts |= by_name(
            (f"the card {card.keyword}", _text_of(card))
            for each in units
            if not each.is_compressed
            for card in each.header.cards
            if card.keyword not in ("", *_SIGNATURE_CARDS, *_SCALING_CARDS)
        )
    if any(each.is_compressed for each in units):  # unpacking adds a unit's cards to these
        facts = {name: x for name, x in facts.items() if name.startswith("the unit")}
    return Contents(sum(math.prod(x.shape[:-2]) for x in units if x.is_picture), facts)


def _text_of(card: Any) -> str:
    try:
        return str(card.value)
    except require("astropy.io.fits", "fits").VerifyError:
        return "a value that breaks the standard"


def read_fits(file: BinaryIO, source: InputFile) -> ImageFile:
    units = list_units(file, source)
    images = [each for each in units if each.is_picture]
    if not images:
        raise ImageFileError("it is a FITS file of tables or spectra; pass one with an image.")
    # Errors, weights and flags have names of their own, and must stay as they are.
    name = "SCI" if any(each.name == "SCI" for each in images) else images[0].name
    chosen = [each for each in images if each.name == name]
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
    rest = [each.name or "one with no name" for each in images if each.name != name]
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
