"""The memory budget: how much a stage, and how much a whole method, takes on at once."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

from . import checks
from ._devices import with_index

T = TypeVar("T")

# The sizes below keep every call within this many bytes, and are scaled to any other budget.
DEFAULT_BUDGET = 2e9
SMALLEST_BUDGET = 5e7
# Elements of a stage's largest scratch tensor: the last-level cache on a CPU, and on an
# accelerator enough (100 MB) that kernel launches do not count.
CPU_SCRATCH = 1 << 21
DEVICE_SCRATCH = 3 << 23
# Values (pixels times channels) that a method is given at once.
CPU_TILE = 3 << 20
DEVICE_TILE = 3 << 21
# Batched linear algebra on CUDA has failed above this many matrices.
MOST_MATRICES = 65_535
# The allocator's rounding and the libraries' workspaces need the rest of what is free.
_SHARE_OF_FREE = 0.8
_SMALLEST_SHARE = 1 / 256
# cuFFT, cuBLAS, cuDNN, cuSOLVER and MPS report low memory as a plain RuntimeError.
_LOW_MEMORY = re.compile(
    "out of memory|ALLOC(ATION)?_FAILED|CUFFT_INTERNAL_ERROR|CUBLAS_STATUS_NOT_INITIALIZED|"
    "can't allocate memory|Invalid buffer size|unable to find an engine|"
    "Unable to find a valid cuDNN algorithm|CUSOLVER_STATUS_INTERNAL_ERROR.*cusolverDnCreate",
    re.IGNORECASE,
)

_budget = DEFAULT_BUDGET
_share: ContextVar[float] = ContextVar("budget_share", default=1.0)


class set_memory_budget:
    """Limit the memory that a call takes beyond its input and output. The default is 2 GB.

    Called alone, it holds for the process; in a `with` statement, until that ends. A GPU with
    less memory free gets less. A smaller budget means smaller tiles and more kernel launches.

    Args:
        size: The budget in bytes, at least 5e7.

    >>> with set_memory_budget(5e8):
    ...     pass
    """

    def __init__(self, size: float) -> None:
        global _budget
        self._before, _budget = _budget, checks.number("size", size, SMALLEST_BUDGET)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *error: object) -> None:
        global _budget
        _budget = self._before


@contextmanager
def budget_share(share: float) -> Iterator[None]:
    """Scale every budget, in this thread only."""
    token = _share.set(_share.get() * share)
    try:
        yield
    finally:
        _share.reset(token)


def retrying(attempt: Callable[[], T], device: torch.device) -> T:
    """Run `attempt` within what `device` has free, and with less each time that it runs out."""
    share = 1.0
    if device.type == "cuda":
        device = with_index(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
        # By halves, so that the tiles, and with them the result, do not follow every allocation.
        while share > _SMALLEST_SHARE and share * _share.get() * _budget > _SHARE_OF_FREE * free:
            share /= 2
    while True:
        try:
            with budget_share(share):
                return attempt()
        except RuntimeError as error:
            low = isinstance(error, torch.cuda.OutOfMemoryError) or _LOW_MEMORY.search(str(error))
            if not low or share <= _SMALLEST_SHARE:
                raise
        # Outside the handler, whose traceback would keep the failed attempt's tensors alive.
        share /= 4
        if device.type == "mps":
            torch.mps.empty_cache()
        else:
            torch.cuda.empty_cache()


def memory_budget() -> float:
    return _budget


def _scale() -> float:
    return _share.get() * _budget / DEFAULT_BUDGET


def tile_budget(device: torch.device) -> int:
    return int(_scale() * (CPU_TILE if device.type == "cpu" else DEVICE_TILE))


def chunks(count: int, cost: int, device: torch.device) -> Iterator[slice]:
    """Split `count` items of `cost` scratch elements each into even runs within the budget."""
    # More memory does not make the cache larger.
    budget = min(_scale(), 1) * CPU_SCRATCH if device.type == "cpu" else _scale() * DEVICE_SCRATCH
    return even_runs(count, int(budget // max(cost, 1)))


def even_runs(count: int, longest: int) -> Iterator[slice]:
    runs = -(-count // max(longest, 1))
    for run in range(runs):
        yield slice(run * count // runs, (run + 1) * count // runs)


def evenly_spaced(count: int, most: int) -> slice:
    """Up to `most` of `count` items, at even steps and centred.

    >>> list(range(11)[evenly_spaced(11, 3)])
    [1, 5, 9]
    """
    every = max(-(-count // max(most, 1)), 1)
    return slice((count - 1) % every // 2, None, every)
