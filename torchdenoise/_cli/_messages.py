"""The command's output: the library's messages in terms of flags, made safe to print."""

import sys
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from .._core._atomic import check_interrupt
from ._option_table import option_table

# The arguments that have a flag of their name, besides the methods' options.
_OTHER_FLAGS = (
    "sigma",
    "strength",
    "grain",
    "chroma",
    "flat",
    "device",
    "factor",
    "method",
    "refractive_index",
)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def in_flags(message: object) -> str:
    """Reword a `Message` of the library for the command."""
    if for_command := getattr(message, "for_command", None):
        return for_command
    option = getattr(message, "option", None)
    if option is not None and (option in _OTHER_FLAGS or option in option_table().options):
        return flag(option) + str(message).removeprefix(option)
    return str(message)


def printable(text: object) -> str:
    """Escape any character that would move the cursor, or reverse or break the line."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in str(text))


def describe(error: BaseException, path: Path | None = None) -> str:
    """Describe an error in one line that names the file and the cause."""
    text = in_flags(error.args[0] if len(error.args) == 1 else error)
    text = text.removeprefix(f"{path}: ") or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        text, path = error.strerror, path or error.filename
    elif isinstance(error, MemoryError):
        text = "there is not enough memory"
    elif "can't allocate memory" in text or "out of memory" in text:  # PyTorch's
        text = "there is not enough memory; lower --memory."
    return printable(text if path is None else f"{path}: {text}")


class Outcome(NamedTuple):
    source: Path
    noise: str = ""
    notices: tuple[str, ...] = ()
    error: str | None = None


def report(outcomes: Iterable[Outcome], count: int, quiet: bool) -> int:
    """Print each outcome as it comes, under a progress bar on a terminal. Return the count of failures."""
    from tqdm import tqdm

    failures = 0
    with tqdm(total=count, unit="file", disable=None if count else True, leave=False) as bar:
        for outcome in outcomes:
            check_interrupt()
            for notice in outcome.notices:
                bar.write(printable(f"note: {outcome.source}: {notice}"), sys.stderr)
            if outcome.error is not None:
                failures += 1
                bar.write(f"error: {outcome.error}", sys.stderr)
            elif not quiet:
                bar.write(f"{printable(outcome.source)}: {outcome.noise}", sys.stdout)
                sys.stdout.flush()
            bar.update()
    return failures


def table(rows: Sequence[Sequence[str]]) -> str:
    """Format rows as Markdown that is aligned for a terminal. The first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
