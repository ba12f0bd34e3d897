"""Every task on every source, by one short path, behind an interface that a type checker reads."""

import inspect
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pictures
import pytest
import tifffile
import torch

import torchdenoise as td

QUICK = {"quality": "realtime"}
HOLES = np.random.default_rng(0).random((150, 170)) < 0.3
CALLS = {
    "denoise": lambda image, **options: td.denoise(image, 10, **options),
    "inpaint": lambda image, **options: td.inpaint(image, HOLES, 10, **options),
    "upscale": lambda image, **options: td.upscale(image, 1.5, 10, **options),
}


@pytest.fixture(scope="module")
def noisy():
    clean = pictures.grey(150, 170)[0].numpy()
    return np.float32(clean + 10 * np.random.default_rng(0).standard_normal(clean.shape))


class Halving(td.Denoiser):
    def denoise_unit(self, image):
        self.calls.append(image.shape)
        return image - (image - image.mean()).clamp(-1, 1) / 2

    def __init__(self):
        super().__init__()
        self.calls = []


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_each_call_gives_the_same_on_each_source(name, noisy, tmp_path):
    call = CALLS[name]
    expected = call(noisy, **QUICK)
    tifffile.imwrite(tmp_path / "a.tif", noisy)
    from_file = call(td.io.read(tmp_path / "a.tif"), **QUICK).pixels[0].numpy()
    from_tensor = call(torch.from_numpy(noisy)[..., None], channel_axis=-1, **QUICK)[..., 0].numpy()
    assert np.allclose(from_file, expected, atol=1e-3)
    assert np.allclose(from_tensor, expected, atol=1e-3)
    lazy = call(da.from_array(noisy, chunks=(75, 90)), **QUICK)
    assert lazy.shape == expected.shape
    assert np.sqrt(np.mean((lazy.compute() - expected) ** 2)) < 1.5


@pytest.mark.parametrize("name", CALLS)
def test_each_call_takes_a_module_a_strength_and_progress(name, noisy, capsys):
    module, call = Halving(), CALLS[name]
    full, none = call(noisy, method=module, progress=True), call(noisy, method=module, strength=0)
    assert module.calls and module.strength == 1
    assert np.abs(full - none).mean() > 1
    assert "tile" in capsys.readouterr().err


def test_a_module_keeps_its_own_options(noisy):
    with pytest.raises(TypeError, match="pass quality to it"):
        td.denoise(noisy, method=td.NonLocal(), quality="fast")
    with pytest.raises(TypeError, match="Halving cannot use time_axis"):
        td.denoise(np.stack([noisy] * 2), method=Halving(), time_axis=0)
    with pytest.raises(TypeError, match="an instance of"):
        td.denoise(noisy, method=td.NonLocal)


def test_a_dask_mask_stays_lazy_and_lines_up(noisy):
    holed = da.from_array(np.where(HOLES, np.nan, noisy), chunks=(75, 90))
    filled = td.inpaint(holed, ~da.isfinite(holed), 0).compute()
    assert np.array_equal(filled[~HOLES], noisy[~HOLES])
    assert np.abs(filled - noisy)[HOLES].mean() < 15


def test_noise_is_measured_on_a_dask_array(noisy):
    lazy = da.from_array(noisy, chunks=64)
    assert torch.equal(td.estimate_noise(lazy).levels, td.estimate_noise(noisy).levels)
    assert torch.equal(td.estimate_sigma(lazy), td.estimate_sigma(noisy))


def test_every_function_that_advises_channel_axis_takes_it(noisy, tmp_path):
    first = np.stack([noisy] * 3).clip(0, 255).astype(np.uint8)
    last = first.transpose(1, 2, 0)
    assert td.estimate_sigma(first, channel_axis=0) == td.estimate_sigma(last)
    for metric in (td.metrics.mse, td.metrics.psnr, td.metrics.ssim):
        assert metric(first, first // 2, channel_axis=0) == metric(last, last // 2)
    td.io.write(tmp_path / "a.png", first, channel_axis=0)
    assert np.array_equal(td.io.read(tmp_path / "a.png").pixels, first)


@pytest.mark.parametrize("option", [{"time_axis": 5}, {"channel_axis": 7}])
def test_an_axis_that_a_file_lacks_is_refused(option, noisy, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([noisy] * 2), photometric="minisblack")
    with pytest.raises(ValueError, match=f"{next(iter(option))} is"):
        td.denoise(td.io.read(tmp_path / "a.tif"), **option)


def test_help_shows_the_options():
    options = ["sigma", "weights", "differentiable", "strength", "grain", "chroma"]
    assert list(inspect.signature(td.Shrinkage).parameters) == options
    assert "atoms" in inspect.signature(td.KSVD).parameters


SNIPPET = """
import torch
import torchdenoise as td
from typing_extensions import assert_type

module = assert_type(td.NonLocal(quality="fast"), td.NonLocal)
assert_type(module(torch.zeros(8, 8)), torch.Tensor)
assert_type(td.denoise(torch.zeros(8, 8), quality="best", strength=0.5), torch.Tensor)
td.NonLocal(quality="fsat")  # wrong
td.denoise(torch.zeros(8, 8), quality="fsat")  # wrong
td.denoize  # wrong
"""


@pytest.mark.slow
def test_a_type_checker_reads_the_interface(tmp_path):
    (tmp_path / "snippet.py").write_text(SNIPPET)
    command = [sys.executable, "-m", "mypy", str(tmp_path / "snippet.py")]
    said = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True
    ).stdout
    refused = {
        int(line.split("snippet.py:")[1].split(":")[0])
        for line in said.splitlines()
        if "snippet.py:" in line and ": error" in line
    }
    assert refused == {at for at, line in enumerate(SNIPPET.split("\n"), 1) if "# wrong" in line}


def test_both_names_of_the_default_method_deblur_alike(noisy):
    auto, named = (td.deblur(noisy, td.psf.gaussian(1), 20, method=x) for x in ("auto", "nonlocal"))
    assert np.array_equal(auto, named)
