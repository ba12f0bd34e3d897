"""An image file in memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core._containers import Container, Unpacked
from .._core._messages import advice
from ._calibration import resized_exif
from ._contents import Origin
from ._errors import ImageFileError
from ._pages import Pages
from ._series import Series, page_of, unnamed_axes


@dataclass(frozen=True, eq=False, repr=False)
class ImageFile(Container):
    """What `read` returns and `write` takes. `td.denoise` takes one too, and keeps all but the noise.

    Pixels are as the file stores them: an EXIF orientation is kept as a tag, not applied.

    Attributes:
        format: The name of the file's format, such as "PNG".
        icc_profile: The colour profile, if there is one.
        exif: The EXIF block, if there is one.
        dpi: The resolution across and down, in dots per inch, if it is known.
    """

    _series: tuple[Series, ...]
    format: str | None = None
    icc_profile: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    # All else that the file held, in a form that only its own format's writer understands.
    _native: Any = None
    # The names of what `_native` holds, for the note when another format is written.
    _extras: tuple[str, ...] = ()
    # Notes on what was in the file and will not be written again, in any format.
    _losses: tuple[str, ...] = ()
    # How many times finer than in the source the rows and the columns now are.
    _zoom: tuple[float, float] = (1.0, 1.0)
    _retyped: bool = False
    _origin: Origin | None = None

    @property
    def pixels(self) -> Tensor:
        """The picture without its alpha: `(C, H, W)`, or `(N, C, H, W)` for N pages."""
        return self._only_series().pixels.squeeze(0)

    @property
    def alpha(self) -> Tensor | None:
        """The alpha channel, laid out like `pixels`, if there is one."""
        alpha = self._only_series().alpha
        return alpha.squeeze(0) if alpha.shape[1] else None

    @property
    def mode(self) -> str:
        """One of "grey", "rgb", "cmyk" and "channels", for the first page."""
        return self._series[0].mode

    def map(self, function: Callable[[Tensor], Tensor]) -> "ImageFile":
        """Change the pixels, and keep all else. Black-and-white pages of a TIFF are left alone.

        Args:
            function: Takes each `(N, C, H, W)` run of like pages, and keeps N, C and the dtype.

        Returns:
            A copy with the new pixels.
        """
        return self._with_all(
            [
                x if x.values.dtype == bool else x.with_pixels(function(x.pixels))
                for x in self._series
            ]
        )

    @property
    def _pictures(self) -> list[Series]:
        return [series for series in self._series if series.is_picture]

    def _unpacked(self, gaps: bool) -> Unpacked:
        series = self._only_series()
        if series.labels:
            raise ValueError("the file holds labels, which cannot be averaged; pass its .pixels.")
        pixels = series.marked_pixels.squeeze(0) if gaps else self.pixels
        return Unpacked(pixels, lambda x: self._with_pictures([series.with_marked_pixels(x)]))

    def _with_pictures(self, pictures: Sequence[Series]) -> "ImageFile":
        given = iter(pictures)
        return self._with_all([next(given) if each.is_picture else each for each in self._series])

    def _with_all(self, all_series: Sequence[Series]) -> "ImageFile":
        before, after = self._series[0].values.shape, all_series[0].values.shape
        down, across = after[1] / before[1], after[2] / before[2]
        return replace(
            self,
            _series=tuple(all_series),
            exif=resized_exif(self.exif, (down, across)),
            dpi=self.dpi and (self.dpi[0] * across, self.dpi[1] * down),
            _zoom=(self._zoom[0] * down, self._zoom[1] * across),
        )

    def _only_series(self) -> Series:
        if len(self._series) > 1:
            raise ImageFileError(
                advice(
                    "the file's pages differ in size or kind; ",
                    "reach them with map().",
                    "split them into files first.",
                )
            )
        return self._series[0]

    def __repr__(self) -> str:
        shapes = ", ".join(f"{s.mode} {s.values.dtype} {s.values.shape}" for s in self._series)
        return f"ImageFile({self.format}, {shapes})"


def from_tensor(tensor: Tensor) -> ImageFile:
    """`(H, W)` or `(..., C, H, W)`, where 2 and 4 channels end in alpha."""
    planes = tensor.detach().cpu()
    planes = planes.float() if planes.dtype == torch.bfloat16 else planes
    pages = planes.reshape(-1, *(1, *planes.shape)[-3:]).permute(0, 2, 3, 1).numpy()
    first = page_of(pages[0], "channels" if pages.shape[3] > 4 else None)
    return ImageFile((replace(first, values=pages),))


def grey_volume(values: Pages, leading: tuple[int, ...]) -> Series:
    """A stack from `(N, H, W, 1)` pages of a scientific format."""
    return Series(values, "grey", 1, axes=unnamed_axes(leading))
