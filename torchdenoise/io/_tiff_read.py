"""Reading TIFF page by page, so that each keeps its tags and an ImageJ or OME description stays true."""

import math
import mmap
import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from .._formats import CAMERA_RAW
from . import _tiff_tags as tiff_tags
from ._image_file import ImageFile
from ._input_file import ImageFileError, InputFile, listed, refuse, truncated
from ._metadata import Contents, Loss, present
from ._pages import Array, Pages, PageStream, Series, convert_pages
from ._tiff_tags import read_exif

_LOSSLESS = ("NONE", "LZW", "DEFLATE", "ADOBE_DEFLATE", "PACKBITS", "ZSTD", "LZMA")
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
# The values of the tag ExtraSamples.
_PREMULTIPLIED = 1
ALPHA = 2
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
# The codes of tags.
_DNG_VERSION = 50706
_LSM_INFO = 34412
_NODATA = 42113
# Writers leave a few unused values after their last directory.
_SLACK = 64
# ScanImage writes the channels of each frame as pages in turn, and lists them like this.
_SCANIMAGE_CHANNELS = r"channels?Save = (\[[\d;, ]*\]|\d+)"
# These flavours would have tifffile skip the tags of later pages, or open other files.
PLAIN = {"is_lsm": False, "is_scanimage": False, "is_ndpi": False, "is_ome": False}

# Microscopes that keep a header of their own outside any tag, by the number with which it begins.
_HEADERS = {
    rb".{8}" + re.escape((54773648).to_bytes(4, "little")): "Micro-Manager",
    rb"II\+\0.{12}" + re.escape((0x07030301).to_bytes(4, "little")): "ScanImage",
}
_RESOLUTION = 282


class Page(NamedTuple):
    """The options of `TiffWriter.write` for a page, and the page's other tags."""

    options: dict[str, Any]
    tags: tuple[tiff_tags.Tag, ...]


class PageLayout(NamedTuple):
    """How a TIFF is stored. With `contiguous`, all pages' pixels lie in one piece, as ImageJ expects."""

    byteorder: str = "<"
    big: bool = False
    contiguous: bool = False
    fixed_size: str | None = None


@dataclass
class _Run:
    """Pages of one kind. Only the first is kept as tifffile's object, as a stack can have very many."""

    first: Any
    start: int
    pages: list[Page] = field(default_factory=list)


def read_tiff(file: BinaryIO, source: InputFile) -> ImageFile:
    with tifffile.TiffFile(file, **PLAIN) as tiff:
        if not tiff.pages:
            raise truncated()
        first = tiff.pages.first
        _refuse_previews(first)
        runs, losses, end = _survey(tiff)
        count = sum(len(run.pages) for run in runs)
        if unlisted := unlisted_pages(tiff, count):
            runs[0].pages *= unlisted
            end = max(end, first.dataoffsets[0] + unlisted * first.nbytes)
            if end > tiff.filehandle.size:
                raise truncated()
        sizes = [len(run.pages) * run.first.size for run in runs]
        stream = source.streams(max(count, unlisted), sum(sizes))
        if not stream:
            source.check_size(sum(len(x.pages) * math.prod(x.first.shaped[1:4]) for x in runs))
        all_series = [
            _as_series(run, _pages(run, source, bool(unlisted), stream), losses) for run in runs
        ]
        if len(all_series) == 1:
            all_series[0] = replace(all_series[0], axes=_axes(tiff, len(all_series[0].values)))

        tags = [tag for run in runs for tag in run.pages[0].tags]
        located = "georeference" if any(tag[0] in tiff_tags.GEOREFERENCE for tag in tags) else None
        layout = PageLayout(
            tiff.byteorder, tiff.is_bigtiff, tiff.is_imagej or bool(unlisted), located
        )
        icc = first.tags.valueof(tiff_tags.ICC)
        exif, exif_end, exif_losses = read_exif(file, first)
        losses = losses + exif_losses or list(source.appended(max(end, exif_end), _SLACK))
        extras = tiff_tags.names_for_other_formats(tags)
        icc = icc if isinstance(icc, bytes) else None
        return ImageFile(
            tuple(all_series),
            None,
            icc,
            exif,
            _dpi(first),
            layout,
            extras,
            tuple(losses),
            _is_lossy=first.compression in _JPEG,
        )


def _refuse_previews(first: Any) -> None:
    inner = [page.aspage() for page in first.pages or ()] if first.subifds else []
    sensor = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
    if _DNG_VERSION in first.tags or any(page.photometric in sensor for page in (first, *inner)):
        raise ImageFileError(CAMERA_RAW.refusal)
    if any(page.imagewidth > first.imagewidth for page in inner):
        raise refuse("a TIFF whose page is only the preview of a larger picture inside it")


