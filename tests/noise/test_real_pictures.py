"""Real photographs and instruments, from `TORCHDENOISE_DATA`. A refit must not trade one for another."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import torchdenoise as td
from scripts.benchmarks.photographs import (
    denoise_and_listen,
    erased_and_warned,
    grain_left,
    noisy_photographs,
)

# A test that expects warnings counts them.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def denoise(image, sigma=None):
    return td.denoise(image, sigma, quality="realtime")


def rms(first, second):
    return np.sqrt(np.mean(np.square(np.float64(first) - second)))


def read(path):
    return np.array(Image.open(path).convert("RGB"))


def instrument(data, name, key):
    return np.float32(np.load(data / "instruments" / f"{name}.npz")[key])


def test_few_photographs_stay_grainy(data):
    pictures, boxes = zip(*noisy_photographs(data).values(), strict=True)
    results, warned = zip(*map(denoise_and_listen, pictures), strict=True)
    is_grainy = np.array(list(map(grain_left, pictures, results, boxes))) > 0.5
    assert len(pictures) == 23
    assert is_grainy.sum() <= 3
    assert not np.any(warned & ~is_grainy)


def test_none_does_with_its_flat_area(data):
    for name, (picture, box) in noisy_photographs(data).items():
        result = denoise(picture, td.estimate_noise(picture, flat=box))
        assert grain_left(picture, result, box) < 0.3, name


@pytest.mark.parametrize(
    ("folder", "count", "least", "most_warnings"),
    [("polyu", 26, 2.9, 1), ("cc15", 15, 4.5, 0), ("sidd", 40, 13.6, 0), ("renoir", 5, 7.05, 0)],
)
def test_cameras_gain(folder, count, least, most_warnings, data):
    paths = sorted((data / folder).glob("*_real.*"))
    pairs = [(read(x), read(x.with_name(x.name.replace("_real", "_mean")))) for x in paths]
    results, warned = zip(*(denoise_and_listen(noisy) for noisy, _ in pairs), strict=True)
    gains = [
        20 * np.log10(rms(noisy, truth) / rms(result, truth))
        for (noisy, truth), result in zip(pairs, results, strict=True)
    ]
    assert len(gains) == count
    assert np.mean(gains) >= least
    assert sum(warned) <= most_warnings


def test_few_clean_photographs_change(data):
    crops = [read(each) for each in (data / "imagenet").glob("*.webp")]
    results, warned = zip(*map(denoise_and_listen, crops), strict=True)
    changes = np.array(list(map(rms, results, crops)))
    assert len(changes) == 200
    assert sum(warned) <= 20
    assert np.sum(changes > 255 * 10 ** (-35 / 20)) <= 2
    assert np.sum(changes > 255 * 10 ** (-40 / 20)) <= 6


def test_few_textures_are_erased(data):
    is_erased, warned = erased_and_warned(data, "realtime")
    assert len(is_erased) == 128
    assert is_erased.sum() <= 3
    assert np.sum(warned & ~is_erased) <= 12


def test_painted_speckle_is_a_guess_that_two_frames_settle(data):
    frames = instrument(data, "speckle", "frames")
    with pytest.warns(UserWarning, match="guess"):
        denoise(frames[0])
    assert rms(td.denoise(frames, time_axis=0, quality="realtime"), frames) < 2


def test_small_clouds_stay(data):
    scene = instrument(data, "satellite", "scene")
    assert rms(denoise(scene), scene) < 2


def test_a_calcium_movie_comes_near_its_other_frames(data):
    """They have noise of 11.4 themselves."""
    frames = instrument(data, "calcium", "frames")
    assert rms(td.denoise(frames[::2], time_axis=0, quality="fast"), frames[1::2]) < 13


def test_beads_in_a_few_slices_lose_their_grain(data):
    beads = instrument(data, "confocal", "beads")
    volumes = beads, td.denoise(beads, depth_axis=0, quality="fast")
    before, after = ((x - ndimage.gaussian_filter(x, (0, 1, 1)))[beads > 40].std() for x in volumes)
    assert after < 0.7 * before
