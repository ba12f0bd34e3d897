"""A stack's path through a denoiser: that of an image, with its frames kept together."""

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._core import (
    Failures,
    Tile,
    as_batch,
    budget_share,
    even_runs,
    map_tiles,
    plain_arithmetic,
    plain_tensor,
    tile_budget,
)
from ..noise import Method, Noise, Sigma, resolve_stack_noise
from ._guards import find_noise

if TYPE_CHECKING:
    from ._base import Denoiser, StackAxis

# A run of frames is denoised with this many more on either side, whose results are dropped.
_FRAME_MARGIN = 4
# Shorter runs would spend too much on their margins, so a large frame is cut into tiles instead.
_FEWEST_FRAMES, _FEWEST_BANDS = 24, 128
# A stack's first estimate goes a few frames at a time, which leaves room for larger tiles.
_TILE_SHARE = 2
# A volume's first estimate takes it whole, with so many mirrored slices at its ends.
_VOLUME_SHARE, _MIRRORED_SLICES = 0.7, 5


class _Run(NamedTuple):
    """The frames that are `read`, and those among them whose results are `kept`."""

    read: slice
    kept: slice


def as_stacks(image: Tensor, axis: "StackAxis") -> Tensor:
    """Check an image with a stack's axis, and return it as `(B, D, C, H, W)`."""
    moved = plain_tensor(image).movedim(axis.checked(image), 0)
    if len(moved) == 0:
        raise ValueError(f"image has shape {tuple(image.shape)}; pass at least one frame.")
    return moved.reshape(len(moved), *as_batch(moved[0]).shape).transpose(0, 1)


def from_stacks(stacks: Tensor, like: Tensor, axis: "StackAxis") -> Tensor:
    place = axis.checked(like)
    return (
        stacks.transpose(0, 1).reshape(like.movedim(place, 0).shape).movedim(0, place).contiguous()
    )


def run_on_stacks(
    denoiser: "Denoiser",
    axis: "StackAxis",
    image: Tensor,
    sigma: "Sigma | Noise",
    device: torch.device | None,
    progress: bool,
) -> Tensor:
    stacks = as_stacks(image, axis)
    device, (count, length) = device or stacks.device, stacks.shape[:2]
    with plain_arithmetic(stacks.device, device):
        noise = resolve_stack_noise(sigma, stacks, axis.kind == "band", device)
        if noise is None or denoiser.strength == 0 or count == 0:
            return plain_tensor(image).clone()
        result, failures = (
            stacks.new_empty(length, count, *stacks.shape[2:]).transpose(0, 1),
            Failures(),
        )

        def denoise_tile(run: _Run, values: Tensor, tile: Tile) -> Tensor:
            frames = values.shape[1]
            denoise = functools.partial(_denoise_frames, denoiser, axis.kind, frames)
            guarded = functools.partial(find_noise, denoise, device, failures)
            method = Method(guarded, denoiser.strength, denoiser._whitening, frames)
            flat, own = values.flatten(0, 1), noise.of_frames(tile.images, run.read)
            whole = Tile(slice(0, len(flat)), tile.rows, tile.columns)
            estimate = failures.mend(own.remove(flat, whole, method), flat).view_as(values)
            return estimate[:, run.kept.start - run.read.start : run.kept.stop - run.read.start]

        with budget_share(_share_of_budget(axis.kind, length, device)):
            for run in _runs(stacks.shape, axis.kind, device):
                process = functools.partial(denoise_tile, run)
                map_tiles(process, stacks[:, run.read], device, progress, into=result[:, run.kept])
        failures.report("keep their noise")
    return from_stacks(result, image, axis)


def _share_of_budget(kind: str, length: int, device: torch.device) -> float:
    share = _TILE_SHARE if device.type == "cpu" else 1
    if kind != "depth":
        return share
    slices = min(length, _FEWEST_FRAMES)
    return share * _VOLUME_SHARE * slices / (slices + _MIRRORED_SLICES)


def _denoise_frames(denoiser: "Denoiser", kind: str, frames: int, unit: Tensor) -> Tensor:
    """From `(B * D, C, H, W)` to the same."""
    stack = unit.unflatten(0, (-1, frames)).transpose(1, 2).contiguous()
    return denoiser._denoise_stack(stack, kind).transpose(1, 2).flatten(0, 1)


def frames_at_once(kind: str, fitting: int) -> tuple[int, int]:
    """How many frames to take together where so many are `fitting`, and the margin among them."""
    if kind == "band":
        return max(fitting, _FEWEST_BANDS), 0
    return max(fitting, _FEWEST_FRAMES), _FRAME_MARGIN


def _runs(shape: torch.Size, kind: str, device: torch.device) -> Iterator[_Run]:
    length = shape[1]
    longest, margin = frames_at_once(kind, tile_budget(device) // math.prod(shape[2:]))
    for kept in even_runs(length, length if length <= longest else longest - 2 * margin):
        yield _Run(slice(max(kept.start - margin, 0), min(kept.stop + margin, length)), kept)
