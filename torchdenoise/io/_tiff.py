"""TIFF, page by page, so that each keeps its tags and an ImageJ or OME description stays true."""

import itertools
import math
import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from . import _tiff_tags as tiff_tags
from ._image_file import Array, ImageFile, ImageFileError, Stack, check_size

_LOSSLESS = ("NONE", "LZW", "DEFLATE", "ADOBE_DEFLATE", "PACKBITS", "ZSTD", "LZMA")
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_PHOTOMETRICS = {"grey": "minisblack", "channels": "minisblack", "rgb": "rgb", "cmyk": "separated"}
_PREMULTIPLIED, _ALPHA = 1, 2
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
_LARGEST_CLASSIC = 2**32 - 2**27


class Page(NamedTuple):
    """`TiffWriter.write`'s options for a page, and its other tags."""

    options: dict[str, Any]
    tags: tuple[tiff_tags.Tag, ...]


class _Layout(NamedTuple):
    byteorder: str
    big: bool
    imagej: bool


def read(file: BinaryIO, max_pixels: int) -> ImageFile:
    # These flavours would have tifffile skip the tags of later pages.
    with tifffile.TiffFile(file, is_lsm=False, is_scanimage=False, is_ndpi=False) as tiff:
        pages: list[Any] = list(tiff.pages)
        _check_complete(tiff, pages, max_pixels)
        first, hidden = pages[0], _unlisted_pages(tiff, pages)
        check_size(hidden * math.prod(first.shaped[1:4]), max_pixels)
        if hidden:
            file.seek(first.dataoffsets[0])
            stored = np.dtype(first.dtype).newbyteorder(tiff.byteorder)
            raw = np.frombuffer(file.read(hidden * first.nbytes), stored).astype(first.dtype)
            stacks = [_stack([first] * hidden, raw, tiff.is_imagej)]
        else:
            runs = (list(run) for _, run in itertools.groupby(pages, _kind))
            stacks = [_stack(run, _decode(run), tiff.is_imagej) for run in runs]
        losses = []
        if any(page.subifds for page in pages):
            losses.append("the TIFF's reduced copies (its pyramid) are left out")
        if first.bitspersample not in (1, 8 * first.dtype.itemsize) and first.colormap is None:
            losses.append(
                f"{first.bitspersample}-bit values are stored, unscaled, as {first.dtype}"
            )
        if tiff.is_bigtiff and "ExifTag" in first.tags:
            losses.append("the EXIF directory of a BigTIFF is left out")
        per_inch = _UNITS_PER_INCH.get(int(first.resolutionunit)) if 282 in first.tags else None
        across, down = (each * (per_inch or 0) for each in first.resolution)
        icc = first.tags.valueof(tiff_tags.ICC)
        layout = _Layout(tiff.byteorder, tiff.is_bigtiff, tiff.is_imagej or bool(hidden))
    dpi = (across, down) if across and down else None
    return ImageFile(tuple(stacks), "TIFF", icc, tiff_tags.read_exif(file), dpi, layout, (*losses,))


