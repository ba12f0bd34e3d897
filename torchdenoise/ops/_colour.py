"""An orthonormal luminance-chrominance transform, which keeps white noise white at its level."""

import torch
from torch import Tensor

_SQRT2, _SQRT3, _SQRT6 = 2**0.5, 3**0.5, 6**0.5


def rgb_to_opponent(image: Tensor) -> Tensor:
    """Rotate RGB to luminance, red-blue and green-magenta. White noise keeps its level.

    Args:
        image: Float `(..., 3, H, W)`, in any units.

    Returns:
        The three planes, `(..., 3, H, W)`, in the same units.

    >>> rgb_to_opponent(torch.ones(3, 1, 1)).flatten()
    tensor([1.7321, 0.0000, 0.0000])
    """
    red, green, blue = image.unbind(-3)
    planes = (red + green + blue) / _SQRT3, (red - blue) / _SQRT2, (red + blue - 2 * green) / _SQRT6
    return torch.stack(planes, -3)


def opponent_to_rgb(image: Tensor) -> Tensor:
    """Undo `rgb_to_opponent`.

    Args:
        image: Float `(..., 3, H, W)` luminance, red-blue and green-magenta.

    Returns:
        RGB, `(..., 3, H, W)`.
    """
    luminance, red_blue, green_magenta = image.unbind(-3)
    grey, warm, tint = luminance / _SQRT3, red_blue / _SQRT2, green_magenta / _SQRT6
    return torch.stack((grey + warm + tint, grey - 2 * tint, grey - warm + tint), -3)
