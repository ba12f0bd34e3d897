"""What the command prints."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple


class Outcome(NamedTuple):
    source: Path
    noise: str = ""
    notices: tuple[str, ...] = ()
    error: str | None = None


def describe(error: BaseException, path: Path | None = None) -> str:
    """One line that names the file and the cause."""
    text = " ".join(str(error).split()) or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        text, path = error.strerror, path or error.filename
    elif isinstance(error, MemoryError):
        text = "there is not enough memory"
    return text if path is None or str(error).startswith(f"{path}:") else f"{path}: {text}"


def report(outcomes: Iterable[Outcome], count: int, quiet: bool) -> int:
    """Print each outcome as it comes, under a progress bar on a terminal. Returns the failures."""
    from tqdm import tqdm

    failures = 0
    with tqdm(total=count, unit="file", disable=None if count else True, leave=False) as bar:
        for outcome in outcomes:
            for notice in outcome.notices:
                bar.write(f"note: {outcome.source}: {notice}", sys.stderr)
            if outcome.error is not None:
                failures += 1
                bar.write(f"error: {outcome.error}", sys.stderr)
            elif not quiet:
                bar.write(f"{outcome.source}: {outcome.noise}", sys.stdout)
                sys.stdout.flush()
            bar.update()
    return failures


def table(rows: Sequence[Sequence[str]]) -> str:
    """Markdown, aligned for a terminal. The first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
