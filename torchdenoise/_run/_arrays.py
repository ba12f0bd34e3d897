"""Tensors, NumPy arrays and PIL images as a source, with their stack axis, mask and alpha channel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from .._core import checks
from .._core._containers import (
    ChannelAxis,
    Container,
    Unpacked,
    alpha_of,
    array_channel_axis,
    as_subclass_of,
    may_have_gaps,
    unpack,
)
from .._core._messages import warn
from .._core._tensors import (
    as_batch,
    as_indexable,
    float_dtype,
    from_array,
    plain_tensor,
    to_dtype,
    wants_gradients,
    warn_of_no_gradients,
)
from ..noise.estimation._known_noise import Box
from ..ops import fill_smoothly
from ._runner import Planner, Source, Work
from ._task import Block, Layout

AXIS_OPTIONS = ("time_axis", "depth_axis", "band_axis")


class FramesFirst(NamedTuple):
    """An image with its stack axis first, its new channel axis, and the inverse of that move."""

    image: Any
    channel_axis: ChannelAxis
    back: Callable[[Any], Any]


class StackAxis(NamedTuple):
    """The axis along which images belong together. `stack_type` is "time", "depth" or "band"."""

    stack_type: str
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
        """Return the axis's index from the front, in an image with this number of `axes`."""
        name = f"{self.stack_type}_axis"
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
                    f"channel_axis and {self.stack_type}_axis leave no height and width; pass "
                    "channel_axis=None."
                )
            channel_axis += channel_axis < place
        if isinstance(image, Tensor):

            def back(result: Tensor) -> Tensor:
                return as_subclass_of(result.movedim(0, place).contiguous(), image)

            grey = channel_axis is ... and image.ndim == 3
            moved = plain_tensor(image).movedim(place, 0)
            return FramesFirst(moved, None if grey else channel_axis, back)
        order = [place, *(axis for axis in range(image.ndim) if axis != place)]
        moved, undo = image.transpose(order), np.argsort(order).tolist()
        channel_axis = array_channel_axis(moved.shape[1:], channel_axis)
        return FramesFirst(moved, channel_axis, lambda result: result.transpose(undo))


@dataclass(frozen=True)
class ArraySource(Source):
    """A tensor, an array or a PIL image. Its `mask` is laid out as the image is, or is `(H, W)`."""

    image: Any
    channel_axis: ChannelAxis = ...
    axis: StackAxis | None = None
    mask: Any = None

    def process(self, plan: Planner) -> Any:
        tensor, pack = self._unpacked()
        (stacks, layout), mask = self._as_stacks(tensor), None
        if self.mask is not None:
            mask = mask_for(self.mask, self.image, tensor, self.channel_axis)[:, None]
        work = plan(layout)
        if wants_gradients(self.image):
            warn_of_no_gradients("image")
        if isinstance(self.image, Image.Image) and (alpha := alpha_of(self.image)) is not None:
            result, alpha = process_with_alpha(work, stacks[:, 0], alpha[None, None], mask)
            picture = pack(result.view(*tensor.shape[:-2], *result.shape[-2:]))
            picture.putalpha(Image.fromarray(alpha[0, 0].numpy()))
            return picture
        result = work.on_all(Block.whole(stacks, mask)).transpose(0, 1)
        return pack(result.view(*tensor.shape[:-2], *result.shape[-2:]))

    def sample(self, area: Box | None = None) -> tuple[Tensor, Layout]:
        """Return the values, or an `area` of them, as `(B, D, C, H, W)` with NaN in the gaps."""
        stacks, layout = self._as_stacks(self._unpacked().tensor)
        return area.of(stacks) if area else stacks, layout

    def _unpacked(self) -> Unpacked:
        """Convert the image to a tensor, with any stack axis first."""
        if self.axis is None:
            return unpack(self.image, self.channel_axis, gaps=True)
        image, channel_axis = self.image, self.channel_axis
        if isinstance(image, Container):  # A file's axes are those of its pixels.
            image, channel_axis = unpack(image, gaps=True).tensor, -3
        moved = self.axis.to_front(image, channel_axis)
        tensor, pack = unpack(moved.image, moved.channel_axis, gaps=True)
        return Unpacked(tensor, lambda result: moved.back(pack(result)))

    def _as_stacks(self, tensor: Tensor) -> tuple[Tensor, Layout]:
        frames = tensor if self.axis else tensor[None]
        stacks = frames.reshape(len(frames), *as_batch(frames[0]).shape).transpose(0, 1)
        stack_type, gaps = self.axis and self.axis.stack_type, may_have_gaps(self.image)
        return stacks, Layout(tuple(stacks.shape), tuple(frames.shape[1:-3]), stack_type, gaps)


