"""The base classes of the noise components, and the doubts that a measurement can have."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from enum import IntEnum
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from ..._core._messages import advice
from .._fields import Field, Fields, check_flag, check_per_image
from .._normalisation import Chain, Draw
from .._planes import MIDDLE
from ..estimation._fit import Fit
from ..estimation._method_noise import MethodNoise, may_be_speckle
from ..estimation._networks import CELL_FEATURES, Features, Networks, joined
from ..estimation._sample import Sample

if TYPE_CHECKING:
    from .._model import NoiseModel


# These thresholds were chosen with the benchmark's pictures in view.
# Noise is plain to see from this fraction of the image's range on, which is 4 levels of 255.
_VISIBLE = 4 / 255
# The detail of the flattest patches counts as removed if noise has this fraction of its power.
_REMOVED = 0.35
# Removed detail gets a warning from these log odds that it is texture.
_ODDS_OF_TEXTURE = -1.2
# Under this fraction, the image has no flat part, and its level rests on the network's experience alone.
_NO_FLAT_PART = 0.07
# The detail counts as kept under this fraction.
_KEPT = 0.2
# Kept detail gets a warning if the log odds of grain from both networks add up to this.
_ODDS_OF_GRAIN = -1.0

_HOW_TO_SETTLE = (
    "sigma, a flat area as flat, or several frames with time_axis",
    "--sigma, --flat, or several frames with --stack time",
)


@dataclasses.dataclass
class Estimation:
    """The state of the measurement of a batch.

    Attributes:
        sample: The part of the images that is measured, with the defects so far repaired.
        fields: What has been measured, in the sample's units.
        overrides: The user's findings.
        suspected: The components whose screening test some image has passed.
        flagged: For each flag that is true of some images, their indices.
        unrepaired: The sample before any defect was repaired.
        method_noise: The method noise under the fitted model, once that has been tested.
    """

    sample: Sample
    fields: Fields
    overrides: Mapping[str, bool]
    suspected: Collection[str] = ()
    flagged: Mapping[str, Sequence[int]] = dataclasses.field(default_factory=dict)
    method_noise: MethodNoise | None = None

    def __post_init__(self) -> None:
        self.unrepaired = self.sample


class Component:
    """One term of the noise model.

    Every method has a default, so a component defines only those that it needs.

    A measurement calls `screen`, `detect`, `fit`, `review` and `rescale`, each for all components in
    turn. A denoiser calls `activity` and `remove`, and `NoiseModel.sample` calls `draw`. The first of the
    `fields` names the component. A model in which that field is None does not have the component.
    """

    fields: tuple[Field, ...]
    # What a summary says if the component has an effect.
    words = ""
    # Whether it describes noise of zero mean that is new in every frame, and no defect or bias.
    is_random = False
    # Whether its step goes into a graph of any size, with no value read back.
    is_exportable = False

    @property
    def name(self) -> str:
        return self.fields[0].name

    def values_in(self, model: "NoiseModel") -> Tensor:
        """Return this component's first field, from a model that has it."""
        return getattr(model, self.name)

    def checked(self, given: Mapping[str, Any]) -> Fields:
        """Check and return its fields, from the arguments of `NoiseModel`. False switches one off."""
        fields = {}
        for field in self.fields:
            value = given.get(field.name)
            if value is True and field.check is not check_flag:
                fix = f", or have them measured with sigma=Findings({field.name}=True)"
                raise ValueError(
                    f"{field.name} is True, but a model needs its values; pass "
                    f"them{fix if field.statement else ''}."
                )
            value = field.default if value is None or value is False else value
            if value is not None:
                fields[field.name] = field.check(field.name, value)
        return fields

    def screen(self, sample: Sample) -> Tensor | None:
        """Test cheaply whether each frame may have this component, so that a costly test can be skipped."""
        return None

    def detect(self, estimation: Estimation) -> None:
        """Detect and repair what would disturb the fit of the random noise."""

    def fit(self, fit: Fit) -> Fields:
        """Read its fields from the fit of the random noise."""
        return {}

    def review(self, estimation: Estimation) -> None:
        """Set or revise its fields after the fitted model has been tested."""

    def rescale(self, fields: Fields, sample: Sample) -> Fields:
        """Convert its fields from the sample's units to the image's."""
        return {}

    def activity(self, model: "NoiseModel") -> Fields:
        """Return boolean tensors by name. A name is active for an image if its row holds any True."""
        values = self.values_in(model)
        return {self.name: values if values.dtype == torch.bool else values != 0}

    def applies(self, active: Collection[str]) -> bool:
        return any(field.name in active for field in self.fields)

    def remove(self, chain: Chain) -> None:
        """Add its transform towards unit white noise. It is called only if the component `applies`."""

    def draw(self, draw: Draw) -> None:
        """Add its part to a draw of the noise. It is called only if it `applies`."""

    def describe(self, model: "NoiseModel") -> dict[str, str]:
        """Return phrases for a summary, each under the name of the field that it is about."""
        return {self.name: self.words} if self.activity(model)[self.name].any() else {}

    def details(self, model: "NoiseModel") -> list[str]:
        """Return further lines about a model of one image."""
        return []


