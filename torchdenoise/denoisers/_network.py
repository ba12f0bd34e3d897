"""A small convolutional network that shrinks the coefficients of patches.

With y the noisy image, x₀ = y, and Aₖ and Sₖ a trained analysis and synthesis of overlapping patches,
stage k is

    xₖ₊₁ = xₖ + Sₖ (g ⊙ Aₖ (y - xₖ) - h ⊙ Aₖ xₖ).

The network predicts the gains g and h, from 0 to 1, from log(1 + (Aₖ xₖ)²). With no features, h would
be the Wiener filter's 1 / (1 + c²) for a coefficient c. The method descends from denoising with a
global dictionary (Elad and Aharon, 2006), with the pursuit replaced by these gains.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._core._devices import fast_dtype
from .._core._shipped import resident, shipped_arrays
from ..ops._filters import enlarge, reduce
from ..ops._shrinking import STRIDES, Stage, with_margins, without_margins

Shifts = tuple[tuple[int, ...], ...]

# Each stage's grid is shifted against the last, which hides the patches' borders.
LUMINANCE_SHIFTS = ((0, 0), (2, 2), (1, 3), (3, 1), (0, 2), (2, 0))
CHROMINANCE_SHIFTS = ((1, 1), (3, 3))
COARSE_SHIFTS = ((0, 0), (2, 2))
# A volume's coarse stages cost an eighth each. Its last stages repair the blur of enlarging.
VOLUME_SHIFTS = {
    "fine": ((0, 0, 0),),
    "coarse": ((0, 0, 0), (1, 1, 1), (0, 1, 0)),
    "last": ((1, 1, 1), (0, 1, 0), (1, 0, 1), (0, 0, 0)),
}


class Depth(NamedTuple):
    """The number of stages of each type that run, and the prefix of their weights in the shipped file."""

    luminance: int
    chrominance: int
    coarse: int
    prefix: str = ""


# `NonLocal` starts from the longer two, of which one is the other's first half.
DEPTHS = {
    "realtime": Depth(luminance=2, chrominance=1, coarse=2, prefix="realtime."),
    "half": Depth(luminance=3, chrominance=1, coarse=2),
    "whole": Depth(luminance=6, chrominance=2, coarse=2),
}


def under(prefix: str, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Select the weights whose names begin with a prefix, and drop it from them."""
    return {name.removeprefix(prefix): x for name, x in weights.items() if name.startswith(prefix)}


class Cascade(nn.Module):
    """Stages at one scale, each of which hands its estimate and its features to the next."""

    def __init__(self, weights: Mapping[str, Tensor], shifts: Shifts, dtype: torch.dtype) -> None:
        super().__init__()
        self.stages = nn.ModuleList(
            [Stage(under(f"{index}.", weights), shift, dtype) for index, shift in enumerate(shifts)]
        )

    def forward(
        self, noisy: Tensor, estimate: Tensor | None, features: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        size, noisy = noisy.shape[2:], with_margins(noisy)
        estimate = None if estimate is None else with_margins(estimate)
        for stage in self.stages:
            estimate, features = stage(noisy, estimate, features)
        assert estimate is not None and features is not None
        return without_margins(estimate, size), features


class TwoScales(nn.Module):
    """A cascade at the image's own scale, and then one on the reduced image.

    A patch keeps its mean, and with it the slow noise that shows in a sky. The second cascade removes it.
    """

    def __init__(
        self, weights: Mapping[str, Tensor], fine: Shifts, coarse: Shifts, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.fine = Cascade(under("fine", weights), fine, dtype)
        self.coarse = Cascade(under("coarse", weights), coarse, dtype)

    def forward(self, noisy: Tensor, features: Tensor | None = None) -> tuple[Tensor, Tensor]:
        estimate, features = self.fine(noisy, None, features)
        scale = STRIDES[noisy.ndim - 2]
        small_noisy, small = reduce(noisy, scale), reduce(estimate, scale)
        smoothed, _ = self.coarse(small_noisy, small, None)
        return estimate + enlarge(smoothed - small, scale, noisy.shape[2:]), features


class ImageNetwork(nn.Module):
    """The network for `(B, C, H, W)` at unit noise: a luminance, and then pairs of chrominances.

    Args:
        weights: The arrays of `shrinkage.npz`, or others of their names and shapes.
        depth: A key of `DEPTHS`.
        dtype: The precision of its hidden values.
    """

    def __init__(
        self, weights: Mapping[str, Tensor], depth: str, dtype: torch.dtype = torch.float32
    ) -> None:
        super().__init__()
        luminance, chrominance, coarse, prefix = DEPTHS[depth]
        of_luminance = under(f"{prefix}luminance.", weights)
        of_chrominance = under(f"{prefix}chrominance.", weights)
        shifts = COARSE_SHIFTS[:coarse]
        self.luminance = TwoScales(of_luminance, LUMINANCE_SHIFTS[:luminance], shifts, dtype)
        # It turns the luminance's last features into the chrominance's first.
        self.guide = of_chrominance["guide"].to(dtype)
        self.chrominance = TwoScales(
            of_chrominance, CHROMINANCE_SHIFTS[:chrominance], shifts, dtype
        )

    def forward(self, image: Tensor) -> Tensor:
        luminance, features = self.luminance(image[:, :1])
        if image.shape[1] == 1:
            return luminance
        pairs = image[:, 1:].unflatten(1, (-1, 2))
        guide = F.linear(features.relu(), self.guide)
        guide = guide[:, None].expand(-1, pairs.shape[1], -1, -1, -1)
        pairs, _ = self.chrominance(pairs.flatten(0, 1), guide.flatten(0, 1))
        return torch.cat((luminance, pairs.reshape_as(image[:, 1:])), 1)


class VolumeNetwork(nn.Module):
    """The network for `(B, 1, D, H, W)` at unit noise, whose `weights` are those of `volumes.npz`."""

    def __init__(self, weights: Mapping[str, Tensor], dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        fine, coarse, last = VOLUME_SHIFTS.values()
        self.first = TwoScales(weights, fine, coarse, dtype)
        self.last = Cascade(under("last", weights), last, dtype)

    def forward(self, volume: Tensor) -> Tensor:
        return self.last(volume, *self.first(volume))[0]


def shipped_network(depth: str, device: torch.device, dtype: torch.dtype) -> ImageNetwork:
    """Return the network with the shipped weights. It is built once for each device."""
    return resident(
        f"{depth} network {dtype}",
        device,
        lambda: ImageNetwork(shipped_arrays("shrinkage", device), depth, dtype),
    )


def shrink_image(image: Tensor, depth: str = "realtime") -> Tensor:
    """Denoise `(B, C, H, W)` at unit noise with the shipped network."""
    return shipped_network(depth, image.device, fast_dtype(image))(image)


def shrink_volume(volume: Tensor) -> Tensor:
    """Denoise `(B, 1, D, H, W)` at unit noise with the shipped network."""
    device, dtype = volume.device, fast_dtype(volume)
    network = resident(
        f"volume network {dtype}",
        device,
        lambda: VolumeNetwork(shipped_arrays("volumes", device), dtype),
    )
    return network(volume)
