"""Outliers in the noise: impulses (hot and dead pixels, salt and pepper), and heavy tails.

Optics spread the flux of a star or a glint over its neighbours, while an impulse has no such halo.
Heavy tails, which speckle has on a logarithmic scale, would stay as specks unless their outliers are
clipped.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import as_table, constant
from ..._core._tensors import index_for, typical_value
from ...ops._filters import box_mean
from .._fields import Field, check_pairs
from .._normalisation import Chain, Draw
from ..estimation._method_noise import HEAVY_FRACTION
from ..estimation._networks import EPSILON, LARGEST_FITTED_SIDE, Features, log_area, log_feature
from ..estimation._patch_features import TINY
from ..estimation._sample import Sample, count_equal, masked_quantiles
from ._base import Component, Defect, Doubt, Estimation, has_doubt

if TYPE_CHECKING:
    from .._model import NoiseModel

# Above, below, left and right, and then the corners.
NEIGHBOURS = ((0, 1), (2, 1), (1, 0), (1, 2), (0, 0), (0, 2), (2, 0), (2, 2))
_OPPOSITES = ((0, 1), (2, 3), (4, 7), (5, 6))
# An impulse lies 2 spreads beyond all its neighbours. For Gaussian noise, a spread is 1.7 sigmas.
_LEAST_EXCESS = 2.0
# A pixel at the end of the range is more likely to be an impulse, so it needs only this excess.
_SATURATED_EXCESS = 0.5
# It must still lie 2 typical spreads from its neighbours' middle.
_SATURATED_HEIGHT = 2.0
# An impulse raises its side neighbours over its corner ones by less than this fraction of its height.
_LARGEST_HALO = 0.08
# From this fraction on it is a star. One that is 1.3 pixels wide has 0.16.
_SURE_HALO = 0.15
# From this fraction of isolated pixels at an end of the range, impulses also touch each other.
_DENSE = 0.002
# A pixel lies on a line of the image if two opposite neighbours are within this fraction of its height.
_SAME_LINE = 0.25
# From this density on, impulses form such lines themselves.
_CROWDED = 0.012
# The typical spread is measured on a grid of at most this side.
_TYPICAL_SAMPLE_SIDE = 32
# A pixel stands out if its curvature along both axes is 9 times the usual, as that of a 6 σ impulse is.
_OUTSTANDING = 9.0
# An image is classified if this fraction of its pixels stands out.
_FEWEST_OUTSTANDING = 1e-5
# The most prominent pixel of each cell of this side is examined.
_CELL = 8
# The activity around an isolated pixel is measured in a window of this side.
_SURROUNDINGS = 11
# Places above this quantile of activity are busy.
_BUSY_RANK = 0.7
# If more than this fraction of the isolated pixels lies there, they are image detail.
_MOST_IN_BUSY_PLACES = 0.5
# Places below this quantile of activity are calm.
_CALM_RANK = 0.25
# If less than this fraction of the isolated pixels lies there, they are image detail too.
_LEAST_IN_CALM_PLACES = 0.08
# In a draw, this fraction of the values is hot.
_HOT_FRACTION = 0.004
# This fraction is dead.
_DEAD_FRACTION = 0.001
# A hot value rises by at least 12 sigmas.
_DRAWN_HEIGHT = 12.0

# Neighbouring pixels of a star are correlated along both axes by more than this.
_CORRELATION_OF_SPECKS = 0.4
# A pit lies 3 sigmas below all its neighbours. Gaussian noise has one in about 20,000 pixels.
_PIT = 3.0
# Its neighbours lie within 4 sigmas of each other.
_CALM = 4.0
# Noise has a heavy dark tail if this fraction of its pixels are pits.
_FEWEST_PITS = 5e-4
# The first 4 pits do not count, which protects small images.
_PITS_BY_CHANCE = 4
# An outlier is clipped to this distance, in sigmas, beyond its second most extreme neighbour.
_OUTLIER_EXCESS = 0.5
# The clipped flux is spread out again over windows of this side.
_FLUX_WINDOW = 25
# In a draw, noise beyond two sigmas grows by 3 times its excess.
_DRAWN_STRETCH = 3.0


class Impulses(Defect):
    fields = (
        Field.flag("impulses", "there are hot or dead pixels, or salt and pepper", since=2, rank=4),
    )
    words = "hot or dead pixels"
    network = "impulses"

    def screen(self, sample: Sample) -> Tensor:
        curvature = torch.minimum(*sample.curvatures)
        # The usual curvature is taken by row and by column, as the noise's level may vary.
        usual = curvature.mean(3, keepdim=True).minimum(curvature.mean(2, keepdim=True))
        outstanding = curvature.sub_(usual, alpha=_OUTSTANDING).ge_(0).mean((1, 2, 3))
        # Salt and pepper need not stand out of heavy noise, but they lie at the ends of the range.
        return sample.is_saturated | (outstanding > _FEWEST_OUTSTANDING)

    def features(self, values: Tensor) -> Features:
        return _describe_peaks(values)

    def detect(self, estimation: Estimation) -> None:
        if self.name not in estimation.flagged:
            return
        sample, fields = estimation.sample, estimation.fields
        flagged = index_for(estimation.flagged[self.name], sample.values.device)
        pools = sample.values.unflatten(0, (-1, sample.frames)).clone()
        given = pools[flagged].flatten(0, 1)
        repaired = _repair_impulses(given)
        if self.name not in estimation.overrides:
            belong = torch.zeros_like(fields[self.name])
            belong[flagged] = _are_image_detail(given, repaired).view(-1, sample.frames).all(1)
            fields["doubts"] = fields["doubts"] + belong * Doubt.IMPULSES
            fields[self.name] = fields[self.name] & ~belong
            repaired = given.where(sample.each_frame(belong[flagged]).view(-1, 1, 1, 1), repaired)
        pools[flagged] = repaired.unflatten(0, (-1, sample.frames))
        estimation.sample = sample.with_values(pools.flatten(0, 1))

    def draw(self, draw: Draw) -> None:
        """Draw hot and dead pixels of a fixed share and size, as the model knows neither.

        Hot ones rise by one to two times `height`, and dead ones fall to the image's lowest value.
        """
        chance = draw.random.uniform(*draw.signal.shape)
        (low, high) = draw.signal.flatten(1).aminmax(dim=1)
        chance = chance.where(draw.model.impulses.view(-1, 1, 1, 1), 0.5)
        height = ((high - low) / 2).view(-1, 1, 1, 1).maximum(_DRAWN_HEIGHT * draw.typical_level)
        hot = (chance < _HOT_FRACTION) * height * (1 + chance / _HOT_FRACTION)
        draw.last_steps.append(
            lambda image: (image + hot).where(
                chance < 1 - _DEAD_FRACTION, image.amin((1, 2, 3), keepdim=True)
            )
        )

    def repair(self, image: Tensor, model: "NoiseModel") -> Tensor:
        return _repair_impulses(image)


class Spikes(NamedTuple):
    """A comparison of pixels with their eight neighbours.

    `height` is above the neighbours' middle, and `excess` beyond the most extreme of them.
    `spread` lies between the second lowest and the second highest. `halo` is how far the sides
    follow the pixel, more than the corners do.
    """

    height: Tensor
    excess: Tensor
    spread: Tensor
    halo: Tensor

    def without_halo(self, typical: Tensor) -> Tensor:
        return self.halo < (0.7 * typical).add(self.height.abs(), alpha=_LARGEST_HALO)

    def isolated(self, typical: Tensor) -> Tensor:
        stands_out = self.excess > _LEAST_EXCESS * self.spread.maximum(typical)
        return stands_out & self.without_halo(typical)


def neighbours_of(image: Tensor) -> list[Tensor]:
    height, width = image.shape[2:]
    padded = F.pad(image, (1, 1, 1, 1), "reflect" if min(height, width) > 1 else "replicate")
    return [padded[..., row : row + height, column : column + width] for row, column in NEIGHBOURS]


def extremes(neighbours: Sequence[Tensor] | Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the two lowest and the two highest, in order. A GPU sorts a stack in one op."""
    if isinstance(neighbours, Tensor) and neighbours.device.type != "cpu":
        lowest, low, *_, high, highest = neighbours.sort(0).values
        return lowest, low, high, highest
    first, second, *others = neighbours
    highest, high = first.maximum(second), first.minimum(second)
    lowest, low = high, highest
    for each in others:
        highest, high = highest.maximum(each), high.maximum(highest.minimum(each))
        lowest, low = lowest.minimum(each), low.minimum(lowest.maximum(each))
    return lowest, low, high, highest


