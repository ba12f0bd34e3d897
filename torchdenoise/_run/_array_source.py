"""Tensors, NumPy arrays and PIL images as a source."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from .._core._containers import ChannelAxis, alpha_of, may_have_gaps, unpack
from .._core._messages import warn
from .._core._tensors import as_batch, from_array, plain_tensor
from ._alpha import with_alpha
from ._axis import FramesFirst, StackAxis
from ._runner import Plan, Source
from ._task import Block, Layout


@dataclass(frozen=True)
class ArraySource(Source):
    """A tensor, an array or a PIL image. Its `mask` is laid out as the image is, or is `(H, W)`."""

    image: Any
    channel_axis: ChannelAxis = ...
    axis: StackAxis | None = None
    mask: Any = None

    def mapped(self, plan: Plan) -> Any:
        moved = FramesFirst(self.image, self.channel_axis, lambda result: result)
        if self.axis is not None:
            moved = self.axis.to_front(self.image, self.channel_axis)
        tensor, pack = unpack(moved.image, moved.channel_axis, gaps=True)
        frames = tensor if self.axis else tensor[None]
        batch, mask = as_batch(frames[0]), None
        stacks = frames.reshape(len(frames), *batch.shape).transpose(0, 1)
        if self.mask is not None:
            mask = mask_for(self.mask, self.image, tensor, self.channel_axis)[:, None]
        kind, gaps = self.axis and self.axis.kind, may_have_gaps(self.image)
        work = plan(Layout(tuple(stacks.shape), tuple(frames.shape[1:-3]), kind, gaps))
        if isinstance(self.image, Image.Image) and (alpha := alpha_of(self.image)) is not None:
            result, alpha = with_alpha(work, batch, alpha[None, None], mask)
            picture = pack(result.view(*tensor.shape[:-2], *result.shape[-2:]))
            picture.putalpha(Image.fromarray(alpha[0, 0].numpy()))
            return picture
        result = work.on_all(Block.whole(stacks, mask)).transpose(0, 1)
        return moved.back(pack(result.view(*tensor.shape[:-2], *result.shape[-2:])))


def mask_for(mask: Any, image: Any, tensor: Tensor, channel_axis: ChannelAxis) -> Tensor:
    """The mask of an `image`, whose unpacked form is `tensor`, as `(B, 1 or C, H, W)`."""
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
