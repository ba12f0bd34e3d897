"""Writes docs/commands.md and the manual's pictures again. It needs the `test` extra."""

from pathlib import Path

from manual.commands import commands_page
from manual.pictures import PICTURES

DOCS = Path(__file__).parents[1] / "docs"

if __name__ == "__main__":
    (DOCS / "commands.md").write_text(commands_page(), "utf-8")
    for make in PICTURES:
        make().save(DOCS / "pictures" / f"{make.__name__.replace('_', '-')}.png", optimize=True)