def mask_for(mask: Any, image: Any, tensor: Tensor, channel_axis: ChannelAxis) -> Tensor:
    """Convert a user's mask to `(B, 1 or C, H, W)`, for an `image` whose unpacked form is `tensor`."""
    given = (plain_tensor(mask) if isinstance(mask, Tensor) else from_array(np.asarray(mask))) != 0
    if given.shape == tensor.shape[-2:]:
        return given.expand(tensor.shape[:-3].numel(), 1, -1, -1)
    full = tuple(getattr(image, "shape", None) or np.asarray(image).shape)
    check_mask_shape(tuple(given.shape), full, tuple(tensor.shape[-2:]))
    if isinstance(image, Tensor) and given.ndim == 3 < image.ndim and 1 < len(given) == full[-4]:
        warn(
            f"mask has shape {tuple(given.shape)}, which is taken as one for each channel; for one for "
            "each image, pass mask[:, None]."
        )
    spread = given.expand(full)
    given = unpack(
        spread if isinstance(image, Tensor) else spread.cpu().numpy(), channel_axis
    ).tensor
    given = given[..., : tensor.shape[-3], :, :] if tensor.ndim > 2 else given
    return given.expand(tensor.shape).reshape(-1, *(1, *tensor.shape)[-3:])


def check_mask_shape(shape: tuple[int, ...], full: tuple[int, ...], size: tuple[int, ...]) -> None:
    sides = zip(shape[::-1], full[::-1], strict=False)
    if len(shape) > len(full) or any(own not in (1, its) for own, its in sides):
        raise ValueError(
            f"mask has shape {shape}, which does not broadcast to the image's {full}; pass {size}, "
            "the image's own shape, or for a batch of tensors (B, 1, H, W)."
        )


def process_with_alpha(
    work: Work, pixels: Tensor, alpha: Tensor, mask: Tensor | None, first: int = 0
) -> tuple[Tensor, Tensor]:
    """Process `(B, C, H, W)` and its `(B, 1, H, W)` alpha. A `mask` is `(B, 1, 1 or C, H, W)`.

    The colours under transparent pixels are not data, so they are kept from leaking into visible ones.
    """
    clear = alpha == 0
    # An alpha that is zero everywhere is one that its program has left unused.
    clear &= ~clear.flatten(1).all(1).view(-1, 1, 1, 1)
    hidden = mask
    if has_clear := work.task.mixes_pixels and bool(clear.any()):
        hidden = clear[:, None] if mask is None else clear[:, None] | mask
    result = work.on_all(Block.whole(pixels[:, None], hidden, first))[:, 0]
    values = alpha.to(float_dtype(alpha.dtype))
    if result.shape != pixels.shape:
        large = F.interpolate(values, scale_factor=work.task.scale, mode="bilinear")
        return result, to_dtype(large, alpha.dtype)
    if mask is not None:  # what was erased is missing in the alpha too
        filled = mask[:, 0].any(1, keepdim=True).to(alpha.device)
        alpha, clear = to_dtype(fill_smoothly(values, ~filled), alpha.dtype), clear & ~filled
    if has_clear:
        result = torch.where(clear, as_indexable(pixels), as_indexable(result)).view(result.dtype)
    return result, alpha
