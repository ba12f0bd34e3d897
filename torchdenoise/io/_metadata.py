"""A file's metadata: comparing it before and after a write, reading EXIF, and resizing EXIF and XMP.

A zoom is the pair of factors by which the rows and the columns have been enlarged.
"""

import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from PIL import Image

from .._core._messages import quietly
from ._input_file import ImageFileError, listed
from ._pages import Array

EXIF_PREFIX = b"Exif\0\0"
# The codes of EXIF tags.
ORIENTATION = 274
EXIF_DIRECTORY = 34665
GPS_DIRECTORY = 34853
# The orientation that undoes each.
_INVERSES = {6: 8, 8: 6}


Zoom: TypeAlias = tuple[float, float]

# The indices of a zoom.
_DOWN = 0
_ACROSS = 1
# The codes of EXIF types.
_SHORT = 3
_LONG = 4
_RATIONAL = 5
_DOUBLE = 12
# The axis of each value of the tags that count pixels, or pixels in a length.
_EXIF_AXES = {
    **dict.fromkeys((256, 282, 40962, 41486), (_ACROSS,)),
    **dict.fromkeys((257, 283, 40963, 41487), (_DOWN,)),
    **dict.fromkeys((37396, 41492), (_ACROSS, _DOWN, _ACROSS, _DOWN)),
}
_XMP_COUNT = re.compile(
    rb"\b((?:exif|tiff):(?:Pixel[XY]Dimension|Image(?:Width|Length)|(?:FocalPlane)?[XY]Resolution)"
    rb"|GPano:\w+Pixels)(=[\"']|>)(\d+)"
)
# Words by which a text that we cannot update may state a size or a calibration.
_CALIBRATION = re.compile(
    rb"pixel\W?(size|width|height|spacing|per)|(physical|voxel)\W?size|image\W?(width|height)|\bmpp\b"
    rb"|\bsize[xy]\b|scaling\W{0,3}(distance|[xy]\b)"
    rb"|calibration|resolution|per\W?(px|pixel)|/\s?(px|pixel)",
    re.IGNORECASE,
)


class Contents(NamedTuple):
    """`facts` are all that it holds beside its `pages` of pixels, by the user's words for each."""

    pages: int
    facts: Mapping[str, object]


class Origin(NamedTuple):
    """The file that an image was read from."""

    path: Path
    contents: Contents


class Loss(str):
    """A note on something that is lost. Its `keys` name the facts of `Contents` that it accounts for."""

    keys: tuple[str, ...]

    def __new__(cls, text: str, *keys: str) -> "Loss":
        note = super().__new__(cls, text)
        note.keys = keys
        return note


def by_name(pairs: Iterable[tuple[str, object]]) -> dict[str, object]:
    """Collect facts from pairs, in which a name may come several times."""
    facts: dict[str, list[object]] = {}
    for name, value in pairs:
        facts.setdefault(name, []).append(value)
    return dict(facts)


def faulty_output(fault: str) -> ImageFileError:
    return ImageFileError(
        f"the new file {fault}, so it is discarded and nothing is replaced; check the disk, or "
        "write another format."
    )


