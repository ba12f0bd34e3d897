"""The noise as the command's flags give it."""

from argparse import Namespace
from typing import TypeAlias

from .._core import checks
from ..noise import Findings, NoiseModel
from ..noise.components import FLAGS, STATEMENTS
from ..noise.measure._flat_area import Box
from ._messages import flag

GivenNoise: TypeAlias = float | NoiseModel | Findings


def stated_findings(arguments: Namespace) -> Findings:
    return Findings(**{name: getattr(arguments, name) for name in STATEMENTS})


def flat_area(arguments: Namespace) -> Box | None:
    return arguments.flat and Box.checked(arguments.flat, stated_findings(arguments))


def given_noise(arguments: Namespace) -> GivenNoise:
    """Return the noise that the flags give, or `Findings` if it is to be measured."""
    findings = stated_findings(arguments)
    stated = findings._stated()
    if arguments.noise is not None:
        model = NoiseModel.load(arguments.noise)
    elif arguments.sigma is None:
        return findings
    else:
        sigma = checks.number("--sigma", arguments.sigma)
        if not any(stated.values()):
            return sigma
        model = NoiseModel.white(sigma)
    for name, value in stated.items():
        if value and name not in FLAGS:  # a model needs its values, which only a measurement gives
            raise ValueError(
                f"{flag(name)} has to be measured, but the noise is given; leave out {flag(name)}, "
                "or leave out --sigma and --noise."
            )
    return model.replace(**stated)
