"""NIfTI-1 and NIfTI-2, through nibabel. A page is a slice: the file's first axis runs along a row."""

import math
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core import require
from ._errors import refuse
from ._image_file import ImageFile
from ._pages import convert_pages, runs_of
from ._scaling import Scaling
from ._source import Source
from ._stack import Stack

_LONGEST_IN_VERSION_1 = 2**15 - 1


class _Native(NamedTuple):
    header: Any
    scaling: Scaling | None

    def unscaled(self) -> "_Native":
        return self._replace(scaling=None)


def read(file: BinaryIO, source: Source) -> ImageFile:
    nibabel = require("nibabel", "nifti")
    kind = nibabel.Nifti2Header if file.read(7)[4:] == b"n+2" else nibabel.Nifti1Header
    file.seek(0)
    header = kind.from_fileobj(file)
    shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
    if dtype.kind not in "uif" or dtype.itemsize > 8 or len(shape) < 2 or min(shape) < 1:
        raise refuse(
            f"a NIfTI file of {header.get_value_label('datatype')} values in {shape[::-1]}"
        )
    leading, start = shape[:-2], int(header.get_data_offset())
    values = source.raw_pages(start, (math.prod(leading), *shape[-2:], 1), dtype)
    losses = () if source.gzipped else source.appended(start + values.nbytes)
    slope, intercept = header.get_slope_inter()
    scaling = None
    if slope is not None and (slope, intercept or 0) != (1, 0):
        scaling = Scaling(dtype, slope, intercept or 0)
        values = convert_pages(values, scaling.to_physical)
    axes = tuple(zip("???TZ"[5 - len(leading) :], leading, strict=True))
    extras = ("the affine", "the header", *["its extensions"] * bool(header.extensions))
    stack = Stack(values, "grey", 1, axes=axes)
    return ImageFile((stack,), _native=_Native(header, scaling), _extras=extras, _losses=losses)


def write(file: BinaryIO, image: ImageFile) -> None:
    nibabel, stack = require("nibabel", "nifti"), image._stacks[0]
    shape = (*stack.leading, *stack.values.shape[1:3])[::-1]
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
        header.set_data_dtype(stack.values.dtype.name)
        header.set_slope_inter(1, 0)
    header.set_data_offset(0)  # nibabel then places the data after the extensions
    header.write_to(file)
    file.write(bytes(header.get_data_offset() - file.tell()))
    for run in runs_of(stack.values):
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
