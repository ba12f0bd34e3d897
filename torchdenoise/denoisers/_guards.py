"""A limit on the method noise, so that an adaptive method never removes more than noise can be."""

from torch import Tensor

from ..ops._filters import box_sum

# Gaussian noise exceeds this many sigmas once in 500 million pixels.
_LARGEST_NOISE = 6.0
# The mean square of 7 x 7 noise values exceeds this once in a million times. Any lower, and specks
# of noise are left in a clear sky.
_ENERGY_WINDOW, _LARGEST_ENERGY = 7, 2.25


def within_reach_of_noise(found: Tensor) -> Tensor:
    """Limit, in place, what a method has `found` in `(B, C, H, W)` with unit noise."""
    # Where the local energy exceeds that of noise, part of it is picture, so less is removed.
    energy = box_sum(found.square(), _ENERGY_WINDOW, padding=_ENERGY_WINDOW // 2)
    found /= energy.div_(_ENERGY_WINDOW**2 * _LARGEST_ENERGY).clamp_(min=1).square_()
    return found.clamp_(-_LARGEST_NOISE, _LARGEST_NOISE)
