"""The manual's examples and the notebooks run, and its links and lists are true."""

import inspect
import os
import re
import shlex
import sys
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import dask.array
import nbformat
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from files import write_dicom
from folders import make_folder
from nbclient import NotebookClient
from pictures import add_noise, grey

import torchdenoise as td
from torchdenoise._cli import main
from torchdenoise._cli._parser import build_parser

ROOT = Path(__file__).parents[2]
GUIDES = ("photographs", "microscopy", "stacks", "deblurring", "pipelines", "papers", "vectors")
GUIDES += ("inverse-problems",)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "bash")).splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torchdenoise ")
    ]


def make_samples(folder):
    """The files that the examples name."""
    pictures = "photo.jpg photo.png raw/a.png holiday/a.jpg scan.png small.png soft.png"
    pictures += " burst/1.png burst/2.png"
    make_folder(folder, [*pictures.split(), "frame.tif", "dim.tif", "bright.tif"])
    make_folder(folder, ["noisy/a.png", "noisy/b.png"])
    (folder / "targets").mkdir()
    for name in ("a.png", "b.png"):
        td.io.write(folder / "targets" / name, grey().byte())
    td.io.write(folder / "scratches.png", (grey() > 200).byte())
    for name in ("stack.ome.tif", "scan.nii.gz"):
        td.io.write(folder / name, add_noise(grey(32, 32).expand(4, 1, -1, -1)))

    raw = np.random.default_rng(0).poisson(grey(128, 160)[0].numpy() / 4 + 10).astype("u2") * 256
    pattern = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    dng = [(50706, "B", 4, (1, 4, 0, 0)), (50708, "s", 0, "Made"), (50717, "I", 1, 32767)]
    tifffile.imwrite(
        folder / "shot.dng", raw, photometric="cfa", metadata=None, extratags=pattern + dng
    )

    (folder / "study").mkdir()
    for name in ("slice.dcm", "study/IM1", "study/IM2"):
        write_dicom(folder / name, (add_noise(grey())[0].numpy() - 100).astype("i2"))


def run_examples(page):
    """Run a page's blocks, and compare what each scoring line prints with the figures beside it."""
    printed = defaultdict(list)

    def record(*values):
        printed[inspect.stack(0)[1].lineno] += values

    code, names = "".join(blocks(page, "python")), {"__name__": "example", "print": record}
    exec(compile(code, page.name, "exec"), names)
    claims = {
        at: re.search(r"# (?:dB|per cent): (.*)", x) for at, x in enumerate(code.splitlines(), 1)
    }
    for line, claim in ((line, claim) for line, claim in claims.items() if claim):
        stated = list(map(float, claim[1].split()))
        assert list(map(float, printed[line])) == pytest.approx(stated, abs=0.25), claim.string
    return names, sum(map(bool, claims.values()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [each for each in PAGES if blocks(each, "python")],
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_the_python_examples_run_and_score_as_they_say(page, tmp_path, monkeypatch):
    if page.stem == "pipelines" and torch.__version__ < "2.9":
        pytest.skip("its export needs PyTorch 2.9")
    monkeypatch.chdir(tmp_path)
    make_samples(tmp_path)
    names, scores = run_examples(page)
    assert names["td"] is td
    if page.parent.name == "api":
        return
    assert scores or page.stem not in GUIDES
    if page.stem == "photographs":  # the rawpy recipe
        grain = [np.diff(names[each].astype(float), axis=0).std() for each in ("before", "after")]
        assert grain[1] < 0.7 * grain[0]
    if page.stem == "files":
        assert np.std(pydicom.dcmread("clean.dcm").pixel_array - grey()[0].numpy()) < 10


@pytest.mark.slow
def test_the_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_samples(tmp_path)
    every = [each for page in PAGES for each in commands(page)]
    assert len(every) > 8
    for arguments in every:
        build_parser().parse_args(arguments)
        # Clusters, devices and videos have tests of their own.
        if not {"--workers", "--scheduler", "--device", "demo", "benchmark", "clip.mp4"} & set(
            arguments
        ):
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
            assert anchor in [each.lower().replace(" ", "-").replace("`", "") for each in headings]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["quick_start", "how_it_works", "training_loop", "stack", "dictionary", "gpu_check"]
)
def test_a_notebook_runs_from_top_to_bottom(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    assert notebook.cells[0].source.startswith("# ")
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [each for cell in notebook.cells for each in cell.get("outputs", [])]
    if name == "training_loop":
        losses = re.findall(r"loss ([\d.]+)", "".join(each.get("text", "") for each in outputs))
        assert float(losses[4]) < float(losses[0])
        assert float(losses[9]) < float(losses[5])
        assert "accuracy of the baseline" in str(outputs)
    elif name == "gpu_check":
        table = "".join(each.get("text", "") for each in outputs)
        assert all(part in table for part in ("RMS from the CPU's", "fused-ksvd", "nonlocal best"))
    else:
        assert sum("image/png" in each.get("data", {}) for each in outputs) >= 2
    if name == "quick_start":
        widgets = str(notebook.metadata["widgets"])
        assert all(
            part in widgets for part in ("strength", "divider", "Download denoised-sample.png")
        )


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_installs_a_clone_beside_it_and_keeps_what_is_loaded(
    path, tmp_path, monkeypatch
):
    (tmp_path / "torchdenoise/torchdenoise").mkdir(parents=True)
    (tmp_path / "torchdenoise/torchdenoise/__init__.py").touch()
    monkeypatch.chdir(tmp_path)
    commands, present = [], [SimpleNamespace(name=x, version="2.3") for x in ("torch", "Pillow")]
    monkeypatch.setattr("importlib.metadata.distributions", lambda: present)
    monkeypatch.setattr("subprocess.run", lambda command, check: commands.append(command))
    exec(next(x.source for x in nbformat.read(path, 4).cells if x.cell_type == "code"), {})
    assert commands[0][5].startswith("./torchdenoise[")
    assert commands[0][-2:] == ["torch==2.3", "pillow==2.3"]


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_asks_for_an_upload_and_is_stored_with_small_outputs(
    path, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    commands, colab = [], SimpleNamespace(files=SimpleNamespace(upload=lambda: {"ours.zip": b""}))
    monkeypatch.setitem(sys.modules, "google.colab", colab)
    monkeypatch.setattr("importlib.metadata.distributions", list)
    monkeypatch.setattr("subprocess.run", lambda command, check: commands.append(command))
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    exec(re.sub(r'REPOSITORY = ".*"', 'REPOSITORY = ""', cells[0].source), {})
    assert commands[0][5].startswith(str(tmp_path / "ours.zip["))
    assert any(cell.outputs for cell in cells)
    assert path.stat().st_size < 500_000


def test_the_recipe_for_an_ome_zarr_opens_its_full_resolution(tmp_path):
    (component,) = re.findall(r'component="(\w+)"', (ROOT / "docs/files.md").read_text("utf-8"))
    for level, side in enumerate((64, 32)):
        dask.array.ones((1, 1, 1, side, side)).to_zarr(tmp_path / "a.zarr", str(level))
    lazy = dask.array.from_zarr(tmp_path / "a.zarr", component=component)
    assert td.denoise(lazy, 1, channel_axis=1, quality="realtime").compute().shape[-1] == 64
