"""Filtering groups of similar patches, each with a linear model of its own."""

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks
from .._core._shipped import constant
from ._filters import zero_pad_axis
from ._linalg import invert

# Added to a Gram matrix's diagonal, relative to its trace, where contrast dwarfs the ridge.
_ROUNDING = 4e-6
# A CPU scatters each row on one thread, so the work is dealt into a few rows.
_SCATTER_ROWS = 2


def group_filters(gram: Tensor, ridge: float, sharpen: tuple[float, float] = (0, 0)) -> Tensor:
    """The matrices that take each group of k patches to its noise.

    With G the Gram matrix of a pilot of the group, ridge regression finds the noise M = (I + G /
    ridge)⁻¹. The group's mean patch is kept.

    Args:
        gram: `(N, k, k)` Gram matrices of the pilot patches, less their mean patch or any one of them.
        ridge: The noise's variance times the values in a patch.
        sharpen: (a, b) adds a (M² - M) + b M (M - I)² to the filter M, which moves each Wiener gain
            towards a threshold without a decomposition.

    Returns:
        `(N, k, k)`.
    """
    system = gram / ridge
    diagonal = system.diagonal(dim1=1, dim2=2)
    diagonal += 1 + _ROUNDING * diagonal.detach().sum(1, keepdim=True)
    # Taking the mean patch as unknown removes the constant vector from the inverse. So it does not
    # matter which patch was subtracted from all the members.
    inverse = invert(system)
    sums = inverse.sum(2, keepdim=True)
    filters = torch.addcmul(inverse, sums / sums.sum(1, keepdim=True), sums.mT, value=-1)
    square, cube = sharpen
    if square or cube:
        # M (cube M² + (square - 2 cube) M + 1 - square + cube), by Horner's rule.
        factor = filters * cube
        factor.diagonal(dim1=1, dim2=2).add_(square - 2 * cube)
        factor = filters @ factor
        factor.diagonal(dim1=1, dim2=2).add_(1 - square + cube)
        filters = filters @ factor
    return filters


