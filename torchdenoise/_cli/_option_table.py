"""The methods, their options and the findings, from which the command makes its flags.

The table is read from the classes, which need torch. So that `--help` answers at once, it uses a copy
that python -m scripts.manual stores.
"""

import functools
import inspect
import json
import re
from pathlib import Path
from typing import Any, NamedTuple, get_args

STORED_TABLE = Path(__file__).parents[1] / "data" / "options.json"
TYPES = {"bool": bool, "int": int, "float": float, "str": str}
# Every method has these, and they have flags of their own.
_COMMON: tuple[str, ...] = (
    "self",
    "sigma",
    "strength",
    "grain",
    "chroma",
    "time_axis",
    "depth_axis",
    "band_axis",
)
# A command has no use for this one.
_COMMON += ("differentiable",)


class OptionTable(NamedTuple):
    """The methods and their options, as plain data that JSON can hold.

    Attributes:
        methods: The names of each method. The first is its own, and the others are aliases.
        options: The name of each option's type, and its help.
        findings: The help for each override of a detection.
    """

    methods: list[list[str]]
    options: dict[str, list[str]]
    findings: dict[str, str]

    def method_names(self, aliases: bool = True) -> list[str]:
        return sorted(name for names in self.methods for name in names[: None if aliases else 1])


def stored_table() -> OptionTable:
    return OptionTable(**json.loads(STORED_TABLE.read_text("utf-8")))


@functools.cache
def option_table() -> OptionTable:
    from ..denoisers._base import denoiser_classes
    from ..noise.components import STATEMENTS

    classes = list(dict.fromkeys(denoiser_classes().values()))
    types: dict[str, str] = {}
    methods_by_meaning: dict[str, dict[str, list[str]]] = {}
    for method_class in classes:
        meanings = _meanings(method_class)
        for name, parameter in inspect.signature(method_class.__init__).parameters.items():
            if name not in _COMMON:
                types.setdefault(name, _type_name(parameter.annotation))
                alike = methods_by_meaning.setdefault(name, {}).setdefault(
                    meanings.get(name, ""), []
                )
                alike.append(method_class.method_names[0])
    options = {
        name: [types[name], "; ".join(f"{', '.join(x)}: {text}" for text, x in meanings.items())]
        for name, meanings in methods_by_meaning.items()
    }
    return OptionTable(
        [list(method_class.method_names) for method_class in classes], options, dict(STATEMENTS)
    )


def _type_name(annotation: Any) -> str:
    """Name an option's type, or the first of a union. All but numbers and bools are passed as text."""
    first = (get_args(annotation) or (annotation,))[0]
    return next((name for name, kind in TYPES.items() if first is kind), "str")


def _meanings(denoiser: type) -> dict[str, str]:
    """Find the first sentence on each argument, in the docstrings of a class and of its bases."""
    text = "\n".join(inspect.cleandoc(base.__doc__ or "") for base in reversed(denoiser.__mro__))
    text = re.sub(r"\n {8}", " ", text).replace("`", "")
    found = re.findall(r"^    (\w+): (.*?)(?:\.\s|\.$)", text, re.MULTILINE)
    return {name: meaning[:1].lower() + meaning[1:] for name, meaning in found}
