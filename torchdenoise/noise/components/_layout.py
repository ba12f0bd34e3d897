"""Components that say how an image's pixels are laid out: a colour mosaic, and constant regions.

The four sites of a 2 x 2 mosaic, such as Bayer's, are denoised as channels. Constant regions (blanks),
such as padding or a detector's gaps, hold no noise and keep their value.
"""

from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._tiles import Placement
from ...ops import fill_smoothly
from ...ops._filters import block_means, box_mean, box_sum, sliding_sum, zero_pad_axis
from .._fields import Field, check_flag
from .._normalisation import Chain, Channels, Draw
from ..estimation._networks import EPSILON, Features, log_sides
from ..estimation._sample import SMALLEST_SIDE, Sample
from ._base import Classified, Component, Doubt, Estimation

if TYPE_CHECKING:
    from .._model import NoiseModel

# A mosaic's pattern has more than this fraction of the finest detail.
_LEAST_PATTERN = 0.1
# The periods of Quad Bayer (4), X-Trans (6) and Nonacell (6) divide this.
_PERIOD = 12
# In such a mosaic, the signs of the detail repeat with more than this variance.
_LEAST_REPEATED = 0.05
# That detail is the image less its mean in a window of this side.
_DETAIL_WINDOW = 5

# A blank must be wider than JPEG's blocks, which compression can make constant.
_SMALLEST_SIDE = 9
# A narrower one, such as a detector's gap or a registered frame's border, must be this long.
_SHORTEST_BAND = 64
# A blank is followed for 8 pixels into its corners and narrow parts.
_REACH = 8
# Sparse photon counts have constant regions too, but with at least this number of isolated pixels for
# each square.
_MOST_ISOLATED = 0.03
# A value marks missing data if no other lies within 8 sigmas of it.
_MARKER_GAP = 8.0
# The gradient at the edge of padding is over 3 times the image's usual one.
_ABRUPT = 3.0


