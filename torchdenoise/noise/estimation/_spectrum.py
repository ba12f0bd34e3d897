"""Estimating the noise's colour planes and its power spectrum, apart from that of texture.

The channels are first transformed to planes whose noise is uniform and uncorrelated. DCT blocks are
then sorted into classes from flat to busy. From the classes' spectra, and from what a convolutional
network sees in flat cells, a perceptron predicts what fraction of the flattest class's power is noise.
A block's class comes from its neighbours and never from its own energy, which would favour the blocks
where the noise happens to be low.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import as_table, constant
from .._planes import (
    BANDS,
    BLOCK_SIDE,
    FINE,
    band_table,
    block_power,
    channel_products,
    identity,
    inverse_factor,
    mean_power,
    mixed,
    opponent_matrix,
    plane_factor,
)
from ._levels import Levels
from ._networks import (
    CELL_FEATURES,
    Features,
    Networks,
    describe_cells,
    joined,
    log_feature,
    log_ratio,
)
from ._patch_features import TINY, Patches, PatchFeatures
from ._sample import masked_quantiles, usable_blocks

# Where chrominance explains all but this fraction of the luminance's noise, the three channels are one
# tinted image, and no luminance plane is left to match patches on.
_LEAST_LUMINANCE = 0.03
# Patches with 1.8 times a channel's level show the signal's covariance, not the noise's.
_MOST_EXCESS = 1.8

# The quantiles of flatness at which the classes of blocks meet.
_CLASS_RANKS = (0.1, 0.3, 0.6)
# The quantiles at which the level of tiny cells is read.
_QUIET_RANKS = (0.02, 0.08, 0.25)
# The quantiles at which the level of patches is read.
_SURFACE_RANKS = (0.02, 0.06, 0.15, 0.35)
# Fewer than 12 of a block's 64 values may be saturated.
# Some must be allowed, as dim frames often reach zero and their noise is real.
_MOST_CLIPPED = 12
# These features of a patch apply to all four of its blocks.
_SIGNS = (
    "size of anisotropy",
    "steady anisotropy",
    "diagonal",
    "tails",
    "skew",
    "equal",
    "at the lowest",
    "at the highest",
    "light in sigmas",
)
# An image counts as noiseless from these log odds on, as removing a little is the safer mistake.
_SURELY_NOISELESS = 2.0
# A lower anisotropy counts as none.
LEAST_ANISOTROPY = 0.1
# For Gaussian noise, the features "tails", "skew" and "equal" have these means, within these bounds.
# Uniform noise has tails of -0.15, and the logarithm of speckle of 16 looks has a skew of -0.17.
_GAUSSIAN_SIGNS = (0.035, 0.0, 0.0)
_GAUSSIAN_BOUNDS = (0.085, 0.12, 0.9)
# In white noise, the five finest bands differ by less than this factor in power.
_NEARLY_WHITE = 1.6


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
    """Find the planes.

    `unrelated` `(B,)` marks images whose channels are not colours, and `may_split` adds to them.
    """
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


class Prediction(NamedTuple):
    """What the network says of the noise in each plane, each `(..., 7)` or `(..., 1)`.

    Attributes:
        log_power: The log power in each band.
        anisotropy: The anisotropy in each band.
        log_white: The log power, if the noise is white.
        white: The log odds that it is.
        noiseless: The log odds that there is none.
        texture: The log odds that the flattest parts show texture that is plain to see.
        grain: The log odds that they show such grain.
    """

    log_power: Tensor
    anisotropy: Tensor
    log_white: Tensor
    white: Tensor
    noiseless: Tensor
    texture: Tensor
    grain: Tensor


class CloseLook(NamedTuple):
    """The network's `inputs` `(B, C, F)` and its `prediction`, and which images are `plain`, `(B,)`."""

    inputs: Tensor
    prediction: Prediction
    plain: Tensor


