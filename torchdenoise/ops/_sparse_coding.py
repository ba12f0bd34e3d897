"""Denoising planes `(G, H, W)` by sparse coding of their patches (Elad and Aharon)."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks
from ._filters import box_sum
from ._omp import weighted_atoms
from ._patches import PatchAverage, extract_patches, patch_grid, spread_order
from ._pursuit import pursue


@torch.no_grad()
def code_image(
    planes: Tensor, dictionary: Tensor, error: float, centred: bool = True, stride: int = 1
) -> Tensor:
    """Code overlapping patches with a dictionary, and average them.

    Patches of few atoms hold less noise, so they count more.

    Args:
        planes: Float `(G, H, W)`.
        dictionary: `(G, K, n)` atoms, each a flattened square patch.
        error: The root-mean-square residual to stop at, in the planes' units.
        centred: Whether a patch's mean is set aside and put back.
        stride: The pixels from one patch to the next.

    Returns:
        The estimate, `(G, H, W)`.
    """
    area = dictionary.shape[2]
    size, image = round(area**0.5), planes[:, None]
    positions, average = patch_grid(image, size, stride), PatchAverage(image, size)
    limit = planes.new_full((), error * size)
    # A CPU's pursuit keeps little of most patches, and a GPU's keeps whole codes of all.
    cost = len(planes) * area // (2 if planes.device.type == "cpu" else 1)
    for run in chunks(len(positions), cost, planes.device):
        patches = extract_patches(image, positions[run], size)[:, 0]
        means = patches.mean(2, keepdim=True) * centred
        indices, values = pursue(patches.sub_(means), dictionary, limit, area // 2)
        weights = (1 + values.sign().abs_().sum(2, keepdim=True)).rsqrt()
        fitted = weighted_atoms(indices, values, dictionary).add_(means)
        average.add(fitted[:, None], positions[run], weights[:, None])
    return average.result()[:, 0]


def training_patches(
    planes: Tensor, size: int, error: float, centred: bool, count: int, rounds: int
) -> Iterator[Tensor]:
    """For each round, `(G, count, n)` patches, of those that need an atom as far as there are any."""
    energy = box_sum(planes.square(), size)
    energy -= box_sum(planes, size).square_() * (centred / size**2)
    busy = F.pad(energy > (size * error) ** 2, (0, size - 1)).flatten(1)
    grid = patch_grid(planes, size)
    grid = grid[spread_order(len(grid), len(grid), planes.device)]
    busy = busy.gather(1, grid.expand(len(planes), -1))
    busy_count = busy.sum(1, keepdim=True)
    # The busy patches first, without a sort.
    ranks = torch.where(busy, busy.cumsum(1), (~busy).cumsum(1) + busy_count) - 1
    ordered = torch.empty_like(ranks).scatter_(1, ranks, grid.expand_as(ranks))
    count = min(count, len(grid))
    for done in range(rounds):
        picks = torch.arange(done * count, (done + 1) * count, device=planes.device)
        positions = ordered.gather(1, picks % busy_count.clamp(min=count))
        patches = extract_patches(planes[:, None], positions, size)[:, 0]
        yield patches.sub_(patches.mean(2, keepdim=True) * centred)
