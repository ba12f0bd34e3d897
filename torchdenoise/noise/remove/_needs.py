"""Which steps a model calls for, so that the others cost nothing."""

import itertools
from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from .._model import NoiseModel
from .._model_checks import FLAGS, Doubt

# The level of four photons rises by this much for each step of brightness.
_STEEP = 0.25


class Channels(Enum):
    """How an image's channels belong together."""

    COLOURS = "red, green and blue"
    SITES = "the four sites of a mosaic"
    APART = "separate pictures"


class Needs(NamedTuple):
    """Whether each part of a model would change an image.

    `curve` is a level that follows the brightness, and `sparse` noise is as of a few photons: its
    level rises steeply, or exceeds all the light. A `guess` may be texture, and needs a warning.
    """

    row_stripes: bool = False
    column_stripes: bool = False
    impulses: bool = False
    mosaic: bool = False
    unrelated_channels: bool = False
    curve: bool = False
    sparse: bool = False
    spectrum: bool = False
    direction: bool = False
    position: bool = False
    clipping: bool = False
    tone_curve: bool = False
    magnitude: bool = False
    tails: bool = False
    blanks: bool = False
    guess: bool = False

    @classmethod
    def of_any(cls, images: Iterable["Needs"]) -> "Needs":
        return cls(*map(any, zip(*images, strict=True)))

    def channels(self, count: int) -> Channels:
        if self.mosaic:
            return Channels.SITES
        return Channels.COLOURS if count == 3 and not self.unrelated_channels else Channels.APART


def sparse_planes(model: NoiseModel) -> Tensor:
    """`(B, C)`: whether the noise is as of a few photons."""
    gaps = model.brightness.diff().maximum(model.levels[..., 1:])
    is_steep = (model.levels.diff().abs() > _STEEP * gaps).any(2)
    rise, span = (x[..., -1] - x[..., 0] for x in (model.levels, model.brightness))
    if model.levels.shape[2] <= 2:  # a stated line may begin at no light at all
        return is_steep | (rise > 0)
    return is_steep | (rise > _STEEP / 2 * span) | (span < model.levels[..., 0])


def needs_of(model: NoiseModel) -> list[Needs]:
    """For each image. It waits for the device once."""
    tests = {name: getattr(model, name) for name in FLAGS}
    tests["curve"] = model.levels != model.levels[..., :1]
    tests["sparse"] = sparse_planes(model)
    tests["spectrum"] = model.spectrum != model.spectrum[..., :1]
    if model.position is not None:
        tests["position"] = model.position != 1
    if model.clipping is not None:
        tests["clipping"] = model.clipping.isfinite()
    if model.tone_curve is not None:
        tests["tone_curve"] = model.tone_curve[:, 0] > 0
    if model.doubts is not None:
        tests["guess"] = model.doubts >= Doubt.TEXTURE
    for name in ("direction", "magnitude", "tails", "blanks"):
        if (part := getattr(model, name)) is not None:
            tests[name] = part != 0
    columns = [each[..., None].flatten(1) for each in tests.values()]
    ends = list(itertools.accumulate((each.shape[1] for each in columns), initial=0))
    spans = dict(zip(tests, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    rows = torch.cat(columns, 1).cpu().tolist()
    return [Needs(**{name: any(row[span]) for name, span in spans.items()}) for row in rows]
