"""The memory budget, and the sizes of chunks and tiles that follow from it."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
import torch

from . import checks
from ._devices import with_index

T = TypeVar("T")

# The sizes below keep a call within this budget, in bytes. They are scaled to any other.
DEFAULT_BUDGET = 2e9
# Under this budget, the smallest useful tile no longer fits.
SMALLEST_BUDGET = 5e7
# The elements of a stage's largest scratch tensor on a CPU, which fit its last-level cache.
CPU_SCRATCH = 1 << 21
# The same on a GPU. At 100 MB, the cost of launching kernels no longer counts.
DEVICE_SCRATCH = 3 << 23
# The values (pixels times channels) that a denoiser gets at once on a CPU.
CPU_TILE = 3 << 20
# The same on a GPU.
DEVICE_TILE = 3 << 21
# A CPU's stages share this number of bytes of the heap for each value of the image.
_HEAP_PER_VALUE = 400
# They share at most 256 MB.
_MOST_HEAP = 1 << 28
# It is reserved in pieces of 8 MB, which are no larger than a scratch tensor.
_HEAP_PIECE = 4 * CPU_SCRATCH
# A smaller image would gain little.
_FEWEST_VALUES_ON_A_HELD_HEAP = 1 << 18
# Batched linear algebra on CUDA has failed for more matrices than this.
MOST_MATRICES = 65_535
# A call takes this fraction of the free memory. Rounding and library workspaces need the rest.
_FRACTION_OF_FREE = 0.8
# Retries give up at this fraction of the budget.
_SMALLEST_FRACTION = 1 / 256
# cuFFT, cuBLAS, cuDNN, cuSOLVER and MPS report low memory as a plain RuntimeError.
_LOW_MEMORY = re.compile(
    "out of memory|ALLOC(ATION)?_FAILED|CUFFT_INTERNAL_ERROR|CUBLAS_STATUS_NOT_INITIALIZED|"
    "can't allocate memory|Invalid buffer size|unable to find an engine|"
    "Unable to find a valid cuDNN algorithm|CUSOLVER_STATUS_INTERNAL_ERROR.*cusolverDnCreate",
    re.IGNORECASE,
)

_budget = DEFAULT_BUDGET
_fraction: ContextVar[float] = ContextVar("budget_fraction", default=1.0)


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
def budget_fraction(fraction: float) -> Iterator[None]:
    """Scale every budget, in this thread only."""
    token = _fraction.set(_fraction.get() * fraction)
    try:
        yield
    finally:
        _fraction.reset(token)


def retrying(attempt: Callable[[], T], device: torch.device) -> T:
    """Run `attempt` within what `device` has free, and with less each time that it runs out."""
    fraction = 1.0
    if device.type == "cuda":
        device = with_index(device)
        free = torch.cuda.mem_get_info(device)[0]
        if _fraction.get() * _budget > _FRACTION_OF_FREE * free:  # These queries are slow.
            free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        # By halves, so that the tiles, and with them the result, do not follow every allocation.
        while (
            fraction > _SMALLEST_FRACTION
            and fraction * _fraction.get() * _budget > _FRACTION_OF_FREE * free
        ):
            fraction /= 2
    while True:
        try:
            with budget_fraction(fraction):
                return attempt()
        except RuntimeError as error:
            low = isinstance(error, torch.cuda.OutOfMemoryError) or _LOW_MEMORY.search(str(error))
            if not low or fraction <= _SMALLEST_FRACTION:
                raise
        # Outside the handler, whose traceback would keep the failed attempt's tensors alive.
        fraction /= 4
        if device.type == "mps":
            torch.mps.empty_cache()
        else:
            torch.cuda.empty_cache()


@contextmanager
def reusing_pages(values: int, device: torch.device) -> Iterator[None]:
    """Let the stages of a call on this many `values` reuse each other's memory on a CPU.

    Linux's allocator returns the free top of its heap after each stage, and the next pays a page fault
    for every 4 KB. So this extends the heap by arrays that are never touched, and holds only the highest.
    Freeing that gives the memory back. The arrays are NumPy's, as it asks for huge pages.
    """
    if device.type != "cpu" or sys.platform != "linux" or values < _FEWEST_VALUES_ON_A_HELD_HEAP:
        yield
        return
    size = min(values * _HEAP_PER_VALUE, min(_scale(), 1) * _MOST_HEAP)
    pieces = [np.empty(_HEAP_PIECE, np.uint8) for _ in range(int(size // _HEAP_PIECE))]
    highest = max(pieces, key=lambda piece: piece.__array_interface__["data"][0], default=None)
    del pieces
    yield
    del highest


def memory_budget() -> float:
    return _budget


def _scale() -> float:
    return _fraction.get() * _budget / DEFAULT_BUDGET


def tile_budget(device: torch.device) -> int:
    """Return how many values a tile may have within the current budget."""
    return int(_scale() * (CPU_TILE if device.type == "cpu" else DEVICE_TILE))


def chunks(count: int, cost: int, device: torch.device) -> Iterator[slice]:
    """Split `count` items of `cost` scratch elements each into even runs within the budget."""
    # More memory does not make the cache larger.
    budget = min(_scale(), 1) * CPU_SCRATCH if device.type == "cpu" else _scale() * DEVICE_SCRATCH
    return even_runs(count, int(budget // max(cost, 1)))


def even_runs(count: int, longest: int) -> Iterator[slice]:
    """Split `count` items into slices of nearly equal length, none longer than `longest`."""
    runs = -(-count // max(longest, 1))
    for run in range(runs):
        yield slice(run * count // runs, (run + 1) * count // runs)


def evenly_spaced(count: int, most: int) -> slice:
    """Select up to `most` of `count` items, at even steps and centred.

    >>> list(range(11)[evenly_spaced(11, 3)])
    [1, 5, 9]
    """
    every = max(-(-count // max(most, 1)), 1)
    return slice((count - 1) % every // 2, None, every)
