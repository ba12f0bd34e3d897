"""EXIF blocks: reading them safely, and the orientation that they ask for."""

from typing import Any

from PIL import Image

from .._core._messages import quietly
from ._pages import Array

PREFIX = b"Exif\0\0"
ORIENTATION, EXIF_DIRECTORY, GPS_DIRECTORY = 274, 34665, 34853
# The orientation that undoes each.
_INVERSES = {6: 8, 8: 6}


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
    return exif.tobytes().removeprefix(PREFIX)


def upright(values: Array, exif: bytes | None, undo: bool = False) -> Array:
    """Turn `(N, H, W, S)` pixels as the EXIF orientation asks, or back."""
    turn = orientation(exif)
    turn = _INVERSES.get(turn, turn) if undo else turn
    values = values.swapaxes(1, 2) if turn in (5, 6, 7, 8) else values
    values = values[:, ::-1] if turn in (3, 4, 7, 8) else values
    return values[:, :, ::-1] if turn in (2, 3, 6, 7) else values