class PowerSpectrum(NamedTuple):
    """`power` and `anisotropy` `(B, C, 7)` of each plane's noise, and what `describe_classes` gave.

    `close_look` is None if the noise is known, or if every image `is_plain`.
    """

    power: Tensor
    anisotropy: Tensor
    flattest: Tensor
    features: Features
    close_look: CloseLook | None = None


def measure_spectrum(
    patches: Patches,
    described: PatchFeatures,
    levels: Levels,
    planes: Planes,
    networks: Networks,
    direction: bool | None = None,
) -> PowerSpectrum:
    """Estimate each plane's spectrum. `direction` states whether the noise is anisotropic."""
    flattest, features = describe_classes(patches, described, levels, planes)
    plain = is_plain(flattest, features)
    if all_plain := all(plain.cpu().tolist()):
        cells = as_table(flattest, 0).expand(*flattest.shape[:2], CELL_FEATURES)
    else:
        cells = describe_cells(patches.sample.middle_frames, networks) * ~plain[:, None, None]
    inputs = joined(features | {"cells": cells})
    predicted = predict_spectrum(flattest, inputs, networks)

    is_white, anisotropy = predicted.white > 0, predicted.anisotropy
    power = torch.where(is_white, predicted.log_white, predicted.log_power).exp_()
    is_blank = flattest.amax(2, keepdim=True) == 0
    silent = predicted.noiseless > _SURELY_NOISELESS
    if planes.factor is not None:  # colours have no noise only if their luminance has none
        silent = silent & (silent[:, :1] | is_blank[:, :1] | planes.unrelated[:, None, None])
    if direction is None:
        is_isotropic = anisotropy[..., 1:].abs().mean(2, keepdim=True) <= LEAST_ANISOTROPY
        anisotropy = anisotropy.masked_fill(is_isotropic | is_white, 0)
    elif not direction:
        anisotropy = torch.zeros_like(anisotropy)
    close_look = None if all_plain else CloseLook(inputs, predicted, plain)
    power = power.masked_fill_(silent | is_blank, 0)
    return PowerSpectrum(power, anisotropy, flattest, features, close_look)


def predict_spectrum(flattest: Tensor, inputs: Tensor, networks: Networks) -> Prediction:
    """Predict the noise's spectrum, as a fraction of that of the flattest class."""
    outputs = networks["spectrum"](inputs).split((BANDS, BANDS, 1, 1, 1, 1, 1), -1)
    fraction, anisotropy, white_fraction, *log_odds = outputs
    log_power = (flattest.add(flattest.amax(-1, keepdim=True), alpha=1e-4) + TINY).log()
    log_white = (flattest[..., FINE].mean(-1, keepdim=True) + TINY).log()
    return Prediction(
        log_power + fraction, anisotropy.clamp(-1, 1), log_white + white_fraction, *log_odds
    )


def is_plain(flattest: Tensor, features: Features) -> Tensor:
    """Say whether the detail of each image's flattest patches is white and Gaussian, `(B,)`.

    Nothing that has come through a lens is, so that is noise, and it needs no closer look.
    """
    first = 2 * BANDS + 3 + _SIGNS.index("tails")
    signs = features["by class"][..., first : first + 3]
    lowest, highest = flattest[..., 2:].aminmax(dim=2, keepdim=True)
    is_gaussian = (signs - as_table(signs, _GAUSSIAN_SIGNS)).abs_() < as_table(
        signs, _GAUSSIAN_BOUNDS
    )
    return torch.cat((is_gaussian, highest < _NEARLY_WHITE * lowest), 2).flatten(1).all(1)


