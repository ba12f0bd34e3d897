"""Argument checks. Each returns the value, or raises an error that says what to pass instead."""

import math
import numbers
from collections.abc import Callable, Collection
from typing import TypeVar

from ._messages import about

T = TypeVar("T")

# The side of a window, in pixels. These limits lie above any real use, and turn a typing error into a
# message rather than a hang.
LARGEST_WINDOW = 255
# The side of a patch, in pixels.
LARGEST_PATCH = 63
# A number of iterations or repeats.
LARGEST_COUNT = 10_000
# A number of atoms.
LARGEST_DICTIONARY = 16_384


def integer(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> int:
    wanted = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(about(name, f"is {value!r}; pass an integer {wanted}."))
    if int(value) < minimum or (maximum is not None and int(value) > maximum):
        raise ValueError(about(name, f"is {value}; pass an integer {wanted}."))
    return int(value)


def radius(name: str, value: object) -> int:
    return integer(name, value, 1, LARGEST_WINDOW // 2)


def odd(name: str, value: object, minimum: int = 3, maximum: int = LARGEST_WINDOW) -> int:
    size = integer(name, value, minimum, maximum)
    if size % 2 == 0:
        raise ValueError(
            about(
                name,
                f"is {size}, but a window needs a centre pixel; "
                f"pass an odd size such as {size + 1}.",
            )
        )
    return size


def number(name: str, value: object, minimum: float = 0.0, maximum: float = math.inf) -> float:
    wanted = (
        f"of at least {minimum:g}" if maximum == math.inf else f"from {minimum:g} to {maximum:g}"
    )
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(about(name, f"is {value!r}; pass a number {wanted}."))
    if not (math.isfinite(value) and minimum <= float(value) <= maximum):
        raise ValueError(about(name, f"is {value}; pass a finite number {wanted}."))
    return float(value)


def positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(about(name, f"is {value!r}; pass a number above 0."))
    if not 0 < float(value) < math.inf:
        raise ValueError(about(name, f"is {value}; pass a finite number above 0."))
    return float(value)


def choice(name: str, value: T, choices: Collection[T]) -> T:
    if value not in list(choices):
        raise ValueError(about(name, f"is {value!r}; pass one of {', '.join(map(repr, choices))}."))
    return value


def optional(check: Callable[[str, object], T], name: str, value: object) -> T | None:
    return None if value is None else check(name, value)
