"""An orthonormal luminance-chrominance transform, which keeps white noise white at its level."""

import torch
from torch import Tensor

from .._core._shipped import as_table

# The transform's rows are whole numbers times a scale, so that grey has a chrominance of exactly 0.
_SIGNS = ((1, 1, 1), (1, 0, -1), (1, -2, 1))
_TRANSPOSED_SIGNS = tuple(zip(*_SIGNS, strict=True))
_SCALES = tuple(((squared_norm**-0.5,),) for squared_norm in (3, 2, 6))


def rgb_to_opponent(image: Tensor) -> Tensor:
    """Rotate RGB to luminance, red-blue and green-magenta. White noise keeps its level.

    Args:
        image: Float `(..., 3, H, W)`, in any units.

    Returns:
        The three planes, `(..., 3, H, W)`, in the same units.

    >>> rgb_to_opponent(torch.ones(3, 1, 1)).flatten()
    tensor([1.7321, 0.0000, 0.0000])
    """
    image = _as_floats(image)
    return _combined(image, _SIGNS).mul_(as_table(image, _SCALES))


def opponent_to_rgb(image: Tensor) -> Tensor:
    """Undo `rgb_to_opponent`.

    Args:
        image: Float `(..., 3, H, W)` luminance, red-blue and green-magenta.

    Returns:
        RGB, `(..., 3, H, W)`.
    """
    image = _as_floats(image)
    return _combined(image * as_table(image, _SCALES), _TRANSPOSED_SIGNS)


def _as_floats(image: Tensor) -> Tensor:
    return image if image.is_floating_point() else image.to(torch.float32)


def _combined(image: Tensor, matrix: tuple[tuple[int, ...], ...]) -> Tensor:
    """Mix three channels by broadcasting, as a GPU pads so small a product, and may round it."""
    first, second, third = image.split(1, -3)
    columns = as_table(image, matrix)[..., None, None].unbind(1)
    return (first * columns[0]).addcmul_(second, columns[1]).addcmul_(third, columns[2])
