"""Writing TIFF, a page at a time."""

import itertools
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile

from . import _tiff_tags as tiff_tags
from ._image_file import ImageFile
from ._metadata import left_out_for_size
from ._pages import Array, Series, each_page
from ._tiff_read import ALPHA, Page, PageLayout
from ._tiff_tags import ExifForTiff, resized_tags

_PHOTOMETRICS = {"grey": "minisblack", "channels": "minisblack", "rgb": "rgb", "cmyk": "separated"}
# A classic TIFF holds 4 GB, less some room for the tags.
_LARGEST_CLASSIC = 2**32 - 2**27
# LZW can make noise larger by this factor.
_WORST_GROWTH = 1.5


def write_tiff(file: BinaryIO, image: ImageFile) -> list[str]:
    layout = image._native or PageLayout()
    size = sum(series.values.nbytes for series in image._series)
    big = layout.big or size * (1 if layout.contiguous else _WORST_GROWTH) > _LARGEST_CLASSIC
    exif, notices = ExifForTiff(image.exif, big), []
    pointers = exif.placeholders()
    outdated: dict[str, None] = {}
    zooms = {
        (round(x.values.shape[1] / x.zoom[0]), round(x.values.shape[2] / x.zoom[1])): x.zoom
        for x in image._series
    }
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=layout.byteorder, ome=False) as writer:
        for series in image._series:
            shared, pages = series.native or _new_pages(series, image, exif)
            if "colormap" in shared and series.values.dtype.kind == "f":
                notices.append("floats can have no colour table, so it is left out")
                shared = {"photometric": "minisblack"}
            arrays = (_as_stored(page, shared) for page in each_page(series.values))
            zoom = series.zoom if series.native else (1.0, 1.0)
            for values, page in zip(arrays, pages, strict=False):
                tags = tiff_tags.retyped(page.tags, series.values.dtype)
                if zoom != (1, 1):
                    tags, dropped = resized_tags(tags, zoom, series.values.shape[1:3], zooms)
                    outdated |= dict.fromkeys(dropped)
                tags += pointers
                options = shared | _zoomed(page.options, zoom) | _tag_options(tags)
                pointers = ()
                if layout.contiguous and len(pages) > 1 and not page.options.get("tile"):
                    _write_together(writer, values, arrays, len(pages), options)
                else:
                    writer.write(values, **options)
    exif.append_directories(file)
    notices += left_out_for_size(list(outdated))
    return notices + exif.notices(all_tags=not image._native)


def _write_together(
    writer: Any, first: Array, rest: Iterator[Array], count: int, options: dict[str, Any]
) -> None:
    pages = itertools.chain([first], rest)
    writer.write(pages, shape=(count, *first.shape), dtype=first.dtype, **options)


def _as_stored(page: Array, options: dict[str, Any]) -> Array:
    if page.shape[2] == 1:
        return page[..., 0]
    return np.moveaxis(page, 2, 0) if options["planarconfig"] == "separate" else page


def _new_pages(
    series: Series, image: ImageFile, exif: ExifForTiff
) -> tuple[dict[str, Any], list[Page]]:
    options: dict[str, Any] = {"photometric": _PHOTOMETRICS[series.mode], "compression": "zlib"}
    if series.values.shape[3] > 1:
        unnamed = (0,) * (series.colours - 1) if series.mode == "channels" else ()
        options["extrasamples"] = unnamed + (ALPHA,) * (series.values.shape[3] - series.colours)
        options["planarconfig"] = "contig"
    if image.dpi:
        options["resolution"], options["resolutionunit"] = image.dpi, "inch"
    tags = exif.page_tags()
    if image.icc_profile:
        tags += ((tiff_tags.ICC, 7, len(image.icc_profile), image.icc_profile, True),)
    return options, [Page({}, tags)] * len(series.values)


def _zoomed(options: dict[str, Any], zoom: tuple[float, float]) -> dict[str, Any]:
    if zoom == (1, 1) or "resolution" not in options:
        return options
    ratios = zip(options["resolution"], zoom[::-1], strict=True)
    return options | {
        "resolution": tuple(top / bottom * factor for (top, bottom), factor in ratios)
    }


def _tag_options(tags: tuple[tiff_tags.Tag, ...]) -> dict[str, Any]:
    """Convert tags to tifffile's arguments. It takes a lone description apart, and would drop a second."""
    descriptions = [tag for tag in tags if tag[0] == tiff_tags.DESCRIPTION]
    description = descriptions[0] if len(descriptions) == 1 else None
    return {
        "description": description and description[3].rstrip(b"\0"),
        "extratags": [tag for tag in tags if tag is not description],
        "metadata": None,
        "software": False,
    }
