"""Finding each patch's nearest neighbours."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks
from .._core._tensors import concatenated
from ._filters import box_sum, sliding_sum
from ._linalg import argmax_over_rows, take
from ._patches import grid_starts

# References are matched in blocks about this wide in pixels, and this deep, each with one matmul.
BLOCK_SPAN = 20
_BLOCK_FRAMES = 4
# Candidates are dealt into this many times as many buckets as a group has members, and only the best
# of each bucket is ranked.
_BUCKETS_PER_MEMBER = 3


class _Blocks(NamedTuple):
    """Along one axis: each block's `references`, counted from its `first` candidate.

    `span` is the number of candidates in a block, and `total` that of the references in all.
    """

    references: Tensor
    first: Tensor
    span: int
    total: int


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
        radius: The search reaches at least this many pixels, and further inward at a border.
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
        _blocks(length, *frames, _BLOCK_FRAMES, device),
        _blocks(height, size, stride, radius, block, device),
        _blocks(width, size, stride, radius, block, device),
    )
    spans = deep, tall, wide = [axis.span for axis in axes]
    places, shape = deep * tall * wide, (images, *(len(axis.first) for axis in axes))
    # Each reference's place among its block's candidates, and each block's first candidate.
    own = _grid([axis.references for axis in axes], (tall * wide, wide, 1))
    own = own.expand(images, -1, -1).flatten(0, 1)
    firsts = torch.cartesian_prod(
        torch.arange(images, device=device), *(axis.first for axis in axes)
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
    for run in chunks(len(firsts), max(own.shape[1], values) * places, device):
        image, frame, row, column = firsts[run].unbind(1)
        pixels = windows[image, :, frame, row, column]
        scores = _scores(pixels, own[run], spans, step, buckets * bucket_size)
        scores = scores.view(-1, bucket_size, buckets)
        winners = argmax_over_rows(scores)
        best = scores.gather(1, winners)[:, 0].topk(count, sorted=False).indices
        found.append(best + buckets * winners[:, 0].gather(1, best))
    local = concatenated(found).clamp_(max=places - 1).view(len(firsts), -1)

    pitches = (height * width, width, 1)
    offsets = _grid([torch.arange(span, device=device)[None] for span in spans], pitches)
    corners = (firsts[:, 1] * height + firsts[:, 2]) * width + firsts[:, 3]
    positions = take(offsets, local) + corners[:, None]
    # From blocks of references to one grid of them, without the blocks' padding.
    grid = positions.view(*shape, *(axis.references.shape[1] for axis in axes), count)
    grid = grid.permute(0, 1, 4, 2, 5, 3, 6, 7).flatten(5, 6).flatten(3, 4).flatten(1, 2)
    return grid[:, : axes[0].total, : axes[1].total, : axes[2].total].flatten(1, 3)


def _grid(steps: list[Tensor], pitches: tuple[int, int, int]) -> Tensor:
    """From `(blocks, members)` steps along each of three axes to flat ones, in the same two axes."""
    frames, rows, columns = (each * pitch for each, pitch in zip(steps, pitches, strict=True))
    flat = (
        frames[:, None, None, :, None, None] + rows[:, None, None, :, None] + columns[:, None, None]
    )
    return flat.flatten(3).flatten(0, 2)


def _blocks(
    length: int, size: int, stride: int, radius: int, block_span: int, device: torch.device
) -> _Blocks:
    starts = grid_starts(length, size, stride, device)
    blocks = -(-len(starts) // max(block_span // stride, 1))
    members = -(-len(starts) // blocks)
    picks = torch.arange(blocks * members, device=device).clamp(max=len(starts) - 1)
    references = starts[picks].view(blocks, members)
    span = min((members - 1) * stride + 2 * radius + 1, length - size + 1)
    first = (references[:, 0] - radius).clamp(0, length - size + 1 - span)
    return _Blocks(references - first[:, None], first, span, len(starts))


def _buckets(spans: list[int], count: int) -> tuple[int, int]:
    """The number of buckets, and their size. A bucket's candidates lie `buckets` apart."""
    (deep, tall, wide), places = spans, math.prod(spans)
    bucket_size = max(places // (_BUCKETS_PER_MEMBER * count), 1)

    def is_crowded(buckets: int) -> bool:
        """Whether one bucket would collect a vertical edge, or one place in several frames."""
        in_one_column = wide > 4 and not 0.2 <= buckets % wide / wide <= 0.8
        frames_to_a_repeat = buckets // math.gcd(buckets, tall * wide)
        return in_one_column or frames_to_a_repeat < deep

    buckets = -(-places // bucket_size)
    while bucket_size > 1 and is_crowded(buckets):
        buckets += 1
    return buckets, bucket_size


def _scores(pixels: Tensor, own: Tensor, spans: list[int], step: int, room: int) -> Tensor:
    """Minus half the squared distances, up to a constant: `(blocks, references, room)`."""

    def candidates(values: Tensor, axis: int) -> Tensor:
        """The axis becomes a patch's pixels along it, and a new last one the candidates."""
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
