"""DICOM, through pydicom. The pixels are the stored values, and the result is a derived instance.

Pixels that have not changed keep their bytes and their compression. Others are stored uncompressed.
"""

import copy
import hashlib
import math
import os
import uuid
from collections.abc import Hashable, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._core._messages import quietly, require
from ._image_file import ImageFile
from ._input_file import ImageFileError, InputFile, truncated
from ._metadata import Contents, Loss
from ._pages import Array, Series, in_memory, warn_of_clipping

_PIXEL_KEYWORDS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# A header is read without the values that are longer than this.
_LONGEST_IN_A_HEADER = 1024
# The classes of segmentations, whose values name regions.
_SEGMENTATIONS = "1.2.840.10008.5.1.4.1.1.66."
# The transform from RGB to YBR_FULL, without its offsets (PS3.3 C.7.6.3.1.2).
_TO_YBR = np.array(
    ((0.299, 0.587, 0.114), (-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))
)
# The group of the tags that describe the pixels.
_PIXEL_GROUP = 0x0028
# The tags of a palette, as a range.
_PALETTE_TAGS = slice(0x00281100, 0x00281224)
# These describe the old pixels' bytes, and are dropped with them.
_OF_THE_BYTES = (
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
# A derived instance is meant to differ from its source in these.
_MEANT_TO_CHANGE = (
    *_PIXEL_KEYWORDS,
    *_OF_THE_BYTES,
    "ImageType",
    "SOPInstanceUID",
    "SeriesInstanceUID",
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "PlanarConfiguration",
    "DataSetTrailingPadding",
)
# Slices whose positions differ by less than this, in millimetres, are at one place.
_SAME_PLACE = 0.01


class _Native(NamedTuple):
    """A data set, its `decoded` values `(N, H, W, S)`, their colour space, and the `shown` pixels."""

    dataset: Any
    decoded: Array
    photometric: str
    shown: Array
    fixed_size: str = "geometry"


class Slice(NamedTuple):
    """What a header says of a file's place in its series.

    Files with one `series` key can form a stack. `position` is along the normal of the slices, or None.
    """

    frames: int
    series: Hashable
    position: float | None
    number: tuple[float, ...]


def _dataset(file: BinaryIO | str | os.PathLike[str], **options: Any) -> Any:
    pydicom = require("pydicom", "dicom")
    dataset = pydicom.dcmread(file, force=True, **options)
    if not (
        "SOPClassUID" in dataset
        or "Rows" in dataset
        or "MediaStorageSOPClassUID" in dataset.file_meta
    ):
        raise truncated()
    if (
        "TransferSyntaxUID" not in dataset.file_meta
    ):  # The file has no header, so pydicom has guessed.
        is_implicit, is_little = dataset.original_encoding
        explicit = (
            pydicom.uid.ExplicitVRLittleEndian if is_little else pydicom.uid.ExplicitVRBigEndian
        )
        dataset.file_meta.TransferSyntaxUID = (
            pydicom.uid.ImplicitVRLittleEndian if is_implicit else explicit
        )
    return dataset


def _is_without_pixels(dataset: Any) -> bool:
    """Say whether it is a report, a plan or an index. An image whose pixels were cut off is not."""
    if any(keyword in dataset for keyword in _PIXEL_KEYWORDS):
        return False
    kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
    return "BitsAllocated" not in dataset and "Image Storage" not in getattr(kind, "name", "")


def read_slice(path: str | os.PathLike[str]) -> Slice | None:
    """Read a file's header. A file without pixels has 0 frames, and an unreadable one gives None."""
    try:
        with quietly():
            dataset = _dataset(path, defer_size=_LONGEST_IN_A_HEADER)
            if _is_without_pixels(dataset):
                return Slice(0, None, None, ())
            axes, corner = (
                _numbers(dataset, f"Image{x}Patient") for x in ("Orientation", "Position")
            )
            has_place = len(axes) == 6 and len(corner) == 3
            position = float(np.cross(axes[:3], axes[3:]) @ corner) if has_place else None
            form = (
                dataset.get(x) for x in ("SeriesInstanceUID", "Rows", "Columns", "SamplesPerPixel")
            )
            order = (_numbers(dataset, x) for x in ("TemporalPositionIdentifier", "InstanceNumber"))
            series = (*form, *(round(x, 2) for x in axes))
            return Slice(_frames(dataset), series, position, tuple((*x, 0)[0] for x in order))
    except Exception:  # Reading the file in full reports the cause.
        return None


def sorted_into_stacks(slices: Sequence[Slice], stack_type: str) -> list[list[int]]:
    """Sort the indices of single slices into stacks, each in its order.

    A volume has one slice from each position. If positions repeat, as with several echoes or time
    points, the k-th of each position make the k-th volume. Any other stack stays at one position.
    """
    stacks: dict[Hashable, list[int]] = {}
    by_series: dict[Hashable, list[int]] = {}
    for index, own in enumerate(slices):
        by_series.setdefault(own.series, []).append(index)
    for series, members in by_series.items():
        members.sort(key=lambda index: slices[index].position or 0)
        places: list[list[int]] = []
        for index in members:
            gap = (
                (slices[index].position or 0) - (slices[places[-1][0]].position or 0)
                if places
                else math.inf
            )
            if gap > _SAME_PLACE:
                places.append([])
            places[-1].append(index)
        for place, alike in enumerate(places):
            for rank, index in enumerate(sorted(alike, key=lambda index: slices[index].number)):
                is_volume = stack_type == "depth" and len(places) > 1
                stacks.setdefault((series, rank if is_volume else place), []).append(index)
    return list(stacks.values())


def _numbers(dataset: Any, keyword: str) -> list[float]:
    try:
        return [float(value) for value in np.ravel(dataset.get(keyword, []))]
    except (TypeError, ValueError):
        return []


def _frames(dataset: Any) -> int:
    return max(int((*_numbers(dataset, "NumberOfFrames"), 1)[0]), 1)


def read_dicom(file: BinaryIO, source: InputFile) -> ImageFile:
    with quietly():
        dataset = _dataset(file)
        if _is_without_pixels(dataset):
            raise ImageFileError(
                "it is a DICOM file without pixels, such as a report; pass an image."
            )
        if "Rows" not in dataset or not any(keyword in dataset for keyword in _PIXEL_KEYWORDS):
            raise ImageFileError(
                "it lacks the pixels or the size of a DICOM image, so it is truncated or only a header; "
                "restore it from its source."
            )
        source.check_size(_frames(dataset) * dataset.Rows * dataset.Columns)
        decoded, photometric = _decode(dataset)
        shown, nodata = _as_shown(dataset, decoded, photometric), _padding(dataset, decoded)
        if nodata is not None:
            shown = np.where(
                (shown >= min(nodata)) & (shown <= max(nodata)), nodata[0], shown
            ).astype(shown.dtype)
        is_segmentation = str(dataset.get("SOPClassUID")).startswith(_SEGMENTATIONS)
        is_labels = dataset.BitsAllocated == 1 or is_segmentation
        slopes = (
            {str(x.value) for x in dataset.iterall() if x.keyword == "RescaleSlope"}
            if "PerFrameFunctionalGroupsSequence" in dataset
            else ()
        )
        slope, intercept = (
            (*_numbers(dataset, f"Rescale{x}"), usual)[0]
            for x, usual in (("Slope", 1), ("Intercept", 0))
        )
    series = Series(
        shown,
        "grey" if shown.shape[3] == 1 else "rgb",
        shown.shape[3],
        nodata=nodata[0] if nodata else None,
        # Frames that are scaled differently make no stack.
        axes=(("page", len(shown)),) if len(slopes) > 1 else (),
        labels=is_labels,
        rescaling=(slope or 1, intercept),
    )
    extras = (
        "the DICOM tags",
        *(["its inverted grey scale"] if photometric == "MONOCHROME1" else []),
    )
    losses = ("it holds a segmentation, so its values are left as they are",) * is_labels
    native = _Native(dataset, decoded, photometric, shown)
    return ImageFile((series,), _native=native, _extras=extras, _losses=losses)


def _decode(dataset: Any) -> tuple[Array, str]:
    """Decode the frames as `(N, H, W, S)`, and name the colour space in which they come out."""
    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        decoder = require("pydicom.pixels", "dicom").get_decoder(syntax)
    except NotImplementedError:
        raise ImageFileError(
            f"pydicom has no codec for its transfer syntax, {syntax.name}; decompress it first."
        ) from None
    missing = "; or ".join(line.partition("requires ")[2] for line in decoder.missing_dependencies)
    if not decoder.is_available:
        raise ImageFileError(
            f"its pixels are {syntax.name}, whose codec is missing; install {missing}."
        )
    try:
        values, described = decoder.as_array(dataset, raw=True)
    except RuntimeError as error:
        if not missing:
            raise
        reason = str(error).splitlines()[-1].strip()
        raise ImageFileError(
            f"the installed codec cannot decode its {syntax.name} pixels ({reason}). "
            f"If the file is sound, install {missing}."
        ) from error
    shape = (-1, dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    native_order = values.astype(values.dtype.newbyteorder("="), copy=False)
    return native_order.reshape(shape), str(described["photometric_interpretation"])


def _as_shown(dataset: Any, decoded: Array, photometric: str) -> Array:
    """Convert a palette's indices, and YBR, to RGB."""
    pixels = require("pydicom.pixels", "dicom")
    if photometric == "PALETTE COLOR":
        return pixels.apply_color_lut(decoded[..., 0], dataset)[..., :3]
    if photometric in ("YBR_FULL", "YBR_FULL_422") and decoded.dtype == np.uint8:
        return pixels.convert_color_space(decoded, "YBR_FULL", "RGB")
    if (photometric, decoded.shape[3]) not in (("MONOCHROME1", 1), ("MONOCHROME2", 1), ("RGB", 3)):
        raise ImageFileError(
            f"its pixels are {photometric} of {decoded.dtype}, which is not read; convert them to RGB."
        )
    return decoded


def _padding(dataset: Any, decoded: Array) -> list[float] | None:
    """Return the padding value, and the other end of its range if it has one."""
    prefix = {"float32": "Float", "float64": "DoubleFloat"}.get(decoded.dtype.name, "")
    ends = [
        x
        for name in ("Value", "RangeLimit")
        for x in _numbers(dataset, f"{prefix}PixelPadding{name}")
    ]
    if not ends or not dataset.PhotometricInterpretation.startswith("MONOCHROME"):
        return None
    # Scanners write a negative value as an unsigned one.
    return ends if prefix else np.array(ends, np.int64).astype(decoded.dtype).tolist()


def write_dicom(file: BinaryIO, image: ImageFile) -> list[str]:
    native, values = image._native, in_memory(image._series[0].values)
    if values.dtype != native.shown.dtype:
        raise ValueError(f"this DICOM file cannot hold {values.dtype} values; write TIFF or .npy.")
    with quietly():
        dataset, notes = copy.deepcopy(native.dataset), []
        if not np.array_equal(values, native.shown, equal_nan=True):
            notes = _store(dataset, _as_stored(dataset, native, values))
            notes += _notes_on_colours(native.dataset, dataset)
        _mark_as_derived(dataset, image._derivation, values)
        # A preamble may be a TIFF header that points into the old file.
        dataset.preamble = bytes(128)
        # Some writers leave out the tags' types against their own header. Reading a tag looks its type up.
        if not dataset.file_meta.TransferSyntaxUID.is_implicit_VR:
            for tag in [tag for tag in dataset.keys() if dataset.get_item(tag).VR is None]:  # noqa: SIM118
                dataset[tag] = dataset[tag]
        is_whole = bool(dataset.get("SOPClassUID"))
        dataset.save_as(file, enforce_file_format=is_whole)
    return notes


def _as_stored(dataset: Any, native: _Native, values: Array) -> Array:
    """Undo what reading did, within the stored bits, and update the tags that describe the colours."""
    if native.photometric == "PALETTE COLOR":
        del dataset[_PALETTE_TAGS]
        dataset.PhotometricInterpretation, dataset.SamplesPerPixel = "RGB", 3
        dataset.BitsAllocated = dataset.BitsStored = 8 * values.itemsize
        dataset.HighBit, dataset.PixelRepresentation = dataset.BitsStored - 1, 0
        return values
    if native.photometric.startswith("YBR"):
        # Only the change is converted, so a colour outside the gamut of RGB stays what it was.
        dataset.PhotometricInterpretation = "YBR_FULL"
        change = (values.astype(np.float32) - native.shown) @ _TO_YBR.T.astype(np.float32)
        return (native.decoded + change).round().clip(0, 255).astype(np.uint8)
    dataset.PhotometricInterpretation = native.photometric
    if values.dtype.kind != "f":
        bits = dataset.BitsStored - (values.dtype.kind == "i")
        warn_of_clipping(values, 2**bits - 1, f"its {dataset.BitsStored} stored bits")
        is_same = values == native.shown
        values = np.where(
            is_same, values, values.clip(-(2**bits) * (values.dtype.kind == "i"), 2**bits - 1)
        )
    # Padding gets back each value of its range.
    return np.where(values == native.shown, native.decoded, values)


def _notes_on_colours(old: Any, new: Any) -> list[str]:
    if old.PhotometricInterpretation == new.PhotometricInterpretation:
        return []
    text = (
        f"its {old.PhotometricInterpretation} pixels are stored as {new.PhotometricInterpretation}"
    )
    changed = (x for x in old.group_dataset(_PIXEL_GROUP) if new.get(x.tag) != x)
    return [Loss(text, *(f"the tag {element.keyword or element.tag}" for element in changed))]


def _store(dataset: Any, values: Array) -> list[str]:
    """Replace a data set's pixels by uncompressed ones, and return notes on what that changes."""
    uids, syntax, notes = require("pydicom.uid", "dicom"), dataset.file_meta.TransferSyntaxUID, []
    if syntax.is_compressed:
        dataset.file_meta.TransferSyntaxUID = uids.ExplicitVRLittleEndian
        notes.append(
            Loss(f"it was {syntax.name}, and is stored uncompressed", "the transfer syntax")
        )
        icons = dataset.get("IconImageSequence", ())
        if any("PixelData" in icon and icon["PixelData"].is_undefined_length for icon in icons):
            del dataset.IconImageSequence
        if values.dtype.kind != "f":
            dataset.BitsAllocated = 8 * values.itemsize
    if values.shape[3] > 1:
        dataset.PlanarConfiguration = int(
            not syntax.is_compressed and dataset.get("PlanarConfiguration") == 1
        )
        values = np.moveaxis(values, 3, 1) if dataset.PlanarConfiguration else values
    for keyword in _OF_THE_BYTES:
        dataset.pop(keyword, None)
    for keyword, extreme in (
        ("SmallestImagePixelValue", np.min),
        ("LargestImagePixelValue", np.max),
    ):
        if keyword in dataset:
            dataset.add_new(
                keyword,
                "SS" if values.dtype.kind == "i" else "US",
                int(min(extreme(values), 65535)),
            )
    content = values.astype(
        values.dtype.newbyteorder("<" if syntax.is_little_endian else ">")
    ).tobytes()
    keyword = next(name for name in _PIXEL_KEYWORDS if name in dataset)
    form = {"f4": "OF", "f8": "OD", "u1": "OB", "i1": "OB"}.get(values.dtype.str[1:], "OW")
    dataset.add_new(keyword, form, content + bytes(len(content) % 2))
    return list(notes)


def _mark_as_derived(dataset: Any, derivation: str, values: Array) -> None:
    """Give a data set new UIDs, which depend only on the old ones and on what was done.

    So all files of a series get one series UID, whichever run or worker writes them.
    """

    def new_uid(*parts: object) -> str:
        return (
            f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, repr(('torchdenoise', *map(str, parts)))).int}"
        )

    kinds = dataset.get("ImageType") or ["DERIVED", "SECONDARY"]
    dataset.ImageType = ["DERIVED", *(["SECONDARY"] if isinstance(kinds, str) else kinds[1:])]
    dataset.SeriesInstanceUID = new_uid(dataset.get("SeriesInstanceUID"), derivation)
    pixels = hashlib.blake2b(np.ascontiguousarray(values).data).hexdigest()
    dataset.SOPInstanceUID = new_uid(
        dataset.get("SOPInstanceUID"), dataset.SeriesInstanceUID, pixels
    )
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID


