"""The standard error of a result."""

import dask.array as da
import numpy as np
import pytest
import torch
from folders import tree
from noises import correlated
from pictures import add_noise, colour
from PIL import Image
from skimage import data

import torchdenoise as td
from torchdenoise._cli import main

CLEAN = torch.from_numpy(data.camera()[100:292, 160:352]).float()[None]
QUICK = {"quality": "realtime"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def coverage(noisy, clean, *sigma, **options):
    misses = (td.denoise(noisy, *sigma, **options) - clean).abs()
    return float((misses <= 1.96 * td.estimate_error(noisy, *sigma, **options)).float().mean())


@pytest.mark.slow
@pytest.mark.parametrize("quality", ["realtime", "balanced"])
@pytest.mark.parametrize(
    "model", [td.NoiseModel.white(20), td.NoiseModel.poisson_gaussian(4)], ids=["white", "photons"]
)
def test_the_intervals_hold_the_truth(model, quality):
    noisy = model.sample(CLEAN, generator=torch.Generator().manual_seed(1))
    assert 0.92 < coverage(noisy, CLEAN, quality=quality) < 0.98


def test_the_intervals_hold_on_a_dark_field():
    light = (CLEAN / 255) ** 4 * 25 + 0.06
    counts = torch.poisson(light, torch.Generator().manual_seed(1))
    assert 0.92 < coverage(counts, light, **QUICK) < 0.98


def test_the_intervals_hold_under_correlated_noise():
    noise = correlated(CLEAN.shape, 12)
    model = td.estimate_noise(noise, flat=(0, 0, *CLEAN.shape[1:]))
    assert 0.92 < coverage(CLEAN + noise, CLEAN, model, **QUICK) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("axis", ["time_axis", "depth_axis", "band_axis"])
def test_a_stack_has_smaller_errors_together(axis):
    clean = CLEAN[:, :48, :48].expand(8, -1, -1, -1)
    noisy, options = add_noise(clean, 20), {axis: 0, "quality": "fast"}
    assert (
        td.estimate_error(noisy, 20, **options).mean()
        < 0.9 * td.estimate_error(noisy, 20, **QUICK).mean()
    )
    assert coverage(noisy, clean, 20, **options) > 0.85


@pytest.mark.parametrize("method", ["bilateral", "steering", "klld", "ksvd"])
def test_any_method_has_errors_below_the_noise(method):
    errors = td.estimate_error(add_noise(CLEAN[:, :48, :48], 20), 20, method=method)
    assert 0 < errors.min() < errors.mean() < 15


def test_it_repeats_whatever_the_batch_the_tiles_and_the_scale():
    noisy = add_noise(colour(200, 260), 20)
    errors = td.estimate_error(noisy, 20, **QUICK)
    assert torch.equal(errors, td.estimate_error(noisy, 20, **QUICK))
    in_a_batch = td.estimate_error(torch.stack((noisy.flip(1), noisy)) / 8, 2.5, **QUICK)[1] * 8
    assert (in_a_batch / errors - 1).abs().mean() < 0.01
    with td.set_memory_budget(5e7):
        assert float(td.estimate_error(noisy, 20, **QUICK).mean() / errors.mean()) == pytest.approx(
            1, abs=0.05
        )


def test_every_kind_of_image_gives_floats(tmp_path):
    array = add_noise(colour(64, 72), 9).clamp(0, 255).byte().permute(1, 2, 0).numpy()
    Image.fromarray(array).save(tmp_path / "a.png")
    expected = td.estimate_error(array, 9, **QUICK)
    assert (expected.dtype, expected.shape) == (np.float32, array.shape)
    for image in (Image.fromarray(array), da.from_array(array)):
        assert np.allclose(td.estimate_error(image, 9, **QUICK), expected, rtol=0.1)
    with_alpha = td.estimate_error(Image.fromarray(array).convert("RGBA"), 9, **QUICK)
    assert np.allclose(with_alpha, np.pad(expected, ((0, 0), (0, 0), (0, 1))), rtol=0.1)
    file = td.estimate_error(td.io.read(tmp_path / "a.png"), 9, **QUICK)
    assert np.allclose(file.pixels.permute(1, 2, 0), expected, rtol=0.1)
    assert np.array_equal(
        td.estimate_error(np.ma.masked_less(array, 40), 9, **QUICK).mask, array < 40
    )
    assert len(td.plot.error(array, expected).axes) == 3


def test_no_noise_has_no_error_and_no_denoising_keeps_the_noise_s():
    assert not td.estimate_error(CLEAN, 0).any()
    assert float(td.estimate_error(CLEAN, 7, strength=0).mean()) == pytest.approx(7, rel=0.2)


def test_the_command_maps_the_input_before_it_is_replaced(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    td.io.write("a.png", noisy := add_noise(CLEAN, 20).clamp(0, 255).byte())
    line = ["run", ".", "-o", ".", "--overwrite", "--error-map", "--quality", "realtime"]
    assert main(line) == 0
    assert torch.allclose(
        td.io.read("a.error.tif").pixels, td.estimate_error(noisy, **QUICK), rtol=0.1
    )
    assert (td.io.read("a.png").pixels.float() - CLEAN).std() < 12
    # The map now looks like an instrument's own, which a second run must not replace.
    files = tree(tmp_path)
    assert (main(line), tree(tmp_path)) == (2, files)
    assert sorted(files) == ["a.error.tif", "a.png"]


@pytest.mark.parametrize(
    "arguments",
    ["a.error.tif -o a.tif", ". -o .", ". -o out", "a.tif -o b.tif --noise b.error.tif"],
)
def test_a_map_never_takes_the_name_of_an_input_or_a_result(
    arguments, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    for name in ("a.tif", "a.error.tif"):
        td.io.write(name, add_noise(CLEAN, 20))
    td.NoiseModel.white(20).save("b.error.tif" if "--noise" in arguments else "b.json")
    files = tree(tmp_path)
    assert main(f"run {arguments} --overwrite --error-map --quality realtime".split()) == 2
    assert "error map" in capsys.readouterr().err
    assert tree(tmp_path) == files


@pytest.mark.parametrize("seed", [0, 1, 42])
def test_noise_from_a_common_seed_is_not_the_estimate_s_own_draw(seed):
    noisy = torch.randn(96, 96, generator=torch.Generator().manual_seed(seed))
    assert td.estimate_error(noisy, 1, **QUICK).mean() < 0.2
