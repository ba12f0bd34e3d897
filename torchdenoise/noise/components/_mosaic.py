"""A colour filter array with a period of 2, such as Bayer's. Its four sites are denoised as channels."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._tiles import Placement
from ...ops._filters import box_mean
from .._chain import Chain, Channels
from .._draw import Draw
from .._fields import Field
from ..estimators._networks import EPSILON, Features, log_sides
from ..estimators._sample import SMALLEST_SIDE, Sample
from ._base import Classified, Doubt, Estimation

# A mosaic's pattern has more than this share of the finest detail.
_LEAST_PATTERN = 0.1
# The periods of Quad Bayer (4), X-Trans (6) and Nonacell (6) divide this.
_PERIOD = 12
# In such a mosaic, the signs of the detail repeat with more than this variance.
_LEAST_REPEATED = 0.05
_DETAIL_WINDOW = 5


class Mosaic(Classified):
    fields = (Field.flag("mosaic", "the one channel is a 2 x 2 (Bayer) mosaic", since=2, rank=7),)
    words = "a 2 x 2 colour mosaic"
    network = "mosaic"

    def screen(self, sample: Sample) -> Tensor | None:
        """Whether the four sites differ in their mean Laplacian, within cells of 16 pixels."""
        if sample.values.shape[1] != 1 or min(sample.values.shape[2:]) < 2 * SMALLEST_SIDE:
            return None
        down, across = sample.second_differences
        height, width = (side // 16 * 16 for side in down.shape[2:])
        signs = (down + across)[:, 0, :height, :width].sign_()
        sites = signs.unflatten(2, (-1, 8, 2)).unflatten(1, (-1, 8, 2)).mean((2, 5))
        # By chance, the mean square of 64 signs is 1 / 64.
        return sites.square().mean((1, 2, 3, 4)) > _LEAST_PATTERN / 4

    def features(self, values: Tensor) -> Features:
        """Features of how consistent the three patterns of period 2 are, locally and overall."""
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
        values, fields = estimation.unmended.middle_frames, estimation.fields
        is_raw = values.shape[1] in (1, 4)
        if is_raw and estimation.residual is not None and min(values.shape[2:]) >= 4 * _PERIOD:
            repeats = _repeats(values, ignores_pairs=values.shape[1] == 1)
            fields["doubts"] = fields["doubts"].add(repeats, alpha=Doubt.OTHER_MOSAIC)

    def remove(self, chain: Chain) -> None:
        chain.mend(
            _to_sites(chain.values, chain.place),
            lambda sites: _from_sites(sites, chain.place, chain.size),
        )


def _repeats(values: Tensor, ignores_pairs: bool) -> Tensor:
    """Say whether much of the detail of `(B, C, H, W)` repeats exactly every 12 pixels, `(B,)`.

    With `ignores_pairs`, what repeats every two pixels does not count.
    """
    height, width = (side // _PERIOD * _PERIOD for side in values.shape[2:])
    signs = (values - box_mean(values, _DETAIL_WINDOW)).sign_()[..., :height, :width]
    pattern = signs.unflatten(3, (-1, _PERIOD)).unflatten(2, (-1, _PERIOD)).mean((2, 4))
    if ignores_pairs:
        pairs = pattern.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
        pattern = (pairs - pairs.mean((2, 4), keepdim=True)).view_as(pattern)
    pattern = pattern - pattern.mean((2, 3), keepdim=True)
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
