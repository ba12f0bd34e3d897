"""Finding the images that the command's inputs name, and putting a sequence's files in order."""

import codecs
import glob
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from .._core._atomic import PARTIAL_SUFFIX
from .._formats import (
    FORMATS,
    REFUSED,
    WRITTEN,
    WRITTEN_AS,
    extension,
    names_a_format,
    unread_folder,
)
from ..io._dicom import Slice, read_slice
from ..io._input_file import HEADER_LENGTH, identify, is_dicom, unread_kind
from ..io._video import is_video
from ._guards import JOURNAL_SUFFIX
from ._messages import Outcome, describe

# Notes and tables that are not plain text.
_DOCUMENTS = (
    ".pdf",
    ".doc",
    ".docx",
    ".odt",
    ".ppt",
    ".pptx",
    ".xls",
    ".xlsx",
    ".ods",
    ".parquet",
    ".db",
    ".sqlite",
)


# A number in a name. Several dots in a row, as in a date, separate whole numbers.
_DECIMAL = re.compile(r"((?:(?<!\d[.,])(?<!\d)\d+[.,]\d+(?![.,]?\d)|\d+)(?:e[-+]\d\d?(?!\d))?)")
_WHOLE = re.compile(r"(\d+)")

_Key = list[tuple[str, Decimal]]


def expanded(inputs: Sequence[str]) -> list[Path]:
    """Convert the inputs to paths that exist. Expand any wildcard that no shell has expanded."""
    paths = []
    for name in inputs:
        if os.path.exists(name):
            paths.append(Path(name))
        elif not set("*?[") & set(name):
            raise FileNotFoundError(f"{name} does not exist; check the path.")
        elif matches := sorted(glob.glob(name, recursive=True)) or _with_plain_brackets(name):
            paths += map(Path, matches)
        else:
            raise FileNotFoundError(f"no file matches the wildcard {name}; check the path.")
    return paths


def _with_plain_brackets(pattern: str) -> list[str]:
    """Expand a wildcard with literal brackets, which are common in the names of folders."""
    return sorted(glob.glob(pattern.replace("[", "[[]"), recursive=True))


@dataclass
class Inputs:
    """A search for images, which counts the other files by extension and lists those that are refused."""

    not_images: Counter[str] = field(default_factory=Counter)
    failures: list[Outcome] = field(default_factory=list)
    # The header of each DICOM file, or None if it cannot be read.
    headers: dict[Path, Slice | None] = field(default_factory=dict)

    def images(self, root: Path, out: Path, videos: bool) -> Iterator[tuple[Path, Path]]:
        """Yield each image under `root`, and its name there. A folder's videos need `videos`."""
        if not root.is_dir():
            if is_video(root) or self._is_image(root, is_named=True):
                yield root, Path(root.name)
            return
        for path, name in self._files(root, out):
            if (videos and is_video(path)) or self._is_image(path, is_named=False):
                yield path, name

    def _files(self, root: Path, out: Path) -> Iterator[tuple[Path, Path]]:
        """List the files under `root`, except those in the output folder."""

        def failed(error: OSError) -> None:
            self.failures.append(Outcome(Path(error.filename), error=describe(error)))

        for name, folders, files in os.walk(root, onerror=failed, followlinks=True):
            folder = Path(name)
            if unread := unread_folder(folder, files):
                self._refuse(folder, unread.refusal)
                folders.clear()
                continue
            above = folder.relative_to(root)
            # A link back to a folder above would never end.
            barred = {
                os.path.realpath(parent)
                for parent in (out, folder, *(root / p for p in above.parents))
            }
            folders[:] = sorted(
                name for name in folders if os.path.realpath(folder / name) not in barred
            )
            yield from ((folder / name, above / name) for name in sorted(files))

    def _is_image(self, path: Path, is_named: bool) -> bool:
        """Decide whether to read a file. One that was named is tried, unless it is a note or a table."""
        # macOS leaves a "._" file of attributes beside each file on a foreign disk.
        suffix = "attributes" if path.name.startswith("._") else extension(path)
        if suffix in REFUSED:
            self._refuse(path, REFUSED[suffix].refusal)
            return False
        if path.name.endswith((PARTIAL_SUFFIX, JOURNAL_SUFFIX)):
            return False
        if (
            suffix != "attributes"
            and (suffix in FORMATS["DICOM"].extensions or not names_a_format(path))
            and is_dicom(path)
        ):
            header = self.headers[path] = read_slice(path)
            if header and not header.frames:
                self.not_images["DICOM without pixels"] += 1
            return not header or header.frames > 0
        if suffix in WRITTEN | WRITTEN_AS:
            return True
        if not is_named or _is_note(path):
            self.not_images[suffix or "no extension"] += 1
            return False
        try:
            with path.open("rb") as file:
                identify(file.read(HEADER_LENGTH), suffix)
        except (OSError, ValueError) as error:
            self.failures.append(Outcome(path, error=describe(error, path)))
            return False
        return True

    def _refuse(self, path: Path, why: str) -> None:
        self.failures.append(Outcome(path, error=describe(ValueError(why), path)))


def _is_note(path: Path) -> bool:
    """Say whether a file is text, a document, a table or hidden."""
    if path.name.startswith(".") or extension(path) in _DOCUMENTS or not path.is_file():
        return True
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError:  # Reading it as an image reports the cause.
        return False
    is_utf16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return (is_utf16 or b"\0" not in start) and unread_kind(start) is None


def natural_order(names: Sequence[str]) -> list[int]:
    """Return the indices that put frame 10 after frame 9, z0.5 after z0.25, and z-4 before z0."""
    keys = _keys(names, _DECIMAL)
    # Where 1.1 and 1.10 are two files, the dot is no decimal point.
    if len(set(map(tuple, keys))) < len(names):
        keys = _keys(names, _WHOLE)
    return sorted(range(len(names)), key=lambda index: (keys[index], names[index]))


def _keys(names: Sequence[str], number: re.Pattern[str]) -> list[_Key]:
    """List the numbers in each name, each with the text before it."""
    parts = [[*number.split(name.casefold().replace("\N{MINUS SIGN}", "-")), "0"] for name in names]
    pairs = [list(zip(part[::2], part[1::2], strict=True)) for part in parts]
    texts = {(place, text) for pair in pairs for place, (text, _) in enumerate(pair)}

    def signed(place: int, text: str, digits: str) -> tuple[str, Decimal]:
        # A dot before the digits is a decimal point if another name lacks it there, as in z.5 and z1.
        if digits.isdigit() and text.endswith(".") and (place, text[:-1]) in texts:
            text, digits = text[:-1], f".{digits}"
        value, bare = Decimal(digits.replace(",", ".")), text[:-1]
        # A hyphen is a sign if it begins the name or follows a separator, or if another name lacks it.
        is_sign = bare.endswith(("_", "=", "-")) or (place, bare) == (0, "")
        is_sign |= (place, bare) in texts or (place, bare + "+") in texts
        if text.endswith("-") and is_sign:
            return bare, -value
        return text.removesuffix("+"), value

    return [[signed(place, *pair) for place, pair in enumerate(each)] for each in pairs]
