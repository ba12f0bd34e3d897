"""MRC. mrcfile reads and describes the header; the sections pass through a few at a time."""

import math
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core._messages import quietly, require
from ._contents import Contents
from ._errors import refuse
from ._image_file import ImageFile, grey_volume
from ._input_file import InputFile
from ._pages import runs_of

_FORMAT_VERSION = 20141
_IMOD_FIELDS, _IMOD_STAMP = 152, 1146047817
_STATISTICS = ("dmin", "dmax", "dmean", "rms")


class _Native(NamedTuple):
    header: Any
    extended: bytes


def _header(source: InputFile) -> tuple[Any, tuple[int, ...], np.dtype[Any]]:
    mrcfile = require("mrcfile", "mrc")
    # Microscopes leave the signature or the stamp out.
    with quietly(), mrcfile.open(source.path, header_only=True, permissive=True) as opened:
        header = opened.header.copy()
    if header.mode in (3, 4, 16, 101):
        raise refuse(f"an MRC file of mode {header.mode} (complex, colour or 4-bit values)")
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
    if min(shape) < 1 or header.nsymbt < 0:
        raise ValueError("its sizes are negative or 0")
    return header, shape, _stored_dtype(mrcfile, header)


def _stored_dtype(mrcfile: Any, header: Any) -> np.dtype[Any]:
    """Bytes are signed, unless IMOD has stamped the file and left its flag for that unset."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_FIELDS)
    if header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        return np.dtype("u1")
    return np.dtype(mrcfile.utils.data_dtype_from_header(header))


def mrc_contents(file: BinaryIO, source: InputFile) -> Contents:
    header, shape, dtype = _header(source)
    source.check_length(header.nbytes + int(header.nsymbt) + math.prod(shape) * dtype.itemsize)
    names = (name for name in header.dtype.names if name not in _STATISTICS)
    return Contents(math.prod(shape[:-2]), {f"the field {x}": header[x].tobytes() for x in names})


def read_mrc(file: BinaryIO, source: InputFile) -> ImageFile:
    header, shape, dtype = _header(source)
    source.check_size(int(header.nsymbt) // 4)
    file.seek(header.nbytes)
    native = _Native(header, file.read(int(header.nsymbt)))
    start, leading = header.nbytes + int(header.nsymbt), shape[:-2]
    values = source.raw_pages(start, (math.prod(leading), *shape[-2:], 1), dtype)
    losses = source.appended(start + values.nbytes)
    extras = ("the voxel size", "the header", *(["the extended header"] if native.extended else []))
    return ImageFile(
        (grey_volume(values, leading),), _native=native, _extras=extras, _losses=losses
    )


def write_mrc(file: BinaryIO, image: ImageFile) -> None:
    mrcfile, values = require("mrcfile", "mrc"), image._series[0].values
    native = image._native or _Native(_new_header(mrcfile, values.shape), b"")
    header = native.header.copy()
    if values.dtype.name != _stored_dtype(mrcfile, header).name:
        header.mode = mrcfile.utils.mode_from_dtype(values.dtype)
    header.nz, header.ny, header.nx = values.shape[:3]
    # The cell keeps its size, so more samples in it make the voxels smaller.
    header.my, header.mx = round(header.my * image._zoom[0]), round(header.mx * image._zoom[1])
    header.nystart = round(header.nystart * image._zoom[0])
    header.nxstart = round(header.nxstart * image._zoom[1])
    file.write(header.tobytes() + native.extended)
    low, high, total, squares, centre = math.inf, -math.inf, 0.0, 0.0, None
    for run in runs_of(values):
        file.write(np.ascontiguousarray(run, _stored_dtype(mrcfile, header)).data)
        for page in run:
            centre = float(page.flat[0]) if centre is None else centre
            offsets = page.astype(np.float64) - centre
            low, high = min(low, page.min()), max(high, page.max())
            total, squares = total + offsets.sum(), squares + np.square(offsets).sum()
    count = math.prod(values.shape)
    header.dmin, header.dmax, header.dmean = low, high, (centre or 0) + total / count
    header.rms = math.sqrt(max(squares / count - (total / count) ** 2, 0))
    file.seek(0)
    file.write(header.tobytes())


def _new_header(mrcfile: Any, shape: tuple[int, ...]) -> Any:
    header: Any = np.zeros((), mrcfile.dtypes.HEADER_DTYPE).view(np.recarray)
    header.map, header.nversion = mrcfile.constants.MAP_ID, _FORMAT_VERSION
    header.machst = mrcfile.utils.machine_stamp_from_byte_order(header.mode.dtype.byteorder)
    header.mz, header.my, header.mx = shape[:3]
    header.ispg = int(shape[0] > 1)
    header.cellb, header.mapc, header.mapr, header.maps = (90, 90, 90), 1, 2, 3
    return header
