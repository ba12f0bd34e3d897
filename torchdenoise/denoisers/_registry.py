"""From a method's name to its module."""

from typing import Any

import torchdenoise

from .. import _options
from .._methods import METHODS
from ._base import Denoiser


def denoiser_class(method: str) -> type[Denoiser]:
    return getattr(torchdenoise, METHODS[_options.choice("method", method, METHODS)])


def build_denoiser(method: str, **options: Any) -> Denoiser:
    return denoiser_class(method)(**options)
