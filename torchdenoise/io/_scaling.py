"""Integers that stand for physical values, by a slope and an intercept, as in FITS and NIfTI."""

from typing import Any, NamedTuple

import numpy as np

from ._pages import Array


class Scaling(NamedTuple):
    """`blank` is the stored value of a missing pixel."""

    stored: np.dtype[Any]
    slope: float = 1
    intercept: float = 0
    blank: int | None = None

    def to_physical(self, raw: Array) -> Array:
        """Floats wide enough to give every stored value back."""
        narrow = raw.dtype.itemsize <= 2 and abs(self.intercept) < 2**20 * abs(self.slope)
        values = (raw * np.float64(self.slope) + self.intercept).astype("f4" if narrow else "f8")
        if self.blank is not None:
            values[raw == self.blank] = np.nan
        return values

    def to_stored(self, values: Array) -> Array:
        raw = (values.astype(np.float64) - self.intercept) / self.slope
        if self.stored.kind == "f":
            return raw.astype(self.stored)
        limits = np.iinfo(self.stored)
        low, high = limits.min + (self.blank == limits.min), limits.max - (self.blank == limits.max)
        raw = raw.round().clip(low, high)
        return np.where(np.isnan(raw), self.blank or 0, raw).astype(self.stored)
