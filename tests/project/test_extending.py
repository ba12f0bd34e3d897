"""The examples of docs/contributing.md, followed as written in a copy of the package."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchdenoise as td

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
NEW_KIND = """
import json, sys, torch, torchdenoise as td
from torchdenoise._cli import main

torch.manual_seed(0)
truth = torch.linspace(50, 200, 96).expand(1, 96, 96)
plain = truth + 5 * torch.randn(1, 96, 96)
noisy = plain + 8 * (1 - 2 * (torch.arange(96)[:, None] % 2))
model = td.estimate_noise(noisy, td.Findings(row_stripes=False))
assert "interlaced" in model.summary() and abs(model.sigma.item() - 5) < 0.5
assert not td.estimate_noise(plain).interlacing
assert (td.denoise(noisy, model, quality="realtime") - truth).std() < 1.5

model.save("model.json")
assert json.load(open("model.json"))["version"] == 5
assert td.NoiseModel.load("model.json").interlacing
assert not td.NoiseModel.load(sys.argv[1]).interlacing

td.io.write("in.npy", noisy)
for flag in ("--interlacing", "--no-interlacing"):
    assert main(["run", "in.npy", "-o", "out.npy", "--sigma", "2", flag, "--overwrite"]) == 0
    assert (td.io.read("out.npy").pixels.diff(dim=1).abs().mean() < 10) == (flag == "--interlacing")
"""
NEW_METHOD = """
import torch, torchdenoise as td
from torchdenoise._cli import main

torch.manual_seed(0)
td.io.write("in.npy", 5 * torch.randn(64, 64))
for threshold, removes in (("0.01", False), ("3", True)):
    line = f"run in.npy -o out.npy --sigma 5 --method dct --threshold {threshold} --overwrite"
    assert main(line.split()) == 0
    assert (td.io.read("out.npy").pixels.std() < 2) == removes
"""


@pytest.fixture
def package(tmp_path):
    copy = tmp_path / "torchdenoise"
    shutil.copytree(Path(td.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    return copy


def example(name):
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/contributing.md").read_text("utf-8"), re.S
    )
    return next(each for each in blocks if f"class {name}" in each)


def run(program, package, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments],
        cwd=package.parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_a_new_kind_of_noise_is_measured_removed_saved_and_has_flags(package):
    folder = package / "noise/components"
    (folder / "_interlacing.py").write_text(example("Interlacing"), "utf-8")
    listing = (folder / "__init__.py").read_text("utf-8")
    listing = listing.replace("from ._level", "from ._interlacing import Interlacing\nfrom ._level")
    listing = listing.replace('Stripes("row"),', 'Interlacing(), Stripes("row"),')
    (folder / "__init__.py").write_text(listing, "utf-8")
    run(NEW_KIND, package, str(ROOT / "tests/released/noise-v3.json"))


def test_a_new_method_with_annotated_names_reaches_the_command(package):
    source = example("SlidingDCT").split("\nclean =")[0].replace("td.Denoiser", "Denoiser")
    source = source.replace("threshold=2.7", "threshold: float = 2.7")
    source += '    method_names: tuple[str, ...] = ("dct",)\n'
    (package / "denoisers/_dct.py").write_text("from ._base import Denoiser\n" + source, "utf-8")
    with (package / "denoisers/__init__.py").open("a") as listing:
        listing.write("from ._dct import SlidingDCT\n")
    run(NEW_METHOD, package)
