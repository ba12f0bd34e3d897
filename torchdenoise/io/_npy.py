"""NumPy's .npy. A last axis of up to 4 is channels; any axes before the picture's are pages."""

import math
from typing import Any, BinaryIO

import numpy as np

from ._contents import Contents
from ._errors import ImageFileError
from ._image_file import ImageFile
from ._input_file import InputFile
from ._pages import Pages, runs_of
from ._series import Series, unnamed_axes


def _header(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )


def npy_contents(file: BinaryIO, source: InputFile) -> Contents:
    shape, _, dtype = _header(file)
    source.check_length(file.tell() + math.prod(shape) * dtype.itemsize)
    return Contents(math.prod(shape[:-2]), {"the shape": str(shape), "the dtype": str(dtype)})


def read_npy(file: BinaryIO, source: InputFile) -> ImageFile:
    shape, by_columns, dtype = _header(file)
    if len(shape) < 2 or min(shape) < 1 or dtype.kind not in "buif" or dtype.itemsize > 8:
        raise ImageFileError(
            f"it holds {dtype} of shape {shape}, which is no image; save real numbers as "
            "(..., H, W) or (..., H, W, C)."
        )
    full = shape if len(shape) > 2 and shape[-1] <= 4 else (*shape, 1)
    paged, start = (math.prod(full[:-3]), *full[-3:]), file.tell()
    values: Pages
    if by_columns:  # no page lies in one piece
        source.check_size(math.prod(paged[:3]))
        file.seek(0)
        values = np.load(file, allow_pickle=False).reshape(paged)
    else:
        values = source.raw_pages(start, paged, dtype)
    mode = {1: "grey", 3: "rgb"}.get(full[-1], "channels")
    series = Series(values, mode, full[-1], axes=unnamed_axes(full[:-3]))
    return ImageFile(
        (series,), _native=full == shape, _losses=source.appended(start + values.nbytes)
    )


def write_npy(file: BinaryIO, image: ImageFile) -> None:
    series = image._series[0]
    has_channels = image._native or series.values.shape[3] > 1
    shape = (*series.leading, *series.values.shape[1 : 4 if has_channels else 3])
    kind = np.lib.format.dtype_to_descr(series.values.dtype)
    np.lib.format.write_array_header_1_0(
        file, {"descr": kind, "fortran_order": False, "shape": shape}
    )
    for run in runs_of(series.values):
        file.write(np.ascontiguousarray(run).data)
