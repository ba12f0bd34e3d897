"""The generated pages are current, and list every public name."""

import re
import shutil
from pathlib import Path

import torchdenoise as td

from .commands import commands_page
from .hooks import TOPICS
from .set_repository_url import IN_NOTEBOOK, IN_PROJECT, set_url

ROOT = Path(__file__).parents[2]


def test_the_page_of_commands_is_the_parser_s():
    assert (ROOT / "docs/commands.md").read_text("utf-8") == commands_page(), (
        "run python -m scripts.manual --no-pictures"
    )


def test_every_public_name_is_documented():
    page = "".join((ROOT / "docs" / x).read_text("utf-8") for x in ("api.md", "api/stages.md"))
    listed = [
        (module, name) for topic in TOPICS.values() for module, names in topic for name in names
    ]
    for module in (td, td.ops, td.io, td.plot, td.metrics, td.psf):
        for name in module.__all__:
            assert listed.count((module, name)) == 1, name
            assert re.search(rf"[`.]{name}\b", page), name
            assert getattr(module, name).__doc__, name


def test_the_repository_s_url_has_one_source(tmp_path):
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    set_url("https://example.org/a.git", tmp_path)
    for root in (ROOT, tmp_path):
        (url,) = IN_PROJECT.findall((root / "pyproject.toml").read_text("utf-8"))
        copies = [IN_NOTEBOOK.findall(x.read_text("utf-8")) for x in root.glob("notebooks/*.ipynb")]
        assert copies == [[url]] * 6
    assert url == "https://example.org/a.git"
