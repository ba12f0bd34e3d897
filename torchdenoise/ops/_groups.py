"""Non-local stages: finding each patch's nearest neighbours, and filtering those groups.

Reference patches are taken in blocks that share their candidates, so all their distances are one matrix
product. Each group then gets a linear filter of its own, by ridge regression on a pilot estimate.
"""

import functools
import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks
from .._core._shipped import constant
from .._core._tensors import concatenated
from ._filters import box_sum, sliding_sum, zero_pad_axis
from ._linalg import argmax_over_rows, invert, take

# References are matched in blocks of about this side, in pixels, each with one matrix product.
BLOCK_SPAN = 20
# In a stack, a block of references also spans about 4 frames.
_BLOCK_FRAMES = 4
# Candidates are dealt into 3 buckets for each member of a group, and only each bucket's best is ranked.
_BUCKETS_PER_MEMBER = 3

# Added to a Gram matrix's diagonal, relative to its trace, where contrast dwarfs the ridge.
_ROUNDING = 4e-6
# A CPU scatters each row on one thread, so the work is dealt into a few rows.
_SCATTER_ROWS = 2
# Tuned: a CPU filters smaller chunks by this factor, as several tensors of that size share its cache.
_CACHE_FACTOR = 1.5


class _Blocks(NamedTuple):
    """The blocks of references along one axis.

    Attributes:
        length: The axis's length.
        size: A patch's length.
        stride: The step from one reference to the next.
        radius: How far the search reaches.
        total: The number of references.
        members: How many of them a block has. The last block repeats its last one.
        span: The number of candidates in a block.
    """

    length: int
    size: int
    stride: int
    radius: int
    total: int
    members: int
    span: int


