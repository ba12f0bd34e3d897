"""From a method's name to its module."""

import sys
from typing import Any

from .._core import checks
from ._base import Denoiser


def denoiser_classes() -> dict[str, type[Denoiser]]:
    """The classes that this package's `__init__` imports, by each of their `method_names`."""
    offered = vars(sys.modules[__package__]).values()
    classes = [each for each in offered if isinstance(each, type) and issubclass(each, Denoiser)]
    return {name: each for each in classes for name in each.method_names}


def build_denoiser(method: str, **options: Any) -> Denoiser:
    classes = denoiser_classes()
    return classes[checks.choice("method", method, sorted(classes))](**options)
