"""Finding each patch's nearest neighbours."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._memory import chunks
from ._filters import box_sum
from ._linalg import argmax_over_rows
from ._patches import grid_starts

# References are matched in square blocks about this wide in pixels, each with one matmul.
_BLOCK_SPAN = 20
# The best few are sought among the winners of this many times as many heats.
_HEATS = 3


def match_patches(
    guide: Tensor, size: int, count: int, stride: int, radius: int, exact: bool = False
) -> Tensor:
    """Positions `(B, N, count)` of the patches nearest to each of `patch_grid(guide, size, stride)`.

    `guide` is `(B, C, H, W)`. A group holds its own reference, in no set place, and is smaller if
    the image has too few patches. The search reaches at least `radius` pixels, and further inward
    at a border. Unless `exact`, candidates first compete in heats of far-apart ones, which is much
    faster and swaps a few members of a group for the next nearest.

    >>> match_patches(torch.tensor([[[[0.0, 5.0, 1.0, 7.0]]]]), 1, 2, 1, 3).sort().values
    tensor([[[0, 2],
             [1, 3],
             [0, 2],
             [1, 3]]])
    """
    images, channels, height, width = guide.shape
    rows, tops, tall, row_count = _blocks(height, size, stride, radius, guide.device)
    columns, lefts, wide, column_count = _blocks(width, size, stride, radius, guide.device)
    shape = (images, len(tops), len(lefts))
    own = (rows - tops[:, None])[:, None, :, None] * wide + (columns - lefts[:, None])[:, None]
    own = own.flatten(2).expand(*shape, -1).flatten(0, 2)
    corners = (tops[:, None] * width + lefts).expand(shape).flatten()
    owners = torch.arange(len(corners), device=guide.device) // (shape[1] * shape[2])
    windows = guide.unfold(2, tall + size - 1, 1).unfold(3, wide + size - 1, 1)

    count = min(count, tall * wide)
    heats, entrants = (tall * wide, 1) if exact else _heats(tall, wide, count)
    found = []
    for run in chunks(
        len(corners), max(own.shape[1], size**2 * channels) * tall * wide, guide.device
    ):
        pixels = windows[owners[run], :, corners[run] // width, corners[run] % width]
        scores = _scores(pixels, own[run], size, heats * entrants).view(-1, entrants, heats)
        winners = argmax_over_rows(scores)
        best = scores.gather(1, winners)[:, 0].topk(count, sorted=False).indices
        found.append(best + heats * winners[:, 0].gather(1, best))
    local = torch.cat(found).clamp_(max=tall * wide - 1).view(len(corners), -1)
    steps = torch.arange(max(tall, wide), device=guide.device)
    positions = (steps[:tall, None] * width + steps[:wide]).take(local) + corners[:, None]
    grid = positions.view(*shape, rows.shape[1], columns.shape[1], count).transpose(2, 3)
    return grid.flatten(3, 4).flatten(1, 2)[:, :row_count, :column_count].flatten(1, 2)


def _blocks(
    length: int, size: int, stride: int, radius: int, device: torch.device
) -> tuple[Tensor, Tensor, int, int]:
    """Along one axis: each block's references, its first candidate, and how many there are of
    candidates in a block and of references in all."""
    starts = grid_starts(length, size, stride, device)
    blocks = -(-len(starts) // max(_BLOCK_SPAN // stride, 1))
    members = -(-len(starts) // blocks)
    picks = torch.arange(blocks * members, device=device).clamp(max=len(starts) - 1)
    references = starts[picks].view(blocks, members)
    span = min((members - 1) * stride + 2 * radius + 1, length - size + 1)
    return (
        references,
        (references[:, 0] - radius).clamp(0, length - size + 1 - span),
        span,
        len(starts),
    )


def _heats(tall: int, wide: int, count: int) -> tuple[int, int]:
    entrants = max(tall * wide // (_HEATS * count), 1)
    heats = -(-tall * wide // entrants)
    # A heat's entrants lie `heats` apart. In one column, a vertical edge would crowd one heat.
    while entrants > 1 and wide > 4 and not 0.2 <= heats % wide / wide <= 0.8:
        heats += 1
    return heats, entrants


def _scores(pixels: Tensor, own: Tensor, size: int, places: int) -> Tensor:
    """Minus half the squared distances, up to a constant: `(blocks, references, places)`."""
    blocks, channels = pixels.shape[:2]
    tall, wide = pixels.shape[2] - size + 1, pixels.shape[3] - size + 1
    pixels = pixels - pixels.mean((2, 3), keepdim=True)  # products lose digits at an offset
    # One candidate per column, with its own term of the distance as the last row.
    table = pixels.new_empty(blocks, channels * size**2 + 1, places)
    table[:, :, tall * wide :] = 0
    table[:, -1, tall * wide :] = -1e30
    patches = table[:, :-1, : tall * wide].view(blocks, channels, size, size, tall, wide)
    patches.copy_(pixels.unfold(2, tall, 1).unfold(3, wide, 1))
    table[:, -1, : tall * wide] = box_sum(pixels.square().sum(1), size).flatten(1) / -2
    references = table[:, :-1].gather(2, own[:, None].expand(-1, table.shape[1] - 1, -1))
    scores = F.pad(references.mT, (0, 1), value=1) @ table
    # Ties and rounding must not push a reference out of its group, or pixels would go uncovered.
    return scores.scatter_(2, own[:, :, None], 1e30)
