"""MRC through mrcfile, and NIfTI-1 and NIfTI-2 through nibabel.

The libraries handle the headers, and the slices pass through a few at a time. A NIfTI file's first axis
runs along a row.
"""

import math
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core._messages import quietly, require
from ._image_file import ImageFile, grey_volume
from ._input_file import InputFile, refuse
from ._metadata import Contents, by_name
from ._pages import Scaling, Series, convert_pages, runs_of

# MRC2014, revision 1.
_FORMAT_VERSION = 20141
# The offset of IMOD's stamp and flags in the header.
_IMOD_FIELDS = 152
# The letters "IMOD", as a number.
_IMOD_STAMP = 1146047817
_STATISTICS = ("dmin", "dmax", "dmean", "rms")

# NIfTI-1 stores its sides in 16 bits.
_LONGEST_IN_VERSION_1 = 2**15 - 1
_STORAGE = ("vox_offset", "scl_slope", "scl_inter")
# The values are indices: of labels, of the NeuroNames, or of a surface's nodes.
_LABEL_INTENTS = (1002, 1003, 2002)


class _MrcNative(NamedTuple):
    header: Any
    extended: bytes


def _mrc_header(source: InputFile) -> tuple[Any, tuple[int, ...], np.dtype[Any]]:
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
    """Return the voxels' dtype. Bytes are signed, unless IMOD has stamped the file and not flagged that."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_FIELDS)
    if header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        return np.dtype("u1")
    return np.dtype(mrcfile.utils.data_dtype_from_header(header))


def mrc_contents(file: BinaryIO, source: InputFile) -> Contents:
    header, shape, dtype = _mrc_header(source)
    source.check_length(header.nbytes + int(header.nsymbt) + math.prod(shape) * dtype.itemsize)
    names = (name for name in header.dtype.names if name not in _STATISTICS)
    return Contents(math.prod(shape[:-2]), {f"the field {x}": header[x].tobytes() for x in names})


def read_mrc(file: BinaryIO, source: InputFile) -> ImageFile:
    header, shape, dtype = _mrc_header(source)
    source.check_size(int(header.nsymbt) // 4)
    file.seek(header.nbytes)
    native = _MrcNative(header, file.read(int(header.nsymbt)))
    start, leading = header.nbytes + int(header.nsymbt), shape[:-2]
    values = source.raw_pages(start, (math.prod(leading), *shape[-2:], 1), dtype)
    losses = source.appended(start + values.nbytes)
    extras = ("the voxel size", "the header", *(["the extended header"] if native.extended else []))
    return ImageFile(
        (grey_volume(values, leading),), _native=native, _extras=extras, _losses=losses
    )


def write_mrc(file: BinaryIO, image: ImageFile) -> None:
    mrcfile, values = require("mrcfile", "mrc"), image._series[0].values
    native = image._native or _MrcNative(_new_header(mrcfile, values.shape), b"")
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


class _NiftiNative(NamedTuple):
    header: Any
    scaling: Scaling | None

    def unscaled(self) -> "_NiftiNative":
        return self._replace(scaling=None)


def _nifti_header(file: BinaryIO) -> tuple[Any, int]:
    """Read the header, and the offset at which the voxels begin."""
    nibabel = require("nibabel", "nifti")
    kind = nibabel.Nifti2Header if file.read(7)[4:] == b"n+2" else nibabel.Nifti1Header
    file.seek(0)
    with quietly():
        header = kind.from_fileobj(file, check=False)
    # The standard has an offset that lies within the header stand for the header's end.
    header.set_data_offset(max(header.get_data_offset(), header.single_vox_offset))
    header.check_fix()
    return header, int(header.get_data_offset())


def nifti_contents(file: BinaryIO, source: InputFile) -> Contents:
    header, start = _nifti_header(file)
    voxels = math.prod(header.get_data_shape())
    source.check_length(start + voxels * header.get_data_dtype().itemsize)
    names = (name for name in header if name not in _STORAGE)
    facts: dict[str, object] = {f"the field {name}": header[name].tobytes() for name in names}
    extensions = ((f"the extension {x.get_code()}", x.get_sizeondisk()) for x in header.extensions)
    return Contents(
        math.prod(header.get_data_shape()[2:]),
        facts | by_name(extensions) | {"the scaling": _scaling(header)},
    )


def _scaling(header: Any) -> Scaling | None:
    slope, intercept = header.get_slope_inter()
    if slope is None or (slope, intercept or 0) == (1, 0):
        return None
    return Scaling(header.get_data_dtype(), slope, intercept or 0)


def read_nifti(file: BinaryIO, source: InputFile) -> ImageFile:
    header, start = _nifti_header(file)
    shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
    if dtype.kind not in "uif" or dtype.itemsize > 8 or len(shape) < 2 or min(shape) < 1:
        raise refuse(
            f"a NIfTI file of {header.get_value_label('datatype')} values in {shape[::-1]}"
        )
    leading = shape[:-2]
    values = source.raw_pages(start, (math.prod(leading), *shape[-2:], 1), dtype)
    losses = source.appended(start + values.nbytes)
    if labels := int(header["intent_code"]) in _LABEL_INTENTS:
        losses += ("its header says that it holds labels, so its values are left as they are",)
    if scaling := _scaling(header):
        values = convert_pages(values, scaling.to_physical)
    axes = tuple(zip("???TZ"[5 - len(leading) :], leading, strict=True))
    extras = ("the affine", "the header", *(["its extensions"] if header.extensions else []))
    series = Series(values, "grey", 1, axes=axes, labels=labels, fourth_axis_is_free=True)
    return ImageFile(
        (series,), _native=_NiftiNative(header, scaling), _extras=extras, _losses=losses
    )


def write_nifti(file: BinaryIO, image: ImageFile) -> None:
    nibabel, series = require("nibabel", "nifti"), image._series[0]
    shape = (*series.leading, *series.values.shape[1:3])[::-1]
    if len(shape) > 7:
        raise ValueError(f"NIfTI cannot hold {len(shape)} axes; write TIFF or .npy.")
    if image._native is None:
        wide = max(shape) > _LONGEST_IN_VERSION_1
        header, scaling = (nibabel.Nifti2Header if wide else nibabel.Nifti1Header)(), None
    else:
        header, scaling = image._native.header.copy(), image._native.scaling
    if header.get_data_shape() != shape:
        header.set_data_shape(shape)
    if image._native is not None and image._zoom != (1, 1):
        _shrink_voxels(header, image._zoom)
    if scaling is None:
        header.set_data_dtype(series.values.dtype.name)
        header.set_slope_inter(1, 0)
    header.set_data_offset(0)  # nibabel then places the data after the extensions
    header.write_to(file)
    file.write(bytes(header.get_data_offset() - file.tell()))
    for run in runs_of(series.values):
        stored = run if scaling is None else scaling.to_stored(run)
        file.write(np.ascontiguousarray(stored, header.get_data_dtype()).data)


def _shrink_voxels(header: Any, zoom: tuple[float, float]) -> None:
    """Keep an enlarged volume in its place in the scanner."""
    finer, zooms = np.eye(4), list(header.get_zooms())
    for axis, factor in enumerate(zoom[::-1]):
        finer[axis, axis], finer[axis, 3] = 1 / factor, (1 / factor - 1) / 2
        zooms[axis] /= factor
    (qform, qcode), (sform, scode) = header.get_qform(coded=True), header.get_sform(coded=True)
    header.set_zooms(zooms)
    if qform is not None:
        header.set_qform(qform @ finer, int(qcode))
    if sform is not None:
        header.set_sform(sform @ finer, int(scode))
