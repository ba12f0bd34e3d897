"""The axis of a stack, and bringing it to the front, so that what remains is read as an image is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._core import checks
from .._core._containers import ChannelAxis, array_channel_axis, like_tensor
from .._core._tensors import plain_tensor

AXIS_OPTIONS = ("time_axis", "depth_axis", "band_axis")


class FramesFirst(NamedTuple):
    """An image with the stack's axis at 0, where its channels now are, and the way back."""

    image: Any
    channel_axis: ChannelAxis
    back: Callable[[Any], Any]


class StackAxis(NamedTuple):
    """The axis along which images belong together. `kind` is "time", "depth" or "band"."""

    kind: str
    place: int

    @classmethod
    def one_of(cls, *places: int | None) -> "StackAxis | None":
        """Return the one axis that these arguments name, or None."""
        named = {name: x for name, x in zip(AXIS_OPTIONS, places, strict=True) if x is not None}
        if len(named) > 1:
            raise ValueError(f"{' and '.join(named)} are both given; pass one of them.")
        for name, place in named.items():
            return cls(name.removesuffix("_axis"), checks.integer(name, place, -64, 63))
        return None

    def among(self, axes: int) -> int:
        """Its place in an image of so many axes, counted from the front."""
        name = f"{self.kind}_axis"
        if axes < 3:
            raise ValueError(
                f"{name} is {self.place}, but the image has no axis to spare; pass a tensor or an "
                "array of at least three axes."
            )
        return checks.integer(name, self.place, -axes, axes - 1) % axes

    def to_front(self, image: Any, channel_axis: ChannelAxis) -> FramesFirst:
        place = self.among(getattr(image, "ndim", 0))
        if image.shape[place] == 0:
            raise ValueError(f"image has shape {tuple(image.shape)}; pass at least one frame.")
        if isinstance(channel_axis, int):
            channel_axis = checks.integer("channel_axis", channel_axis, -image.ndim, image.ndim - 1)
            channel_axis %= image.ndim
            if channel_axis == place or image.ndim < 4:
                raise ValueError(
                    f"channel_axis and {self.kind}_axis leave no height and width; pass "
                    "channel_axis=None."
                )
            channel_axis += channel_axis < place
        if isinstance(image, Tensor):

            def back(result: Tensor) -> Tensor:
                return like_tensor(result.movedim(0, place).contiguous(), image)

            grey = channel_axis is ... and image.ndim == 3
            moved = plain_tensor(image).movedim(place, 0)
            return FramesFirst(moved, None if grey else channel_axis, back)
        order = [place, *(each for each in range(image.ndim) if each != place)]
        moved, undo = image.transpose(order), np.argsort(order).tolist()
        channel_axis = array_channel_axis(moved.shape[1:], channel_axis)
        return FramesFirst(moved, channel_axis, lambda result: result.transpose(undo))
