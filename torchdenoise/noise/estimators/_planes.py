"""The transform from an image's channels to planes whose noise is uniform and uncorrelated."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import constant
from .._bands import BANDS, band_table
from .._colour_planes import (
    channel_products,
    identity,
    inverse_factor,
    mixed,
    opponent_matrix,
    plane_factor,
)
from ._levels import Levels
from ._patch_features import TINY, Patches

# Where chrominance explains all but this share of the luminance's noise, the three channels are
# one tinted picture, and no luminance plane is left to match patches on.
_LEAST_LUMINANCE = 0.03
# Patches with this many times a channel's level show the picture's covariance, not the noise's.
_MOST_EXCESS = 1.8


class Planes(NamedTuple):
    """The transform from the channels to planes of uncorrelated noise.

    `gains` `(B, C, N)` even out the level. For colour, `factor` is that of `plane_factor`, and it
    applies to the images that are not `unrelated`. `unit` `(B, C, 1)` leads back to the sample.
    In an image that is `crowded`, even the flattest patches hold far more than the noise.
    """

    gains: Tensor
    unit: Tensor
    factor: Tensor | None
    unrelated: Tensor
    crowded: Tensor

    def of(self, coefficients: Tensor) -> Tensor:
        even = coefficients * self.gains[..., None, None]
        if self.factor is None:
            return even
        colours = inverse_factor(self.factor) @ opponent_matrix(even)
        return mixed(even, torch.where(self.unrelated[:, None, None], identity(even, 3), colours))


def find_planes(
    patches: Patches, levels: Levels, unrelated: Tensor, may_split: bool = True
) -> Planes:
    """`unrelated` `(B,)` marks the images whose channels are no colours; `may_split` adds to them."""
    typical = levels.curve.mean(2, keepdim=True)
    if typical.shape[1] != 3:
        apart = torch.ones_like(unrelated)
        return Planes(1 / levels.at_patches, typical, None, apart, ~apart)
    unit = torch.where(unrelated[:, None, None], typical, typical.amax(1, keepdim=True))
    gains = typical / unit / levels.at_patches
    # The weights enter the covariance squared, as even a little of the picture's colour biases the planes.
    weights = F.normalize(levels.weights.norm(dim=1, keepdim=True), dim=2, eps=TINY**0.5)
    scales = (gains * weights)[..., None, None] * _detail_weights(gains)
    opponent = mixed(patches.coefficients * scales, opponent_matrix(gains)).flatten(2)
    norms, with_previous = channel_products(opponent)
    products = torch.cat((norms.square(), with_previous), 1)
    covariance = products[:, _places_in_a_covariance(products)]
    factor = plane_factor(covariance)
    tinted = factor[:, 0, 0].square() < _LEAST_LUMINANCE * covariance[:, 0, 0]
    measured = (opponent_matrix(factor).T @ factor).norm(dim=2, keepdim=True)
    crowded = (measured * unit > _MOST_EXCESS * typical).flatten(1).any(1) & ~unrelated
    return Planes(gains, unit, factor, unrelated | tinted if may_split else unrelated, crowded)


@constant
def _detail_weights() -> Tensor:
    """Weigh the DCT coefficients of a patch's four blocks so that their squares sum to a variance.

    The lowest band is left out, as texture would dominate the covariance there.
    """
    detail = band_table(torch.zeros((), dtype=torch.float64))[:, 1:BANDS].sum(1).sign()
    return detail / (4 * detail.sum()).sqrt()


@constant
def _places_in_a_covariance() -> Tensor:
    """Lay out three variances, and the covariances with the channel before, as a matrix."""
    return torch.tensor([[0, 4, 3], [4, 1, 5], [3, 5, 2]])
