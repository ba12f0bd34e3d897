"""Shrinking an image's coefficients in a dictionary, by gains that a small fitted function gives.

A stage looks at 8 x 8 patches, 4 pixels apart. With c the coefficients of the estimate and r those
of what has been removed so far, it adds S (g r - h c) to the estimate. The gains g and h lie
between 0 and 1. They follow from the energies log(1 + c²) of the patch and its neighbours, through
a few features for each patch, which each stage hands on to the next.
"""

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

PATCH, STRIDE = 8, 4
# The margin that lets a grid with any shift under the stride cover the whole image.
MARGIN = PATCH - 1
# Beyond 150 sigmas, all coefficients are alike to the features.
_LARGEST_ENERGY = 10.0


def padded_length(length: int) -> int:
    """The length, with both margins, that `shrink` needs for an image's side."""
    return -(-(length + MARGIN + STRIDE) // STRIDE) * STRIDE + STRIDE - 1


def shrink(
    noisy: Tensor,
    estimate: Tensor | None,
    features: Tensor | None,
    numbers: Mapping[str, Tensor],
    shift: tuple[int, int],
) -> tuple[Tensor, Tensor]:
    """One stage on padded `(B, C, H, W)`. An `estimate` of None is the noisy image.

    `features` are `(B, h, w, F)`, or None for none yet. Returns the new estimate and features.
    """
    images, channels, height, width = noisy.shape
    window: Any = (
        ...,
        *(
            slice(at, at + side - STRIDE + 1)
            for at, side in zip(shift, (height, width), strict=True)
        ),
    )
    analysis = numbers["analysis"] - numbers["analysis"].mean(1, keepdim=True)
    coefficients = _analyse((noisy if estimate is None else estimate)[window], analysis)
    energy = torch.addcmul(noisy.new_ones(()), coefficients, coefficients).log_()

    # Products, not convolutions, wherever the image's own contrast passes: CUDA rounds the latter.
    own = F.linear(energy.clamp(max=_LARGEST_ENERGY), numbers["reduce"], numbers["reduce_bias"])
    own = own if features is None else own.add_(features)
    spread = _convolve(own.relu(), numbers["spread"], 3, padding=1)
    features = spread.add_(own)
    active = features.relu()

    # With no features, this is the gain 1 / (1 + c²) of a Wiener filter's noise.
    removing = F.linear(active, numbers["remove"], numbers["remove_bias"]).sub_(energy).sigmoid_()
    change = removing * coefficients
    if estimate is not None:
        restoring = F.linear(active, numbers["restore"], numbers["restore_bias"]).sigmoid_()
        removed = _analyse(noisy[window] - estimate[window], analysis)
        change = change.addcmul_(restoring, removed, value=-1)

    # Each 4 x 4 cell of pixels gets its share of the four patches that cover it.
    planes = change.unflatten(3, (channels, -1)).permute(0, 3, 1, 2, 4).flatten(0, 1)
    cells = _convolve(planes, numbers["synthesis"], 2, padding=1)
    pixels = cells.unflatten(3, (STRIDE, STRIDE)).unflatten(0, (images, channels)).transpose(3, 4)
    result = (noisy if estimate is None else estimate).clone()
    result[window].unflatten(3, (-1, STRIDE)).unflatten(2, (-1, STRIDE)).sub_(pixels)
    return result, features


def _analyse(image: Tensor, analysis: Tensor) -> Tensor:
    """`(B, C, H, W)` to `(B, h, w, C * atoms)`."""
    patches = image.unfold(2, PATCH, STRIDE).unfold(3, PATCH, STRIDE).permute(0, 2, 3, 1, 4, 5)
    return F.linear(patches.flatten(4), analysis).flatten(3)


def _convolve(values: Tensor, weights: Tensor, side: int, padding: int) -> Tensor:
    """`(B, h, w, F)` by `(G, side * side * F)` weights, channels last, which is the fastest layout."""
    kernel = weights.unflatten(1, (side, side, -1)).permute(0, 3, 1, 2)
    return F.conv2d(values.permute(0, 3, 1, 2), kernel, padding=padding).permute(0, 2, 3, 1)
