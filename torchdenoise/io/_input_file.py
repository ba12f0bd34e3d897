"""An input file: its format by its first bytes, the limits on its size, and its errors."""

import gzip
import io
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from .._core._memory import even_runs
from .._core._messages import advice
from .._formats import (
    CAMERA_RAW,
    FORMATS,
    READABLE,
    REFUSED,
    UNREAD,
    VIDEOS,
    WRITTEN,
    Unread,
    extension,
)
from ._pages import Array, Pages, PageStream

# CMYK with alpha has 5 samples. A pixel with more counts as several towards the limit.
_USUAL_SAMPLES = 5

# All signatures lie within these first bytes.
HEADER_LENGTH = 560

# MP4, AVI, Matroska, MPEG's program and transport streams, ASF, MXF and Y4M.
_VIDEO = (
    rb"....ftyp|RIFF....AVI |\x1a\x45\xdf\xa3|\0\0\x01[\xba\xb3]|G.{187}G.{187}G|....G.{191}G.{191}G"
    rb"|\x30\x26\xb2\x75|\x06\x0e\x2b\x34|YUV4MPEG2"
)


class ImageFileError(ValueError):
    """A file that cannot be read, or an image that a format cannot hold."""


def truncated() -> ImageFileError:
    return ImageFileError("it is truncated; restore it from its source.")


def refuse_animation() -> ImageFileError:
    return ImageFileError("it is an animation; save its frames as files or as a TIFF stack.")


def refuse(kind: str) -> ImageFileError:
    return ImageFileError(Unread(kind, None).refusal)


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Name the file in any error, and turn each decoder's own kinds into `ImageFileError`."""
    try:
        yield
    except (ImageFileError, ImportError) as error:
        kind = ImportError if isinstance(error, ImportError) else ImageFileError
        text = error.args[0] if error.args else ""
        texts = (
            str(x).removeprefix(f"{path}: ")
            for x in (error, getattr(text, "for_command", None) or error)
        )
        raise kind(advice(f"{path}: ", *texts)) from None
    except MemoryError:
        raise
    except Exception as error:
        raise ImageFileError(
            f"{path}: it is truncated or damaged ({error}); restore it from its source."
        ) from error


