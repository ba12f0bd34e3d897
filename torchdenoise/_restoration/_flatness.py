"""The check of a deblurred result: a place that denoising leaves flat must stay flat.

Where the noise is a little above what the loop assumes, the loop turns it into worms or speckle. They
explain the data as well as the truth does, so no residual shows them.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..noise.estimators._sampling import masked_quantiles
from ..ops._filters import box_mean
from ._observation import Observation

# Detail is a picture less its mean in this window. Its amplitude is taken in cells of this side.
_WINDOW, _CELL = 5, 16
# The flat cells are this share of all, in which denoising has left the least of the detail.
_FLATTEST = 0.2
# A cell with detail of more than so many sigmas is never flat, and fewer cells than these are no evidence.
_MOST_SIGMAS, _FEWEST_CELLS = 5.0, 3
# The result may have this many times the denoised detail, plus this share of the input's.
_SHARPENING, _NOISE_SHARE = 3.6, 0.18
# At each pixel, the structure that deblurring adds within this window is limited to so many times that of
# the denoised image, plus so many sigmas.
_WIDE_WINDOW, _MOST_GAIN, _MOST_ADDED = 21, 8.0, 0.3


def excess_grain(scene: Tensor, seen: Observation) -> Tensor:
    """The median detail of a result in the flat cells, over what is allowed. Above 1 it fails.

    It has the axes of `seen.contrast`. Faint texture that is really there exceeds the limit in some
    cells, and amplified noise in most.
    """
    if min(scene.shape[-2:]) < 2 * _CELL:
        return torch.zeros_like(seen.contrast)
    given, denoised, result = (_detail(each, seen) for each in (seen.values, seen.denoised, scene))
    usable = _in_cells(seen.usable.to(scene.dtype)) == 1
    usable = (usable if seen.chroma is None else usable.all(1, keepdim=True)) & (given > 0)
    levels = _in_cells(seen.levels.expand_as(scene))
    usable &= given < _MOST_SIGMAS * (levels if seen.chroma is None else levels[:, :1])
    kept = denoised / given
    flat = usable & (kept <= masked_quantiles(kept, usable, (_FLATTEST,)))
    ratios = result / (_SHARPENING * denoised + _NOISE_SHARE * given)
    excess = masked_quantiles(ratios, flat, (0.5,))[..., 0] * (flat.sum(2) >= _FEWEST_CELLS)
    return excess.view(len(scene), -1, *seen.contrast.shape[2:]).expand_as(seen.contrast)


def without_ghosts(scene: Tensor, seen: Observation) -> Tensor:
    """Limit what a result shows where the denoised image has next to nothing.

    The errors of a PSF ring far into such places, but they fail too few cells to count as grain.
    """

    def structure(values: Tensor) -> tuple[Tensor, Tensor]:
        detail = values - box_mean(values, _WIDE_WINDOW)
        energy = detail.square() if seen.chroma is None else detail.square().mean(1, keepdim=True)
        return detail, box_mean(energy, _WIDE_WINDOW).clamp_(min=1e-12).sqrt_()

    added, size = structure(scene - seen.denoised)
    allowed = _MOST_GAIN * structure(seen.denoised)[1] + _MOST_ADDED * seen.levels
    return torch.addcmul(scene, added, (allowed / size).clamp_(max=1).square_() - 1)


def _detail(values: Tensor, seen: Observation) -> Tensor:
    """The root mean square `(B, C, cells)` of the detail in each cell. Colours are taken together."""
    energy = _in_cells((values - box_mean(values, _WINDOW)).square())
    return (energy if seen.chroma is None else energy.mean(1, keepdim=True)).sqrt()


def _in_cells(values: Tensor) -> Tensor:
    return F.avg_pool2d(values.flatten(1, -3), _CELL).view(*values.shape[:2], -1)
