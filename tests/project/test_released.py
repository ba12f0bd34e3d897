"""What users stored with an earlier release opens, and works. Those releases wrote these files."""

from pathlib import Path

import pytest
import torch
from pictures import add_noise, colour, psnr

import torchdenoise as td

FILES = Path(__file__).parents[1] / "released"


def test_a_noise_model_of_version_1():
    model = td.NoiseModel.load(FILES / "noise-v1.json")
    assert model.level_at(100).flatten().tolist() == pytest.approx([10] * 3, rel=0.1)
    assert not (model.impulses | model.mosaic | model.unrelated_channels).any()


def test_a_dictionary_of_version_1():
    dictionary = td.Dictionary.load(FILES / "dictionary-v1.npz")
    assert (dictionary.single.shape, dictionary.bands.shape) == ((16, 9), (4, 16, 9))


def test_modules_saved_by_torch():
    modules = torch.load(FILES / "modules-0.1.pt", weights_only=False)
    noisy = add_noise(colour(), 10)
    assert len(modules) == 9
    for name, module in modules.items():
        assert psnr(module(noisy), colour()) > psnr(noisy, colour()) + 1, name
        assert type(module).__name__ in repr(module)
    assert (modules["fused"].beta, modules["nonlocal"].strength) == (0.2, 0.9)


def test_a_noise_model_of_version_2():
    model = td.NoiseModel.load(FILES / "noise-v2.json")
    assert model.sigma.flatten().tolist() == pytest.approx([10] * 3, rel=0.15)
    assert model.position.shape == (1, 16, 16)


def test_modules_saved_by_release_0_2():
    modules = torch.load(FILES / "modules-0.2.pt", weights_only=False)
    noisy = add_noise(colour(), 10)
    assert len(modules) == 12
    for name, module in modules.items():
        assert psnr(module(noisy), colour()) > psnr(noisy, colour()) + 1, name
    assert (modules["bands"].band_axis, modules["shrinkage"].sigma.impulses) == (0, False)
    assert modules["transform"].frames_together


def test_a_noise_model_of_version_3():
    model = td.NoiseModel.load(FILES / "noise-v3.json")
    assert model.sigma.flatten().tolist() == pytest.approx([11.71, 9.79, 9.16], abs=0.01)
    assert (model.tails.tolist(), model.blanks.tolist()) == ([[1, 0]], [1])
    assert "regular pattern" in model.warnings()[0]


@pytest.mark.slow
def test_modules_saved_by_release_0_3():
    modules = torch.load(FILES / "modules-0.3.pt", weights_only=False)
    noisy = add_noise(colour(), 10)
    assert len(modules) == 15
    for name, module in modules.items():
        assert psnr(module(noisy), colour()) > psnr(noisy, colour()) + 1, name
    assert modules["modelled"].sigma.sigma.mean().item() == pytest.approx(10, rel=0.15)
    assert (modules["deblur"].sigma, modules["blind deblur"].strength) == (10, 1.1)


@pytest.mark.slow
def test_modules_saved_by_release_0_4():
    modules = torch.load(FILES / "modules-0.4.pt", weights_only=False)
    assert len(modules) == 21
    assert (modules.pop("add noise")(torch.full((3, 64, 64), 160.0)).std() - 5).abs() < 0.2
    noisy = add_noise(colour(), 10)
    for name, module in modules.items():
        assert psnr(module(noisy), colour()) > psnr(noisy, colour()) + 1, name
    assert (modules["nonlocal"].grain, modules["nonlocal"].chroma) == (0.1, 1.2)
    assert (modules["dictionary"].atoms, modules["deblur"].hold_back) == (16, False)


def test_a_noise_model_of_version_4():
    model = td.NoiseModel.load(FILES / "noise-v4.json")
    assert (model.margin.tolist(), model.levels.tolist()) == ([1.5], [[[8, 12]]])
