"""The manual's examples and the notebooks run, and its links and lists are true."""

import os
import re
import shlex
import sys
from pathlib import Path

import nbformat
import pytest
from folders import make_folder
from nbclient import NotebookClient
from pictures import grey

import torchdenoise as td
from torchdenoise._cli import main
from torchdenoise._cli._parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "bash")).splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torchdenoise ")
    ]


@pytest.mark.parametrize(
    "page", [each for each in PAGES if blocks(each, "python")], ids=lambda p: p.name
)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_folder(tmp_path, ["photo.jpg"])
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    assert names["td"] is td


def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = "photo.jpg photo.png raw/a.png stack.ome.tif dark.tif scan.png small.png"
    make_folder(tmp_path, names.split())
    td.io.write("scratches.png", (grey() > 200).byte())
    every = [each for page in PAGES for each in commands(page)]
    assert len(every) > 8
    for arguments in every:
        build_parser().parse_args(arguments)
        # Clusters and devices have tests of their own.
        if not {"--workers", "--scheduler", "--device", "demo", "benchmark"} & set(arguments):
            assert main([*arguments, "--overwrite"]) == 0, arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = page.read_text("utf-8")
    assert "-->\n<!-- end" not in text
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [each.lower().replace(" ", "-") for each in headings]


def test_every_public_name_is_documented():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for module in (td, td.ops, td.io, td.plot, td.metrics):
        for name in module.__all__:
            assert re.search(rf"[`.]{name}\b", page), name
            assert getattr(module, name).__doc__, name


@pytest.mark.parametrize("name", ["quick_start", "how_it_works", "training_loop"])
def test_a_notebook_runs_from_top_to_bottom(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    if name == "training_loop":
        losses = re.findall(r"loss ([\d.]+)", "".join(each.get("text", "") for each in outputs))
        assert float(losses[4]) < float(losses[0])
        assert float(losses[9]) < float(losses[5])
    else:
        assert sum("image/png" in each.get("data", {}) for each in outputs) >= 3
