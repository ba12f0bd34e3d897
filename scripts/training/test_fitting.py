"""The fitted files: the networks' features are pinned, and each fitting script still runs."""

import json

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

from torchdenoise._core._shipped import DATA_FOLDER
from torchdenoise.noise.estimation._networks import shipped_networks

from . import (
    fit_noise_networks,
    fit_shrinkage,
    fit_volumes,
    train_dictionaries,
    tune_nonlocal,
    tune_restoration,
)
from .networks import pins, training
from .synthetic import native, photographs


def test_the_features_are_those_that_the_networks_were_fitted_on():
    """If this fails, a statistic has changed. Refit the noise networks, which pins them anew."""
    found, pinned = (
        pins.pins(shipped_networks(torch.device("cpu"))),
        json.loads(pins.PINS_FILE.read_text()),
    )
    assert sorted(found) == sorted(pinned)
    for name, summary in pinned.items():
        assert found[name] == pytest.approx(summary, abs=2e-3), name


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(photographs, "folder", None)
    monkeypatch.setattr(training, "output", None)
    photographs.folder_photographs.cache_clear()
    for index in range(photographs.HELD_BACK):
        pixels = data.astronaut()[30:230, 150 : 350 + index]
        Image.fromarray(pixels).save(tmp_path / f"{index}.png")
    crops = [{"file": f"{kind}.png", "path": kind, "floor": 1} for kind in ("texture", "grain")]
    (tmp_path / "native").mkdir()
    (tmp_path / "native/index.json").write_text(json.dumps(crops))
    for crop in crops:
        Image.fromarray(pixels).save(tmp_path / "native" / crop["file"])
    native.crops.cache_clear()
    with torch.random.fork_rng(devices=[]):
        yield tmp_path
    photographs.folder_photographs.cache_clear()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="fitting needs PyTorch 2.9")
@pytest.mark.parametrize(
    ("script", "name", "flags"),
    [
        (fit_noise_networks, "noise_networks", "FOLDER --share 0.0005 --workers 1"),
        (fit_shrinkage, "shrinkage", "FOLDER --steps 6 --pictures 4"),
        (fit_volumes, "volumes", "--steps 2 --share 0.003"),
        (train_dictionaries, "photographs", "--steps 2 --pictures 1"),
    ],
    ids=lambda each: each if isinstance(each, str) and " " not in each else "",
)
def test_a_script_makes_a_file_like_the_shipped_one(script, name, flags, folder):
    arguments = [str(folder) if each == "FOLDER" else each for each in flags.split()]
    script.main([*arguments, "-o", str(folder / "new.npz")])
    with np.load(folder / "new.npz") as new, np.load(DATA_FOLDER / f"{name}.npz") as shipped:
        assert {k: x.shape for k, x in new.items()} == {k: x.shape for k, x in shipped.items()}
        assert all(np.isfinite(x).all() for x in new.values() if x.dtype.kind == "f")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fast", "fast, time", "fast, depth", "bands"])
def test_tuning_changes_one_recipe(name, folder):
    tune_nonlocal.main(
        [str(folder), name, "--steps", "3", "--pictures", "4", "-o", str(folder / "a.json")]
    )
    new, old = (
        json.loads(x.read_text()) for x in (folder / "a.json", DATA_FOLDER / "recipes.json")
    )
    assert [each for each in old if new[each] != old[each]] == [name]


@pytest.mark.slow
def test_a_trial_changes_the_score(folder, capsys):
    tune_restoration.main(
        [str(folder), "inpaint", "_interpolation._FILLING_STEPS=2", "--pictures", "1"]
    )
    as_it_stands, tried = (float(x.split()[2]) for x in capsys.readouterr().out.splitlines())
    assert as_it_stands > tried