def _survey(tiff: Any) -> tuple[list[_Run], list[str], int]:
    """List the runs of like pages, what will be lost, and where the last thing that they refer to ends."""
    runs: list[_Run] = []
    dropped: dict[str, None] = {}
    losses: dict[str, None] = {}
    end = 0
    for index, page in enumerate(tiff.pages):
        check_page(page, tiff.filehandle.size)
        if not runs or _kind(page) != _kind(runs[-1].first):
            runs.append(_Run(page, index))
        tags, names = tiff_tags.copied_tags(page)
        own, pages = Page(_options(page), tags), runs[-1].pages
        pages.append(pages[-1] if pages and pages[-1] == own else own)
        dropped |= dict.fromkeys(names)
        if page.subifds:
            losses["the TIFF's reduced copies (its pyramid) are left out"] = None
        if page.bitspersample not in (1, 8 * page.dtype.itemsize) and page.colormap is None:
            losses[f"{page.bitspersample}-bit values are stored, unscaled, as {page.dtype}"] = None
        data_end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
        tags_end = max(tag.valueoffset + tag.valuebytecount for tag in page.tags.values())
        end = max(end, data_end, tags_end)
    end = max(end, _end_of_chain(tiff, page))
    if dropped:
        note = f"left out, as they may point into the old file: {listed(list(dropped))}"
        losses[Loss(note, *dropped, *map(tiff_tags.of_the_last_page, dropped))] = None
    return runs, list(losses), end