def _check_complete(tiff: Any, pages: list[Any], max_pixels: int) -> None:
    """tifffile reads what it can of a truncated file, and only logs the rest."""
    check_size(sum(math.prod(page.shaped[1:4]) for page in pages), max_pixels)
    check_size(sum(page.size for page in pages) // 5, max_pixels)
    handle, whole = tiff.filehandle, bool(pages)
    if whole:
        handle.seek(pages[-1].offset)
        count = struct.unpack(tiff.tiff.tagnoformat, handle.read(tiff.tiff.tagnosize))[0]
        handle.seek(count * tiff.tiff.tagsize, 1)
        whole = handle.read(tiff.tiff.offsetsize) == bytes(tiff.tiff.offsetsize)
    for page in pages:
        ends = list(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
        whole = whole and bool(ends) and max(ends) <= handle.size
    if not whole:
        raise ImageFileError("it is truncated; restore it from its source.")


def _unlisted_pages(tiff: Any, pages: list[Any]) -> int:
    """The length of a stack whose pages follow the first with no directories of their own, or 0."""
    if len(pages) > 1 or not pages[0].is_final:
        return 0
    count = 1
    if tiff.is_imagej:
        count = int(tiff.imagej_metadata.get("images", 1))
    elif tiff.is_stk or (tiff.is_shaped and tiff.shaped_metadata[0].get("truncated")):
        count = tiff.series[0].size // pages[0].size
    return count if count > 1 else 0


def _kind(page: Any) -> tuple[Any, ...]:
    palette = None if page.colormap is None else page.colormap.tobytes()
    return page.shaped, page.dtype, page.photometric, page.extrasamples, palette


def _decode(pages: list[Any]) -> Array:
    if pages[0].dtype is None or pages[0].dtype.kind not in "buif" or pages[0].shaped[1] > 1:
        raise ImageFileError("its pages are complex or volumetric; save real, flat pages.")
    raw = np.empty((len(pages), *pages[0].shape), pages[0].dtype)
    for index, page in enumerate(pages):
        raw[index] = page.asarray()
    return raw


def _stack(pages: list[Any], raw: Array, imagej: bool) -> Stack:
    first = pages[0]
    planes, _, height, width, samples = first.shaped
    values = raw.reshape(len(pages), planes, height, width, samples).transpose(0, 2, 3, 1, 4)
    values = values.reshape(len(pages), height, width, planes * samples)
    extras, kind = tuple(map(int, first.extrasamples)), first.photometric
    options: dict[str, Any] = {"photometric": kind, "extrasamples": extras or None}
    if kind == PHOTOMETRIC.PALETTE and imagej:  # measurements, with a table to show them by
        mode, colours, options["colormap"] = "grey", 1, first.colormap
    elif kind == PHOTOMETRIC.PALETTE and values.shape[3] == 1:
        table = first.colormap.T
        eight_bit = not (table % 257).any() or not (table % 256).any()
        values = ((table >> 8).astype(np.uint8) if eight_bit else table)[values[..., 0] * 1]
        mode, colours, options["photometric"] = "rgb", 3, "rgb"
    elif kind == PHOTOMETRIC.RGB or (kind == PHOTOMETRIC.YCBCR and first.compression in _JPEG):
        mode, colours, options["photometric"] = "rgb", 3, "rgb"
    elif kind == PHOTOMETRIC.SEPARATED and values.shape[3] - len(extras) == 4:
        mode, colours = "cmyk", 4
    elif kind in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MASK):
        colours = next((1 + index for index, each in enumerate(extras) if each), values.shape[3])
        mode = "grey" if colours == 1 else "channels"
    else:
        name = getattr(kind, "name", kind)
        raise ImageFileError(f"its colour space is {name}; convert it to RGB, CMYK or grey.")
    if values.shape[3] > 1:
        options["planarconfig"] = "separate" if planes > 1 else "contig"
    return Stack(values, mode, colours, tuple(_page(page, options) for page in pages))


def _page(page: Any, shared: dict[str, Any]) -> Page:
    lossless = getattr(page.compression, "name", None) in _LOSSLESS
    options = {**shared, "compression": page.compression if lossless else "zlib"}
    options["subfiletype"] = page.subfiletype
    if page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0:
        options["tile"] = page.tilelength, page.tilewidth
    ratios = page.tags.valueof(282), page.tags.valueof(283)
    if all(isinstance(each, tuple) and len(each) == 2 and all(each) for each in ratios):
        options["resolution"], options["resolutionunit"] = ratios, page.resolutionunit
    return Page(options, tiff_tags.copied_tags(page))


def for_other_formats(stack: Stack) -> Stack:
    """Undo what only TIFF can express."""
    options, values = stack.native[0].options, stack.values
    if _PREMULTIPLIED in (options["extrasamples"] or ()):
        raise ImageFileError("only TIFF holds its premultiplied alpha; write a TIFF.")
    if options["photometric"] == PHOTOMETRIC.MINISWHITE:
        if values.dtype.kind not in "bu":
            raise ImageFileError("only TIFF holds its inverted grey scale; write a TIFF.")
        values = np.concatenate((~values[..., : stack.colours], values[..., stack.colours :]), 3)
    return Stack(values, stack.mode, stack.colours)


def write(file: BinaryIO, image: ImageFile) -> None:
    layout = image._native or _Layout("<", False, False)
    size = sum(stack.values.nbytes for stack in image._stacks)
    big = layout.big or size > _LARGEST_CLASSIC
    exif = tiff_tags.parse_exif(image.exif)
    pointers = () if big else tiff_tags.placeholders(exif)
    with tifffile.TiffWriter(file, bigtiff=big, byteorder=layout.byteorder, ome=False) as writer:
        for stack in image._stacks:
            pages = stack.native or [_new_page(stack, image)] * len(stack.values)
            # ImageJ expects the pixels of all pages in one piece.
            parts = [stack.values] if layout.imagej else stack.values
            for values, page in zip(parts, pages, strict=False):
                tags = tiff_tags.zoomed(page.tags, image._zoom) + pointers
                _write_page(
                    writer, values, page.options, tags, image._zoom if stack.native else None
                )
                pointers = ()
    if not big:
        tiff_tags.append_directories(file, exif)


def _new_page(stack: Stack, image: ImageFile) -> Page:
    options: dict[str, Any] = {"photometric": _PHOTOMETRICS[stack.mode], "compression": "zlib"}
    if stack.values.shape[3] > 1:
        unnamed = (0,) * (stack.colours - 1) if stack.mode == "channels" else ()
        options["extrasamples"] = unnamed + (_ALPHA,) * (stack.values.shape[3] - stack.colours)
        options["planarconfig"] = "contig"
    if image.dpi:
        options["resolution"], options["resolutionunit"] = image.dpi, "inch"
    tags = tiff_tags.tags_from_exif(tiff_tags.parse_exif(image.exif))
    if image.icc_profile:
        tags += ((tiff_tags.ICC, 7, len(image.icc_profile), image.icc_profile, True),)
    return Page(options, tags)


def _write_page(
    writer: Any,
    values: Array,
    options: dict[str, Any],
    tags: tuple[tiff_tags.Tag, ...],
    zoom: tuple[float, float] | None,
) -> None:
    options = dict(options)
    if zoom and zoom != (1, 1) and "resolution" in options:
        ratios = zip(options["resolution"], zoom[::-1], strict=True)
        options["resolution"] = tuple(top / bottom * factor for (top, bottom), factor in ratios)
    # tifffile takes the first description as an argument of its own.
    description = next((tag for tag in tags if tag[0] == tiff_tags.DESCRIPTION), None)
    if values.shape[-1] == 1:
        values = values[..., 0]
    elif options["planarconfig"] == "separate":
        values = np.moveaxis(values, -1, -3)
    writer.write(
        values,
        **options,
        description=description and description[3].rstrip(b"\0"),
        extratags=[tag for tag in tags if tag[0] != tiff_tags.DESCRIPTION],
        metadata=None,
        software=False,
    )
