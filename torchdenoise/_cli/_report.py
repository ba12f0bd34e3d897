"""What the command prints."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ._messages import printable


class Outcome(NamedTuple):
    source: Path
    noise: str = ""
    notices: tuple[str, ...] = ()
    error: str | None = None


def report(outcomes: Iterable[Outcome], count: int, quiet: bool) -> int:
    """Print each outcome as it comes, under a progress bar on a terminal. Returns the failures."""
    from tqdm import tqdm

    failures = 0
    with tqdm(total=count, unit="file", disable=None if count else True, leave=False) as bar:
        for outcome in outcomes:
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
    """Markdown, aligned for a terminal. The first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
