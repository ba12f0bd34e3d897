"""The JSON file of a noise model. Each version has added fields."""

import json
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from .._core._atomic import atomic_write
from .._core._messages import advice
from ._fields import Field, Fields
from .components import FIELDS

Model = TypeVar("Model")

_FORMAT = "torchdenoise noise model"
_VERSION = max(field.since for field in FIELDS)
# A file begins with the fields that have a row for each channel.
_ORDER = sorted(FIELDS, key=lambda field: field.channel_axes != 1)
_DTYPES = {"float32": torch.float32, "float64": torch.float64}
# A measured model takes 10 kB an image.
_LARGEST_FILE = 200_000_000


def write_model(path: str | os.PathLike[str], tensors: Fields) -> None:
    precision = str(tensors["levels"].dtype).removeprefix("torch.")
    fields: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "dtype": precision}
    fields |= {
        x.name: _as_json(tensors[x.name].tolist()) if x.name in tensors else None for x in _ORDER
    }
    lines = ",\n".join(f' "{name}": {json.dumps(value)}' for name, value in fields.items())
    with atomic_write(path) as file:
        file.write(f"{{\n{lines}\n}}\n".encode())


def _as_json(values: Any) -> Any:
    """JSON has no infinity, so that becomes null."""
    if isinstance(values, list):
        return [_as_json(each) for each in values]
    return None if math.isinf(values) else values


def read_model(path: str | os.PathLike[str], build: Callable[..., Model]) -> Model:
    def damaged(reason: object) -> ValueError:
        return ValueError(
            advice(
                f"{path} is damaged or is no noise model: {str(reason).rstrip('.')}. Pass a file that ",
                "`torchdenoise noise` or NoiseModel.save wrote.",
                "`torchdenoise noise` wrote.",
            )
        )

    with open(path, "rb") as file:
        text = file.read(_LARGEST_FILE + 1)
    if len(text) > _LARGEST_FILE:
        raise damaged(f"it is over {_LARGEST_FILE // 10**6} MB, the limit")
    try:
        fields = json.loads(text)
    except json.JSONDecodeError as error:
        raise damaged(f"line {error.lineno}, column {error.colno}: {error.msg}") from None
    except (ValueError, RecursionError):
        raise damaged("it is no JSON text") from None
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise damaged(f'the field "format" is not "{_FORMAT}"')
    version: Any = fields.get("version")
    is_known = version in range(1, _VERSION + 1)
    if type(version) not in (int, float) or (not is_known and type(version) is float):
        raise damaged('the field "version" is no whole number')
    if not is_known:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{_VERSION}; upgrade torchdenoise."
        )
    try:
        return build(**{x.name: _tensor(x, fields) for x in _ORDER if x.since <= version})
    except (ValueError, TypeError) as error:
        raise damaged(error) from None


def _tensor(field: Field, fields: dict[str, Any]) -> torch.Tensor | None:
    name = field.name
    if str(fields.get("dtype")) not in _DTYPES:
        raise ValueError(f'the field "dtype" is none of {", ".join(_DTYPES)}')
    if name not in fields or (name == "levels" and fields[name] is None):
        raise ValueError(f'the field "{name}" is missing')
    value = fields[name]
    if value is None:
        return None
    try:
        value = field.from_json(value) if field.from_json else value
        return torch.tensor(value, dtype=_DTYPES[fields["dtype"]], device="cpu")
    except (ValueError, TypeError, RuntimeError, OverflowError):
        raise ValueError(f'the field "{name}" is no array of numbers') from None
