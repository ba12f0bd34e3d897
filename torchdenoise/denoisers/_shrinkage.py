"""The real-time denoiser: learned shrinkage of coefficients in one fixed dictionary.

With y the noisy image, x₀ = y, and A and S the analysis and synthesis of overlapping patches, stage k is

    xₖ₊₁ = xₖ + S (g ⊙ A (y - xₖ) - h ⊙ A xₖ).

A small convolutional network predicts the gains g and h, from 0 to 1, from log(1 + (A xₖ)²). Without it,
h would be the Wiener filter's 1 / (1 + c²) for a coefficient c. It descends from denoising with a global
dictionary (Elad and Aharon, 2006), with the pursuit replaced by these gains.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._devices import fast_dtype
from ..noise._chain import MILD_WHITENING
from ..ops._filters import enlarge, reduce
from ..ops._shrinking import (
    STRIDES,
    StageWeights,
    shipped_weights,
    shrink,
    with_margins,
    without_margins,
)
from ._exportable import ExportableDenoiser

Shifts = tuple[tuple[int, ...], ...]

# Each stage's grid is shifted against the last, which hides the patches' borders.
LUMINANCE_SHIFTS = ((0, 0), (2, 2), (1, 3), (3, 1), (0, 2), (2, 0))
CHROMINANCE_SHIFTS = ((1, 1), (3, 3))
COARSE_SHIFTS = ((0, 0), (2, 2))
# A volume's coarse stages cost an eighth each. Its last ones mend what enlarging their result blurs.
VOLUME_SHIFTS = {
    "fine": ((0, 0, 0),),
    "coarse": ((0, 0, 0), (1, 1, 1), (0, 1, 0)),
    "last": ((1, 1, 1), (0, 1, 0), (1, 0, 1), (0, 0, 0)),
}


class Cascade(NamedTuple):
    """How many stages of each kind run, and the prefix of their weights in the shipped file."""

    luminance: int
    chrominance: int
    coarse: int
    prefix: str = ""


# `NonLocal` starts from the longer two, of which one is the other's first half.
CASCADES = {
    "realtime": Cascade(luminance=2, chrominance=1, coarse=2, prefix="realtime."),
    "half": Cascade(luminance=3, chrominance=1, coarse=2),
    "whole": Cascade(luminance=6, chrominance=2, coarse=2),
}


class Shrinkage(ExportableDenoiser):
    """Shrinks each patch's coefficients in a fixed dictionary, in a few large ops.

    The dictionary and the function that gives the gains ship with the package. They were fitted on
    freely licensed photographs and on synthetic pictures. It is also `quality="realtime"`. With a given
    `sigma`, it can be exported and compiled.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The share of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    method_names = ("shrinkage",)
    _whitening = MILD_WHITENING

    def denoise_unit(self, image: Tensor) -> Tensor:
        return shrink_image(image)


def shrink_image(
    image: Tensor, weights: StageWeights | None = None, length: str = "realtime"
) -> Tensor:
    """Denoise the luminance, and then both chrominances together, guided by its features.

    Further pairs of channels count as chrominances too. `weights` of None are the shipped ones.
    """
    weights = weights or shipped_weights("shrinkage", image.device, fast_dtype(image))
    cascade = CASCADES[length]
    coarse, name = COARSE_SHIFTS[: cascade.coarse], f"{cascade.prefix}luminance."
    shifts = LUMINANCE_SHIFTS[: cascade.luminance], coarse
    luminance, features = _at_two_scales(image[:, :1], weights, name, shifts)
    if image.shape[1] == 1:
        return luminance
    shifts, name = (
        (CHROMINANCE_SHIFTS[: cascade.chrominance], coarse),
        f"{cascade.prefix}chrominance",
    )
    guide = F.linear(features.relu(), weights[name]["guide"])
    pairs = image[:, 1:].unflatten(1, (-1, 2))
    guide = guide[:, None].expand(-1, pairs.shape[1], -1, -1, -1).flatten(0, 1)
    pairs, _ = _at_two_scales(pairs.flatten(0, 1), weights, f"{name}.", shifts, guide)
    return torch.cat((luminance, pairs.reshape_as(image[:, 1:])), 1)


def shrink_volume(volume: Tensor, weights: StageWeights | None = None) -> Tensor:
    """Denoise `(B, 1, D, H, W)`. `weights` of None are the shipped ones for volumes."""
    weights = weights or shipped_weights("volumes", volume.device, fast_dtype(volume))
    fine, coarse, last = VOLUME_SHIFTS.values()
    estimate, features = _at_two_scales(volume, weights, "", (fine, coarse))
    return _stages(volume, estimate, features, weights, "last", last)[0]


def _at_two_scales(
    noisy: Tensor,
    weights: StageWeights,
    prefix: str,
    shifts: tuple[Shifts, Shifts],
    features: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Run the stages at the image's own scale, and then those at the coarse one."""
    estimate, features = _stages(noisy, None, features, weights, f"{prefix}fine", shifts[0])
    # A patch keeps its mean, and with it the slow noise that shows in a sky. At this scale, that goes too.
    scale = STRIDES[noisy.ndim - 2]
    small_noisy, small = reduce(noisy, scale), reduce(estimate, scale)
    smoothed, _ = _stages(small_noisy, small, None, weights, f"{prefix}coarse", shifts[1])
    return estimate + enlarge(smoothed - small, scale, noisy.shape[2:]), features


def _stages(
    noisy: Tensor,
    estimate: Tensor | None,
    features: Tensor | None,
    weights: StageWeights,
    prefix: str,
    shifts: Shifts,
) -> tuple[Tensor, Tensor]:
    """Run one stage for each shift. Their weights are named by `prefix` and their number."""
    size, noisy = noisy.shape[2:], with_margins(noisy)
    estimate = None if estimate is None else with_margins(estimate)
    for index, shift in enumerate(shifts):
        estimate, features = shrink(noisy, estimate, features, weights[f"{prefix}{index}"], shift)
    assert estimate is not None and features is not None
    return without_margins(estimate, size), features
