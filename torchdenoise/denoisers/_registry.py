"""From the `method` of a call to its module."""

import copy
import sys
from typing import Any

from .._core import checks
from .._run._arrays import StackAxis
from ._base import Denoiser, refusal_of_stacks


def denoiser_classes() -> dict[str, type[Denoiser]]:
    """The classes that this package's `__init__` imports, by each of their `method_names`."""
    offered = vars(sys.modules[__package__]).values()
    classes = [each for each in offered if isinstance(each, type) and issubclass(each, Denoiser)]
    return {name: each for each in classes for name in each.method_names}


def build_denoiser(
    method: str | Denoiser,
    quality: str | None = None,
    strength: float = 1.0,
    axis: StackAxis | None = None,
    grain: float = 0.0,
    chroma: float = 1.0,
    **options: Any,
) -> Denoiser:
    """A named method with these options, or a module on top of whose own they apply."""
    if quality is not None:
        options["quality"] = quality
    if isinstance(method, Denoiser):
        for name in options:
            raise TypeError(f"method is a module, which has its own options; pass {name} to it.")
        denoiser = copy.copy(method)
        denoiser.strength = method.strength * checks.number("strength", strength)
        denoiser.grain = method.grain + (1 - method.grain) * checks.number("grain", grain, 0, 1)
        denoiser.chroma = method.chroma * checks.number("chroma", chroma)
    elif isinstance(method, str):
        classes = denoiser_classes()
        chosen = classes[checks.choice("method", method, sorted(classes))]
        denoiser = chosen(strength=strength, grain=grain, chroma=chroma, **options)
    else:
        raise TypeError(
            f"method is {method!r}; pass a name such as 'klld', or an instance of td.Denoiser."
        )
    if axis is not None and not denoiser._takes_stacks:
        raise refusal_of_stacks(type(denoiser), f"{axis.kind}_axis")
    return denoiser
