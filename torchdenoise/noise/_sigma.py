"""The one place that reads the `sigma` argument."""

import numbers
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._tensors import finite_range
from ._unit import Noise, WhiteNoise
from ._white import white_level

Sigma: TypeAlias = "float | Sequence[float] | np.ndarray[Any, Any] | Tensor | None"

_FORMS = "a number, one value per image, or None to measure it"


def check_sigma(sigma: object) -> float | Tensor | None:
    """What can be checked without the image."""
    if sigma is None:
        return None
    if isinstance(sigma, numbers.Real) and not isinstance(sigma, bool):
        if not 0 <= float(sigma) < float("inf"):
            raise ValueError(f"sigma is {sigma}; pass a finite level of at least 0, or None.")
        return float(sigma)
    if not isinstance(sigma, Tensor):
        array = np.asarray(sigma) if isinstance(sigma, list | tuple | np.ndarray) else None
        if array is None or array.dtype.kind not in "iuf":
            raise TypeError(f"sigma is {sigma!r}; pass {_FORMS}.")
        sigma = torch.from_numpy(array.astype(np.float64))
    if sigma.dtype == torch.bool or sigma.is_complex():
        raise TypeError(f"sigma has dtype {sigma.dtype}; pass {_FORMS}.")
    levels = sigma.detach().as_subclass(Tensor)
    levels = levels if levels.dtype == torch.float64 else levels.float()
    if not ((levels >= 0) & levels.isfinite()).all():
        raise ValueError(
            "sigma holds a negative value, NaN or infinity; pass finite levels of at least 0."
        )
    return levels


def resolve_noise(sigma: object, batch: Tensor, leading: torch.Size) -> Noise | None:
    """Check `batch` and `sigma` together. None means that there is no noise to remove.

    `leading` is the shape that the batch axis had in the caller's tensor.
    """
    checked = check_sigma(sigma)
    low, high = finite_range(batch)
    if checked is None:
        return WhiteNoise(white_level(batch).view(-1, 1, 1, 1))
    if isinstance(checked, float):
        if checked == 0:
            return None
        levels = low.new_full(low.shape, min(checked, torch.finfo(low.dtype).max))
    else:
        levels = _per_image(checked, leading, batch).to(low)
    _warn_if_out_of_scale(levels, low, high)
    return WhiteNoise(levels.view(-1, 1, 1, 1))


def _per_image(levels: Tensor, leading: torch.Size, batch: Tensor) -> Tensor:
    if levels.numel() == 1:
        return levels.reshape(1).repeat(len(batch))
    if tuple(levels.shape) in (tuple(leading), (*leading, 1, 1, 1), (len(batch),)):
        return levels.flatten()
    raise ValueError(
        f"sigma has shape {tuple(levels.shape)}, but there are {len(batch)} images of "
        f"{batch.shape[2]} x {batch.shape[3]} pixels; pass {_FORMS}."
    )


def _warn_if_out_of_scale(levels: Tensor, low: Tensor, high: Tensor) -> None:
    suspect = (levels > high - low) & (high > low)
    if not suspect.any():
        return
    index = int(suspect.int().argmax())
    level, span = float(levels[index]), float(high[index] - low[index])
    likely = level / 255 if level / 255 < span else level / 65535
    warnings.warn(
        f"sigma is {level:g}, more than the image's whole range of {span:.3g}. sigma is in the "
        f"image's own units: did you mean {likely:.3g}?",
        stacklevel=2,
    )
