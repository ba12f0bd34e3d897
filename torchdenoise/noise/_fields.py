"""The fields of a noise model: how one is declared, and the checks that they share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core._tensors import plain_tensor

# A model's tensors by their names, while it is being built.
Fields: TypeAlias = dict[str, Tensor]


class Field(NamedTuple):
    """One tensor of a `NoiseModel`, with a row for each image.

    Attributes:
        name: Its name as an attribute, an argument and a key of the JSON file.
        check: Takes the name and what a user has passed, and returns the tensor or raises an error.
        since: The first version of the JSON file that has it.
        statement: What it means for a user to set it. With a statement, it is an argument of `Findings` and
            has a pair of flags in the command.
        default: What stands for None.
        neutral: The value that means no effect, for the white noise that replaces a refused model.
        channel_axes: How many of the axes after the first run over the channels.
        rank: Its place in a summary and in the command's help.
        from_json: Restores what JSON cannot hold. An infinite value is written as null.
    """

    name: str
    check: Callable[[str, Any], Tensor]
    since: int
    statement: str | None = None
    default: Any = None
    neutral: float | None = None
    channel_axes: int = 0
    rank: int = 50
    from_json: Callable[[Any], Any] | None = None

    @classmethod
    def flag(cls, name: str, statement: str, since: int, rank: int = 50) -> "Field":
        """Declare a field that is true or false for each image."""
        return cls(name, check_flag, since, statement, default=False, rank=rank)

    @property
    def is_flag(self) -> bool:
        return self.default is False


def select_rows(chosen: Tensor, these: Fields, others: Fields) -> Fields:
    """Take the rows of `these` for the `chosen` images, and those of `others` for the rest."""
    return these | {
        name: these[name].where(chosen.view(-1, *[1] * (other.ndim - 1)), other)
        for name, other in others.items()
    }


def check_flag(name: str, given: Any) -> Tensor:
    values = _as_tensor(name, given, "True or False")
    if values.ndim > 1 or not ((values == 0) | (values == 1)).all():
        raise ValueError(f"{name} is {given!r:.60}; pass True or False, or one for each image.")
    return values.bool().reshape(-1)


def check_pairs(name: str, given: Any, wanted: str) -> Tensor:
    """Check two numbers for each image, and return them as `(B, 2)`.

    `wanted` describes a pair for the error.
    """
    values = _as_tensor(name, given, wanted)
    if values.shape[-1:] != (2,) or values.ndim > 2 or values.isnan().any():
        raise ValueError(f"{name} must be {wanted}, or one such pair for each image.")
    return values.reshape(-1, 2)


def check_table(name: str, given: Any, least: float = -np.inf) -> Tensor:
    """Check for finite numbers, and return them as floats with three axes. Leading axes may be missing."""
    values = _as_tensor(name, given, "a number or an array of them")
    if isinstance(given, Tensor):
        values = values if values.dtype == torch.float64 else values.float()
    else:
        values = values.float() if values.numel() and values.abs().amax() < 1 << 24 else values
    if values.ndim > 3 or 0 in values.shape[-2:]:
        raise ValueError(f"{name} has shape {tuple(values.shape)}; pass at most (B, C, K) values.")
    if not (values.isfinite() & (values >= least)).all():
        raise ValueError(
            f"{name} holds NaN, infinity or a value below {least:g}; pass finite values from there."
        )
    return values[(None,) * (3 - values.ndim)]


def check_per_image(name: str, given: Any) -> Tensor:
    """Check one number of at least 0 for each image, and return them as `(B,)`."""
    return check_table(name, given, least=0).flatten()


def check_per_channel(name: str, given: Any, least: float = -np.inf) -> Tensor:
    """Check one number for each channel, and return them as `(1, C, 1)`."""
    values = check_table(name, given, least)
    if values.shape[:2] != (1, 1):
        raise ValueError(f"{name} has several axes; pass a number, or one for each channel.")
    return values.mT


def _as_tensor(name: str, given: Any, wanted: str) -> Tensor:
    if isinstance(given, Tensor):
        return plain_tensor(given)
    try:
        return torch.from_numpy(np.array(given, dtype=np.float64))
    except (ValueError, TypeError):
        raise TypeError(f"{name} is {given!r:.60}; pass {wanted}.") from None