def dicom_contents(file: BinaryIO, source: InputFile) -> Contents:
    keyword_of = require("pydicom.datadict", "dicom").keyword_for_tag
    with quietly():
        dataset = _dataset(file)
        syntax = dataset.file_meta.TransferSyntaxUID
        facts: dict[str, object] = {"the transfer syntax": syntax.name}
        for tag in list(dataset.keys()):
            # An element 0 holds the length of its group, which the standard has retired.
            if tag.element and keyword_of(tag) not in _MEANT_TO_CHANGE:
                value = dataset.get_item(tag, keep_deferred=True).value
                facts[f"the tag {keyword_of(tag) or tag}"] = _comparable(dataset, tag, value)
        content = next(dataset[name].value for name in _PIXEL_KEYWORDS if name in dataset)
        needed = require("pydicom.pixels.utils", "dicom").get_expected_length
        if not syntax.is_compressed and len(content) < needed(dataset):
            raise truncated()
        return Contents(_frames(dataset), facts)


def _comparable(dataset: Any, tag: Any, raw: Any) -> object:
    """Return a tag's value without its padding, or the length of a sequence."""
    try:
        value = dataset[tag].value
    except Exception:  # A value that breaks the standard is copied as it is.
        return raw
    return (
        len(value) if dataset[tag].VR == "SQ" else value if isinstance(value, bytes) else str(value)
    )