def filter_groups(
    image: Tensor,
    groups: Tensor,
    size: int,
    ridge: float = 1.0,
    pilot: Tensor | None = None,
    *,
    sharpen: tuple[float, float] = (0, 0),
    taper: float = 0.0,
    trust: float = 1.0,
    depth: int = 1,
) -> Tensor:
    """Denoise by `group_filters`, and average the overlapping patches.

    The channels share one filter.

    Args:
        image: Float `(B, C, H, W)`, or a stack `(B, C, D, H, W)`.
        groups: `(B, N, k)` positions from `match_patches`.
        size: The side of a patch, in pixels.
        ridge: The noise's variance.
        pilot: An estimate, of any number of channels, that the filters are learned from. None is
            the image.
        sharpen: (a, b) adds a (M² - M) + b M (M - I)² to the filter M, which moves each Wiener gain
            towards a threshold without a decomposition.
        taper: A pixel's weight is exp(-taper d²), where d runs from 0 at a patch's centre to 1 at
            its side.
        trust: A patch's weight is its estimate's variance to the power `-trust`.
        depth: For a stack, how many frames deep a patch is.

    Returns:
        The estimate, of the image's shape.
    """
    (images, channels), (height, width) = image.shape[:2], image.shape[-2:]
    count, area, pixels = groups.shape[2], depth * size**2, image.shape[2:].numel()
    planes = image.transpose(0, 1).contiguous().flatten(1)
    firsts = torch.arange(0, images * pixels, pixels, device=image.device)
    corners = (groups + firsts[:, None, None]).flatten(0, 1)
    offsets = _pixel_offsets(image, size, depth, height, width)
    row_offsets = offsets[::size]
    steps = _distances_from_the_centre(image, size)
    bell = (steps * -taper).exp()
    window = torch.outer(bell, bell).flatten().repeat(depth)
    # A pilot's channels are interleaved, so that one gather and one product serve them all.
    guides = None if pilot is None else pilot.movedim(1, -1).contiguous().view(-1, pilot.shape[1])

    rows = math.gcd(count, _SCATTER_ROWS)
    sums = image.new_zeros(channels, rows, images * pixels)
    totals = image.new_zeros(images * pixels)
    # A CPU adds 32-bit indices and widens them in half the time that it adds 64-bit ones.
    is_narrow = image.device.type == "cpu" and images * pixels < 2**31
    index_dtype = torch.int32 if is_narrow else torch.long
    for run in chunks(len(corners), count * max(area, count), image.device):
        own = corners[run, :, None]
        starts = (own + row_offsets).flatten()
        patches = [
            _patch_rows(plane[:, None], starts, size).view(-1, count, area) for plane in planes
        ]
        if guides is None:
            gram = functools.reduce(torch.add, map(_gram, patches))
        else:
            gram = _gram(_patch_rows(guides, starts, size).view(len(own), count, -1))
        filters = group_filters(gram, ridge * area * channels, sharpen)
        # The squared norm of each row of I - M.
        variances = (
            filters.norm(dim=2).square().sub(filters.diagonal(dim1=1, dim2=2), alpha=2) + 1.001
        )
        weights = variances.clamp(min=1e-3).pow(-trust)
        filters = filters * weights[:, :, None]
        places = (own.to(index_dtype) + offsets.to(index_dtype)).long().view(rows, -1)
        for channel in range(channels):
            found = (filters @ patches[channel]).mul_(window)
            sums[channel].scatter_add_(1, places, found.view(rows, -1))
        totals.scatter_add_(0, own.flatten(), weights.flatten())
    totals = _spread(totals.view(images, -1, height, width), bell, depth).clamp(min=1e-20)
    found = sums.sum(1).view(channels, *totals.shape) / totals
    return image - found.transpose(0, 1).reshape(image.shape)


@constant
def _pixel_offsets(size: int, depth: int, height: int, width: int) -> Tensor:
    """List the positions of a patch's pixels, relative to its corner."""
    steps = torch.arange(size)
    rows = (torch.arange(depth)[:, None] * height + steps).flatten()
    return (rows[:, None] * width + steps).flatten()


@constant
def _distances_from_the_centre(size: int) -> Tensor:
    """Return the squared distance of each pixel along a patch's side, which is 1 at the border."""
    return ((2 * torch.arange(size, dtype=torch.float64) + 1) / size - 1).square()


def _patch_rows(pixels: Tensor, starts: Tensor, size: int) -> Tensor:
    """Copy runs of `size` pixels from `(pixels, C)`, which is twice as fast as pixel by pixel."""
    channels = pixels.shape[1]
    return pixels.view(-1).unfold(0, size * channels, channels).index_select(0, starts)


def _gram(patches: Tensor) -> Tensor:
    """Return the Gram matrices of `(N, k, n)`, after subtracting each group's first patch in place.

    The products would lose their digits at an offset, and the filters ignore what all members share.
    """
    patches.sub_(patches[:, :1].clone())
    return patches.bmm(patches.mT)


def _spread(corners: Tensor, bell: Tensor, depth: int) -> Tensor:
    """From a weight at each patch's corner, `(B, D, H, W)`, to the weight that each pixel got."""
    size, (height, width) = len(bell), corners.shape[2:]
    if depth > 1:
        corners = zero_pad_axis(corners, 1, depth - 1, 0).unfold(1, depth, 1).sum(4)
    spread = F.pad(corners, (size - 1, 0) * 2)
    first_weight, *weights = bell.unbind()
    for axis, length in ((2, height), (3, width)):
        first, *shifted = spread.unfold(axis, length, 1).movedim(-1, axis + 1).unbind(axis)
        spread = first * first_weight
        for values, weight in zip(shifted, weights, strict=True):
            spread.addcmul_(values, weight)
    return spread
