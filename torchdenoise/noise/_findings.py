"""`Findings`, with which a user overrides what the measurement would detect."""

import inspect
from dataclasses import asdict, make_dataclass
from typing import Any

from .components import STATEMENTS

_Statements: Any = make_dataclass(
    "_Statements", [(name, "bool | None", None) for name in STATEMENTS], frozen=True, kw_only=True
)


class Findings(_Statements):
    """Measure the noise, but override some of what is detected. Accepted wherever `sigma` is.

    Args:
        **overrides: Any of `position`, `direction`, `impulses`, `row_stripes`, `column_stripes`,
            `mosaic`, `unrelated_channels`, `clipping` and `tone_curve`, which mean what they do in a
            `NoiseModel`. True switches one on, False switches it off, and None measures it.

    >>> Findings(mosaic=True, impulses=False)
    Findings(impulses=False, mosaic=True)
    """

    __signature__ = inspect.signature(_Statements)

    def __init__(self, **overrides: bool | None) -> None:
        for name, value in overrides.items():
            if name not in STATEMENTS:
                raise TypeError(
                    f"there is no finding {name!r}; pass any of {', '.join(STATEMENTS)}."
                )
            if not isinstance(value, bool | None):
                raise TypeError(f"{name} is {value!r}; pass True, False, or None to measure it.")
        super().__init__(**overrides)

    def _overrides(self) -> dict[str, bool]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def __repr__(self) -> str:
        return f"Findings({', '.join(f'{name}={x}' for name, x in self._overrides().items())})"
