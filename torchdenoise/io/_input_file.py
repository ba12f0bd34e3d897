"""An open file, with the limits on how much of it may be held."""

import gzip
import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from .._core._memory import even_runs
from .._core._messages import advice
from ._errors import ImageFileError, reading, truncated
from ._pages import Array, Pages, PageStream

# A pixel has at most this many samples before more of them count as pixels.
_USUAL_SAMPLES = 5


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
        return self.run_values is not None and pages > 1 and values > self.run_values

    def pages(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        read_runs: Callable[[Iterable[slice]], Iterator[Array]],
        stream: bool | None = None,
    ) -> Pages:
        """Pages `(N, H, W, S)`, which `read_runs` reads for the slices that it is given."""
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
        """Pages that lie in one piece, uncompressed, from `offset` on."""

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
        """Whether that is its length, as far as can be told without unpacking it."""
        if self.gzipped:
            return self._packed_length() == end % 2**32
        return os.path.getsize(self.path) == end

    def _packed_length(self) -> int:
        """What gzip's trailer says that it holds, modulo 2 ** 32."""
        with open(self.path, "rb") as file:
            file.seek(-4, os.SEEK_END)
            return int.from_bytes(file.read(4), "little")

    def appended(self, end: int, slack: int = 0) -> tuple[str, ...]:
        """The loss of whatever follows the image's `end`, if that is more than padding."""
        if self.ends_at(end):
            return ()
        with self.open() as file:
            file.seek(end + slack)
            if not file.read(1 << 16).strip(b"\0 \r\n"):
                return ()
            return (f"the {file.seek(0, os.SEEK_END) - end:,} bytes after the image are left out",)