def describe_classes(
    patches: Patches, described: PatchFeatures, levels: Levels, planes: Planes
) -> tuple[Tensor, Features]:
    """Return the power `(B, C, 7)` in the patches that show the level best, and the network's features."""
    power = block_power(planes.of(patches.coefficients).square_().flatten(2, 3))
    classes = _classes(patches, levels, planes, power.content[..., 0])
    class_power = classes @ power.bands
    flattest = class_power[:, :, 0]
    variance = mean_power(flattest).clamp_(min=TINY)
    unit = variance[..., None]

    # The other statistics of the blocks are averaged over the classes in one product.
    log_powers = log_ratio(torch.cat((power.bands, power.middle_and_fine), 3), unit, 1e-4)
    log_bands, amplitudes = log_powers.div_(2).split((BANDS, 2), 3)
    own_anisotropy = power.middle_anisotropy / (power.middle_and_fine[..., :1] + TINY)
    varying = torch.cat((amplitudes, 3 * own_anisotropy), 3)
    statistics = (log_bands, power.anisotropies, varying, varying.square())
    averages = (classes @ torch.cat(statistics, 3)).split((BANDS, BANDS, 3, 3), 3)
    mean_logs, anisotropies, first_moments, second_moments = averages
    spreads = second_moments.addcmul(first_moments, first_moments, value=-1).relu_().sqrt_()
    by_patch = classes.unflatten(3, (-1, 4)).sum(4)
    signs = by_patch @ torch.cat([described.named[name] for name in _SIGNS], 3)
    means = log_ratio(class_power, unit, 1e-4).div_(2)
    anisotropies = 3 * anisotropies / class_power.add(unit, alpha=1e-4)
    by_class = torch.cat((means, mean_logs - means, spreads, signs), 3)
    return flattest, {
        "by class": by_class.flatten(2),
        "anisotropies": anisotropies[:, :, :3].flatten(2),
        "level": variance.log() / 2,
        "quiet cells": _quiet_cells(patches, levels),
        "surfaces": _quiet_surfaces(amplitudes, described, levels),
        "range in sigmas": described.named["range in sigmas"][:, :, 0],
        "image size": described.named["image size"][:, :, 0],
        "live": 3 * described.nonconstant.mean(2, keepdim=True, dtype=variance.dtype),
        "unevenness": 3 * levels.at_patches.log().std(2, keepdim=True),
        "other planes": _other_planes(by_class[:, :, 0], means, variance, planes),
        "shading": _shading(patches, levels, planes, by_patch),
    }


def _quiet_surfaces(amplitudes: Tensor, described: PatchFeatures, levels: Levels) -> Tensor:
    """Return the log level of the quietest patches against the fitted one, with its map and without.

    Noise shows on every surface of like brightness, and a lawn's grain on one.
    """
    by_patch = amplitudes.unflatten(2, (-1, 4)).mean((3, 4))
    without_map = by_patch if levels.log_map is None else by_patch + levels.log_map
    both = torch.stack((by_patch, without_map), 2)
    return 2 * masked_quantiles(both, described.nonconstant[:, :, None], _SURFACE_RANKS).flatten(2)


def _shading(patches: Patches, levels: Levels, planes: Planes, by_patch: Tensor) -> Tensor:
    """Correlate the hue of each class's detail with that of its surface.

    It is high for shading, and low for noise.
    """
    images, channels, classes = by_patch.shape[:3]
    if planes.factor is None:
        return by_patch.new_zeros(images, channels, 2 * classes)
    # In the units of the planes, where the channels have one scale.
    gains = planes.gains * levels.at_patches
    grain = patches.coefficients[..., 1:] * gains[..., None, None]
    # Each channel's covariance with the luminance. Their mean is the luminance's variance.
    covariance = grain.mul_(grain.mean(1, keepdim=True)).sum((3, 4))
    light = (patches.brightness - patches.black).clamp(min=0) * gains
    # The hues of the detail and of the surface are each channel's excess over their mean.
    both = torch.stack((covariance, light), 3)
    hues = both / (both.mean(1, keepdim=True) + TINY) - 1
    sums = (hues * hues[..., 1:]).sum(1)
    along, saturation = (by_patch[:, 0] @ sums).unbind(2)
    found = torch.cat((3 * along / (saturation + 0.01), log_feature(saturation, 1e-3, 2, 2)), 1)
    return found[:, None].masked_fill_(planes.unrelated[:, None, None], 0).expand(-1, channels, -1)


