"""The pages `(N, H, W, S)` of a file, in memory or as a stream, and the scaling of their stored values."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from .._core._containers import mark_gaps, restore_gaps
from .._core._tensors import Overflow, float_dtype, from_array, to_dtype
from .._run._task import Quantisation

Array: TypeAlias = np.ndarray[Any, Any]


@dataclass(frozen=True)
class PageStream:
    """Pages that are read a few at a time. `runs()` yields arrays that together have this `shape`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    runs: Callable[[], Iterator[Array]]

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


Pages: TypeAlias = Array | PageStream


def runs_of(pages: Pages) -> Iterator[Array]:
    return pages.runs() if isinstance(pages, PageStream) else iter([pages])


def each_page(pages: Pages) -> Iterator[Array]:
    return itertools.chain.from_iterable(runs_of(pages))


def in_memory(pages: Pages) -> Array:
    if not isinstance(pages, PageStream):
        return pages
    whole, done = np.empty(pages.shape, pages.dtype), 0
    for run in pages.runs():
        whole[done : done + len(run)] = run
        done += len(run)
    return whole


def convert_pages(pages: Pages, convert: Callable[[Array], Array]) -> Pages:
    """Apply a cheap function that treats pages alike, and can be tried on a blank one."""
    if not isinstance(pages, PageStream):
        return convert(pages)
    sample = convert(np.zeros((1, *pages.shape[1:]), pages.dtype))
    return PageStream(
        (len(pages), *sample.shape[1:]), sample.dtype, lambda: map(convert, pages.runs())
    )


def process_pages(pages: Pages, process: Callable[[Array], Array]) -> Pages:
    """Apply a costly function once to each run. The first runs now, to show the result's shape."""
    if not isinstance(pages, PageStream):
        return process(pages)
    results = map(process, pages.runs())
    waiting = [next(results)]
    shape, dtype = (len(pages), *waiting[0].shape[1:]), waiting[0].dtype

    def runs() -> Iterator[Array]:
        yield waiting.pop()
        yield from results

    return PageStream(shape, dtype, runs)


@dataclass(frozen=True, eq=False)
class Series:
    """Pages `(N, H, W, S)` of one size and kind.

    The first `colours` samples are the picture, and the rest alpha.

    `mode` is "grey", "rgb", "cmyk" or "channels".
    """

    values: Pages
    mode: str
    colours: int
    # What the source format needs in order to write these pages as they were.
    native: Any = None
    # The value that marks a missing pixel, beside NaN.
    nodata: float | None = None
    # The axes that the N pages stand for, slowest first: T, Z, C or ? with each one's length.
    axes: tuple[tuple[str, int], ...] = ()
    # Whether the values name regions, so that no mean of them means anything.
    labels: bool = False
    # NIfTI calls its fourth axis time, whether it holds that, or echoes, or directions of diffusion.
    fourth_axis_is_free: bool = False
    # How JPEG has rounded these very values.
    quantisation: Quantisation | None = None
    # The slope and the intercept from these values to physical ones, where files of a stack may differ.
    rescaling: tuple[float, float] = (1, 0)
    # The factors by which the rows and the columns have been enlarged.
    zoom: tuple[float, float] = (1.0, 1.0)

    @property
    def is_picture(self) -> bool:
        return self.values.dtype != bool and not self.labels

    @property
    def leading(self) -> tuple[int, ...]:
        """Return the shape of the pages' axes."""
        count = len(self.values)
        return tuple(length for _, length in self.axes) or ((count,) if count > 1 else ())

    @property
    def pixels(self) -> Tensor:
        """Return the picture as `(N, C, H, W)`. Channels that are not colours count as grey pages."""
        planes = from_array(in_memory(self.values)[..., : self.colours]).permute(0, 3, 1, 2)
        return planes.flatten(0, 1)[:, None] if self.mode == "channels" else planes

    @property
    def alpha(self) -> Tensor:
        return from_array(in_memory(self.values)[..., self.colours :]).permute(0, 3, 1, 2)

    @property
    def is_opaque(self) -> bool:
        alpha = in_memory(self.values)[..., self.colours :]
        return bool((alpha == (np.iinfo(alpha.dtype).max if alpha.dtype.kind in "ui" else 1)).all())

    @property
    def marked_pixels(self) -> Tensor:
        """Return the `pixels`, as floats with NaN in the gaps if there are any."""
        pixels = self.pixels
        return pixels if self.nodata is None else mark_gaps(pixels, self._is_nodata(pixels))

    def _is_nodata(self, pixels: Tensor) -> Tensor:
        values = pixels.numpy()
        with np.errstate(over="ignore"):
            marker = values.dtype.type(self.nodata) if values.dtype.kind == "f" else self.nodata
        return from_array(values == marker)

    def with_marked_pixels(self, result: Tensor) -> "Series":
        """Undo `marked_pixels`. No pixel that has a value is rounded into a gap."""
        if self.nodata is None or np.isnan(self.nodata):
            return self.with_pixels(result)
        pixels = self.pixels
        result = result.cpu().reshape(*pixels.shape[:2], *result.shape[-2:])
        values = restore_gaps(result, pixels.dtype, self.nodata)
        lost = self._is_nodata(values) & result.isfinite()
        if lost.any():
            step = 1 if self.nodata <= float(result[result.isfinite()].double().mean()) else -1
            resolution = 1e-6 if values.is_floating_point() else 1
            values.numpy()[lost.numpy()] = self.nodata + step * resolution
        return self.with_pixels(values)

    def with_alpha(self, alpha: Tensor) -> "Series":
        """Replace the alpha in place. The series must own its `values`, as it does after `with_pixels`."""
        in_memory(self.values)[..., self.colours :] = alpha.permute(0, 2, 3, 1).numpy()
        return self

    def channel_of_each_image(self) -> Array:
        """Return the channel `(N, images)` that each image shows, if channels are pages or samples."""
        letters = [letter for letter, _ in self.axes]
        samples = np.arange(self.colours if self.mode == "channels" else 1)
        if "C" not in letters:
            return np.tile(samples, (len(self.values), 1))
        pages = np.indices(self.leading)[letters.index("C")].reshape(-1, 1)
        return pages * len(samples) + samples

    def with_pixels(self, pixels: Tensor) -> "Series":
        size, alpha = pixels.shape[-2:], self.alpha
        planes = pixels.detach().cpu().reshape(len(alpha), self.colours, *size)
        if planes.dtype != alpha.dtype:
            raise TypeError(f"pixels have dtype {planes.dtype}; pass the file's {alpha.dtype}.")
        values = np.empty((len(alpha), *size, self.values.shape[3]), self.values.dtype)
        values[..., : self.colours] = planes.permute(0, 2, 3, 1).numpy()
        if alpha.shape[1]:
            if size != alpha.shape[2:]:
                smooth = F.interpolate(alpha.to(float_dtype(alpha.dtype)), size, mode="bilinear")
                alpha = to_dtype(smooth, alpha.dtype)
            values[..., self.colours :] = alpha.permute(0, 2, 3, 1).numpy()
        return replace(self, values=values, quantisation=None)


