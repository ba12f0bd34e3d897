"""Bringing a stack's axis to the front, so that what remains is read as an image is."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._core import ChannelAxis, array_channel_axis, checks, like_tensor, plain_tensor
from ..denoisers import Denoiser, StackAxis


class FramesFirst(NamedTuple):
    """The image and its denoiser with the stack's axis at 0, and the way back for a result."""

    image: Any
    denoiser: Denoiser
    channel_axis: ChannelAxis
    back: Callable[[Any], Any]


def along_axis(denoiser: Denoiser, kind: str, place: int | None) -> Denoiser:
    moved = copy.copy(denoiser)
    setattr(moved, f"{kind}_axis", place)
    return moved


def frames_first(
    image: Any, denoiser: Denoiser, axis: StackAxis, channel_axis: ChannelAxis
) -> FramesFirst:
    place, denoiser = axis.checked(image), along_axis(denoiser, axis.kind, 0)
    if isinstance(channel_axis, int):
        channel_axis = (
            checks.integer("channel_axis", channel_axis, -image.ndim, image.ndim - 1) % image.ndim
        )
        if channel_axis == place or image.ndim < 4:
            raise ValueError(
                f"channel_axis and {axis.kind}_axis leave no height and width; pass channel_axis=None."
            )
        channel_axis += channel_axis < place
    if isinstance(image, Tensor):

        def back(result: Tensor) -> Tensor:
            return like_tensor(result.movedim(0, place).contiguous(), image)

        return FramesFirst(plain_tensor(image).movedim(place, 0), denoiser, channel_axis, back)
    order = [place, *(each for each in range(image.ndim) if each != place)]
    moved, undo = image.transpose(order), np.argsort(order).tolist()
    channel_axis = array_channel_axis(moved.shape[1:], channel_axis)
    return FramesFirst(moved, denoiser, channel_axis, lambda result: result.transpose(undo))
