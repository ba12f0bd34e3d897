"""Numerical failures, and values that a dtype cannot hold. Both are counted and reported."""

import math

import torch
from torch import Tensor

from ._graphs import is_capturing
from ._messages import advice
from ._warnings import warn

# Clipping is always reported if a value exceeds the dtype's limit by this share of the limit.
_MOST_OVERSHOOT = 1.0
# If it loses this share of the light above the mean, this smaller overshoot is reported too.
_MOST_LOST, _SLIGHT_OVERSHOOT = 0.01, 0.2


class Failures:
    """Count the results that are not finite, and warn of them once."""

    def __init__(self) -> None:
        self._count = 0

    def mend(self, values: Tensor, fallback: Tensor | float) -> Tensor:
        """Return `values`, with `fallback` where they are NaN or infinite. A graph cannot count them."""
        if not is_capturing() and math.isfinite(values.sum()):
            return values
        is_finite = values.isfinite()
        if not is_capturing():
            self._count += is_finite.numel() - int(is_finite.sum())
        return torch.where(is_finite, values, fallback)

    def report(self, outcome: str) -> None:
        """Warn if anything was mended. `outcome` says what became of those values."""
        if self._count:
            warn(
                f"a numerical failure hit {self._count:,} pixel values, which {outcome}. The usual "
                "cause is a sigma far below the image's contrast, or a device that rounds float32.",
                RuntimeWarning,
            )


class Overflow:
    """Light that lies above what a dtype can hold. The sums stay on the device until `report`."""

    def __init__(self) -> None:
        self._sums: list[Tensor] = []
        self._dtype = torch.uint8

    def add(self, values: Tensor, dtype: torch.dtype) -> None:
        limit = (torch.finfo if dtype.is_floating_point else torch.iinfo)(dtype).max
        if limit < torch.finfo(values.dtype).max and values.numel():
            relative = (values / float(limit)).float().nan_to_num_(0)
            excess = (relative - 1).clamp_(min=0)
            sums = (
                excess.sum(),
                (relative - relative.mean()).relu_().sum(),
                excess.sign().sum(),
                excess.amax(),
            )
            self._sums.append(torch.stack(sums))
            self._dtype = dtype

    def report(self) -> None:
        """Warn, unless it is the slight overshoot that any sharpening has."""
        if not self._sums:
            return
        sums = torch.stack(self._sums).cpu()
        (lost, light, count), highest = sums[:, :3].sum(0).tolist(), float(sums[:, 3].max())
        if highest > (_SLIGHT_OVERSHOOT if lost > _MOST_LOST * light else _MOST_OVERSHOOT):
            name = str(self._dtype).removeprefix("torch.")
            warn(
                advice(
                    f"{count:,.0f} values, up to {1 + highest:.3g} times what {name} can hold, were "
                    f"clipped, which loses {lost / max(light, lost):.1%} of the light "
                    "above the mean; pass ",
                    "the image as float32.",
                    "--dtype float32.",
                )
            )
