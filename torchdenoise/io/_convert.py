"""Fitting an image to a format: what it cannot hold is refused, or changed with a notice."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from . import _tiff
from ._image_file import Array, ImageFile, ImageFileError, Stack
from ._tiff_tags import parse_exif

_ORIENTATION = 274


class _Holds(NamedTuple):
    dtypes: tuple[str, ...] | None = None  # None is any
    modes: tuple[str, ...] = ("grey", "rgb", "cmyk", "channels")
    alpha: bool = True
    pages: bool = False
    metadata: tuple[str, ...] = ("icc_profile", "exif", "dpi")


_HOLDS = {
    "PNG": _Holds(("uint8", "uint16"), ("grey", "rgb")),
    "JPEG": _Holds(("uint8",), ("grey", "rgb", "cmyk"), alpha=False),
    "WebP": _Holds(("uint8",), ("grey", "rgb"), metadata=("icc_profile", "exif")),
    "BMP": _Holds(("uint8",), ("grey", "rgb"), metadata=("dpi",)),
    "TIFF": _Holds(pages=True),
    "NPY": _Holds(pages=True, metadata=()),
}
_NAMES = {"icc_profile": "ICC profile", "exif": "EXIF", "dpi": "resolution"}


def fit_to_format(image: ImageFile, name: str) -> tuple[ImageFile, list[str]]:
    """The image as format `name` can hold it, and a notice for each change."""
    holds, notices = _HOLDS[name], list(image._losses)
    if name == image.format:
        return image, notices
    pages = sum(len(stack.values) for stack in image._stacks)
    if len(image._stacks) > 1 or (pages > 1 and not holds.pages):
        raise ImageFileError(f"{name} cannot hold its {pages} pages; write a TIFF.")
    stack = image._stacks[0]
    stack = _tiff.for_other_formats(stack) if image.format == "TIFF" else stack
    if stack.mode not in holds.modes:
        what = "CMYK" if stack.mode == "cmyk" else f"{stack.colours} channels that are not colours"
        raise ImageFileError(f"{name} cannot hold {what}; write a TIFF.")
    values = _fit_alpha(_fit_depth(stack.values, holds, name, notices), stack.colours, holds, name)
    lost = [field for field in _NAMES if getattr(image, field) and field not in holds.metadata]
    if name == "WebP" and stack.mode == "grey":
        notices.append("WebP stores grey as RGB")
        lost += ["icc_profile"] if image.icc_profile else []
    if "exif" in lost:
        values = upright(values, image.exif)
    if lost:
        notices.append(f"{name} does not keep the {' or '.join(_NAMES[each] for each in lost)}")
    if image.format in ("PNG", "JPEG", "WebP") and image._native:
        notices.append(f"the {image.format} file's text and other notes are left out")
    if image.format == "TIFF" and image._native.imagej:
        notices.append("the ImageJ axes and pixel size are left out")
    stacks = (Stack(values, stack.mode, stack.colours),)
    cleared: dict[str, Any] = dict.fromkeys(lost)
    return replace(image, _stacks=stacks, _native=None, **cleared), notices


def _fit_depth(values: Array, holds: _Holds, name: str, notices: list[str]) -> Array:
    if holds.dtypes is None or values.dtype.name in holds.dtypes:
        return values
    if values.dtype == bool:
        return values.astype(np.uint8) * 255
    if values.dtype.name != "uint16":
        raise ImageFileError(
            f"{name} cannot hold {values.dtype.name} values; write TIFF or .npy, or scale them to "
            f"{' or '.join(holds.dtypes)} yourself."
        )
    notices.append(f"16-bit values are scaled to 8 bits for {name}")
    return ((values.astype(np.uint32) + 128) // 257).astype(np.uint8)


def _fit_alpha(values: Array, colours: int, holds: _Holds, name: str) -> Array:
    extras = values.shape[3] - colours
    if holds.dtypes is None or extras <= holds.alpha:
        return values
    if (values[..., colours:] != np.iinfo(values.dtype).max).any():
        fix = "a TIFF" if extras > 1 else "PNG, WebP or TIFF"
        raise ImageFileError(f"{name} cannot hold its transparency; write {fix}.")
    return values[..., :colours]


def upright(values: Array, exif: bytes | None) -> Array:
    """Turn `(N, H, W, S)` pixels as the EXIF orientation asks."""
    orientation = parse_exif(exif).get(_ORIENTATION, 1)
    values = values.swapaxes(1, 2) if orientation in (5, 6, 7, 8) else values
    values = values[:, ::-1] if orientation in (3, 4, 7, 8) else values
    return values[:, :, ::-1] if orientation in (2, 3, 6, 7) else values
