"""What the test of a measurement has refused, and where the estimator itself is unsure."""

from ..._core._messages import advice
from .._bands import MIDDLE
from .._fields import Field, Fields, check_per_image
from ..estimators._fit import Fit
from ..estimators._spectrum import LEAST_NOISE_FRACTION
from ._base import Component, Doubt, Model

# Detail that is removed gets a warning from these log odds that it is texture, and detail that stays
# from these that it is grain. They are tuned so that under one good result in twenty gets one.
_ODDS_OF_TEXTURE = -1.0
_ODDS_OF_GRAIN = -0.5

_HOW_TO_SETTLE = (
    "sigma, a flat area as flat, or several frames with time_axis",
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
    Doubt.TEXTURE: (
        "a guess, as it may be texture",
        advice(
            "it is a guess that the fine detail that was removed is noise, and not texture such as "
            "grass, speckle or particles. To settle it, pass ",
            *_HOW_TO_SETTLE,
        ),
    ),
    Doubt.GRAIN: (
        "a guess, as it may leave grain",
        advice(
            "its flattest parts keep grain, as it is a guess that this is texture and not noise. "
            "To settle it, pass ",
            *_HOW_TO_SETTLE,
        ),
    ),
    Doubt.SMALL: (
        "a guess, as the image is tiny",
        advice(
            "the image is too small to tell its noise from its detail, so the level is a guess; pass ",
            "sigma",
            "--sigma",
        ),
    ),
    Doubt.OTHER_MOSAIC: (
        "a mosaic that is not 2 x 2",
        "it repeats like a colour mosaic that is not 2 x 2, such as Quad Bayer or X-Trans, whose "
        "colours would be mixed; split it into one plane for each site, or demosaic it first",
    ),
}


class Doubts(Component):
    """It is no kind of noise, but it is stored and described with them."""

    fields = (Field("doubts", check_per_image, since=3, rank=99),)
    is_exportable = True

    def fit(self, fit: Fit) -> Fields:
        """Doubt a level that goes against the estimator's own odds of texture or of grain."""
        if (look := fit.spectrum.close_look) is None:
            return {}
        # Colours are judged by their luminance.
        planes = slice(0, 1 if fit.planes.factor is not None else None)
        noise, detail = (
            each[:, planes, MIDDLE].mean(2) for each in (fit.spectrum.power, fit.spectrum.flattest)
        )
        is_removed = noise > LEAST_NOISE_FRACTION * detail
        texture = is_removed & (look.prediction.texture[:, planes, 0] > _ODDS_OF_TEXTURE)
        grain = ~is_removed & (look.prediction.grain[:, planes, 0] > _ODDS_OF_GRAIN)
        doubts = texture.any(1) * Doubt.TEXTURE + grain.any(1) * Doubt.GRAIN
        return {self.name: (doubts * ~look.plain).to(noise.dtype)}

    def needs(self, model: Model) -> Fields:
        return {"warning": model.doubts >= Doubt.TEXTURE}

    def describe(self, model: Model) -> dict[str, str]:
        phrases = [phrase for phrase, _ in doubts_in_words(model)]
        return {self.name: ", ".join(phrases)} if phrases else {}


def doubts_in_words(model: Model, lowest: Doubt = Doubt.IMPULSES) -> list[tuple[str, str]]:
    """List the phrase and the sentence of each doubt of any image, from the `lowest` one on."""
    sums = [] if model.doubts is None else model.doubts.long().cpu().tolist()
    present = (doubt for doubt in Doubt if doubt >= lowest and any(each & doubt for each in sums))
    return [_DOUBT_WORDS[doubt] for doubt in present]