def _total(terms: Iterable[Tensor]) -> Tensor:
    """Sum new tensors into the first of them."""
    return functools.reduce(Tensor.add_, terms)


def _compare_with_neighbours(centre: Tensor, neighbours: Sequence[Tensor] | Tensor) -> Spikes:
    """Compare pixels with their neighbours, which are views of an image or a stack of samples."""
    lowest, low, high, highest = extremes(neighbours)
    if isinstance(neighbours, Tensor):
        sides, corners = neighbours.clamp(low, high).unflatten(0, (2, 4)).mean(1)
    else:
        sides, corners = (
            _total(each.clamp(low, high) for each in four) / 4
            for four in (neighbours[:4], neighbours[4:])
        )
    height = centre - sides.lerp(corners, 1 / 3)
    excess = torch.maximum(centre - highest, lowest - centre)
    return Spikes(height, excess, high - low, (sides - corners) * height.sign())


def _typical_spread(image: Tensor, neighbours: Sequence[Tensor]) -> Tensor:
    """Return the median spread of each channel, `(B, C, 1, 1)`."""
    rows, columns = (slice(0, None, side // _TYPICAL_SAMPLE_SIDE + 1) for side in image.shape[2:])
    _, low, high, _ = extremes(
        torch.stack([neighbour[..., rows, columns] for neighbour in neighbours])
    )
    return typical_value(high - low)


def _repair_impulses(image: Tensor) -> Tensor:
    """Replace each impulse of `(B, C, H, W)` by a mean of its neighbours."""
    neighbours = neighbours_of(image)
    spikes = _compare_with_neighbours(image, neighbours)
    size, typical = spikes.height.abs(), _typical_spread(image, neighbours)
    hit = isolated = spikes.isolated(typical)
    likely = (spikes.excess > _SATURATED_EXCESS * spikes.spread) & spikes.without_halo(typical)
    likely &= size > _SATURATED_HEIGHT * typical
    steps = [(neighbour - image).abs_() for neighbour in neighbours]
    along_lines = (steps[one].clamp_(min=steps[other]) for one, other in _OPPOSITES)
    on_a_line = functools.reduce(torch.minimum, along_lines) <= _SAME_LINE * size
    for end in (image.amin((2, 3), keepdim=True), image.amax((2, 3), keepdim=True)):
        at_the_end = image == end
        share = (isolated & at_the_end).mean((2, 3), keepdim=True, dtype=image.dtype)
        # An area at the end of the range is clipped, and is no cluster of impulses.
        like_neighbours = functools.reduce(torch.add, neighbours_of(at_the_end.to(image.dtype)))
        scattered = (share > _DENSE) & (like_neighbours <= 3) & (size > typical)
        scattered &= ~on_a_line | (share > _CROWDED)
        hit = hit | (at_the_end & (likely | scattered))
    # In a crowded field the allowance for noise is as large as a faint star's halo.
    hit = hit & ((spikes.halo < _SURE_HALO * size) | at_the_end | (spikes.height < 0))

    # Each is filled with the mean of its intact neighbours, in which a corner counts a quarter.
    intact = (~hit).to(image.dtype)
    sums, total = (
        _total(side.add(corner, alpha=0.25) for side, corner in zip(x[:4], x[4:], strict=True))
        for x in (neighbours_of(intact * image), neighbours_of(intact))
    )
    filled = torch.where(total > 0, sums / total.clamp(min=0.25), image - spikes.height)
    return torch.where(hit, filled, image)


def _describe_peaks(values: Tensor) -> Features:
    """Describe the most prominent pixels: their sizes, and how many are isolated or have a halo."""
    neighbours = neighbours_of(values)
    typical = _typical_spread(values, neighbours)[..., 0]
    curvature = (neighbours[0] + neighbours[1]).add_(neighbours[2]).add_(neighbours[3])
    curvature = curvature.sub_(values, alpha=4).abs_()
    width = values.shape[3]
    places = F.max_pool2d(curvature[..., 1:-1, 1:-1], _CELL, ceil_mode=True, return_indices=True)[1]
    corners = places.add(places // (width - 2), alpha=2).flatten(2)
    pixels = corners[:, :, None] + _window_offsets(corners, width)
    windows = values.flatten(2).gather(2, pixels.flatten(2)).view(pixels.shape).movedim(2, 0)
    centre, around = windows[0], windows[1:]
    spikes = _compare_with_neighbours(centre, around)
    ends = torch.stack((values.amin((2, 3)), values.amax((2, 3))))[..., None]
    (low, high), size = ends, spikes.height.abs()
    prominence = spikes.excess / (spikes.spread.maximum(typical) + EPSILON)
    sharp = spikes.without_halo(typical)
    over_1, over_2, over_3_5, over_8 = prominence > as_table(size, (1, 2, 3.5, 8)).view(-1, 1, 1, 1)
    (at_low, at_high), on_flat, isolated = centre == ends, spikes.spread == 0, over_2 & sharp
    of_isolated = (spikes.height > 0, spikes.height < 0, at_high, at_low, over_3_5, over_8, on_flat)
    others = (
        over_1 & sharp,
        *(torch.stack((over_1, over_2)) & ~sharp),
        (prominence < 0.2) & (size > 4 * typical),
        at_high,
        at_low,
        on_flat,
    )
    kinds = torch.stack((*(torch.stack(of_isolated) & isolated), *others), 1)
    shares = kinds.mean((2, 3), dtype=values.dtype)
    counts = (shares * min(centre[0].numel(), 3 * (LARGEST_FITTED_SIDE // _CELL) ** 2)).log1p()

    # Single photons are isolated too, but are one step high and hold most of the flux.
    smallest = F.threshold(windows[:3].diff(dim=0).abs_(), 0, 1e9).amin((0, 3))[..., None]
    light = (values.mean((2, 3))[..., None] - low).clamp(min=0)
    least = 1e-3 * size + EPSILON
    over_noise, over_light = (size / (torch.stack((typical, light)) + least)).log1p()
    statistics = (
        over_noise,
        (size / smallest).log1p().clamp(max=6),
        over_light,
        3 * size / (high - low + EPSILON),
        10 * (spikes.halo / (size + EPSILON)).clamp(-1, 1),
    )
    weights = isolated * prominence.clamp(0, 8)
    means = (torch.stack(statistics, 1) * weights[:, None]).sum((2, 3))
    means = means / (weights.sum((1, 2))[:, None] + 1e-3)
    some_rows = values[:, :, ::3].flatten(2)
    at_ends = count_equal(some_rows, ends).sum(2).T / some_rows[0].numel()
    return {
        "counts": counts / 2,
        "moments": means,
        "like pixels": _describe_like_pixels(centre, spikes.height, weights, some_rows),
        "saturated shares": log_feature(at_ends, 1e-4, 3),
        "has channels": as_table(values, float(values.shape[1] > 1)).expand(len(values), 1),
        "image size": log_area(values),
    }


@constant
def _window_offsets(width: int) -> Tensor:
    """Locate a pixel and then its neighbours, from the corner of their window, `(9, 1)`."""
    return torch.tensor([[row * width + column] for row, column in ((1, 1), *NEIGHBOURS)])


def _describe_like_pixels(
    centre: Tensor, height: Tensor, weights: Tensor, pixels: Tensor
) -> Tensor:
    """Measure the fraction of pixels that have the isolated peaks' value, which is high for text."""
    shares = weights / (weights.sum(2, keepdim=True) + EPSILON)
    value, size, signed = (torch.stack((centre, height.abs(), height)) * shares).sum(3, True)
    offset, sign, near = centre - value, signed.sign(), size / 4
    scatter = (shares * offset.abs()).sum(2, keepdim=True)
    strokes = (near.addcmul(offset, sign) > 0) & (height * sign > size / 3) & (weights == 0)
    same_value = (pixels - value).abs_().lt_(near)
    found = torch.stack([x.mean(2, dtype=size.dtype) for x in (strokes, same_value)], 2)
    relative = 3 * torch.cat((signed.abs(), scatter.minimum(size)), 2) / (size + EPSILON)
    return torch.cat((log_feature(found, 1e-3, 2, 2), relative), 2).mean(1)


def _are_image_detail(values: Tensor, repaired: Tensor) -> Tensor:
    """Say whether the isolated pixels cluster in textured areas or avoid flat ones, `(B,)`.

    Small clouds, glints and full stops do. A sensor's defects fall anywhere.
    """
    hit = (values - repaired).abs_().sum(1).flatten(1)
    hit = hit / (hit.sum(1, keepdim=True) + TINY)
    plane = repaired.mean(1, keepdim=True)
    activity = box_mean((plane - box_mean(plane, 3)).abs_(), _SURROUNDINGS).flatten(1)

    # A hot pixel would not show on white, nor a dead one on black.
    height = (hit * (values - repaired).sum(1).flatten(1)).sum(1, keepdim=True)
    halfway = plane.flatten(1) + height / (2 * values.shape[1])
    low, high = values.flatten(1).aminmax(dim=1, keepdim=True)
    visible = (halfway > low) & (halfway < high)
    busy = activity > masked_quantiles(activity, visible, (_BUSY_RANK,))
    visible &= activity > 0  # padding has no defects
    calm = visible & (activity <= masked_quantiles(activity, visible, (_CALM_RANK,)))

    # This is 1 / √n for n equal impulses. The sampling error of a share is under half of it.
    chance = hit.norm(dim=1)
    most = (1 - _BUSY_RANK + 1.5 * chance).clamp(min=_MOST_IN_BUSY_PLACES)
    least = (_CALM_RANK * (hit * visible).sum(1) - 1.5 * chance).clamp(max=_LEAST_IN_CALM_PLACES)
    return ((hit * busy).sum(1) > most) | ((hit * calm).sum(1) < least)


def _check_tails(name: str, given: Any) -> Tensor:
    return check_pairs(name, given, "whether the dark and the bright tail are heavy") != 0


class HeavyTails(Component):
    fields = (Field("tails", _check_tails, since=3, rank=12),)
    words = "heavy tails"

    def review(self, estimation: Estimation) -> None:
        method_noise, fields = estimation.method_noise, estimation.fields
        if method_noise is None or not method_noise.any_dark_tail:
            fields[self.name] = fields["levels"].new_zeros(len(fields["levels"]), 2)
            return
        # Stars and beads make a bright tail too, so that one counts only beside as heavy a dark one.
        bright_tail = method_noise.bright_tail
        dark = (
            method_noise.has_dark_tail
            & method_noise.is_noise
            & (method_noise.dark_tail > 0.8 * bright_tail)
        )
        dark &= method_noise.neighbour_correlation < _CORRELATION_OF_SPECKS
        dark &= _fraction_of_pits(method_noise.stable, method_noise.level) > _FEWEST_PITS
        # Repairing stripes leaves outliers beside a clipped area. Refused impulses are signal.
        dark &= ~(fields["row_stripes"] | fields["column_stripes"])
        dark &= ~has_doubt(fields["doubts"], Doubt.IMPULSES)
        fields[self.name] = torch.stack((dark, dark & (bright_tail > HEAVY_FRACTION)), 1).float()

    def remove(self, chain: Chain) -> None:
        """Clip each pixel a little beyond its second most extreme neighbour, so a thin line stays."""
        image, model = chain.values, chain.model
        _, low, high, _ = extremes(neighbours_of(image))
        reach = (model.sigma / chain.removed_fraction)[..., None, None] * _OUTLIER_EXCESS
        dark, bright = (self.values_in(model)[:, side].view(-1, 1, 1, 1) != 0 for side in (0, 1))
        clipped = torch.where(dark, image.maximum(low - reach), image)
        clipped = torch.where(bright, clipped.minimum(high + reach), clipped)
        # Clipping one tail alone removes some flux, which is spread out again.
        chain.add_repair(clipped + box_mean(box_mean(image - clipped, _FLUX_WINDOW), _FLUX_WINDOW))

    def draw(self, draw: Draw) -> None:
        """Stretch the noise beyond two sigmas, as the model does not know the tails' size.

        The mean is kept.
        """
        level = draw.noise.square().mean((2, 3), keepdim=True).sqrt()
        dark, bright = (self.values_in(draw.model)[:, side].view(-1, 1, 1, 1) for side in (0, 1))
        below, above = (draw.noise + 2 * level).clamp(max=0), (draw.noise - 2 * level).clamp(min=0)
        excess = _DRAWN_STRETCH * (dark * below + bright * above)
        draw.noise = draw.noise + excess - excess.mean((2, 3), keepdim=True)


def _fraction_of_pits(plane: Tensor, level: Tensor | None) -> Tensor:
    """Measure the fraction of pixels that lie far below flat neighbours.

    Edges, strokes and stars have heavy tails, but no such pits.
    """
    around = neighbours_of(plane)
    lowest, highest = (functools.reduce(pick, around) for pick in (torch.minimum, torch.maximum))
    unit = 1 if level is None else level
    pits = (lowest - plane > _PIT * unit) & (highest - lowest < _CALM * unit)
    return (pits.sum((1, 2, 3), dtype=plane.dtype) - _PITS_BY_CHANCE) / plane[0].numel()
