"""Between an image's grid and a finer one, at any factor and for any part of the image."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core._tiles import scaled

# Keys' cubic, as in Pillow.
_CUBIC_SLOPE = -0.5


class Taps(NamedTuple):
    """A linear map along one axis: each output is a sum of inputs at `places`, by `weights`: `(T, N)`."""

    places: Tensor
    weights: Tensor

    def along(self, image: Tensor, axis: int) -> Tensor:
        lines = image.transpose(axis, -2)
        total = lines.index_select(-2, self.places[0]) * self.weights[0, :, None]
        for places, weights in zip(self.places[1:], self.weights[1:], strict=True):
            total.addcmul_(lines.index_select(-2, places), weights[:, None])
        return total.transpose(axis, -2)


def resampled(image: Tensor, taps: tuple[Taps, Taps]) -> Tensor:
    return taps[0].along(taps[1].along(image, -1).contiguous(), -2)


def finer_places(span: slice, factor: float, like: Tensor) -> Tensor:
    """Where in a tile of this `span` the pixels of its enlargement lie, with its own at whole numbers."""
    large = scaled(span, factor)
    steps = torch.arange(large.stop - large.start, device=like.device, dtype=like.dtype)
    return steps / factor + ((large.start + 0.5) / factor - 0.5 - span.start)


def cubic_taps(places: Tensor, length: int) -> Taps:
    nearby = places.floor() + torch.arange(-1, 3, device=places.device)[:, None]
    distance, slope = (places - nearby).abs(), _CUBIC_SLOPE
    inner = ((slope + 2) * distance - (slope + 3)) * distance**2 + 1
    outer = slope * (distance - 1) * (distance - 2) ** 2
    return Taps(nearby.long().clamp(0, length - 1), torch.where(distance < 1, inner, outer))


def area_taps(span: slice, factor: float, like: Tensor) -> Taps:
    """Each pixel of a tile as the mean of its enlargement over the pixel's area."""
    large = scaled(span, factor)
    steps = torch.arange(span.stop - span.start, device=like.device, dtype=like.dtype)
    starts = steps * factor + (span.start * factor - large.start)
    count = int(factor) if factor == int(factor) else math.ceil(factor) + 1
    nearby = starts.floor() + torch.arange(count, device=like.device)[:, None]
    ends = torch.minimum(nearby + 1, starts + factor)
    overlap = (ends - torch.maximum(nearby, starts)).clamp(min=0)
    return Taps(nearby.long().clamp(0, large.stop - large.start - 1), overlap / factor)