def listed(names: Sequence[str]) -> str:
    """Join names for a sentence, each once, and at most 12."""
    names = list(dict.fromkeys(names))
    names = names if len(names) <= 12 else [*names[:11], f"{len(names) - 11} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


@dataclass(frozen=True)
class InputFile:
    """An open file. A stack of more than `run_values` values is streamed in runs of that size."""

    path: str | os.PathLike[str]
    max_pixels: int
    run_values: int | None = None
    gzipped: bool = False

    def open(self) -> BinaryIO:
        opener: Any = gzip.open if self.gzipped else open
        return opener(self.path, "rb")

    def check_size(self, pixels: int) -> None:
        if pixels > self.max_pixels:
            raise ImageFileError(
                advice(
                    f"its header claims {pixels:,} pixels, over the limit of {self.max_pixels:,} that are "
                    "held at once; if that is right, raise the limit with --max-pixels",
                    " (max_pixels of td.io.read).",
                    ".",
                )
            )

    def streams(self, pages: int, values: int) -> bool:
        """Say whether a stack must be streamed, to keep within the budget and the limit on pixels."""
        if self.run_values is None or pages <= 1:
            return False
        return values > min(self.run_values, self.max_pixels)

    def pages(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        read_runs: Callable[[Iterable[slice]], Iterator[Array]],
        stream: bool | None = None,
    ) -> Pages:
        """Read or stream pages `(N, H, W, S)`. `read_runs` reads those of the slices that it is given."""
        count, values = shape[0], math.prod(shape[1:])
        pixels = max(shape[1] * shape[2], values // _USUAL_SAMPLES)
        if not (self.streams(count, count * values) if stream is None else stream):
            self.check_size(count * pixels)
            (whole,) = read_runs([slice(0, count)])
            return whole
        self.check_size(pixels)
        longest = min((self.run_values or 0) // values, self.max_pixels // pixels)

        def runs() -> Iterator[Array]:
            with reading(self.path):
                yield from read_runs(even_runs(count, longest))

        return PageStream(shape, dtype, runs)

    def raw_pages(
        self, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], stream: bool | None = None
    ) -> Pages:
        """Read or stream pages that lie in one piece, uncompressed, from `offset` on."""

        def read_runs(runs: Iterable[slice]) -> Iterator[Array]:
            if not self.gzipped:
                self.check_length(offset + math.prod(shape) * dtype.itemsize)
            with self.open() as file:
                file.seek(offset)
                for run in runs:
                    pages = np.empty((run.stop - run.start, *shape[1:]), dtype)
                    reader: Any = file
                    if reader.readinto(pages.reshape(-1).view(np.uint8)) != pages.nbytes:
                        raise truncated()
                    if self.gzipped and run.stop == shape[0]:
                        file.seek(0, os.SEEK_END)  # only there does gzip test its checksum
                    yield pages

        return self.pages(shape, dtype, read_runs, stream)

    def check_length(self, end: int) -> None:
        """Refuse a file that stops before `end`. A packed one is unpacked only if in doubt."""
        if self.ends_at(end):
            return
        with self.open() as file:
            if file.seek(0, os.SEEK_END) < end:
                raise truncated()

    def ends_at(self, end: int) -> bool:
        """Say whether `end` is the file's length, as far as can be told without unpacking it."""
        if self.gzipped:
            return self._packed_length() == end % 2**32
        return os.path.getsize(self.path) == end

    def _packed_length(self) -> int:
        """Read the unpacked length from gzip's trailer, which holds it modulo 2 ** 32."""
        with open(self.path, "rb") as file:
            file.seek(-4, os.SEEK_END)
            return int.from_bytes(file.read(4), "little")

    def appended(self, end: int, slack: int = 0) -> tuple[str, ...]:
        """Return a note on whatever follows the image's `end`, if that is more than padding."""
        if self.ends_at(end):
            return ()
        with self.open() as file:
            file.seek(end + slack)
            if not file.read(1 << 16).strip(b"\0 \r\n"):
                return ()
            return (f"the {file.seek(0, os.SEEK_END) - end:,} bytes after the image are left out",)


def unread_kind(start: bytes) -> Unread | None:
    return next(
        (x for x in UNREAD if x.signature and re.match(x.signature, start, re.DOTALL)), None
    )


def is_dicom(path: str | os.PathLike[str]) -> bool:
    """Say whether a file is DICOM, by its content as scanners give theirs no extension."""
    try:
        with open(path, "rb") if os.path.isfile(path) else io.BytesIO() as file:
            return identify(file.read(HEADER_LENGTH), extension(os.fspath(path))) == "DICOM"
    except (OSError, ImageFileError):
        return False


def identify(start: bytes, suffix: str) -> str:
    """Name the format of a file that begins with `start`, or refuse it, by its name if it has one."""
    # These come first, as several begin like a format that is read.
    if unread := unread_kind(start):
        raise ImageFileError(unread.refusal)
    name = next((x.name for x in FORMATS.values() if re.match(x.signature, start, re.DOTALL)), None)
    # Most raw files are TIFFs whose first picture is a preview.
    if (
        start
        and suffix in REFUSED
        and (name is None or (name, REFUSED[suffix]) == ("TIFF", CAMERA_RAW))
    ):
        raise ImageFileError(REFUSED[suffix].refusal)
    # Older files of these two formats have no signature.
    if (
        name is None
        and start
        and suffix in (*FORMATS["MRC"].extensions, *FORMATS["DICOM"].extensions)
    ):
        return WRITTEN[suffix].name
    if name is None and re.match(_VIDEO, start, re.DOTALL):
        raise ImageFileError(
            f"it is a video; `torchdenoise run` denoises those named {', '.join(VIDEOS)}."
        )
    if name is None:
        other = " Open any other format with its own library, and save it as TIFF." if start else ""
        raise ImageFileError(
            f"it is {'no known image' if start else 'empty'}; pass {READABLE}.{other}"
        )
    return name
