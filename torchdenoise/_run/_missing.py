"""A block's missing pixels: gaps, which stay missing, and those that a task is to fill."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._containers import has_gaps
from .._core._tensors import row_strips
from ._fill import fill_missing
from ._task import Block, Task


class Missing(NamedTuple):
    """The masks `(B, D, 1 or C, H, W)` of a block's missing pixels. An unneeded one is None."""

    known: Tensor | None = None
    to_fill: Tensor | None = None
    stays: Tensor | None = None

    def filled(self, block: Block, device: torch.device) -> Tensor:
        if self.known is None:
            return block.values
        batch, known = block.values.flatten(0, 1), self.known.flatten(0, 1)
        filled = fill_missing(batch, known, device, block.place, block.overview)
        return filled.view(block.values.shape)

    def restore(self, values: Tensor, own: slice, result: Tensor) -> None:
        """Put the gaps of the `own` frames of `values` into their result."""
        if self.stays is None:
            return
        stays, values = self.stays[:, own], values[:, own]
        if result.shape == values.shape:
            result.copy_(torch.where(stays, values, result))
        else:
            large = F.interpolate(
                stays.flatten(0, 1).byte(), result.shape[3:], mode="nearest-exact"
            )
            result.masked_fill_(large.bool().view(result.shape), torch.nan)


def find_missing(task: Task, block: Block, may_have_gaps: bool) -> Missing:
    values = block.values
    gaps = ~values.isfinite() if may_have_gaps and has_gaps(values) else None
    to_fill = task.to_fill(gaps, None if block.mask is None else block.mask.to(values.device))
    if to_fill is None:
        return Missing() if gaps is None else Missing(_shared_by_channels(~gaps), None, gaps)
    to_fill = to_fill.expand(*values.shape[:2], -1, *values.shape[3:])
    known = _shared_by_channels(~(to_fill if gaps is None else to_fill | gaps))
    anywhere = known if block.overview is None else block.overview.isfinite()
    if not anywhere.flatten(-2).any(-1).all():
        raise ValueError(
            "mask covers every pixel of an image or of a channel; pass a "
            "mask that is true only where pixels are missing."
        )
    _check_known_values(values.flatten(0, 1), known.flatten(0, 1))
    return Missing(known, to_fill, None if gaps is None else gaps & ~to_fill)


def _shared_by_channels(known: Tensor) -> Tensor:
    first = known[:, :, :1]
    return first if known.shape[2] == 1 or (known == first).all() else known


def _check_known_values(batch: Tensor, known: Tensor) -> None:
    if not batch.is_floating_point():
        return
    strips = ((batch[:, :, rows], known[:, :, rows]) for rows in row_strips(batch))
    if not torch.stack([(values.isfinite() | ~held).all() for values, held in strips]).all():
        raise ValueError(
            "image holds NaN or infinity outside the mask; pass mask | ~image.isfinite()."
        )