@contextmanager
def reopening() -> Iterator[None]:
    """Whatever stops a new file from being read again makes it faulty."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise faulty_output("cannot be read again") from error


def present(facts: Mapping[str, object]) -> dict[str, object]:
    """Keep the `facts` that are not empty, and of those only that they are there."""
    return {name: True for name, value in facts.items() if value}


def check_count(written: int, expected: int, unit: str) -> None:
    if written < expected:
        raise faulty_output(f"has only {written:,} of {expected:,} {unit}")


def differences(
    before: Mapping[str, object], after: Mapping[str, object], said: Sequence[str] = ()
) -> list[str]:
    """List the facts that are gone or changed, except those that a `Loss` has `said` already."""
    told = {key for each in said if isinstance(each, Loss) for key in each.keys}
    names = [name for name in before if name not in told]
    gone = [name for name in names if name not in after]
    changed = [
        _change(name, before[name], after[name])
        for name in names
        if name in after and before[name] != after[name]
    ]
    groups = {"left out": gone, "changed": changed}
    return [f"{fate}: {listed(names)}" for fate, names in groups.items() if names]


def _change(name: str, before: object, after: object) -> str:
    is_short = all(isinstance(x, str | int) and len(str(x)) < 40 for x in (before, after))
    return f"{name} (from {before} to {after})" if is_short else name


def parse_exif(block: bytes | None) -> Image.Exif | None:
    """Decode an EXIF block, or return None if it is damaged."""
    exif = Image.Exif()
    try:
        with quietly():
            exif.load(block or b"")
            dict(exif), sub_directories(exif)  # Pillow decodes on first use
    except Exception:  # it has no error of its own for this
        return None
    return exif


def sub_directories(exif: Image.Exif) -> dict[int, dict[int, Any]]:
    found = {
        code: dict(exif.get_ifd(code)) for code in (EXIF_DIRECTORY, GPS_DIRECTORY) if code in exif
    }
    return {code: entries for code, entries in found.items() if entries}


def orientation(block: bytes | None) -> int:
    exif = parse_exif(block)
    value = None if exif is None else exif.get(ORIENTATION)
    return value if isinstance(value, int) and 1 <= value <= 8 else 1


def without_orientation(block: bytes | None) -> bytes | None:
    """Reset the orientation, for pixels that a decoder has turned already."""
    exif = parse_exif(block)
    if exif is None or orientation(block) == 1:
        return block
    exif[ORIENTATION] = 1
    return exif.tobytes().removeprefix(EXIF_PREFIX)


def upright(values: Array, exif: bytes | None, undo: bool = False) -> Array:
    """Turn `(N, H, W, S)` pixels as the EXIF orientation asks, or back."""
    turn = orientation(exif)
    turn = _INVERSES.get(turn, turn) if undo else turn
    values = values.swapaxes(1, 2) if turn in (5, 6, 7, 8) else values
    values = values[:, ::-1] if turn in (3, 4, 7, 8) else values
    return values[:, :, ::-1] if turn in (2, 3, 6, 7) else values


def states_a_size(text: bytes) -> bool:
    return bool(_CALIBRATION.search(text.replace(b"_", b" ").replace(b"\0", b"")))


def left_out_for_size(names: list[str]) -> list[str]:
    note = f"left out, as they may describe the old size: {listed(names)}" if names else ""
    return [Loss(note, *names)] if names else []


def resized_exif(block: bytes | None, zoom: Zoom) -> bytes | None:
    """Scale the sizes in an EXIF block in place, so that maker's notes and thumbnails stay valid."""
    if not block or zoom == (1, 1):
        return block
    content, order = bytearray(block), "<" if block.startswith(b"II") else ">"
    with suppress(struct.error):  # Of a damaged block, the part that can be read is updated.
        directories = [struct.unpack_from(order + "I", content, 4)[0]]
        for start in directories:
            (count,) = struct.unpack_from(order + "H", content, start)
            for entry in range(start + 2, start + 2 + 12 * count, 12):
                code, _, _, offset = struct.unpack_from(order + "HHII", content, entry)
                if code == EXIF_DIRECTORY and len(directories) == 1:
                    directories.append(offset)
                elif code in _EXIF_AXES:
                    _scale_entry(content, order, entry, [zoom[axis] for axis in _EXIF_AXES[code]])
    return bytes(content)


def _scale_entry(content: bytearray, order: str, entry: int, factors: list[float]) -> None:
    kind, count, offset = struct.unpack_from(order + "HII", content, entry + 2)
    if kind == _RATIONAL:
        top, bottom = struct.unpack_from(order + "II", content, offset)
        ratio = Fraction(top, bottom or 1) * Fraction(factors[0])
        ratio = ratio.limit_denominator(max((2**32 - 1) // (int(ratio) + 1), 1))
        struct.pack_into(order + "II", content, offset, *ratio.as_integer_ratio())
    elif kind == _DOUBLE:
        (value,) = struct.unpack_from(order + "d", content, offset)
        struct.pack_into(order + "d", content, offset, value * factors[0])
    elif kind in (_SHORT, _LONG) and count == 1:
        (value,) = struct.unpack_from(order + ("H" if kind == _SHORT else "I"), content, entry + 8)
        struct.pack_into(order + "HII", content, entry + 2, _LONG, 1, round(value * factors[0]))
    elif kind == _SHORT and count <= len(factors):
        place, layout = entry + 8 if count == 2 else offset, f"{order}{count}H"
        pairs = zip(struct.unpack_from(layout, content, place), factors, strict=False)
        struct.pack_into(layout, content, place, *(min(round(x * f), 65535) for x, f in pairs))


def resized_xmp(packet: bytes, zoom: Zoom) -> bytes:
    def scaled(match: re.Match[bytes]) -> bytes:
        factor = zoom[_ACROSS if re.search(rb"X|Width|Left", match[1]) else _DOWN]
        return b"%s%s%d" % (match[1], match[2], round(int(match[3]) * factor))

    return packet if zoom == (1, 1) else _XMP_COUNT.sub(scaled, packet)
