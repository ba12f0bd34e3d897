"""Fitting an image to a format: what it cannot hold is refused, or changed with a notice."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._core._messages import require
from .._formats import FORMATS, Capacity
from ._contents import Loss
from ._errors import ImageFileError
from ._exif import upright
from ._image_file import ImageFile
from ._pages import Pages, PageStream, convert_pages, in_memory
from ._series import Series
from ._tiff_read import for_other_formats
from ._words import listed

# Scaled to 8 bits, a picture whose brightest value is under this share of 65535 looks black.
_DIM = 0.15


_NAMES = {"icc_profile": "ICC profile", "exif": "EXIF", "dpi": "resolution"}


def check_writable(image: ImageFile, name: str, factor: float, max_pixels: int) -> None:
    """Refuse, before any work, an image that format `name` could not hold at `factor` times its size."""
    fit_to_format(image, name)
    if factor != 1 and any(series.labels for series in image._series):
        raise ImageFileError(
            "it holds labels, which cannot be averaged; repeat its voxels instead."
        )
    for series in image._series:
        count, height, width, _ = series.values.shape
        height, width = math.floor(height * factor), math.floor(width * factor)
        _check_sides(height, width, name)
        held = (1 if isinstance(series.values, PageStream) else count) * height * width
        if held > max_pixels:
            raise ImageFileError(
                f"the result would hold {held:,} pixels at once, over the limit of {max_pixels:,}; if "
                "that is meant, raise the limit with --max-pixels."
            )
    if factor != 1 and name == image.format and getattr(image._native, "fixed_size", None):
        raise refuse_resizing(image._native.fixed_size)


def refuse_resizing(what: str) -> ImageFileError:
    return ImageFileError(f"its {what} would be wrong at the new size; write .npy, which has none.")


def _check_sides(height: int, width: int, name: str) -> None:
    if max(height, width) > (longest := FORMATS[name].holds.longest_side):
        raise ImageFileError(f"{name} holds no side over {longest:,} pixels; write a TIFF.")


def fit_to_format(image: ImageFile, name: str) -> tuple[ImageFile, list[str]]:
    """The image as format `name` can hold it, and a notice for each change."""
    holds, notices, series = FORMATS[name].holds, list(image._losses), image._series[0]
    if holds.library:
        require(*holds.library)
    _check_sides(series.values.shape[1], series.values.shape[2], name)
    if image.dpi and "dpi" in holds.metadata and not max(image.dpi) <= holds.highest_dpi:
        notices.append(
            Loss(
                f"{name} cannot hold a resolution of {max(image.dpi):,.0f} dpi, so it is left out",
                "the resolution",
            )
        )
        image = replace(image, dpi=None)
    if name == image.format and (series.values.dtype.kind != "f" or holds.pages):
        if image._zoom != (1, 1) and getattr(image._native, "fixed_size", None):
            raise refuse_resizing(image._native.fixed_size)
        return image, notices + list(getattr(image._native, "notes", ()))

    pages = sum(len(each.values) for each in image._series)
    if len(image._series) > 1 or (pages > 1 and not holds.pages):
        fix = f"write {image.format}" if len(image._series) > 1 else "write a TIFF"
        raise ImageFileError(f"{name} cannot hold its {pages} pages; {fix}.")
    series = for_other_formats(series) if image.format == "TIFF" else replace(series, native=None)
    if series.mode not in holds.modes:
        kinds = {"cmyk": "CMYK", "rgb": "colour"}
        what = kinds.get(series.mode, f"{series.colours} channels that are not colours")
        raise ImageFileError(f"{name} cannot hold {what}; write a TIFF.")
    values = _fit_depth(_fit_alpha(series, holds, name), holds, name, notices)
    lost = [field for field in _NAMES if getattr(image, field) and field not in holds.metadata]
    if name == "WebP" and series.mode == "grey":
        notices.append("WebP stores grey as RGB")
        lost += ["icc_profile"] if image.icc_profile else []
    if "exif" in lost:
        values = convert_pages(values, lambda run: upright(run, image.exif))
    if lost:
        notices.append(f"{name} does not keep the {' or '.join(_NAMES[each] for each in lost)}")
    if image._extras:
        notices.append(f"left out, as only {image.format} holds them: {listed(image._extras)}")
    cleared: dict[str, Any] = dict.fromkeys(lost)
    return replace(
        image, _series=(replace(series, values=values),), _native=None, **cleared
    ), notices


def _fit_depth(values: Pages, holds: Capacity, name: str, notices: list[str]) -> Pages:
    dtype = values.dtype
    if holds.dtypes is None or dtype.name in holds.dtypes:
        return values
    if dtype.kind == "b" and not holds.pages:
        return convert_pages(values, lambda run: run.astype(np.uint8) * 255)
    if wider := [each for each in holds.dtypes if holds.pages and np.can_cast(dtype, each)]:
        notices.append(f"{name} has no {dtype.name}, so the values are stored as {wider[0]}")
        return convert_pages(values, lambda run: run.astype(wider[0]))
    if dtype.name != "uint16":
        raise ImageFileError(
            f"{name} cannot hold {dtype.name} values; write TIFF or .npy, or convert them to "
            f"{' or '.join(holds.dtypes)} yourself."
        )
    values = in_memory(values)
    notices.append(f"16-bit values are scaled to 8 bits for {name}")
    if (
        peak := int(np.quantile(values.reshape(-1)[:: values.size // 100_000 + 1], 0.999))
    ) < _DIM * 65535:
        notices.append(
            f"its values reach only about {peak} of 65535, so it comes out nearly black; write PNG or TIFF"
        )
    return ((values.astype(np.uint32) + 128) // 257).astype(np.uint8)


def _fit_alpha(series: Series, holds: Capacity, name: str) -> Pages:
    values, extras = series.values, series.values.shape[3] - series.colours
    if extras <= holds.extra_samples:
        return values
    if isinstance(values, PageStream) or not series.is_opaque:
        fix = "a TIFF" if extras > 1 else "PNG, WebP or TIFF"
        raise ImageFileError(f"{name} cannot hold its transparency; write {fix}.")
    return values[..., : series.colours]