def _quiet_cells(patches: Patches, levels: Levels) -> Tensor:
    """Measure the log level in the quietest 2 x 4 cells, which fit between lines of small print."""
    # With the patches last, the reductions over a cell are vectorised.
    cells = patches.blocks.flatten(3).mT[:, :, _cell_pixels(patches.blocks)]
    low, high = cells.amin(2), cells.amax(2)
    lowest, highest = patches.ends[..., None]
    usable = (low > lowest) & (high < highest) & (low < high)
    cells = cells.sub_(cells.mean(2, keepdim=True)).div_(levels.at_patches[:, :, None, None])
    quiet = masked_quantiles(cells.square_().mean(2).flatten(2), usable.flatten(2), _QUIET_RANKS)
    return quiet.add_(1e-3).log_().add_(1)


@constant
def _cell_pixels() -> Tensor:
    """List `(8, 8)` indices into a flattened patch. Four columns are wide cells, and four are tall ones."""
    pixels = torch.arange(4 * BLOCK_SIDE**2).view(4, BLOCK_SIDE, BLOCK_SIDE)
    return torch.cat((pixels[0, :, :4], pixels[3, :4].T)).view(-1, 8).T.contiguous()


def _classes(patches: Patches, levels: Levels, planes: Planes, content: Tensor) -> Tensor:
    """Return normalised weights `(B, C, 5, blocks)`: the level fit's, then flattest to busiest."""
    lowest, highest = patches.block_extremes
    unclipped = patches.at_ends.sum(0).flatten(2) < _MOST_CLIPPED
    usable = usable_blocks(patches.blocks.flatten(2, 3), (highest > lowest).flatten(2), unclipped)
    fitted = levels.weights.repeat_interleave(4, 2)
    if planes.factor is not None:
        apart = planes.unrelated[:, None, None]
        content = torch.where(apart, content, content.sum(1, keepdim=True))
        fitted = torch.where(apart, fitted, fitted.sum(1, keepdim=True))
        usable = torch.where(apart, usable, usable.sum(1, keepdim=True) >= 2)
    # Padding is flat, but says nothing of the picture next to it.
    square = content.where(usable, as_table(content, 1e30)).unflatten(2, (-1, 2, 2))
    beside = (square.flip(3) + square.flip(4)).flatten(2)
    ranks = torch.searchsorted(masked_quantiles(beside, usable, _CLASS_RANKS), beside)
    members = (ranks[:, :, None] == _class_numbers(ranks)) & usable[:, :, None]
    # A class that is empty falls back on the fit's weights.
    fitted = fitted[:, :, None]
    classes = torch.cat((fitted, members.add(fitted, alpha=1e-6)), 2)
    return classes / (classes.sum(3, keepdim=True) + TINY)


@constant
def _class_numbers() -> Tensor:
    return torch.arange(len(_CLASS_RANKS) + 1)[:, None]


def _other_planes(flattest: Tensor, means: Tensor, variance: Tensor, planes: Planes) -> Tensor:
    """Tell each plane of a colour image which one it is, and what all three show.

    Texture is mostly luminance.
    """
    images, channels = flattest.shape[:2]
    width = 3 + 3 + 3 * 2 * BANDS + flattest.shape[2] + 2
    if planes.factor is None:
        return flattest.new_zeros(images, channels, width)
    amplitudes = planes.factor.diagonal(dim1=1, dim2=2) * variance[..., 0].sqrt()
    mixing = planes.factor[:, 0, 1:] / (planes.factor[:, 0, :1] + 1e-3)
    shared = (amplitudes + 1e-3).log(), means[:, :, 0:3:2].flatten(1), flattest[:, 0], mixing.abs()
    which = identity(flattest, 3).expand(images, -1, -1)
    features = torch.cat((which, torch.cat(shared, 1)[:, None].expand(-1, 3, -1)), 2)
    return features.masked_fill_(planes.unrelated[:, None, None], 0)
