"""The package as it is installed."""

import os
import re
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
import yaml
from folders import make_folder
from pictures import grey, load, psnr

import torchdenoise as td

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_wheel_denoises_a_file_in_a_new_environment(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchdenoise", source / "torchdenoise")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
    shutil.rmtree(source)
    (wheel,) = tmp_path.glob("*.whl")
    assert "torchdenoise/py.typed" in zipfile.ZipFile(wheel).namelist()

    home = tmp_path / "environment"
    venv.create(home)
    paths = sysconfig.get_paths(
        "venv" if "venv" in sysconfig.get_scheme_names() else sysconfig.get_default_scheme(),
        {"base": home, "platbase": home},
    )
    python = Path(paths["scripts"]) / "python"
    run(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel
    )
    # The dependencies are borrowed, as torch takes minutes to install.
    Path(paths["purelib"], "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    options = {"cwd": tmp_path, "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}}
    assert str(home) in run(
        python, "-c", "import torchdenoise; print(torchdenoise.__file__)", **options
    )
    make_folder(tmp_path, ["in.png"])
    # K-SVD reads the dictionary that ships.
    run(
        python.with_name("torchdenoise"),
        "run",
        "in.png",
        "-o",
        "out.png",
        "--method",
        "ksvd",
        **options,
    )
    assert psnr(load(tmp_path / "out.png"), grey()) > 26


def test_environment_yml_agrees_with_pyproject():
    tomllib = pytest.importorskip("tomllib")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    *conda, from_pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    wanted = project["dependencies"] + project["optional-dependencies"]["demo"]
    expected = {re.sub("^torch>", "pytorch>", each) for each in wanted}
    assert set(conda) == expected | {"python" + project["requires-python"], "pip"}
    assert from_pip == {"pip": ["-e ."]}


def test_the_lowest_versions_and_the_citation_agree_with_the_project():
    project = (ROOT / "pyproject.toml").read_text("utf-8")
    lowest = re.findall(
        r"^(\w+)==(.*?)(?:\.0|\.\*)?$", (ROOT / "scripts/lowest-versions.txt").read_text(), re.M
    )
    assert len(lowest) == 9
    assert all(f'"{name}>={version}"' in project for name, version in lowest)
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert (citation["version"], len(citation["references"])) == (td.__version__, 3)
