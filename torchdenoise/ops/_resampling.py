"""Changing an image's scale, and evaluating a regression between the pixels."""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._devices import is_capturing
from ._filters import cut, is_large_on_a_cpu, mirror_pad, mirror_pad_axis

# A CPU does not vectorise a sum over so few values.
_SHORT_SUM = 7


def reduce(image: Tensor, scale: int) -> Tensor:
    """Sum blocks of `(B, C, H, W)` or `(B, C, D, H, W)`, so that unit noise stays unit noise."""
    if scale == 1:
        return image
    for axis in range(2, image.ndim):
        extra = (image.shape[axis] + scale - 1) // scale * scale - image.shape[axis]
        if is_capturing() or extra:
            image = mirror_pad_axis(image, axis, 0, extra)
    if image.ndim == 4:
        return block_means(image, scale).mul_(scale)
    # The depth goes first and by itself, as MPS has long lacked pooling and resizing in 3-D.
    thick = image.unflatten(2, (-1, scale)).sum(3) / scale**0.5
    return reduce(thick.flatten(1, 2), scale).unflatten(1, thick.shape[1:3])


def enlarge(image: Tensor, scale: int, size: torch.Size) -> Tensor:
    """Undo `reduce`, smoothly."""
    if image.ndim == 4:
        return at_pixels(image / scale, scale, size)
    deep = F.interpolate(image.flatten(3) / scale**0.5, scale_factor=(scale, 1), mode="bilinear")
    slices = deep[:, :, : size[0]].unflatten(3, image.shape[3:]).flatten(1, 2)
    return enlarge(slices, scale, size[1:]).unflatten(1, (-1, size[0]))


def block_means(image: Tensor, side: int) -> Tensor:
    """`F.avg_pool2d(image, side)`, which a CPU computes several times faster as sums of rows."""
    if not is_large_on_a_cpu(image):
        return F.avg_pool2d(image, side)
    height, width = (length // side * side for length in image.shape[2:])
    rows = image[..., :height, :width].unflatten(2, (-1, side)).sum(3)
    blocks = rows.unflatten(3, (-1, side))
    sums = blocks.sum(4) if side > _SHORT_SUM else functools.reduce(torch.add, blocks.unbind(4))
    return sums.div_(side**2)


def cell_means(image: Tensor, side: int) -> Tensor:
    """The means of square cells of `(B, C, H, W)`. The last ones may be cut off."""
    # A lone or cut-off cell would tie a graph to one size, so more are mirrored.
    if is_capturing():
        return reduce(mirror_pad(image, 0, side), side) / side
    if image.shape[2] % side or image.shape[3] % side:
        return F.avg_pool2d(image, side, ceil_mode=True)
    return block_means(image, side)


def at_pixels(cells: Tensor, side: int, size: torch.Size) -> Tensor:
    """Interpolate values of cells, as from `cell_means`, at the pixels of an image of this `size`."""
    large = F.interpolate(cells, scale_factor=side, mode="bilinear")
    return cut(cut(large, 2, 0, size[0]), 3, 0, size[1])


def evaluate_fit(fit: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Evaluate a regression on a grid between the pixels.

    The polynomials of the four nearest pixels are blended bilinearly, so the surface is continuous
    and a quadratic is exact.

    Args:
        fit: `(B, C, 6, H, W)` from a regression of order 2.
        rows: `(M,)` places in pixels, with pixel centres at whole numbers.
        columns: `(N,)` likewise.

    Returns:
        `(B, C, M, N)`.
    """
    # Along y first, which leaves a polynomial in x: its constant, slope and curvature.
    in_x = 0 * fit[:, :, :3, :1]
    for index, offset, share in _neighbours(rows.to(fit), fit.shape[3]):
        one, x, y, xx, xy, yy = fit.index_select(3, index).unbind(2)
        dy = offset[:, None]
        in_x = in_x + share[:, None] * torch.stack((one + dy * (y + dy * yy), x + dy * xy, xx), 2)
    result = 0 * in_x[:, :, 0, :, :1]
    for index, dx, share in _neighbours(columns.to(fit), fit.shape[4]):
        one, x, xx = in_x.index_select(4, index).unbind(2)
        result = result + share * (one + dx * (x + dx * xx))
    return result


def _neighbours(places: Tensor, length: int) -> list[tuple[Tensor, Tensor, Tensor]]:
    """For the pixel on each side: its index, the offset from it and its share."""
    before = places.floor()
    sides = ((before, 1 - (places - before)), (before + 1, places - before))
    clamped = [(index.clamp(0, length - 1), share) for index, share in sides]
    return [(index.long(), places - index, share) for index, share in clamped]
