"""NIfTI-1 and NIfTI-2, through nibabel. A page is a slice: the file's first axis runs along a row."""

import math
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core._messages import quietly, require
from ._contents import Contents, by_name
from ._errors import refuse
from ._image_file import ImageFile
from ._input_file import InputFile
from ._pages import convert_pages, runs_of
from ._scaling import Scaling
from ._series import Series

_LONGEST_IN_VERSION_1 = 2**15 - 1
_STORAGE = ("vox_offset", "scl_slope", "scl_inter")
# The values are indices: of labels, of the NeuroNames, or of a surface's nodes.
_LABEL_INTENTS = (1002, 1003, 2002)


class _Native(NamedTuple):
    header: Any
    scaling: Scaling | None

    def unscaled(self) -> "_Native":
        return self._replace(scaling=None)


def _header(file: BinaryIO) -> tuple[Any, int]:
    """The header, and where the voxels begin."""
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
    header, start = _header(file)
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
    header, start = _header(file)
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
    return ImageFile((series,), _native=_Native(header, scaling), _extras=extras, _losses=losses)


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
