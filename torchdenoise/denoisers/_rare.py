"""Restoring outliers of a stack's residual, such as a spike, a lesion or a spectral line.

Only one frame or band shows them, so denoising across the stack has removed them.
"""

import torch
from torch import Tensor

from ..ops._filters import box_sum, zero_pad_axis

# A residual starts to count at so many of its own sigmas, which noise passes once in 400,000 times,
# and counts in full one sigma further on.
_SUSPECT = 4.7
_SPOT, _LINE = 3, 3
# Neighbouring sums over these wider windows share their noise, so they pass a level less often.
_PATCHES, _SUSPECT_PATCH = (5, 9), 4.2


def with_rare_residuals(stack: Tensor, estimate: Tensor, along_depth: bool) -> Tensor:
    """Put back the residuals of `(B, C, D, H, W)` that are too strong for unit noise.

    With `along_depth`, it also seeks those that are a few bands wide.
    """
    residual = stack - estimate
    spots = _sums(residual, _SPOT)
    share = _outlying(residual) + _sums(_outlying(spots / _SPOT), _SPOT)
    if along_depth:
        share += _sums_of_bands(_outlying(_sums_of_bands(residual) / _LINE**0.5))
    # Of a wide, faint patch only the smooth part comes back, as its pixels are mostly noise.
    narrow, wide = (_outlying(_sums(residual, side) / side, _SUSPECT_PATCH) for side in _PATCHES)
    smooth = spots / _SPOT**2 * _sums(narrow + wide, _PATCHES[0]).clamp_(max=1)
    return estimate + torch.lerp(smooth, residual, share.clamp_(max=1))


def _outlying(scores: Tensor, suspect: float = _SUSPECT) -> Tensor:
    return scores.abs().sub_(suspect).clamp_(0, 1)


def _sums(values: Tensor, side: int) -> Tensor:
    """Sum over windows with zero padding, as mirrored noise would add up at a border."""
    return box_sum(values, side, padding=side // 2)


def _sums_of_bands(values: Tensor) -> Tensor:
    return zero_pad_axis(values, 2, _LINE // 2, _LINE // 2).unfold(2, _LINE, 1).sum(5)
