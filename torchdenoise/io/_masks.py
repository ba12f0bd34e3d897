"""Masks, PSFs and boxes from files and pictures, read as the person who made them saw them."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from .._core._messages import warn
from .._core._tensors import from_array
from ..noise.estimation._known_noise import Box
from ._files import read
from ._image_file import ImageFile, from_pil
from ._metadata import upright
from ._pages import Array, in_memory

# Values up to this fraction of a mask's brightest look black.
_INVISIBLE = 0.03
# Lossy compression rings around each stroke, so it needs a higher threshold.
_INVISIBLE_IF_LOSSY = 0.5
# A photograph has a larger fraction of midtones than this. A painted mask has them only at edges.
_MOST_MIDTONES = 0.3


def as_file(given: Any) -> Any:
    """Open a path, and wrap a PIL image. Anything else is returned as it is."""
    if isinstance(given, str | os.PathLike):
        return read(given)
    return from_pil(given) if isinstance(given, Image.Image) else given


def mask_over(mask: ImageFile, exif: bytes | None, size: Sequence[int]) -> Tensor:
    """Return the `(H, W)` pixels that a mask marks, over an image of this stored `size` and `exif`."""
    series = mask._only_series()
    values = in_memory(series.values)
    colours, alpha = values[..., : series.colours], values[..., series.colours :][..., :1]
    is_lossy = mask._is_lossy or mask.format in ("JPEG", "HEIC", "AVIF", "JPEG XL")
    marked = _marked(colours, alpha, _INVISIBLE_IF_LOSSY if is_lossy else _INVISIBLE)
    if len(marked) > 1:
        return from_array(marked).permute(0, 3, 1, 2)
    turned = upright(upright(marked, mask.exif), exif, undo=True)
    # A mask that fits only the stored pixels was made from them, by a program.
    chosen = marked if turned.shape[1:3] != tuple(size) == marked.shape[1:3] else turned
    return from_array(chosen[0, ..., 0].copy())


def _marked(colours: Array, alpha: Array, invisible: float) -> Array:
    """Find light strokes on black, any strokes on a clear layer, or the erased parts of a picture."""
    brightness = np.abs(np.nan_to_num(colours.astype(np.float32), nan=1)).max(3, keepdims=True)
    painted = brightness > invisible * brightness.max()
    if alpha.size and np.mean(alpha == 0) > 0.5:
        return alpha != 0
    shown = alpha == alpha.max() if alpha.size else np.ones_like(painted)
    if not shown.all() and painted[shown].mean() > 0.5:
        return ~shown
    if (
        np.mean(painted & (brightness < 0.9 * brightness.max())) > _MOST_MIDTONES
        and np.mean(painted) > 0.9
    ):
        warn(
            f"the mask looks like a picture, and marks {np.mean(painted):.0%} of the pixels; paint in "
            "white on black, or on a clear layer, or erase in a copy of the picture."
        )
    return painted & (alpha != 0) if alpha.size else painted


def psf_of(file: ImageFile) -> Tensor:
    """Read a PSF as `(h, w)`, after axes for its channels and its slices if it has several."""
    series = file._only_series()
    values, alpha = np.split(in_memory(series.values), [series.colours], 3)
    if alpha.size and (alpha != alpha.max()).any():
        # On a clear layer, the PSF is how much paint there is. Dark paint counts as light does.
        lit = values * (alpha[..., :1] / alpha.max())
        values = lit if lit.any() else alpha[..., :1]
    if (values == values[..., :1]).all():
        values = values[..., :1]
    letters = [letter for letter, _ in series.axes]
    planes = np.moveaxis(values.reshape(*series.leading, *values.shape[1:]), -1, 0)
    if "C" in letters:
        planes = np.moveaxis(planes, 1 + letters.index("C"), 1)
    return from_array(
        planes.reshape([x for x in planes.shape[:-2] if x > 1] + [*planes.shape[-2:]])
    )


def stored_psf(psf: Tensor, exif: bytes | None) -> Tensor:
    """Turn a `(C, h, w)` PSF of odd sides from the upright picture to the stored pixels."""
    return from_array(upright(psf.numpy()[..., None], exif, undo=True)[..., 0].copy())


def stored_box(box: Box, exif: bytes | None, size: Sequence[int]) -> Box:
    """Turn a box from the upright picture to the stored pixels, which have this `size`."""
    height, width = size
    grids = np.broadcast_arrays(np.arange(height)[:, None], np.arange(width))
    shown = [upright(grid[None, ..., None], exif)[0, ..., 0] for grid in grids]
    box.check_inside(*shown[0].shape)
    corners = (box.top, box.top + box.height - 1), (box.left, box.left + box.width - 1)
    (top, bottom), (left, right) = (sorted(grid[corners].tolist()) for grid in shown)
    return Box(top, left, bottom - top + 1, right - left + 1)
