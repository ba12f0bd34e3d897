"""Where the measurement cannot be sure, the picture is left alone or the call warns."""

import warnings

import numpy as np
import pytest
import torch
from pictures import add_noise, colour, grey, psnr
from scipy import ndimage

import torchdenoise as td

ROWS, COLUMNS = torch.meshgrid(torch.arange(96), torch.arange(96), indexing="ij")
X_TRANS = "GGRGGB GGBGGR BRGRBG GGBGGR GGRGGB RBGBRG"


def warnings_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return " ".join(str(each.message) for each in caught)


def raw_frame(pattern):
    sites = torch.tensor([["RGB".index(letter) for letter in row] for row in pattern.split()])
    light = colour(144, 144) * torch.tensor([4.0, 9, 6])[:, None, None] + 200
    return add_noise(light.gather(0, sites.tile(1, 144 // len(sites), 144 // len(sites))), 25)


@pytest.mark.parametrize("stated", [None, True])
@pytest.mark.parametrize("pattern", ["RRGG RRGG GGBB GGBB", X_TRANS, "RG GB"])
def test_only_a_mosaic_that_is_not_two_by_two_gets_a_warning(pattern, stated):
    said = warnings_of(
        td.denoise, raw_frame(pattern), td.Findings(mosaic=stated), quality="realtime"
    )
    assert ("not 2 x 2" in said) == (pattern != "RG GB")


def test_periodic_stripes_are_no_mosaic():
    striped = add_noise(grey(96, 96) / 4 + 40 * (COLUMNS % 4 == 0), 3)
    assert "mosaic that" not in td.estimate_noise(striped).summary()


@pytest.mark.parametrize("seed", range(3))
def test_a_label_map_is_left_alone(seed):
    rng, seeds = np.random.default_rng(seed), np.zeros((70, 70), np.uint16)
    seeds[tuple(rng.integers(70, size=(2, 25)))] = rng.integers(1, 300, 25)
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    labels = seeds[tuple(nearest)] * (distance < 3 + 3 * seed)
    assert np.array_equal(td.denoise(labels, quality="realtime"), labels)


def test_a_tiny_picture_s_level_is_a_guess():
    assert "too small" in warnings_of(td.denoise, grey(24, 24), quality="realtime")
    assert not warnings_of(td.denoise, grey(24, 24), 5, quality="realtime")
    assert not warnings_of(td.denoise, torch.ones(1, 24, 24), quality="realtime")


@pytest.mark.parametrize(("tone", "warns"), [(300, True), (254, True), (-3, True), (120, False)])
def test_a_flat_area_that_is_clipped_gets_a_warning(tone, warns):
    clean = grey(128, 128)
    clean[:, :48, :48] = tone
    noisy = add_noise(clean, 10).round().clamp(0, 255).byte()
    assert ("clipped" in warnings_of(td.estimate_noise, noisy, flat=(0, 0, 48, 48))) == warns


LATTICES = {
    "chequerboard": (ROWS + COLUMNS) % 2 == 1,
    "every third row and column": (ROWS % 3 > 0) | (COLUMNS % 3 > 0),
    "Bayer": torch.stack([plane != ROWS % 2 + COLUMNS % 2 for plane in range(3)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("missing", LATTICES.values(), ids=LATTICES)
def test_inpaint_measures_samples_on_a_lattice(missing):
    clean = colour(96, 96)
    samples = add_noise(clean, 25) * ~missing
    measured, told = (td.inpaint(samples, missing, x, quality="realtime") for x in (None, 25))
    assert psnr(measured, clean) > psnr(told, clean) - 0.7


def test_inpaint_keeps_the_detail_of_a_bayer_pattern_with_light_noise():
    clean, missing = colour(96, 96), LATTICES["Bayer"]
    samples = add_noise(clean, 4) * ~missing
    filled, denoised = (td.inpaint(samples, missing, x, quality="realtime") for x in (0, 4))
    assert psnr(denoised, clean) > psnr(filled, clean)


def test_a_model_s_margin_scales_what_is_removed_and_is_saved(tmp_path):
    model = td.NoiseModel(8, spectrum=[7, 6, 5, 4, 3, 2, 1])
    noisy = model.sample(grey(), generator=torch.Generator().manual_seed(0))
    none, usual, unstated = (td.Shrinkage()(noisy, model.replace(margin=x)) for x in (0, 1, None))
    assert (noisy - none).std() < (noisy - usual).std()
    assert torch.equal(usual, unstated)
    model.replace(margin=0.25).save(tmp_path / "noise.json")
    assert td.NoiseModel.load(tmp_path / "noise.json").margin.tolist() == [0.25]
