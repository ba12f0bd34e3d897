"""The darkening that a tone curve gives to heavy noise.

A sensor's noise has zero mean in linear light. A concave tone curve pulls its dark side down
further than it lifts the bright side, by about the variance over the distance from black.
"""

import torch
from torch import Tensor

# Within this many sigmas of black, clipping pushes the other way, and the two about cancel.
_CANCELLED, _FULL = 0.8, 1.8


def darkening(above_black: Tensor, sigma: Tensor) -> Tensor:
    """The shape of the bias, for pixels this far `above_black` with noise of level `sigma`."""
    distance = above_black.clamp(min=0) / sigma.clamp(min=torch.finfo(sigma.dtype).tiny)
    share = ((distance - _CANCELLED) / (_FULL - _CANCELLED)).clamp(0, 1)
    return share * sigma / (distance + 1)