def match_patches(
    guide: Tensor,
    size: int,
    count: int,
    stride: int,
    radius: int,
    exact: bool = False,
    *,
    frames: tuple[int, int, int] = (1, 1, 0),
    coarse: bool = False,
    block: int = BLOCK_SPAN,
) -> Tensor:
    """Find the nearest neighbours of each patch of `patch_grid(guide, size, stride)`.

    A group holds its own reference, in no set place, and is smaller if the image has too few
    patches.

    Args:
        guide: Float `(B, C, H, W)`, or a stack `(B, C, D, H, W)`, whose patches are compared.
        size: The side of a patch, in pixels.
        count: The patches in a group.
        stride: The pixels from one reference patch to the next.
        radius: The search reaches at least this far, in pixels, and further inward at a border.
        exact: If false, only the best of each small set of far-apart candidates is ranked. That is
            much faster, and swaps a few members of a group for the next nearest.
        frames: For a stack: how many frames deep a patch is, the frames from one reference to the
            next, and how many frames the search reaches.
        coarse: Whether patches are compared by their sums of 2 x 2 pixels, which is faster.
        block: The references within a square of about this side share their candidates. A larger
            one searches further for a smaller `radius`.

    Returns:
        `(B, N, count)` positions, each `row * W + column` of the top-left pixel. In a stack,
        `frame * H * W` is added.

    >>> match_patches(torch.tensor([[[[0.0, 5.0, 1.0, 7.0]]]]), 1, 2, 1, 3).sort().values
    tensor([[[0, 2],
             [1, 3],
             [0, 2],
             [1, 3]]])
    """
    guide = guide if guide.ndim == 5 else guide[:, :, None]
    images, channels, length, height, width = guide.shape
    depth, device = frames[0], guide.device
    axes = (
        _blocks(length, *frames, _BLOCK_FRAMES),
        _blocks(height, size, stride, radius, block),
        _blocks(width, size, stride, radius, block),
    )
    tables = [_places_in_blocks(guide, axis) for axis in axes]
    spans = deep, tall, wide = [axis.span for axis in axes]
    places, shape = deep * tall * wide, (images, *map(len, tables))
    # Each reference's place among its block's candidates, and each block's first candidate.
    own = _grid([table[:, 1:] for table in tables], tall, wide)
    own = own.expand(images, -1, -1).flatten(0, 1)
    firsts = torch.cartesian_prod(
        torch.arange(images, device=device), *(table[:, 0] for table in tables)
    )

    step = 2 if coarse and size > 1 else 1
    guide = box_sum(guide, step) if step > 1 else guide
    extent = (depth, size - step + 1, size - step + 1)
    windows = guide
    for axis, (span, side) in enumerate(zip(spans, extent, strict=True), 2):
        windows = windows.unfold(axis, span + side - 1, 1)

    count = min(count, places)
    buckets, bucket_size = (places, 1) if exact else _buckets(spans, count)
    found, values = [], channels * depth * (size // step) ** 2
    for run in chunks(len(firsts), max(own.shape[1], values) * places // 2, device):
        image, frame, row, column = firsts[run].unbind(1)
        pixels = windows[image, :, frame, row, column]
        scores = _scores(pixels, own[run], spans, step, buckets * bucket_size)
        scores = scores.view(-1, bucket_size, buckets)
        winners = argmax_over_rows(scores)
        best = scores.gather(1, winners)[:, 0].topk(count, sorted=False).indices
        found.append(best.add(winners[:, 0].gather(1, best), alpha=buckets))
        del scores  # The next chunk reuses its memory, which is still in the cache.
    local = concatenated(found).clamp_(max=places - 1).view(len(firsts), -1)

    offsets = _box_offsets(guide, deep, tall, wide, height, width)
    corners = firsts[:, 3].add(firsts[:, 2].add(firsts[:, 1], alpha=height), alpha=width)
    positions = take(offsets, local) + corners[:, None]
    # From blocks of references to one grid of them, without the blocks' padding.
    grid = positions.view(*shape, *(axis.members for axis in axes), count)
    grid = grid.permute(0, 1, 4, 2, 5, 3, 6, 7).flatten(5, 6).flatten(3, 4).flatten(1, 2)
    return grid[:, : axes[0].total, : axes[1].total, : axes[2].total].flatten(1, 3)


def _grid(steps: list[Tensor], tall: int, wide: int) -> Tensor:
    """Combine `(blocks, members)` steps along each of three axes into flat steps of the same two axes."""
    frames, rows, columns = steps
    lines = rows[:, None, None, :, None].add(frames[:, None, None, :, None, None], alpha=tall)
    flat = columns[:, None, None].add(lines, alpha=wide)
    return flat.flatten(3).flatten(0, 2)


def _blocks(length: int, size: int, stride: int, radius: int, block_span: int) -> _Blocks:
    total = len(range(0, length - size + stride, stride))
    members = -(-total // -(-total // max(block_span // stride, 1)))
    span = min((members - 1) * stride + 2 * radius + 1, length - size + 1)
    return _Blocks(length, size, stride, radius, total, members, span)


@constant
def _places_in_blocks(axis: _Blocks) -> Tensor:
    """List each block's first candidate, and then its references counted from there."""
    last = axis.length - axis.size
    steps = torch.arange(-(-axis.total // axis.members) * axis.members).view(-1, axis.members)
    references = (steps * axis.stride).clamp(max=last)
    first = (references[:, :1] - axis.radius).clamp(0, last + 1 - axis.span)
    return torch.cat((first, references - first), 1)


def _buckets(spans: list[int], count: int) -> tuple[int, int]:
    """Choose the number of buckets and their size. A bucket's candidates lie `buckets` apart."""
    (deep, tall, wide), places = spans, math.prod(spans)
    bucket_size = max(places // (_BUCKETS_PER_MEMBER * count), 1)

    def is_crowded(buckets: int) -> bool:
        """Say whether one bucket would collect a vertical edge, or one place in several frames."""
        in_one_column = wide > 4 and not 0.2 <= buckets % wide / wide <= 0.8
        frames_to_a_repeat = buckets // math.gcd(buckets, tall * wide)
        return in_one_column or frames_to_a_repeat < deep

    buckets = -(-places // bucket_size)
    while bucket_size > 1 and is_crowded(buckets):
        buckets += 1
    return buckets, bucket_size


def _scores(pixels: Tensor, own: Tensor, spans: list[int], step: int, room: int) -> Tensor:
    """Compute minus half the squared distances, up to a constant, as `(blocks, references, room)`."""

    def candidates(values: Tensor, axis: int) -> Tensor:
        """Unfold an axis into a patch's pixels along it, and a new last axis of candidates."""
        every = values.unfold(axis, spans[axis - 2], 1)
        return every[(slice(None),) * axis + (slice(None, None, step if axis > 2 else 1),)]

    pixels = pixels - pixels.mean((2, 3, 4), keepdim=True)  # products lose digits at an offset
    patches, norms = pixels, pixels.square().sum(1, keepdim=True)
    for axis in (2, 3, 4):
        patches = candidates(patches, axis)
        spacing = step if axis > 2 else 1
        taps = (norms.shape[axis] - spans[axis - 2]) // spacing + 1
        norms = sliding_sum(norms, axis, taps, spacing).narrow(axis, 0, spans[axis - 2])
    # One candidate per column, with its own term of the distance as the last row.
    places = math.prod(spans)
    table = pixels.new_empty(len(pixels), math.prod(patches.shape[1:5]) + 1, room)
    table[:, :, places:] = 0
    table[:, -1, places:] = -1e30
    table[:, :-1, :places].view(patches.shape).copy_(patches)
    table[:, -1, :places] = norms.flatten(1) / -2
    references = table[:, :-1].gather(2, own[:, None].expand(-1, table.shape[1] - 1, -1))
    scores = F.pad(references.mT, (0, 1), value=1) @ table
    # Ties and rounding must not push a reference out of its group, or pixels would go uncovered.
    return scores.scatter_(2, own[:, :, None], 1e30)


def group_filters(gram: Tensor, ridge: float, sharpen: tuple[float, float] = (0, 0)) -> Tensor:
    """Compute the matrix that takes each group of k patches to its noise.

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
    offsets = _box_offsets(image, depth, size, size, height, width)
    row_offsets = offsets[::size]
    bell = (_distances_from_the_centre(image, size) * -taper).exp()
    window = torch.outer(bell, bell).flatten().repeat(depth)
    # A pilot's channels are interleaved, so that one gather and one product serve them all.
    guides = None if pilot is None else pilot.movedim(1, -1).contiguous().view(-1, pilot.shape[1])

    rows = math.gcd(count, _SCATTER_ROWS)
    sums = image.new_zeros(channels, rows, images * pixels)
    totals = image.new_zeros(images * pixels)
    # A CPU adds 32-bit indices and widens them in half the time that it adds 64-bit ones.
    on_cpu = image.device.type == "cpu"
    index_dtype = torch.int32 if on_cpu and images * pixels < 2**31 else torch.long

    def add_noise_of(own: Tensor) -> None:
        """Add the noise of groups with `(N, k, 1)` corners. Its scratch is freed before the next call."""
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

    cost = count * max(area, count)
    for run in chunks(len(corners), int(cost * _CACHE_FACTOR) if on_cpu else cost, image.device):
        add_noise_of(corners[run, :, None])
    coverage = _spread(totals.view(images, -1, height, width), bell, depth).clamp(min=1e-20)
    found = sums.sum(1).view(channels, *coverage.shape) / coverage
    return image - found.transpose(0, 1).reshape(image.shape)


@constant
def _box_offsets(deep: int, tall: int, wide: int, height: int, width: int) -> Tensor:
    """List the positions in a box, relative to its corner, in frames of a `height` and a `width`."""
    rows = (torch.arange(deep)[:, None] * height + torch.arange(tall)).flatten()
    return (rows[:, None] * width + torch.arange(wide)).flatten()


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
    """Spread a weight at each patch's corner, `(B, D, H, W)`, over the patch's pixels."""
    size, (height, width) = len(bell), corners.shape[2:]
    if depth > 1:
        corners = zero_pad_axis(corners, 1, depth - 1, 0).unfold(1, depth, 1).sum(4)
    spread = F.pad(corners, (size - 1, 0) * 2)
    first_weight, *weights = bell.unbind()
    for axis, length in ((2, height), (3, width)):
        windows = spread.unfold(axis, length, 1).movedim(-1, axis + 1)
        if corners.device.type != "cpu":  # Two launches cost less than one for each weight.
            spread = (windows * bell.view(-1, *(1,) * (4 - axis))).sum(axis)
            continue
        first, *shifted = windows.unbind(axis)
        spread = first * first_weight
        for values, weight in zip(shifted, weights, strict=True):
            spread.addcmul_(values, weight)
    return spread
