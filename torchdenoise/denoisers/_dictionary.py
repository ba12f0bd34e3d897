"""Dictionaries that can be saved, loaded and reused."""

import functools
import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core._atomic import atomic_write
from ..ops import WAVELETS

_FORMAT = "torchdenoise dictionary"
# The version of the `.npz` file. Raise it with any change of the format.
_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Dictionary:
    """Atoms for the K-SVD denoisers, one flattened square patch per row. See `KSVD.learn`.

    Args:
        single: `(K, n)` atoms for the image's own scale.
        bands: `(1 + 3 * levels, K, n)` atoms for the wavelet bands: the approximation, then the
            details of each level from the finest.
        wavelet: The wavelet that `bands` was learned with.
    """

    single: Tensor | None = None
    bands: Tensor | None = None
    wavelet: str = "meyer"

    def __post_init__(self) -> None:
        checks.choice("wavelet", self.wavelet, WAVELETS)
        if self.single is None and self.bands is None:
            raise ValueError("single and bands are both None; pass either, or both.")
        for name, axes, form in (("single", 2, "(K, n)"), ("bands", 3, "(1 + 3 * levels, K, n)")):
            atoms = getattr(self, name)
            if atoms is None:
                continue
            if not isinstance(atoms, Tensor) or not atoms.is_floating_point():
                raise TypeError(f"{name} is no float tensor; pass atoms of shape {form}.")
            fits = atoms.ndim == axes and atoms.numel() > 0 and atoms.shape[-1] > 1
            fits = fits and math.isqrt(atoms.shape[-1]) ** 2 == atoms.shape[-1]
            if not fits or (axes == 3 and (len(atoms) < 4 or len(atoms) % 3 != 1)):
                raise ValueError(
                    f"{name} has shape {tuple(atoms.shape)}; pass {form}, with n a square number."
                )
            if not atoms.isfinite().all():
                raise ValueError(f"{name} holds NaN or infinity; pass finite atoms.")
            object.__setattr__(self, name, atoms.detach().to("cpu", torch.float32, copy=True))
        if self.bands is not None and self.bands.shape[1:] != self._shape:
            raise ValueError("single and bands differ in K or n; pass atoms of one shape.")

    @property
    def _shape(self) -> torch.Size:
        return next(atoms.shape[-2:] for atoms in (self.single, self.bands) if atoms is not None)

    @property
    def atoms(self) -> int:
        return self._shape[0]

    @property
    def patch_size(self) -> int:
        return math.isqrt(self._shape[1])

    @property
    def levels(self) -> int:
        """Return the number of wavelet levels that `bands` covers, or 0 without it."""
        return 0 if self.bands is None else len(self.bands) // 3

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy `.npz` archive of plain arrays.

        Args:
            path: The file, which gets exactly this name and is written whole or not at all.
        """
        parts = {"single": self.single, "bands": self.bands}
        arrays: dict = {name: atoms.numpy() for name, atoms in parts.items() if atoms is not None}
        with atomic_write(path) as file:
            np.savez(file, format=_FORMAT, version=_VERSION, wavelet=self.wavelet, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Dictionary":
        """Read what `save` wrote. Nothing in the file is executed.

        Args:
            path: The `.npz` file.

        Returns:
            The dictionary, on the CPU.
        """
        with open(path, "rb") as file:
            try:
                with np.load(file, allow_pickle=False) as archive:
                    fields = {name: archive[name] for name in archive.files}
                if str(fields["format"]) != _FORMAT:
                    raise ValueError("it has another format")
                version = int(fields["version"])
                if version == _VERSION:
                    parts = {
                        k: torch.from_numpy(fields[k]) for k in ("single", "bands") if k in fields
                    }
                    return cls(**parts, wavelet=str(fields["wavelet"]))
            except Exception as error:  # zip, zlib and NumPy each raise their own kinds
                raise ValueError(
                    f"{path} is damaged or is no dictionary; pass a file from Dictionary.save."
                ) from error
        raise ValueError(
            f"{path} has format version {version}, and this release reads version {_VERSION}; "
            "upgrade torchdenoise."
        )

    def __repr__(self) -> str:
        bands = f", levels={self.levels}, wavelet={self.wavelet!r}" if self.levels else ""
        return f"Dictionary(atoms={self.atoms}, patch_size={self.patch_size}{bands})"


@functools.cache
def shipped_dictionary() -> Dictionary:
    """Load the dictionary that K-SVD starts from, which the script train_dictionaries.py makes."""
    return Dictionary.load(Path(__file__).parents[1] / "data" / "photographs.npz")
