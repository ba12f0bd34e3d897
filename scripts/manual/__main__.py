"""Writes the table behind `--help`, docs/commands.md and the manual's pictures again.

It needs the `test` extra. With --no-pictures it takes a few seconds.
"""

import json
import sys
from pathlib import Path

from torchdenoise._cli._option_table import STORED_TABLE, option_table

from .commands import commands_page
from .pictures import PICTURES

DOCS = Path(__file__).parents[2] / "docs"

if __name__ == "__main__":
    STORED_TABLE.write_text(json.dumps(option_table()._asdict(), indent=1) + "\n", "utf-8")
    (DOCS / "commands.md").write_text(commands_page(), "utf-8")
    for make in () if "--no-pictures" in sys.argv else PICTURES:
        make().save(DOCS / "pictures" / f"{make.__name__.replace('_', '-')}.png", optimize=True)
