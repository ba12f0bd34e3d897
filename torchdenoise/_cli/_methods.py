"""The registered methods and their options, read from their source so that `--help` needs no torch."""

import ast
import functools
import re
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

# These have flags of their own.
_COMMON = ("self", "sigma", "strength", "grain", "chroma", "time_axis", "depth_axis", "band_axis")
_TYPES = {"bool": bool, "int": int, "float": float}


class Option(NamedTuple):
    """`meanings` has the first sentence of each docstring on it, and the methods that it is of."""

    kind: Callable[[str], Any]
    meanings: dict[str, list[str]]

    @property
    def help(self) -> str:
        parts = (f"{', '.join(methods)}: {text}" for text, methods in self.meanings.items())
        return "; ".join(parts).replace("%", "%%")


def _parse(module: str) -> ast.Module:
    return ast.parse((files("torchdenoise") / "denoisers" / f"{module}.py").read_text("utf-8"))


@functools.cache
def _classes() -> dict[str, ast.ClassDef]:
    imports = [each for each in _parse("__init__").body if isinstance(each, ast.ImportFrom)]
    bodies = (_parse(module).body for module in dict.fromkeys(str(x.module) for x in imports))
    return {each.name: each for body in bodies for each in body if isinstance(each, ast.ClassDef)}


@functools.cache
def methods() -> dict[str, list[str]]:
    """The `method_names` of each class, by the class's name. The first is its own."""
    found = {name: declared_names(definition) for name, definition in _classes().items()}
    return {name: names for name, names in found.items() if names}


def declared_names(definition: ast.ClassDef) -> list[str]:
    """The `method_names` that a class assigns, with or without an annotation."""
    for each in definition.body:
        if isinstance(each, ast.Assign | ast.AnnAssign) and each.value is not None:
            target = each.targets[0] if isinstance(each, ast.Assign) else each.target
            if ast.unparse(target) == "method_names":
                return list(ast.literal_eval(each.value))
    return []


def method_names(aliases: bool = True) -> list[str]:
    return sorted(name for names in methods().values() for name in names[: None if aliases else 1])


@functools.cache
def method_options() -> dict[str, Option]:
    options: dict[str, Option] = {}
    for class_name, (method, *_) in methods().items():
        for name, (annotation, text) in _arguments(_classes()[class_name]).items():
            kind = _TYPES.get(annotation.split(" | ")[0], str)
            options.setdefault(name, Option(kind, {})).meanings.setdefault(text, []).append(method)
    return options


def _arguments(definition: ast.ClassDef) -> dict[str, tuple[str, str]]:
    """The annotation and the meaning of each argument: of `__init__`, or of a dataclass."""
    inherited: dict[str, tuple[str, str]] = {}
    for base in map(ast.unparse, definition.bases):
        inherited |= _arguments(_classes()[base]) if base in _classes() else {}
    annotations = {name: annotation for name, (annotation, _) in inherited.items()}
    for each in definition.body:
        if isinstance(each, ast.FunctionDef) and each.name == "__init__":
            given = each.args.args + each.args.kwonlyargs
            annotations = {x.arg: ast.unparse(x.annotation) for x in given if x.annotation}
        elif isinstance(each, ast.AnnAssign) and "ClassVar" not in ast.unparse(each.annotation):
            annotations[ast.unparse(each.target)] = ast.unparse(each.annotation)
    meanings = {name: text for name, (_, text) in inherited.items()} | _meanings(definition)
    own = (name for name in annotations if name not in _COMMON and not name.startswith("_"))
    return {name: (annotations[name], meanings.get(name, "")) for name in own}


def _meanings(definition: ast.ClassDef) -> dict[str, str]:
    docstring = re.sub(r"\n {8}", " ", ast.get_docstring(definition) or "").replace("`", "")
    found = re.findall(r"^    (\w+): (.*?)(?:\.\s|\.$)", docstring, re.MULTILINE)
    return {name: text[:1].lower() + text[1:] for name, text in found}
