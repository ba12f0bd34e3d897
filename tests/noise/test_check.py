"""A measured model is used only if what it would remove behaves like noise."""

import dask.array as da
import numpy as np
import pytest
import torch
from noises import scene
from PIL import Image
from scipy import ndimage

import torchdenoise as td
from torchdenoise._cli import main

SIDE = 200
DOWN, ACROSS = np.mgrid[:SIDE, :SIDE]


def rng(seed=0):
    return np.random.default_rng(seed)


def denoise(image, sigma=None, **options):
    return td.denoise(np.float32(image), sigma, quality="realtime", **options)


def noisy(truth, sigma):
    return truth + rng(9).normal(0, sigma, truth.shape)


def gain(truth, given, result):
    return 20 * np.log10(np.std(given - truth) / np.sqrt(np.mean((result - truth) ** 2)))


def field(blur, seed=0):
    values = ndimage.gaussian_filter(rng(seed).standard_normal((SIDE, SIDE)), blur)
    return values / values.std()


def photograph():
    return scene()[0, :SIDE, :SIDE].double().numpy()


def lattice(period, angle, waves):
    turns = angle + np.arange(waves) * np.pi / waves
    phases = (2 * np.pi / period * (ACROSS * np.cos(x) + DOWN * np.sin(x)) for x in turns)
    return 120 + 15 * sum(map(np.cos, phases))


def stars():
    fine = np.zeros((4 * SIDE, 4 * SIDE))
    np.add.at(
        fine,
        tuple(rng().integers(4 * SIDE, size=(2, 40_000))),
        rng(1).pareto(1.1, 40_000).clip(max=150) + 1,
    )
    light = ndimage.gaussian_filter(fine, 1.3).reshape(SIDE, 4, SIDE, 4).mean((1, 3))
    return 300 + 300 * light * np.exp(field(20) - 1)


@pytest.mark.parametrize("truth", [lattice(5.3, 0.4, 3), lattice(3.7, 0.7, 2), lattice(7, 0.1, 3)])
def test_a_lattice_is_kept_and_still_denoised(truth):
    given = noisy(truth, 3)
    assert gain(truth, given, denoise(given)) > 3
    assert td.estimate_noise(given).sigma.item() < 4


def test_crowded_stars_keep_their_height():
    truth = stars()
    given, sky = noisy(truth, 4), ndimage.median_filter(truth, 9)
    result = denoise(given)
    peaks = (truth == ndimage.maximum_filter(truth, 3)) & (truth - sky > 10 * 4)
    kept = (result - sky)[peaks] / (truth - sky)[peaks]
    assert np.median(kept) > 0.97
    assert np.mean(kept < 0.5) < 0.015
    assert gain(truth, given, result) > -3


@pytest.mark.parametrize(
    "picture",
    [
        255 * rng().integers(2, size=(90, 90)),
        255 * rng().integers(2, size=(25, 25)),
        100 * rng().integers(3, size=(90, 90, 1)).repeat(3, 2),
        255 * np.asarray(Image.fromarray(np.uint8(photograph() / 3)).convert("1")),
    ],
    ids=["code", "small code", "three values", "dither"],
)
def test_a_picture_of_few_values_is_left_alone(picture):
    assert np.abs(denoise(picture) - picture).max() < 10


def test_tiles_stacks_and_dask_get_the_check_and_the_command_says_so(tmp_path, capsys):
    code = np.float32(255 * rng().integers(2, size=(3, 330, 330)))
    with td.set_memory_budget(5e7):
        assert np.array_equal(denoise(code[0]), code[0])
    assert np.array_equal(td.denoise(code, time_axis=0, quality="fast"), code)
    lazy = td.denoise(da.from_array(code[0], 200), quality="realtime")
    assert np.array_equal(lazy.compute(), code[0])
    td.io.write(tmp_path / "code.tif", code[0])
    main(["run", str(tmp_path / "code.tif"), "-o", str(tmp_path / "out.tif")])
    assert td.estimate_noise(code[0]).warnings()[0].for_command in capsys.readouterr().err


