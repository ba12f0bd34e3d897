"""Which files the command's inputs name, and which of those are images."""

import codecs
import glob
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .._core._atomic import PARTIAL_SUFFIX
from .._formats import REFUSED, WRITTEN, WRITTEN_AS, extension, unread_folder
from ..io._input_file import HEADER_LENGTH, identify, unread_kind
from ..io._video import is_video
from ._journal import JOURNAL_SUFFIX
from ._messages import describe
from ._report import Outcome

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


def expanded(inputs: Sequence[str]) -> list[Path]:
    """The inputs as paths that exist. A wildcard that no shell has expanded is expanded here."""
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
    """Finds the images, counts the other files by extension, and lists those that are refused."""

    not_images: Counter[str] = field(default_factory=Counter)
    failures: list[Outcome] = field(default_factory=list)

    def images(self, root: Path, out: Path, videos: bool) -> Iterator[tuple[Path, Path]]:
        """Each image under `root`, and its name there. A folder's videos count only with `videos`."""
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
                os.path.realpath(each) for each in (out, folder, *(root / p for p in above.parents))
            }
            folders[:] = sorted(
                each for each in folders if os.path.realpath(folder / each) not in barred
            )
            yield from ((folder / each, above / each) for each in sorted(files))

    def _is_image(self, path: Path, is_named: bool) -> bool:
        """Whether to read a file. One that was named is tried, unless it is a note or a table."""
        # macOS leaves a "._" file of attributes beside each file on a foreign disk.
        suffix = "attributes" if path.name.startswith("._") else extension(path)
        if suffix in REFUSED:
            self._refuse(path, REFUSED[suffix].refusal)
            return False
        if path.name.endswith((PARTIAL_SUFFIX, JOURNAL_SUFFIX)):
            return False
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
    """Whether it is text, a document, a table or a hidden file."""
    if path.name.startswith(".") or extension(path) in _DOCUMENTS or not path.is_file():
        return True
    try:
        with path.open("rb") as file:
            start = file.read(4096)
    except OSError:  # Reading it as an image reports the cause.
        return False
    is_utf16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return (is_utf16 or b"\0" not in start) and unread_kind(start) is None
