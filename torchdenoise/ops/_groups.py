"""Filtering groups of similar patches, each with a linear model of its own."""

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._memory import chunks
from ._linalg import invert

# Added to a Gram matrix's diagonal, relative to its trace, where contrast dwarfs the ridge.
_ROUNDING = 4e-6
_LANES = 2


def group_filters(gram: Tensor, ridge: float, sharpen: tuple[float, float] = (0, 0)) -> Tensor:
    """Matrices `(N, k, k)` that take each group of k patches to its noise.

    With G the Gram matrix of a pilot of the group, less its mean patch, ridge regression finds the
    noise M = (I + G / ridge)⁻¹. `sharpen` = (a, b) adds a (M² - M) + b M (M - I)², which moves each
    eigenvalue's Wiener gain towards a threshold without a decomposition. The mean patch is kept.
    """
    system = gram / ridge
    diagonal = system.diagonal(dim1=1, dim2=2)
    diagonal += 1 + _ROUNDING * diagonal.detach().sum(1, keepdim=True)
    filters = invert(system)
    square, cube = sharpen
    if square or cube:
        factor = filters * cube
        factor.diagonal(dim1=1, dim2=2).add_(square - 2 * cube)
        factor = filters @ factor
        factor.diagonal(dim1=1, dim2=2).add_(1 - square + cube)
        filters = filters @ factor
    return filters - filters.mean(2, keepdim=True)


def filter_groups(
    image: Tensor,
    groups: Tensor,
    size: int,
    ridge: float = 1.0,
    pilot: Tensor | None = None,
    *,
    sharpen: tuple[float, float] = (0, 0),
    taper: float = 0.0,
    trust: float = 1.0,
) -> Tensor:
    """Denoise `(B, C, H, W)` by `group_filters` on the `(B, N, k)` groups of `match_patches`.

    The channels share one filter, learned from all the channels of `pilot`, or else of the image.
    `ridge` is the noise's variance. Estimates are averaged with weights of their variance to the
    power `-trust`, times exp(-`taper` d²), where d runs from 0 at a patch's centre to 1 at its side.
    """
    images, channels, height, width = image.shape
    count, area, pixels = groups.shape[2], size**2, height * width
    planes = (image if pilot is None else torch.cat((image, pilot), 1)).transpose(0, 1)
    planes = planes.reshape(len(planes), -1)
    learned_from = slice(0 if pilot is None else channels, None)
    firsts = torch.arange(images, device=image.device)[:, None, None] * pixels
    corners = (groups + firsts).flatten(0, 1)
    steps = torch.arange(size, device=image.device)
    offsets = (steps[:, None] * width + steps).flatten()
    bell = (-taper * ((2 * steps.to(image.dtype) + 1) / size - 1) ** 2).exp()
    window = torch.outer(bell, bell).flatten()

    # A CPU gathers and scatters each row on one thread, so the work is dealt into a few rows.
    lanes = math.gcd(count, _LANES)
    sums, totals = (
        image.new_zeros(channels, lanes, images * pixels),
        image.new_zeros(images * pixels),
    )
    narrow = torch.int32 if images * pixels < 2**31 else torch.int64  # adds five times faster
    for run in chunks(len(corners), count * max(area, count), image.device):
        places = (corners[run, :, None].to(narrow) + offsets.to(narrow)).long().view(lanes, -1)
        patches = [
            each.expand(lanes, -1).gather(1, places).view(-1, count, area) for each in planes
        ]
        gram = functools.reduce(torch.add, map(_gram, patches[learned_from]))
        filters = group_filters(gram, ridge * area * channels, sharpen)
        # The squared norm of each row of I - M.
        variances = 1.001 - 2 * filters.diagonal(dim1=1, dim2=2) + filters.norm(dim=2).square()
        weights = variances.clamp(min=1e-3).pow(-trust)
        filters = filters * weights[:, :, None]
        for channel in range(channels):
            found = (filters @ patches[channel]).mul_(window)
            sums[channel].scatter_add_(1, places, found.view(lanes, -1))
        totals.scatter_add_(0, corners[run].flatten(), weights.flatten())
    totals = _spread(totals.view(images, 1, height, width), bell).clamp(min=1e-20)
    return image - sums.sum(1).view(channels, images, height, width).transpose(0, 1) / totals


def _gram(patches: Tensor) -> Tensor:
    centred = patches - patches.mean(1, keepdim=True)
    return centred @ centred.mT


def _spread(corners: Tensor, bell: Tensor) -> Tensor:
    """From a weight at each patch's corner to the weight that each pixel got."""
    size, (height, width) = len(bell), corners.shape[2:]
    spread = F.pad(corners, (size - 1, 0) * 2)
    for axis, length in ((2, height), (3, width)):
        total = spread.narrow(axis, 0, length) * bell[0]
        for step in range(1, size):
            total.addcmul_(spread.narrow(axis, step, length), bell[step])
        spread = total
    return spread