class Mosaic(Classified):
    fields = (Field.flag("mosaic", "the one channel is a 2 x 2 (Bayer) mosaic", since=2, rank=7),)
    words = "a 2 x 2 colour mosaic"
    network = "mosaic"

    def screen(self, sample: Sample) -> Tensor | None:
        """Test whether the four sites differ in their mean Laplacian, within cells of 16 pixels."""
        if sample.values.shape[1] != 1 or min(sample.values.shape[2:]) < 2 * SMALLEST_SIDE:
            return None
        down, across = sample.second_differences
        height, width = (side // 16 * 16 for side in down.shape[2:])
        signs = (down + across)[:, 0, :height, :width].sign_()
        sites = signs.unflatten(2, (-1, 8, 2)).unflatten(1, (-1, 8, 2)).mean((2, 5))
        # By chance, the mean square of 64 signs is 1 / 64.
        return sites.square().mean((1, 2, 3, 4)) > _LEAST_PATTERN / 4

    def features(self, values: Tensor) -> Features:
        """Compute features of how consistent the three patterns of period 2 are, locally and overall."""
        plane = values[:, :1]
        detail = plane[..., 1:-1, 1:-1] - F.avg_pool2d(F.avg_pool2d(plane, 2, 1), 2, 1)
        one, two, three, four = (
            detail[..., row : detail.shape[2] // 2 * 2 : 2, column : detail.shape[3] // 2 * 2 : 2]
            for row in (0, 1)
            for column in (0, 1)
        )
        patterns = torch.cat(
            (one - two + three - four, one + two - three - four, one - two - three + four), 1
        )
        steady = F.avg_pool2d(patterns, 6)
        share = steady / (F.avg_pool2d(patterns.square(), 6) + EPSILON).sqrt()
        statistics = (3 * share.mean((2, 3)).abs(), (share.square() + 0.01).log().mean((2, 3)) + 3)
        both = torch.stack(statistics, 1)
        axes, diagonal = both[..., :2].sort(2).values, both[..., 2:]
        # Red against blue shows equally along the rows and along the columns.
        alike = 3 * (share[:, 0] * share[:, 1]).mean((1, 2)).abs()
        steadiness = {"along the axes": axes.flatten(1), "diagonal": diagonal.flatten(1)}
        return steadiness | {"alike": alike[:, None], "image sides": log_sides(values)}

    def review(self, estimation: Estimation) -> None:
        """Doubt a picture of one channel, or a mosaic's sites, in which a longer pattern repeats."""
        values, fields = estimation.unrepaired.middle_frames, estimation.fields
        is_raw = values.shape[1] == 1 or (values.shape[1] == 4 and "mosaic" in estimation.overrides)
        if is_raw and estimation.method_noise is not None and min(values.shape[2:]) >= 4 * _PERIOD:
            repeats = _repeats(values) if values.shape[1] == 1 else _sites_repeat(values)
            repeats = repeats & estimation.method_noise.needs_test
            fields["doubts"] = fields["doubts"].add(repeats, alpha=Doubt.OTHER_MOSAIC)

    def remove(self, chain: Chain) -> None:
        chain.add_repair(
            _to_sites(chain.values, chain.place),
            lambda sites: _from_sites(sites, chain.place, chain.size),
        )


def _sites_repeat(sites: Tensor) -> Tensor:
    """Say whether the sites `(B, 4, H, W)` of a supposed 2 x 2 mosaic still hold a pattern, `(B,)`.

    Its sign follows the scene's colour, so it is measured in cells of 4 x 4 periods.
    """
    period = _PERIOD // 2
    height, width = (side // (4 * period) * 4 * period for side in sites.shape[2:])
    signs = (sites - box_mean(sites, _DETAIL_WINDOW)).sign_()[..., :height, :width]
    patterns = signs.unflatten(3, (-1, 4, period)).unflatten(2, (-1, 4, period)).mean((3, 6))
    # By chance, the mean of 16 signs has a variance of 1 / 16.
    return patterns.square().mean((1, 2, 3, 4, 5)) > 1 / 16 + 2 * _LEAST_REPEATED


def _repeats(values: Tensor) -> Tensor:
    """Say whether much of the detail of `(B, 1, H, W)` repeats every 12 pixels but not every 2, `(B,)`."""
    height, width = (side // _PERIOD * _PERIOD for side in values.shape[2:])
    signs = (values - box_mean(values, _DETAIL_WINDOW)).sign_()[..., :height, :width]
    pattern = signs.unflatten(3, (-1, _PERIOD)).unflatten(2, (-1, _PERIOD)).mean((2, 4))
    pairs = pattern.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    pattern = (pairs - pairs.mean((2, 4), keepdim=True)).view_as(pattern)
    rows, columns = (pattern.mean(axis).square().mean((1, 2)) for axis in (3, 2))
    # What repeats along one axis alone is stripes.
    power = pattern.square().mean((1, 2, 3)) - (rows - columns).abs()
    # By chance, the mean of n signs has a variance of 1 / n.
    return power > _LEAST_REPEATED + 2 * _PERIOD**2 / (height * width)


def as_planes(draw: Draw, values: Tensor) -> Tensor:
    """Split a mosaic into its four sites, so that each row of the model's levels has a channel."""
    return _to_sites(values, draw.place) if draw.channels is Channels.SITES else values


def from_planes(draw: Draw, planes: Tensor) -> Tensor:
    is_mosaic = draw.channels is Channels.SITES
    return _from_sites(planes, draw.place, draw.signal.shape[2:]) if is_mosaic else planes


def _to_sites(tile: Tensor, place: Placement) -> Tensor:
    return F.pixel_unshuffle(whole_periods(tile, place), 2)


def _from_sites(sites: Tensor, place: Placement, size: torch.Size) -> Tensor:
    return (
        F.pixel_shuffle(sites, 2)
        .narrow(2, place.top % 2, size[0])
        .narrow(3, place.left % 2, size[1])
    )


def whole_periods(tile: Tensor, place: Placement) -> Tensor:
    """Pad a tile of a mosaic so that it begins on the first site and ends on the last."""
    (height, width), top, left = tile.shape[2:], place.top % 2, place.left % 2
    border = (left, (left + width) % 2, top, (top + height) % 2)
    return F.pad(tile, border, "reflect" if min(height, width) > 1 else "replicate")


class Blanks(Component):
    fields = (Field("blanks", check_flag, since=3),)

    def screen(self, sample: Sample) -> Tensor:
        # A blank is constant in every channel, so it is enough to look at one.
        curvature = torch.add(*(curvature[:, :1] for curvature in sample.curvatures))
        may_have_a_band = sample.most_at_the_ends >= min(sample.values.shape[2:])
        return (block_means(curvature, 3).amin((1, 2, 3)) == 0) | may_have_a_band

    def detect(self, estimation: Estimation) -> None:
        sample = estimation.sample
        found = sample.values.new_zeros(len(sample.centre))
        if self.name in estimation.suspected:
            found = _has_blanks(sample.values).view(-1, sample.frames).any(1).float()
        estimation.fields[self.name] = found

    def remove(self, chain: Chain) -> None:
        given, flags = chain.values, (self.values_in(chain.model) != 0).view(-1, 1, 1, 1)

        blanks = blanks_of(given) & flags
        missing = _at_a_marker_value(given, blanks, chain.model.levels.amin(2))
        # The steep edges of missing data would ring, and would pin a clip's frames to each other.
        filled = fill_smoothly(given, ~missing) if missing.any().cpu() else given
        chain.add_repair(filled, lambda estimate: torch.where(blanks | missing, given, estimate))

    def describe(self, model: "NoiseModel") -> dict[str, str]:
        return {}


def _has_blanks(image: Tensor) -> Tensor:
    """Say whether each of `(B, C, H, W)` has such regions, `(B,)`."""
    cores = _cores(*_equal_neighbours(image))
    blocks = cores.sum((1, 2, 3)).float() / _SMALLEST_SIDE**2
    if not blocks.any().cpu():
        return blocks > 0
    centre, above = image[..., 1:-1, 1:-1], image[..., :-2, 1:-1]
    others = image[..., 2:, 1:-1], image[..., 1:-1, 2:], image[..., 1:-1, :-2]
    isolated = (
        (centre != above) & (above == others[0]) & (above == others[1]) & (above == others[2])
    )
    # Only those in the regions count. Faint noise that was rounded has them everywhere else.
    isolated = isolated.any(1) & blanks_of(image)[:, 0, :-2, 1:-1]
    return isolated.sum((1, 2), dtype=image.dtype) < _MOST_ISOLATED * blocks


def blanks_of(image: Tensor) -> Tensor:
    """Find the pixels of `(B, C, H, W)` that lie in a constant region, `(B, 1, H, W)`."""
    same_down, same_across = _equal_neighbours(image)
    inside = _cores(same_down, same_across)
    for _ in range(_SMALLEST_SIDE // 2 + _REACH):
        down = (inside[..., 1:, :] | inside[..., :-1, :]) & same_down
        inside[..., 1:, :] |= down
        inside[..., :-1, :] |= down
        across = (inside[..., 1:] | inside[..., :-1]) & same_across
        inside[..., 1:] |= across
        inside[..., :-1] |= across
    return inside


def _at_a_marker_value(image: Tensor, blanks: Tensor, sigma: Tensor) -> Tensor:
    """Find all pixels at a blank's value, if that lies far outside the rest: it then marks missing data."""
    if sigma.shape[1] != image.shape[1]:  # a mosaic has four rows
        sigma = sigma.amax(1, keepdim=True)
    axes, marked = (2, 3), torch.zeros_like(blanks)
    for end in (image.amin(axes, keepdim=True), image.amax(axes, keepdim=True)):
        distance = (image - end).abs_()
        at_end = distance.amax(1, keepdim=True) == 0
        gap = F.threshold(distance, 0, torch.inf).amin(axes)
        # A picture with no noise has a gap around every value.
        is_apart = (gap > _MARKER_GAP * sigma) & gap.isfinite() & (sigma > 0)
        is_marker = is_apart.all(1) & (at_end & blanks).flatten(1).any(1)
        marked |= at_end & is_marker.view(-1, 1, 1, 1)
    return marked


def _equal_neighbours(image: Tensor) -> tuple[Tensor, Tensor]:
    """Test whether each pixel equals the next one down, and across."""
    down, across = (image.diff(dim=axis).abs_().amax(1, keepdim=True) == 0 for axis in (2, 3))
    return down, across


def _cores(same_down: Tensor, same_across: Tensor) -> Tensor:
    """Find the pixels in the middle of a constant square or band, as far as that lies in the image."""
    changes = (F.pad(~same_down, (0, 0, 0, 1)) | F.pad(~same_across, (0, 1))).to(torch.float32)
    steps = _SMALLEST_SIDE - 1
    cores = box_sum(changes, steps, steps // 2)[..., :-1, :-1] == 0
    for axis, same in ((2, same_down), (3, same_across)):
        if same.shape[axis] >= _SHORTEST_BAND:
            padded = zero_pad_axis((~same).to(torch.float32), axis, *[_SHORTEST_BAND // 2] * 2)
            cores |= sliding_sum(padded, axis, _SHORTEST_BAND) == 0
    return cores


def has_padding(image: Tensor) -> Tensor:
    """Say whether the constant regions of `(B, C, H, W)` end too abruptly for a lens, as `(B,)`."""
    inside, axes = blanks_of(image), (1, 2, 3)
    borders: list[Tensor] = []
    interiors: list[Tensor] = []
    for axis in (2, 3):
        steps = image.diff(dim=axis).abs_().mean(1, keepdim=True)
        first, second = (inside.narrow(axis, at, image.shape[axis] - 1) for at in (0, 1))
        for sums, chosen in ((borders, first != second), (interiors, ~(first | second))):
            sums.append(
                torch.stack(((steps * chosen).sum(axes), chosen.sum(axes, dtype=image.dtype)))
            )
    totals = (torch.add(*each) for each in (borders, interiors))
    border, interior = (total / count.clamp(min=1) for total, count in totals)
    is_abrupt = border > _ABRUPT * interior
    return is_abrupt & _has_blanks(image)
