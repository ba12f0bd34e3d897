"""Pages of one size and kind."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from .._core._containers import mark_gaps, restore_gaps
from .._core._tensors import float_dtype, from_array, to_dtype
from .._run._task import Quantisation
from ._pages import Array, Pages, in_memory


@dataclass(frozen=True, eq=False)
class Series:
    """`values` are `(N, H, W, S)`, of which `colours` samples are the picture and the rest is alpha.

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

    @property
    def is_picture(self) -> bool:
        return self.values.dtype != bool and not self.labels

    @property
    def leading(self) -> tuple[int, ...]:
        """The shape of the pages' axes."""
        count = len(self.values)
        return tuple(length for _, length in self.axes) or ((count,) if count > 1 else ())

    @property
    def pixels(self) -> Tensor:
        """`(N, C, H, W)`. Channels that are not colours count as grey pages."""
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
        """`pixels`, as floats with NaN in the gaps if there are any."""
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
            values.numpy()[lost.numpy()] = self.nodata + step * (
                1e-6 if values.is_floating_point() else 1
            )
        return self.with_pixels(values)

    def with_alpha(self, alpha: Tensor) -> "Series":
        """For a series whose `values` are its own, as after `with_pixels`."""
        in_memory(self.values)[..., self.colours :] = alpha.permute(0, 2, 3, 1).numpy()
        return self

    def channel_of_each_image(self) -> Array:
        """The channel `(N, images)` that each image shows, if channels are pages or samples."""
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
    """One page from `(H, W)` or `(H, W, S)`: by default grey or RGB, each with or without alpha."""
    page = values.reshape(1, *values.shape[:2], -1)
    mode = mode or ("grey" if page.shape[3] < 3 else "rgb")
    return Series(page, mode, {"grey": 1, "rgb": 3, "cmyk": 4, "channels": page.shape[3]}[mode])


def unnamed_axes(shape: tuple[int, ...]) -> tuple[tuple[str, int], ...]:
    return tuple(("?", int(length)) for length in shape)
