"""Images with an alpha channel. The colours under clear pixels are no data, and must not leak out."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._tensors import as_indexable, float_dtype, to_dtype
from ..ops import fill_smoothly
from ._runner import Work
from ._task import Block


def with_alpha(
    work: Work, pixels: Tensor, alpha: Tensor, mask: Tensor | None, first: int = 0
) -> tuple[Tensor, Tensor]:
    """The result for `(B, C, H, W)`, and its `(B, 1, H, W)` alpha. A `mask` is `(B, 1, 1 or C, H, W)`."""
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
