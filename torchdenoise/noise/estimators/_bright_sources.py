"""Limiting a sample to the range of values that the estimator can take in.

In linear light, the sun can lie a million sigmas above the shade, and a detector marks its gaps with
the highest integer. The networks have seen about three decades. So such a sample is clamped to a range
around its quiet parts, and the level above that range is extrapolated, as for photons.
"""

import torch
from torch import Tensor

from ...ops._filters import block_means
from .._bands import BLOCK_SIDE
from ._sampling import masked_quantiles

# A sample is clamped if some value lies this many quiet steps from its quiet parts. A step is the mean
# absolute difference of neighbours, which is 1.13 sigmas for white noise.
_FARTHEST = 4000.0
# It is then clamped at this many.
_LIMIT = 1000.0
# The quiet parts are this fraction of the blocks.
_QUIET = 0.2
# The screening test looks at one row in this many.
_ROW_STEP = 8


def may_be_too_wide(values: Tensor, ends: Tensor) -> bool:
    """Screen pools `(B, D, C, H, W)` with these `(B, 2)` ends for a range that needs a limit."""
    if min(values.shape[3:]) < 2 * BLOCK_SIDE:
        return False
    steps = values[:, :, :, ::_ROW_STEP].diff().abs_().flatten(1)
    is_quiet = steps.mul_(_FARTHEST).lt_(ends.diff())
    return max(is_quiet.mean(1).cpu().tolist()) > _QUIET / 4


def limit_range(values: Tensor) -> tuple[Tensor, Tensor]:
    """Clamp the pools `(B, D, C, H, W)` that need it. Also return the fraction `(B,)` that is clamped."""

    def by_block(pixels: Tensor) -> Tensor:
        means = block_means(pixels.flatten(0, 1), BLOCK_SIDE).unflatten(0, values.shape[:2])
        return means.transpose(1, 2).flatten(2)

    steps = values.diff(dim=4).abs_()
    roughness, brightness = by_block(steps), by_block(values[..., 1:])
    # A block that is partly constant would pass for quiet.
    varies = by_block(steps.sign_()) > 0.5
    step = masked_quantiles(roughness, varies, (_QUIET,))
    centre = masked_quantiles(brightness, varies & (roughness <= step), (0.5,))
    step, centre = step[:, None, :, :, None], centre[:, None, :, :, None]
    farthest = (values - centre).abs_().amax((1, 3, 4), keepdim=True)
    reach = torch.where((step > 0) & (farthest > _FARTHEST * step), _LIMIT * step, torch.inf)
    limited = values.clamp(centre - reach, centre + reach)
    return limited, (limited != values).flatten(1).mean(1, dtype=torch.float32)


def extrapolated(knots: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Give the last piece of `(B, C, K)` curves the slope of the whole, as it goes on for decades."""
    (first, last), (low, high) = (
        x[..., 1 : -1 : x.shape[2] - 3].unbind(2) for x in (knots, levels)
    )
    rise = (high.square() - low.square()).clamp(min=0)
    knot, level = 2 * last - first, (high.square() + rise).sqrt()
    return (
        torch.cat((knots[..., :-1], knot[..., None]), 2),
        torch.cat((levels[..., :-1], level[..., None]), 2),
    )
