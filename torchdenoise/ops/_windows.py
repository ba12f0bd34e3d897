"""Every window of a batch, without copying it.

The padded images are laid end to end on one axis. Window j has its top-left pixel at j, so any
run of windows, across rows and across images, is one strided view.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks
from ._filters import mirror_pad

# Runs come in pieces of this many windows: a batch of narrow products is over twice as fast on
# a CPU as one wide product.
PIECE = 256


class Windows:
    def __init__(self, image: Tensor, size: int) -> None:
        self.size = size
        self._device = image.device
        images, _, self._height, self._width = image.shape
        self.pitch = self._width + size - 1
        self._shape = (images, self._height + size - 1, self.pitch)
        self._pixels = images * (self._height + size - 1) * self.pitch
        self.count = self._pixels + -self._pixels % PIECE

    def runs(self, cost: int, within: slice | None = None) -> Iterator[slice]:
        """Runs of windows that fit the memory budget at `cost` elements a window."""
        first, last = (within.start, within.stop) if within else (0, self.count)
        for run in chunks((last - first) // PIECE, cost * PIECE, self._device):
            yield slice(first + run.start * PIECE, first + run.stop * PIECE)

    def flatten(self, image: Tensor) -> Tensor:
        """`(B, C, H, W)` to `(C, L)`, mirrored at the borders and long enough for every window."""
        flat = mirror_pad(image, self.size // 2).transpose(0, 1).flatten(1)
        return F.pad(flat, (0, PIECE + self.size * (self.pitch + self.size))).contiguous()

    def unflatten(self, values: Tensor) -> Tensor:
        """One value per window, `(..., count)`, to `(..., B, H, W)`."""
        images = values[..., : self._pixels].unflatten(-1, self._shape)
        return images[..., : self._height, : self._width]

    def neighbours(self, flat: Tensor, run: slice) -> Tensor:
        """A view `(k, k, C, L)` of the pixels of a run of windows."""
        shape = (self.size, self.size, len(flat), run.stop - run.start)
        return flat[:, run.start :].as_strided(shape, (self.pitch, 1, flat.stride(0), 1))

    def times(self, weights: Tensor, flat: Tensor, run: slice) -> Tensor:
        """The pixels of a run of windows times their `(k * k, L)` weights: `(k * k, C * L)`."""
        neighbours = self.neighbours(flat, run)
        product = neighbours.new_empty(neighbours.shape)
        torch.mul(weights.unflatten(0, (self.size, -1))[:, :, None], neighbours, out=product)
        return product.view(self.size**2, -1)


def window_sums(factors: Tensor, values: Tensor, out: Tensor) -> None:
    """Write `(M, k * k)` factors times `(k * k, C * L)` values to `out`, `(M, C, L)`."""
    if values.device.type != "cpu":  # cuBLAS would pad each narrow product to a whole tile.
        out.copy_(factors.mm(values).view(out.shape))
        return
    pieces = values.unflatten(1, (-1, PIECE)).transpose(0, 1)
    sums = torch.bmm(factors.expand(len(pieces), -1, -1), pieces).transpose(0, 1)
    out.unflatten(2, (-1, PIECE)).copy_(sums.unflatten(1, (out.shape[1], -1)))
