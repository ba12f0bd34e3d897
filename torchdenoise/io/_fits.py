"""FITS, through astropy. The file is kept whole, and only the science images in it are replaced."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core import require
from ._errors import ImageFileError, truncated
from ._image_file import ImageFile, grey_volume
from ._pages import Array, in_memory
from ._scaling import Scaling
from ._source import Source
from ._words import listed

_SCALING_CARDS = ("BSCALE", "BZERO", "BLANK")
# By these intercepts, FITS stores the integers of the other signedness.
_OFFSET_TYPES = {(8, -128): "i1", (16, 2**15): "u2", (32, 2**31): "u4", (64, 2**63): "u8"}


class _Native(NamedTuple):
    """The whole file, and for each stack the index of its HDU and its scaling."""

    content: bytes
    parts: tuple[tuple[int, Scaling | None], ...]
    fixed_size: str | None
    notes: tuple[str, ...]

    def unscaled(self) -> "_Native":
        return self._replace(parts=tuple((index, None) for index, _ in self.parts))


@contextmanager
def _opened(file: Any) -> Iterator[Any]:
    fits = require("astropy.io.fits", "fits")
    with warnings.catch_warnings():
        # Real files bend the standard in harmless ways.
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*truncated")
        with fits.open(file, memmap=False, do_not_scale_image_data=True, uint=False) as units:
            yield units


def read(file: BinaryIO, source: Source) -> ImageFile:
    with source.open() as headers, _opened(headers) as units:
        # The whole file is held, so tables and other images count too.
        sizes = [math.prod(each.shape) if each.is_image else each.size // 8 for each in units]
        source.check_size(sum(sizes))
    content = file.read()
    with _opened(io.BytesIO(content)) as units:
        images = [
            each for each in units if each.is_image and len(each.shape) > 1 and all(each.shape)
        ]
        if not images:
            raise ImageFileError("it is a FITS file of tables or spectra; pass one with an image.")
        # Errors, weights and flags have names of their own, and must stay as they are.
        name = "SCI" if any(each.name == "SCI" for each in images) else images[0].name
        chosen = [each for each in images if each.name == name]
        stacks, parts = [], []
        for unit in chosen:
            values, scaling = _physical(unit)
            stacks.append(grey_volume(values.reshape(-1, *values.shape[-2:], 1), values.shape[:-2]))
            parts.append((units.index(unit), scaling))
        rest = [each.name or "one with no name" for each in images if each.name != name]
        notes = [f"the other images ({listed(rest)}) are carried over unchanged"] if rest else []
        if any(type(each).__name__ == "CompImageHDU" for each in chosen):
            notes.append("the tile-compressed image is written uncompressed")
        located = any("CRPIX1" in each.header for each in chosen)
        fixed = "sky coordinates" if located else "other images" if rest else None
        extras = ("the header", *(f"the extension {x.name}" for x in units[1:] if x not in chosen))
        last = units.fileinfo(len(units) - 1)
    native = _Native(content, tuple(parts), fixed, tuple(notes))
    losses = source.appended(last["datLoc"] + last["datSpan"])
    return ImageFile(tuple(stacks), _native=native, _extras=extras, _losses=losses)


def _physical(unit: Any) -> tuple[Array, Scaling | None]:
    slope, intercept, blank = map(unit.header.get, _SCALING_CARDS, (1, 0, None))
    bits, raw = unit.header["BITPIX"], unit.data
    if raw is None:
        raise truncated()
    raw, blank = raw.astype(raw.dtype.name), blank if bits > 0 else None
    if (slope, intercept, blank) == (1, 0, None):
        return raw, None
    if (slope, blank) == (1, None) and (bits, intercept) in _OFFSET_TYPES:
        flipped = raw.view(f"u{bits // 8}") ^ np.array(1 << bits - 1, f"u{bits // 8}")
        return flipped.view(_OFFSET_TYPES[bits, intercept]), None
    scaling = Scaling(raw.dtype, slope, intercept, blank)
    return scaling.to_physical(raw), scaling


def write(file: BinaryIO, image: ImageFile) -> None:
    fits = require("astropy.io.fits", "fits")
    arrays = [in_memory(x.values).reshape(*x.leading, *x.values.shape[1:3]) for x in image._stacks]
    if image._native is None:
        file.write(_encoded(fits, fits.PrimaryHDU(arrays[0]), first=True))
        return
    # The other units are copied byte for byte, so nothing in them is rescaled or compressed again.
    content = image._native.content
    new = {
        index: (x, scaling) for (index, scaling), x in zip(image._native.parts, arrays, strict=True)
    }
    with _opened(io.BytesIO(content)) as units:
        for index, unit in enumerate(units):
            if index in new:
                file.write(
                    _encoded(fits, _replaced(fits, unit, *new[index], index == 0), index == 0)
                )
            else:
                place = units.fileinfo(index)
                file.write(content[place["hdrLoc"] : place["datLoc"] + place["datSpan"]])


def _replaced(fits: Any, unit: Any, values: Array, scaling: Scaling | None, first: bool) -> Any:
    header = unit.header.copy()
    cards = {name: header.pop(name) for name in _SCALING_CARDS if name in header}
    data = values if scaling is None else scaling.to_stored(values)
    new = (fits.PrimaryHDU if first else fits.ImageHDU)(data, header)
    new.header.update(cards if scaling else {})
    if "EXTEND" in header:
        new.header.set("EXTEND", header["EXTEND"], after=f"NAXIS{data.ndim}")
    return new


def _encoded(fits: Any, unit: Any, first: bool) -> bytes:
    """One unit's bytes. Astropy writes an extension only after a primary unit, which is cut off."""
    buffer, before = io.BytesIO(), [] if first else [fits.PrimaryHDU()]
    signed = "CHECKSUM" in unit.header or "DATASUM" in unit.header
    fits.HDUList([*before, unit]).writeto(buffer, output_verify="silentfix+ignore", checksum=signed)
    return buffer.getvalue()[sum(each.filebytes() for each in before) :]
