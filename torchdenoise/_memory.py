"""The memory budget: how much a stage, and how much a whole method, takes on at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

# Elements of a stage's largest scratch tensor: the last-level cache on a CPU, and on an
# accelerator enough (256 MB) that kernel launches do not count.
CPU_SCRATCH = 1 << 21
DEVICE_SCRATCH = 1 << 26
# Values (pixels times channels) that a method is given at once.
CPU_TILE = 3 << 20
DEVICE_TILE = 3 << 22
# Batched linear algebra on CUDA has failed above this many matrices.
MOST_MATRICES = 65_535

_share: ContextVar[float] = ContextVar("budget_share", default=1.0)


@contextmanager
def budget_share(share: float) -> Iterator[None]:
    """Scale every budget, in this thread only."""
    token = _share.set(_share.get() * share)
    try:
        yield
    finally:
        _share.reset(token)


def tile_budget(device: torch.device) -> int:
    return int(_share.get() * (CPU_TILE if device.type == "cpu" else DEVICE_TILE))


def chunks(count: int, cost: int, device: torch.device) -> Iterator[slice]:
    """Split `count` items of `cost` scratch elements each into even runs within the budget."""
    budget = _share.get() * (CPU_SCRATCH if device.type == "cpu" else DEVICE_SCRATCH)
    return even_runs(count, int(budget // max(cost, 1)))


def even_runs(count: int, longest: int) -> Iterator[slice]:
    runs = -(-count // max(longest, 1))
    for run in range(runs):
        yield slice(run * count // runs, (run + 1) * count // runs)
