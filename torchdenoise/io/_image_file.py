"""An image file in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors import float_dtype, from_array, to_dtype

Array: TypeAlias = np.ndarray[Any, Any]


class ImageFileError(ValueError):
    """A file that cannot be read, or an image that a format cannot hold."""


@dataclass(frozen=True, eq=False)
class Stack:
    """Pages of one size and kind: `values` `(N, H, W, S)`, of which `colours` samples are the
    picture and the rest is alpha. `mode` is "grey", "rgb", "cmyk" or "channels"."""

    values: Array
    mode: str
    colours: int
    # What the source format needs in order to write these pages as they were.
    native: Any = None

    @property
    def pixels(self) -> Tensor:
        """`(N, C, H, W)`. Channels that are not colours count as grey pages."""
        planes = from_array(self.values[..., : self.colours]).permute(0, 3, 1, 2)
        return planes.flatten(0, 1)[:, None] if self.mode == "channels" else planes

    @property
    def alpha(self) -> Tensor:
        return from_array(self.values[..., self.colours :]).permute(0, 3, 1, 2)

    def with_pixels(self, pixels: Tensor) -> "Stack":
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
        return replace(self, values=values)


def stack_of(values: Array, mode: str | None = None) -> Stack:
    """One page from `(H, W)` or `(H, W, S)`: by default grey or RGB, each with or without alpha."""
    page = values.reshape(1, *values.shape[:2], -1)
    mode = mode or ("grey" if page.shape[3] < 3 else "rgb")
    return Stack(page, mode, {"grey": 1, "rgb": 3, "cmyk": 4, "channels": page.shape[3]}[mode])


@dataclass(frozen=True, eq=False, repr=False)
class ImageFile:
    """What `read` returns and `write` takes. `td.denoise` takes one too, and keeps all but the noise.

    Pixels are as the file stores them: an EXIF orientation is kept as a tag, not applied.
    """

    _stacks: tuple[Stack, ...]
    format: str | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    _native: Any = None
    # What was in the file and will not be written again.
    _losses: tuple[str, ...] = ()
    # How many times finer than in the source the rows and the columns now are.
    _zoom: tuple[float, float] = (1.0, 1.0)

    @property
    def pixels(self) -> Tensor:
        """The picture without its alpha: `(C, H, W)`, or `(N, C, H, W)` for N pages."""
        return self._only_stack().pixels.squeeze(0)

    @property
    def alpha(self) -> Tensor | None:
        """The alpha channel, laid out like `pixels`, if there is one."""
        alpha = self._only_stack().alpha
        return alpha.squeeze(0) if alpha.shape[1] else None

    @property
    def mode(self) -> str:
        """One of "grey", "rgb", "cmyk" and "channels", for the first page."""
        return self._stacks[0].mode

    def map(self, function: Callable[[Tensor], Tensor]) -> "ImageFile":
        """A copy with `function` applied to each `(N, C, H, W)` run of like pages.

        The function keeps N, C and the dtype. Black-and-white pages of a TIFF are left alone.
        """
        return self._with_batches([function(each) for each in self._batches()])

    def _batches(self) -> list[Tensor]:
        return [stack.pixels for stack in self._stacks if stack.values.dtype != bool]

    def _with_batches(self, batches: Sequence[Tensor]) -> "ImageFile":
        given = iter(batches)
        stacks = [s if s.values.dtype == bool else s.with_pixels(next(given)) for s in self._stacks]
        before, after = self._stacks[0].values.shape, stacks[0].values.shape
        down, across = after[1] / before[1], after[2] / before[2]
        return replace(
            self,
            _stacks=tuple(stacks),
            dpi=self.dpi and (self.dpi[0] * across, self.dpi[1] * down),
            _zoom=(self._zoom[0] * down, self._zoom[1] * across),
        )

    def _only_stack(self) -> Stack:
        if len(self._stacks) > 1:
            raise ImageFileError("the file's pages differ in size or kind; reach them with map().")
        return self._stacks[0]

    def __repr__(self) -> str:
        shapes = ", ".join(f"{s.mode} {s.values.dtype} {s.values.shape}" for s in self._stacks)
        return f"ImageFile({self.format}, {shapes})"


def check_size(pixels: int, max_pixels: int) -> None:
    if pixels > max_pixels:
        raise ImageFileError(
            f"its header claims {pixels:,} pixels, over the limit of {max_pixels:,}; if that is "
            "right, raise the limit with --max-pixels (max_pixels in Python)."
        )


def refuse_animation() -> ImageFileError:
    return ImageFileError("it is an animation; save its frames as files or as a TIFF stack.")


def from_tensor(tensor: Tensor) -> ImageFile:
    """`(H, W)` or `(..., C, H, W)`, where 2 and 4 channels end in alpha."""
    planes = tensor.detach().cpu()
    planes = planes.float() if planes.dtype == torch.bfloat16 else planes
    pages = planes.reshape(-1, *(1, *planes.shape)[-3:]).permute(0, 2, 3, 1).numpy()
    first = stack_of(pages[0], "channels" if pages.shape[3] > 4 else None)
    return ImageFile((replace(first, values=pages),))