class Classified(Component):
    """A component whose first field is a flag, which a binary classifier decides.

    If `screen` returns None, an image of this shape cannot have it.
    """

    network: str
    # Acting on a false finding harms a picture, so that takes better log odds than even.
    threshold = 1.0

    def screen(self, sample: Sample) -> Tensor | None:
        return sample.values.new_ones(len(sample.values), dtype=torch.bool)

    def features(self, values: Tensor) -> Features:
        """Compute the inputs of its `network`, for `(B, C, H, W)`."""
        raise NotImplementedError

    def classify(self, pools: Tensor, networks: Networks) -> Tensor:
        """Decide whether each pool of frames `(B, D, C, H, W)` has this component, `(B,)`."""
        log_odds = networks[self.network](joined(self.features(pools.flatten(0, 1))))
        frames = pools.shape[1]
        pooled = log_odds.view(-1, frames).mean(1) if frames > 1 else log_odds.view(-1)
        return pooled > self.threshold


class Defect(Classified):
    """A fault of the sensor, which is repaired before the random noise is measured or removed."""

    def repair(self, image: Tensor, model: "NoiseModel") -> Tensor:
        """Return `(B, C, H, W)` without the defect. Of the `model`, only the flags may be known yet."""
        raise NotImplementedError

    def repair_flagged(self, image: Tensor, model: "NoiseModel") -> Tensor:
        flags = self.values_in(model).view(-1, 1, 1, 1)
        return torch.where(flags, self.repair(image, model), image)

    def detect(self, estimation: Estimation) -> None:
        if self.name in estimation.flagged:
            sample, fields = estimation.sample, estimation.fields
            flags = {k: sample.each_frame(x) for k, x in fields.items() if x.dtype == torch.bool}
            repaired = self.repair_flagged(
                sample.values, cast("NoiseModel", SimpleNamespace(**flags))
            )
            estimation.sample = sample.with_values(repaired)

    def review(self, estimation: Estimation) -> None:
        """Withdraw the defect from an image that shows no noise, unless the user has set it."""
        if self.name in estimation.flagged and self.name not in estimation.overrides:
            fields = estimation.fields
            fields[self.name] = fields[self.name] & ~has_doubt(fields["doubts"], Doubt.ANY_NOISE)

    def remove(self, chain: Chain) -> None:
        chain.add_repair(self.repair_flagged(chain.values, chain.model))


def varies(values: Tensor) -> bool:
    """Say whether values differ enough for a summary to mention it."""
    return bool(values.amax() > 1.05 * values.amin())


class Doubt(IntEnum):
    """What a measurement has refused or doubts. A model's `doubts` are a sum of these.

    A call warns of those from `TEXTURE` on, as its result may then be poor.
    """

    IMPULSES = 1
    PATTERN = 2
    MODEL = 4
    ANY_NOISE = 8
    TEXTURE = 16
    GRAIN = 32
    SMALL = 64
    OTHER_MOSAIC = 128


