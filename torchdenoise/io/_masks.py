"""Masks and boxes, read as the person who drew them saw the picture."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from .._core import from_array
from ..noise import Box
from ._exif import upright
from ._pages import in_memory
from ._series import Series


def painted_mask(
    mask: Series, own_exif: bytes | None, name: str | None, exif: bytes | None, size: Sequence[int]
) -> Tensor:
    """`(H, W)` in the stored layout of an image of this `size` and `exif`. `name` is the mask's format."""
    values = in_memory(mask.values)
    colours, alpha = values[..., : mask.colours], values[..., mask.colours :][..., :1]
    # JPEG rings around each stroke.
    painted = (colours > colours.max() / 2 if name == "JPEG" else colours != 0).any(
        3, keepdims=True
    )
    if alpha.size:
        # On a layer that is mostly clear, every stroke counts, black ones too.
        painted = (alpha != 0) & (painted | (np.mean(alpha == 0) > 0.5))
    turned = upright(upright(painted, own_exif), exif, undo=True)
    # A mask that fits only the stored pixels was made from them, by a program.
    chosen = painted if turned.shape[1:3] != tuple(size) == painted.shape[1:3] else turned
    return from_array(chosen[0, ..., 0].copy())


def stored_box(box: Box, exif: bytes | None, size: Sequence[int]) -> Box:
    """A box in the upright picture, as it lies in the stored pixels of this `size`."""
    height, width = size
    grids = np.broadcast_arrays(np.arange(height)[:, None], np.arange(width))
    shown = [upright(each[None, ..., None], exif)[0, ..., 0] for each in grids]
    box.check_inside(*shown[0].shape)
    corners = (box.top, box.top + box.height - 1), (box.left, box.left + box.width - 1)
    (top, bottom), (left, right) = (sorted(each[corners].tolist()) for each in shown)
    return Box(top, left, bottom - top + 1, right - left + 1)
