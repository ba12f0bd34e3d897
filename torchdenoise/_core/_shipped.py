"""Tensors that stay on their device between calls: the shipped weights, and small constant tables."""

import functools
import math
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _get_current_dispatch_mode_stack

from ._devices import is_capturing, is_recording_cuda_graph, is_tracing, moved_to

T = TypeVar("T")

DATA_FOLDER = Path(__file__).parents[1] / "data"
# Some tables depend on an image's size, so each function's cache is limited to this length.
_MOST_TABLES = 64

_resident: dict[Any, Any] = {}
_simulated: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _cache_for(device: torch.device) -> dict[Any, Any]:
    """Return the cache of a device. Meta tensors only mean something to the mode that simulates them."""
    if device.type != "meta":
        return _resident
    modes = _get_current_dispatch_mode_stack()
    return _simulated.setdefault(modes[0], {}) if modes else {}


def resident(
    name: str, device: torch.device, build: Callable[[], T], owner: dict[str, Any] | None = None
) -> T:
    """Return the tensors that `build` makes on a device, which are built once and never written to.

    They are kept for good, or as long as their `owner` if that cache is given.
    """
    cache, key = _cache_for(device) if owner is None else owner, f"{name} {device}"
    if owner is not None and device.type == "meta":
        return build()
    if key in cache:
        return cache[key]
    if is_capturing():  # A graph's tensors have no values yet, so they must not be kept.
        return build()
    with torch.inference_mode(False):
        return cache.setdefault(key, build())


def shipped_arrays(name: str, device: torch.device) -> dict[str, Tensor]:
    """Return the arrays of one shipped `.npz` file, as float32 on a device."""

    def load() -> dict[str, Tensor]:
        if is_tracing():  # A trace cannot read a file, so `ExportableDenoiser` has loaded it.
            return {key: array.to(device) for key, array in _resident[f"{name} cpu"].items()}
        joined, shapes = _read(name)
        parts = joined.to(device).split([math.prod(shape) for shape in shapes.values()])
        return {
            key: part.view(shape) for (key, shape), part in zip(shapes.items(), parts, strict=True)
        }

    return resident(name, device, load)


@functools.cache
def _read(name: str) -> tuple[Tensor, dict[str, tuple[int, ...]]]:
    """Read a file's arrays into one tensor, which takes one upload, and list their shapes."""
    with np.load(DATA_FOLDER / f"{name}.npz", allow_pickle=False) as archive:
        arrays = {key: archive[key] for key in archive.files}
    joined = np.concatenate([array.ravel() for array in arrays.values()], dtype=np.float32)
    return torch.from_numpy(joined), {key: array.shape for key, array in arrays.items()}


def constant(build: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Cache a small table that depends on plain arguments alone. It must not be written to.

    The decorated function takes a tensor first. The table gets its device, and its dtype if the table
    holds floats.
    """

    def table_like(like: Tensor, *arguments: object) -> Tensor:
        if is_capturing():
            # A graph builds its own table. A CUDA graph does so on the device, as it allows no upload.
            if not is_recording_cuda_graph():
                return _converted(build(*arguments), like)
            with torch.device(like.device):
                return _converted(build(*arguments), like)
        tables = _cache_for(like.device).setdefault(build, {})
        # The upload is queued, so only its own stream is sure to see it.
        stream = torch.cuda.current_stream(like.device).cuda_stream if like.is_cuda else None
        key = (like.device, stream, like.dtype, *arguments)
        if (table := tables.get(key)) is None:
            with torch.inference_mode(False), torch.device("cpu"):
                table = _converted(build(*arguments), like)
            tables[key] = table
            for oldest in list(tables)[:-_MOST_TABLES]:
                tables.pop(oldest, None)  # another thread may have been first
        return table

    return functools.update_wrapper(table_like, build, assigned=("__name__", "__doc__"))


def _converted(table: Tensor, like: Tensor) -> Tensor:
    """Round on the host first, as the device may have no float64."""
    return moved_to(table.to(like.dtype) if table.is_floating_point() else table, like.device)


@constant
def as_table(values: float | tuple[Any, ...]) -> Tensor:
    """Return a number, or nested tuples of them, as a tensor like the one that is passed before them."""
    if not is_recording_cuda_graph():
        return torch.tensor(values, dtype=torch.float64)
    # `torch.tensor` would upload them.
    numbers = [torch.full((), float(x), dtype=torch.float64) for x in np.ravel(values)]
    return torch.stack(numbers).view(np.shape(values))