def page_of(values: Array, mode: str | None = None) -> Series:
    """Make one page of `(H, W)` or `(H, W, S)`: by default grey or RGB, with or without alpha."""
    page = values.reshape(1, *values.shape[:2], -1)
    mode = mode or ("grey" if page.shape[3] < 3 else "rgb")
    return Series(page, mode, {"grey": 1, "rgb": 3, "cmyk": 4, "channels": page.shape[3]}[mode])


def unnamed_axes(shape: tuple[int, ...]) -> tuple[tuple[str, int], ...]:
    return tuple(("?", int(length)) for length in shape)


class Scaling(NamedTuple):
    """A slope and an intercept, as in FITS and NIfTI. `blank` is the stored value of a missing pixel."""

    stored: np.dtype[Any]
    slope: float = 1
    intercept: float = 0
    blank: int | None = None

    def to_physical(self, raw: Array) -> Array:
        """Scale stored values to floats that are wide enough to give each of them back."""
        narrow = raw.dtype.itemsize <= 2 and abs(self.intercept) < 2**20 * abs(self.slope)
        values = (raw * np.float64(self.slope) + self.intercept).astype("f4" if narrow else "f8")
        if self.blank is not None:
            values[raw == self.blank] = np.nan
        return values

    def to_stored(self, values: Array) -> Array:
        raw = (values.astype(np.float64) - self.intercept) / self.slope
        if self.stored.kind == "f":
            return raw.astype(self.stored)
        limits = np.iinfo(self.stored)
        low, high = limits.min + (self.blank == limits.min), limits.max - (self.blank == limits.max)
        warn_of_clipping(
            raw if self.slope > 0 else -raw, high if self.slope > 0 else -low, "its scaling"
        )
        exact, raw = raw, raw.round().clip(low, high)
        if self.blank is not None:  # no pixel that has a value is rounded into a gap
            raw = np.where(raw == self.blank, raw + np.where(exact < raw, -1, 1), raw)
        return np.where(np.isnan(raw), self.blank or 0, raw).astype(self.stored)


def warn_of_clipping(values: Array, limit: float, holder: str) -> None:
    """Warn if a file's `holder` of values, such as its scaling, loses much flux above this `limit`."""
    overflow = Overflow()
    overflow.add_beyond(from_array(values).float(), max(limit, 1), holder)
    overflow.report()


def at_full_scale(values: Array, bits: int) -> Array:
    """Stretch integers of a depth of `bits`, so that white is at the top of their dtype."""
    if values.dtype.kind != "u" or bits >= 8 * values.itemsize:
        return values
    return (values * (np.iinfo(values.dtype).max / (2**bits - 1))).round().astype(values.dtype)


def with_straight_alpha(values: Array) -> Array:
    """Divide premultiplied `(H, W, S)` colours by their alpha, which is the last sample."""
    opaque = np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1
    alpha = values[..., -1:]
    colours = values[..., :-1] * (opaque / np.where(alpha > 0, alpha, opaque))
    colours = colours.round().clip(0, opaque) if values.dtype.kind == "u" else colours
    return np.concatenate((colours.astype(values.dtype), alpha), 2)
