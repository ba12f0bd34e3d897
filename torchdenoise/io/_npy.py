"""NumPy's .npy. A last axis of up to 4 is channels; any axes before the picture's are pages."""

import math
from typing import BinaryIO

import numpy as np

from ._image_file import ImageFile, ImageFileError, Stack, check_size


def read(file: BinaryIO, max_pixels: int) -> ImageFile:
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if len(shape) < 2 or 0 in shape or dtype.kind not in "buif" or dtype.itemsize > 8:
        raise ImageFileError(
            f"it holds {dtype} of shape {shape}, which is no image; save real numbers as "
            "(..., H, W) or (..., H, W, C)."
        )
    full = shape if len(shape) > 2 and shape[-1] <= 4 else (*shape, 1)
    check_size(math.prod(full[:-1]), max_pixels)
    file.seek(0)
    values = np.load(file, allow_pickle=False).reshape(-1, *full[-3:])
    mode = {1: "grey", 3: "rgb"}.get(full[-1], "channels")
    return ImageFile((Stack(values, mode, full[-1]),), "NPY", _native=(full[:-3], full == shape))


def write(file: BinaryIO, image: ImageFile) -> None:
    values = image._stacks[0].values
    pages = (len(values),) if len(values) > 1 else ()
    leading, has_channels = image._native or (pages, values.shape[3] > 1)
    shape = (*leading, *values.shape[1 : 4 if has_channels else 3])
    np.save(file, np.ascontiguousarray(values).reshape(shape), allow_pickle=False)
