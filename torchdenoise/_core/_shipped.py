"""The fitted numbers that ship with the package, as plain arrays with no pickle."""

import functools
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

DATA_FOLDER = Path(__file__).parents[1] / "data"


@functools.cache
def _stored(name: str) -> tuple[Tensor, dict[str, tuple[int, ...]]]:
    with np.load(DATA_FOLDER / f"{name}.npz", allow_pickle=False) as archive:
        arrays = {key: archive[key] for key in archive.files}
    joined = np.concatenate([each.ravel() for each in arrays.values()], dtype=np.float32)
    return torch.from_numpy(joined), {key: each.shape for key, each in arrays.items()}


def shipped_arrays(name: str, device: torch.device) -> dict[str, Tensor]:
    """The arrays of one file as float32 on a device, which takes one copy."""
    joined, shapes = _stored(name)
    parts = joined.to(device).split([math.prod(shape) for shape in shapes.values()])
    return {key: part.view(shape) for (key, shape), part in zip(shapes.items(), parts, strict=True)}
