"""What the test of a measurement has refused, and whether the measured noise may be a texture."""

import torch
from torch import Tensor

from ..._core import advice
from ...ops import block_means
from .._bands import FINE, MIDDLE
from .._fields import Field, Fields, check_per_image
from ..estimators._residual import summed_channels
from ..estimators._sampling import masked_quantiles
from ._base import Component, Doubt, Estimation, Model, has_doubt

# No part is flatter than the rest if the flattest cells have this share of the busiest ones' variance.
_FLAT_CELL, _EVEN_CELLS = 32, 0.3
# Grain may be texture if the colours share this much of it, and its middle bands exceed its fine ones so.
_SHARED_BY_COLOURS, _LEAST_BLUR = 0.85, 1.15
# Taking this share of a texture's variance already turns it into fibres.
_SHARE_AT_STAKE = 0.07

GUESS_WARNING = advice(
    "no part of the image is flatter than the rest, so it is a guess that its grain is noise and not "
    "texture, such as speckle or particles. To settle it, pass ",
    "sigma, a model from estimate_noise with flat, or several frames with time_axis",
    "--sigma, --flat, or several frames with --stack time",
)
# A phrase for the summary, and a sentence for a warning.
_DOUBT_WORDS = {
    Doubt.IMPULSES: (
        "lone pixels kept",
        "its lone pixels go with the picture, so they are kept; if they are defects, state impulses",
    ),
    Doubt.PATTERN: (
        "measured without its pattern",
        "it has a regular pattern, which is kept, and the noise was measured without it",
    ),
    Doubt.MODEL: (
        "lowered after its check",
        "what was measured did not behave like noise, so only that of the quietest parts is removed",
    ),
    Doubt.ANY_NOISE: (
        "left alone after its check",
        "what was measured did not behave like noise, so none is removed; if it is noise, give sigma",
    ),
    Doubt.TEXTURE: ("a guess, as it may be texture", GUESS_WARNING),
}


class Doubts(Component):
    """It is no kind of noise, but it is stored and described with them."""

    fields = (Field("doubts", check_per_image, since=3, rank=99),)
    is_exportable = True

    def review(self, estimation: Estimation) -> None:
        if estimation.residual is None:  # the noise is white, or the image is tiny
            return
        fields = estimation.fields
        spectrum = fields["spectrum"][:, 0]
        is_blurred = spectrum[:, MIDDLE].mean(1) > _LEAST_BLUR * spectrum[:, FINE].mean(1)
        if any(is_blurred.cpu().tolist()):  # white noise has not come through a lens
            is_a_guess = is_blurred & _may_be_texture(estimation.sample.middle_frames, fields)
            fields[self.name] = fields[self.name].add(is_a_guess, alpha=Doubt.TEXTURE)

    def needs(self, model: Model) -> Fields:
        return {"guess": has_doubt(model.doubts, Doubt.TEXTURE)}

    def describe(self, model: Model) -> dict[str, str]:
        phrases = [phrase for phrase, _ in doubts_in_words(model)]
        return {self.name: ", ".join(phrases)} if phrases else {}


def doubts_in_words(model: Model) -> list[tuple[str, str]]:
    sums = [] if model.doubts is None else model.doubts.long().cpu().tolist()
    return [words for doubt, words in _DOUBT_WORDS.items() if any(each & doubt for each in sums)]


def _may_be_texture(values: Tensor, fields: Fields) -> Tensor:
    """Whether nothing in `(B, C, H, W)` tells the noise of its model from a texture, `(B,)`.

    That is so if no cell is much flatter than the others. But noise that differs
    between the colours, has not come through a lens.
    """
    if min(values.shape[2:]) < 2 * _FLAT_CELL:
        return torch.zeros_like(values[:, 0, 0, 0], dtype=torch.bool)
    plane, _, variances = summed_channels(values, fields)
    means, squares = (block_means(each, _FLAT_CELL) for each in (plane, plane.square()))
    cells = (squares - means.square()).flatten(1)
    flattest, busiest = masked_quantiles(cells, cells > 0, (0.1, 0.9)).unbind(1)
    variance = variances.mean((1, 2))
    # Each channel has unit noise, so the sum of C has a variance of C² if they share all of it.
    is_grey = variance > _SHARED_BY_COLOURS * values.shape[1] ** 2
    centred = plane - plane.mean((1, 2, 3), keepdim=True)
    matters = variance > _SHARE_AT_STAKE * centred.square_().mean((1, 2, 3))
    return (flattest > _EVEN_CELLS * busiest) & is_grey & matters
