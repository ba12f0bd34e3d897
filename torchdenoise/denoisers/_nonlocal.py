"""Non-local groups: K-LLD's model for each cluster, with clusters as fine as k nearest patches."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _options
from ..noise._sigma import Sigma
from ..ops._dct import sliding_dct
from ..ops._filters import box_sum, mirror_pad
from ..ops._groups import filter_groups
from ..ops._matching import match_patches
from ._base import Denoiser
from ._recipes import RECIPES, Pass, Recipe, Search

_DCT_SIZE = 8
# Matching on an estimate alone favours patches that share its errors.
_MATCHED_NOISE = 0.2
_CONTRAST_WINDOW = 7


class NonLocal(Denoiser):
    """Groups each patch with its nearest neighbours and learns a linear filter for each group.

    Passes refine one estimate, each on its own patch size and some at a coarser scale, which keeps
    skies smooth. Chrominance follows the groups and the structure of the luminance.

    Args:
        quality: "fast" for data loaders, "balanced", or "best" for the last tenth of a dB.
    """

    def __init__(
        self, sigma: Sigma = None, *, quality: str = "balanced", strength: float = 1.0
    ) -> None:
        super().__init__(sigma, strength=strength)
        self.quality = _options.choice("quality", quality, RECIPES)

    def denoise_unit(self, image: Tensor) -> Tensor:
        return follow(RECIPES[self.quality], image)


def follow(recipe: Recipe, image: Tensor) -> Tensor:
    height, width = image.shape[2:]
    padded = mirror_pad(image, 0, (max(_DCT_SIZE - height, 0), max(_DCT_SIZE - width, 0)))
    start = sliding_dct(padded, _DCT_SIZE, recipe.dct_stride)[..., :height, :width]
    groups: dict[Search, Tensor] = {}
    luminance = refine(recipe.luminance, image[:, :1], start[:, :1], groups)
    if image.shape[1] == 1:
        return luminance
    chrominance = refine(recipe.chrominance, image[:, 1:], start[:, 1:], groups, luminance)
    return torch.cat((luminance, chrominance), 1)


def refine(
    passes: tuple[Pass, ...],
    noisy: Tensor,
    estimate: Tensor,
    groups: dict[Search, Tensor],
    guide: Tensor | None = None,
) -> Tensor:
    """Run passes on an `estimate`. `groups` keeps each search's result, for any pass that repeats it."""
    last_input = noisy
    for each in passes:
        search = each.search
        rows, columns = (side // search.scale - search.size + 1 for side in noisy.shape[2:])
        if min(rows, columns) < 1 or rows * columns < 2 * search.members:
            continue
        given = estimate + each.feedback * (noisy - estimate)
        given = given + each.momentum * (last_input - estimate)
        current, data = _shrink(estimate, search.scale), _shrink(given, search.scale)
        beside = [] if guide is None else [_shrink(guide, search.scale)]
        if search not in groups:
            matched = _shrink(torch.lerp(estimate, noisy, _MATCHED_NOISE), search.scale)
            groups[search] = match_patches(torch.cat([*beside, matched], 1).detach(), *search[:4])
        pilot = None
        if each.pilot_noise is not None:
            own = current + each.pilot_noise * (data - current)
            pilot = torch.cat([own, *(each.guidance * plane for plane in beside)], 1)
        filtered = filter_groups(
            data,
            groups[search],
            search.size,
            each.ridge,
            pilot,
            sharpen=(each.square, each.cube),
            taper=each.taper,
            trust=each.trust,
        )
        change = each.step * (data + each.gain * (filtered - data) - current)
        if search.scale == 1:
            last_input = given
        else:
            flatness = 1 / (1 + _contrast(current) * each.caution)
            change = _enlarge(change * flatness, search.scale, noisy.shape[2:])
        estimate = estimate + change
    return estimate


def _shrink(image: Tensor, scale: int) -> Tensor:
    """Sum blocks of pixels, so that unit noise stays unit noise."""
    if scale == 1:
        return image
    padded = mirror_pad(image, 0, (-image.shape[2] % scale, -image.shape[3] % scale))
    return F.avg_pool2d(padded, scale) * scale


def _enlarge(image: Tensor, scale: int, size: torch.Size) -> Tensor:
    large = F.interpolate(image / scale, scale_factor=scale, mode="bilinear")
    return large[..., : size[0], : size[1]]


def _contrast(image: Tensor) -> Tensor:
    """The mean squared second difference around each pixel, which a smooth gradient does not have."""
    padded = mirror_pad(image, _CONTRAST_WINDOW // 2 + 1)
    bends = padded[..., 1:-1, 1:-1] - box_sum(padded, 3) / 9
    return box_sum(bends.square(), _CONTRAST_WINDOW) / _CONTRAST_WINDOW**2