def check_page(page: Any, size: int) -> None:
    """Refuse a truncated page, of which tifffile would read a part and only log the rest."""
    ends = list(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
    if not ends or max(ends) > size or not page.size:
        raise truncated()
    if page.dtype is None or page.dtype.kind not in "buif" or page.shaped[1] > 1:
        raise ImageFileError("its pages are complex or volumetric; save real, flat pages.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise refuse(
            f"a TIFF with {getattr(page.compression, 'name', page.compression)} compression"
        )


def _end_of_chain(tiff: Any, last: Any) -> int:
    handle, form = tiff.filehandle, tiff.tiff
    handle.seek(last.offset)
    handle.seek(struct.unpack(form.tagnoformat, handle.read(form.tagnosize))[0] * form.tagsize, 1)
    if handle.read(form.offsetsize) != bytes(form.offsetsize):
        raise truncated()
    return handle.tell()


def unlisted_pages(tiff: Any, listed_pages: int) -> int:
    """Return the length of a stack whose pages follow the first with no directories of their own, or 0."""
    first, count = tiff.pages.first, 1
    if listed_pages > 1 or not first.is_final:
        return 0
    if tiff.is_imagej:
        count = int(tiff.imagej_metadata.get("images", 1))
    elif tiff.is_stk:
        count = first.tags["UIC2tag"].count if "UIC2tag" in first.tags else 1
    elif tiff.is_shaped and b'"truncated": true' in first.description.encode():
        count = tiff.series[0].size // first.size
    if count * first.nbytes > tiff.filehandle.size:
        raise truncated()
    return count if count > 1 else 0


def _kind(page: Any) -> tuple[Any, ...]:
    palette = None if page.colormap is None else page.colormap.tobytes()
    return page.shaped, page.dtype, page.photometric, page.extrasamples, palette


def _is_plain_ycbcr(page: Any) -> bool:
    is_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG
    if is_ycbcr and (page.bitspersample, page.samplesperpixel) != (8, 3):
        raise ImageFileError(
            "its colour space is YCBCR, but not as three bytes; convert it to RGB."
        )
    return is_ycbcr


def _pages(run: _Run, source: InputFile, unlisted: bool, stream: bool) -> Pages:
    first = run.first
    planes, _, height, width, samples = first.shaped
    shape = (len(run.pages), height, width, planes * samples)

    def interleaved(raw: Array) -> Array:
        raw = raw.astype(first.dtype, copy=False).reshape(-1, planes, height, width, samples)
        return raw.transpose(0, 2, 3, 1, 4).reshape(-1, *shape[1:])

    if unlisted:
        stored = first.dtype.newbyteorder(first.parent.byteorder)
        return convert_pages(
            source.raw_pages(first.dataoffsets[0], shape, stored, stream), interleaved
        )

    def convert_runs(spans: Iterable[slice]) -> Iterator[Array]:
        """Let libtiff undo the subsampling and the colour space, which tifffile cannot."""
        with (
            open(source.path, "rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            for span in spans:
                indices = range(run.start + span.start, run.start + span.stop)
                yield np.stack(
                    [
                        imagecodecs.tiff_decode(content, index, asrgb=True)[..., :3]
                        for index in indices
                    ]
                )

    def read_runs(spans: Iterable[slice]) -> Iterator[Array]:
        with source.open() as file, tifffile.TiffFile(file, **PLAIN) as tiff:
            for span in spans:
                raw = np.empty((span.stop - span.start, *first.shape), first.dtype)
                for index in range(len(raw)):
                    raw[index] = tiff.pages[run.start + span.start + index].asarray()
                yield interleaved(raw)

    return source.pages(
        shape, first.dtype, convert_runs if _is_plain_ycbcr(first) else read_runs, stream
    )


def _as_series(run: _Run, values: Pages, losses: list[str]) -> Series:
    first, samples = run.first, values.shape[3]
    # A kind that the standard does not have is taken for alpha, as libtiff does.
    extras = tuple(int(extra) if extra in (0, 1, 2) else ALPHA for extra in first.extrasamples)
    kind = first.photometric
    shared: dict[str, Any] = {"photometric": kind, "extrasamples": extras or None}
    if kind == PHOTOMETRIC.PALETTE and samples == 1:
        values, mode = _through_palette(first, values, shared, losses)
        colours = values.shape[3]
    elif (
        kind == PHOTOMETRIC.RGB
        or (kind == PHOTOMETRIC.YCBCR and first.compression in _JPEG)
        or _is_plain_ycbcr(first)
    ):
        mode, colours, shared["photometric"] = "rgb", 3, "rgb"
    elif kind == PHOTOMETRIC.SEPARATED and samples - len(extras) == 4:
        mode, colours = "cmyk", 4
    elif kind in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MASK):
        colours = next((1 + index for index, each in enumerate(extras) if each), samples)
        mode = "grey" if colours == 1 else "channels"
    else:
        name = getattr(kind, "name", kind)
        raise ImageFileError(f"its colour space is {name}; convert it to RGB, CMYK or grey.")
    if colours > values.shape[3]:
        raise ValueError("a colour page has too few samples")
    if values.shape[3] > 1:
        shared["planarconfig"] = "separate" if first.shaped[0] > 1 else "contig"
    return Series(values, mode, colours, (shared, run.pages), _nodata(first))


def _through_palette(
    page: Any, values: Pages, shared: dict[str, Any], losses: list[str]
) -> tuple[Pages, str]:
    """Replace a picture's indices by their colours. A microscope's values are measurements, and stay."""
    table = page.colormap
    measured = page.parent.is_imagej or _LSM_INFO in page.tags or page.bitspersample > 8
    if measured and table is not None and table.shape == (3, 256**page.dtype.itemsize):
        shared["colormap"] = table
        return values, "grey"
    shared["photometric"] = "minisblack"
    if measured or table is None:
        losses.append("the colour table does not cover the values, and is left out")
        return values, "grey"
    eight_bit = not (table % 257).any() or not (table % 256).any()
    colours = ((table >> 8).astype(np.uint8) if eight_bit else table).T
    if grey := bool((colours == colours[:, :1]).all()):
        colours = colours[:, :1]
    else:
        shared["photometric"] = "rgb"
    return convert_pages(values, lambda run: colours[run[..., 0] * 1]), "grey" if grey else "rgb"


def _options(page: Any) -> dict[str, Any]:
    lossless = getattr(page.compression, "name", None) in _LOSSLESS
    options = {"compression": page.compression if lossless else "zlib"}
    options["subfiletype"] = page.subfiletype
    if lossless and page.predictor != 1 and page.compression != COMPRESSION.NONE:
        options["predictor"] = True
    if page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0:
        options["tile"] = page.tilelength, page.tilewidth
    ratios = page.tags.valueof(282), page.tags.valueof(283)
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and all(ratio) for ratio in ratios):
        options["resolution"], options["resolutionunit"] = ratios, page.resolutionunit
    return options


def _dpi(page: Any) -> tuple[float, float] | None:
    per_inch = _UNITS_PER_INCH.get(int(page.resolutionunit)) if 282 in page.tags else None
    across, down = (value * (per_inch or 0) for value in page.resolution)
    return (across, down) if across > 0 and down > 0 else None


def _nodata(page: Any) -> float | None:
    try:
        return float(str(page.tags.valueof(_NODATA)).replace(",", "."))
    except ValueError:
        return None


def _axes(tiff: Any, count: int) -> tuple[tuple[str, int], ...]:
    """Find what the pages stand for, from ImageJ's, OME's or tifffile's description."""
    text, axes = tiff.pages.first.description, []
    if tiff.is_imagej:
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        axes = [(axis, int(tiff.imagej_metadata.get(name, 1))) for axis, name in names.items()]
    elif order := re.search(r'DimensionOrder="XY([TZC]{3})"', text):
        sizes = dict(re.findall(r'\bSize([TZC])="(\d+)"', text)[2::-1])
        sizes["C"] = int(sizes.get("C", 1)) // tiff.pages.first.samplesperpixel
        axes = [(axis, int(sizes.get(axis, 1))) for axis in order[1][::-1]]
    elif saved := re.search(_SCANIMAGE_CHANNELS, f"{tiff.pages.first.software}\n{text}"):
        channels = max(len(re.findall(r"\d+", saved[1])), 1)
        axes = [("?", count // channels), ("C", channels)]
    elif described := re.match(r'\{"shape": \[([\d, ]+)\].*?(?:"axes": "(\w+)"|$)', text):
        lengths = [int(each) for each in described[1].split(",")][: -tiff.pages.first.ndim]
        letters = [
            letter if letter in "TZC" else "?" for letter in described[2] or "?" * len(lengths)
        ]
        axes = list(zip(letters, lengths, strict=False))
    axes = [(axis, length) for axis, length in axes if length > 1]
    if math.prod(length for _, length in axes) == count:
        return tuple(axes)
    # The pages of several series, or a part of one, are of no one kind.
    return (("page", count),) if len(axes) > 1 or "C" in dict(axes) else ()


def for_other_formats(series: Series) -> Series:
    """Undo what only TIFF can express."""
    options, values = series.native[0], series.values
    premultiplied = _PREMULTIPLIED in (options["extrasamples"] or ())
    if premultiplied and (isinstance(values, PageStream) or not series.is_opaque):
        raise ImageFileError("only TIFF holds its premultiplied alpha; write a TIFF.")
    if options["photometric"] == PHOTOMETRIC.MINISWHITE:
        if values.dtype.kind not in "bu":
            raise ImageFileError("only TIFF holds its inverted grey scale; write a TIFF.")

        def inverted(run: Array) -> Array:
            return np.concatenate((~run[..., : series.colours], run[..., series.colours :]), 3)

        values = convert_pages(values, inverted)
    return replace(series, values=values, native=None)


def tiff_contents(file: BinaryIO, source: InputFile) -> Contents:
    """List a TIFF's contents. The tags of the first and the last page stand for all."""
    with tifffile.TiffFile(file, **PLAIN) as tiff:
        count, first, last = len(tiff.pages), tiff.pages.first, tiff.pages[-1].aspage()
        check_page(last, tiff.filehandle.size)
        facts = dict(_tags(first))
        if count > 1:
            own = ((name, x) for name, x in _tags(last) if facts.get(name) != x)
            facts |= {tiff_tags.of_the_last_page(name): x for name, x in own}
        has_alpha = first.extrasamples or first.samplesperpixel in (2, 4)
        facts |= present(
            {"the alpha channel": has_alpha, "the resolution": _RESOLUTION in first.tags}
        )
        facts |= present({"the ICC profile": tiff_tags.ICC in first.tags})
        facts |= present({f"the header of {name}": True for name in _headers(file)})
        facts["the compression"] = getattr(first.compression, "name", first.compression)
        facts["the size"] = f"{first.imagewidth} x {first.imagelength}"
        if first.colormap is None:
            facts["the bit depth"] = first.bitspersample
        pages = unlisted_pages(tiff, count) or count
        return Contents(pages, facts)


def _tags(page: Any) -> Iterator[tuple[str, object]]:
    codes = dict.fromkeys(tag.code for tag in page.tags.values())
    for code in (code for code in codes if code not in tiff_tags.STORAGE):
        tags = page.tags.getall(code)
        texts = [_text(tag) for tag in tags if tag.dtype == tiff_tags.ASCII]
        yield tiff_tags.name_of(code), texts or [tag.count for tag in tags]


def _text(tag: Any) -> bytes:
    return tiff_tags.untruncated(tag.astuple())[3].rstrip(b"\0")


def _headers(file: BinaryIO) -> list[str]:
    file.seek(0)
    start = file.read(20)
    return [name for pattern, name in _HEADERS.items() if re.match(pattern, start, re.DOTALL)]
