"""Weights of the real-time network that were learned from a user's pairs, and their file."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core._atomic import atomic_write
from .._core._devices import fast_dtype
from .._core._messages import advice
from .._core._shipped import resident, shipped_arrays
from ._network import DEPTHS, ImageNetwork, under

WeightsOption: TypeAlias = "Weights | str | os.PathLike[str] | None"

_FORMAT = "torchdenoise weights"
# The version of the `.npz` file. Raise it with any change of the format or of the network.
_VERSION = 1
# The weights take 0.6 MB, so an archive that unpacks to far more is something else.
_LARGEST_ARCHIVE = 50_000_000
_PREFIX = DEPTHS["realtime"].prefix


class Weights:
    """The weights of `Shrinkage`, fine-tuned for one kind of noise and picture.

    `Shrinkage.learn` makes them, and `weights=` takes them or the path of their file.

    Attributes:
        gain: The gain in dB over the weights that learning started from, on the pairs that it kept
            aside. Noisy targets make it look smaller than it is.
    """

    def __init__(self, _arrays: Mapping[str, Tensor], _gain: float = 0.0) -> None:
        self.__setstate__({"arrays": dict(_arrays), "gain": _gain})

    def __getstate__(self) -> dict[str, Any]:
        return {"version": _VERSION, "arrays": self._arrays, "gain": self.gain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._arrays: dict[str, Tensor] = state["arrays"]
        self.gain: float = state["gain"]
        self._networks: dict[str, Any] = {}

    def _network(self, device: torch.device, dtype: torch.dtype) -> ImageNetwork:
        """Return the network on a device. It is built once, unless its weights are being trained."""

        def build() -> ImageNetwork:
            arrays = {_PREFIX + name: array.to(device) for name, array in self._arrays.items()}
            return ImageNetwork(arrays, "realtime", dtype)

        if self._arrays["chrominance.guide"].requires_grad:
            return build()
        return resident(f"{dtype}", device, build, self._networks)

    def _denoise(self, image: Tensor) -> Tensor:
        return self._network(image.device, fast_dtype(image))(image)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy `.npz` archive of plain arrays.

        Args:
            path: The file, which gets exactly this name and is written whole or not at all.
        """
        arrays: dict = {name: array.cpu().numpy() for name, array in self._arrays.items()}
        with atomic_write(path) as file:
            np.savez(file, format=_FORMAT, version=_VERSION, gain=self.gain, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Weights":
        """Read what `save` wrote. Nothing in the file is executed.

        Args:
            path: The `.npz` file.

        Returns:
            The weights, on the CPU.
        """
        with open(path, "rb") as file:
            try:
                with np.load(file, allow_pickle=False) as archive:
                    if sum(entry.file_size for entry in archive.zip.infolist()) > _LARGEST_ARCHIVE:
                        raise ValueError("it is far too large")
                    if "format" not in archive or str(archive["format"]) != _FORMAT:
                        raise ValueError("it holds other data")
                    if (version := int(archive["version"])) == _VERSION:
                        return cls(_checked_arrays(archive), float(archive["gain"]))
            except Exception as error:  # zip, zlib and NumPy each raise their own kinds.
                raise ValueError(
                    advice(
                        f"{path} is damaged or is not a file of learned weights; pass one that ",
                        "Weights.save wrote.",
                        "`torchdenoise learn` wrote.",
                    )
                ) from error
        raise ValueError(
            f"{path} has format version {version}, and this release reads version {_VERSION}; "
            "upgrade torchdenoise."
        )

    def __repr__(self) -> str:
        return f"Weights(gain={self.gain:.2f})"


def shipped_weights() -> Weights:
    return Weights(under(_PREFIX, shipped_arrays("shrinkage", torch.device("cpu"))))


def _checked_arrays(archive: Mapping[str, Any]) -> dict[str, Tensor]:
    arrays = {}
    for name, shipped in shipped_weights()._arrays.items():
        arrays[name] = torch.from_numpy(archive[name].astype(np.float32, casting="same_kind"))
        if arrays[name].shape != shipped.shape or not arrays[name].isfinite().all():
            raise ValueError(f"its array {name} has another shape, or is not finite")
    return arrays


def check_weights(weights: WeightsOption) -> Weights | None:
    """Check the option `weights`, and load it if it is a path."""
    if isinstance(weights, str | os.PathLike):
        return Weights.load(weights)
    if not isinstance(weights, Weights | None):
        raise TypeError(
            f"weights is a {type(weights).__name__}; pass what Shrinkage.learn returned, the path of "
            "its file, or None."
        )
    return weights