def test_a_refused_model_says_so_and_is_saved(tmp_path):
    model = td.estimate_noise(noisy(255 * rng().integers(2, size=(24, 24)), 0))
    assert model.summary() == "σ 0, left alone after its check"
    model.save(tmp_path / "noise.json")
    assert td.NoiseModel.load(tmp_path / "noise.json").warnings() == model.warnings() != []


def test_one_picture_s_failure_leaves_the_others_of_its_batch_alone():
    pictures = [noisy(photograph(), 15), noisy(lattice(6, 0.3, 3), 3), noisy(stars(), 4)]
    batch = torch.from_numpy(np.float32(pictures))[:, None]
    alone = torch.cat([td.estimate_noise(each).sigma for each in batch])
    torch.testing.assert_close(td.estimate_noise(batch).sigma, alone, rtol=1e-3, atol=0)


def test_lone_pixels_among_patches_of_every_size_stay_unless_they_are_stated():
    cover = field(0.6) + 0.8 * field(6, 1)
    picture = noisy(40 + 5 * field(3, 2) + 200 * np.clip(3 * (cover - 1.8), 0, 1), 1.5)
    assert np.sum(np.abs(denoise(picture) - picture) > 50) < 10
    assert np.sum(np.abs(denoise(picture, td.Findings(impulses=True)) - picture) > 50) > 100


def test_lone_pixels_that_avoid_a_calm_sea_stay_and_hot_pixels_go():
    land = field(25, 3) > np.quantile(field(25, 3), 0.4)
    clouds = 200 * np.clip(3 * (field(2.5, 4) - 1.2), 0, 1)
    ground = noisy(40 + land * (8 * field(1, 2) + clouds), 1.5).clip(0, 255)
    lone = rng(5).random((SIDE, SIDE)) < 0.008
    small_clouds, hot = (np.where(where, 255, ground) for where in (lone & land, lone))
    assert np.abs(denoise(small_clouds) - small_clouds).max() < 20
    assert np.median(np.abs(denoise(hot) - ground)[lone]) < 10


def test_hot_pixels_go_although_white_paper_hides_them():
    picture = np.where(ACROSS < 90, 252, photograph() / 2)
    given = np.where(rng(5).random((SIDE, SIDE)) < 0.004, 255, noisy(picture, 2).clip(0, 255))
    assert np.sum(denoise(given) - picture > 80) < 5


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: 1280 * rng().poisson(x / 1280),
        lambda x: 400 * rng().gamma(rng().poisson(x / 400)) + rng().normal(0, 20, x.shape),
        lambda x: x * rng().exponential(size=x.shape),
        lambda x: x + rng().uniform(-40, 40, x.shape),
        lambda x: np.where(rng().random(x.shape) < 0.05, 255 * rng(1).integers(2, size=x.shape), x),
    ],
    ids=["0.1 photons", "amplified photons", "speckle", "uniform", "salt and pepper"],
)
def test_true_noise_passes(spoil):
    given = spoil(photograph())
    assert td.estimate_noise(np.float32(given)).warnings() == []
    assert gain(photograph(), given, denoise(given)) > 6


def test_a_heavy_tail_leaves_no_specks_and_no_bias():
    logs = np.log(rng().exponential(size=(SIDE, SIDE)))
    result = denoise(100 + 15 * (logs - logs.mean()))
    assert np.abs(result - 100).max() < 25
    assert result.mean() == pytest.approx(100, abs=0.3)


@pytest.mark.parametrize("value", [0, 255, -1000])
def test_a_large_region_of_one_value_stays_at_it(value):
    outside = np.hypot(DOWN - 100, ACROSS - 90) > 80
    given = np.where(outside, value, noisy(photograph() / 2 + 60, 12))
    result = denoise(given)
    assert np.all(result[outside] == value)
    assert np.std((result - photograph() / 2)[~outside]) < 8