def has_doubt(doubts: Tensor, *kinds: Doubt) -> Tensor:
    return doubts.long() & sum(kinds) != 0


def without_guesses(doubts: Tensor) -> Tensor:
    """Drop the doubts of whether an image's detail is noise."""
    return (doubts.long() & ~(Doubt.TEXTURE | Doubt.GRAIN | Doubt.SMALL)).to(doubts.dtype)


# A phrase for the summary, and a sentence for a warning.
_DOUBT_WORDS = {
    Doubt.IMPULSES: (
        "lone pixels kept",
        advice(
            "isolated pixels look like image detail, and were kept. If they are hot pixels, pass ",
            "Findings(impulses=True).",
            "--impulses.",
        ),
    ),
    Doubt.PATTERN: (
        "measured without its pattern",
        "the image has a regular pattern, which was kept. The noise was measured without it.",
    ),
    Doubt.MODEL: (
        "lowered after its check",
        "what was measured did not behave like noise, so only the level of the quietest parts is removed.",
    ),
    Doubt.ANY_NOISE: (
        "left alone after its check",
        advice(
            "what was measured did not behave like noise, so nothing is removed. If it is noise, pass ",
            "sigma.",
            "--sigma.",
        ),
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
    """The doubts of a measurement.

    They are not a term of the noise, but are stored and described like one.
    """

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
        odds = look.prediction
        of_texture, of_grain = (x[:, planes, 0] for x in (odds.texture, odds.grain))
        # The first of the cells' features is half of their log odds of noise.
        of_grain = of_grain.add(look.inputs[:, planes, -CELL_FEATURES], alpha=2)
        grain = (noise < _KEPT * detail) & (of_grain > _ODDS_OF_GRAIN)
        # Nothing that has come through a lens is white.
        texture = (of_texture > _ODDS_OF_TEXTURE) & (odds.white[:, planes, 0] <= 0)
        if not (grain | texture).any().cpu():
            return {}
        sample = fit.patches.sample
        # The range in the units of each channel's values.
        span = (sample.ends.diff()[..., None] / sample.scale[..., 0]).to(noise)
        texture &= (noise > _REMOVED * detail) | (noise < _NO_FLAT_PART * detail)
        texture &= (fit.channel_noise[0] / span).mean(1) > _VISIBLE
        doubts = torch.where(texture.any(1), int(Doubt.TEXTURE), grain.any(1) * Doubt.GRAIN)
        return {self.name: (doubts * ~look.plain).to(noise.dtype)}

    def review(self, estimation: Estimation) -> None:
        """Doubt noise that fills the picture as evenly as a speckle pattern would."""
        if estimation.method_noise is None:
            return
        fields = estimation.fields
        if (is_even := may_be_speckle(estimation.sample.middle_frames, fields)) is not None:
            is_even &= estimation.method_noise.needs_test
            doubted = without_guesses(fields[self.name]) + Doubt.TEXTURE
            fields[self.name] = doubted.where(is_even, fields[self.name])

    def activity(self, model: "NoiseModel") -> Fields:
        return {"warning": self.values_in(model) >= Doubt.TEXTURE}

    def describe(self, model: "NoiseModel") -> dict[str, str]:
        phrases = [phrase for phrase, _ in doubts_in_words(model)]
        return {self.name: ", ".join(phrases)} if phrases else {}


def doubts_in_words(model: "NoiseModel", lowest: Doubt = Doubt.IMPULSES) -> list[tuple[str, str]]:
    """List the phrase and the sentence of each doubt of any image, from the `lowest` one on."""
    sums = [] if model.doubts is None else model.doubts.long().cpu().tolist()
    present = (
        doubt for doubt in Doubt if doubt >= lowest and any(doubts & doubt for doubts in sums)
    )
    return [_DOUBT_WORDS[doubt] for doubt in present]
