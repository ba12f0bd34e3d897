"""Pictures with a very bright source, and regions of one exact value that mark missing data."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pictures import add_noise, grey, normal, rms
from scipy import ndimage

import torchdenoise as td

SIDE = 192
DOWN, ACROSS = torch.meshgrid(torch.arange(SIDE), torch.arange(SIDE), indexing="ij")
FROM_LAMP = torch.hypot(DOWN - 150.0, ACROSS - 40.0)


def denoise(image, sigma=None, **options):
    return td.denoise(image, sigma, quality="realtime", **options)


def room():
    return 20 + grey(SIDE, SIDE) / 3


def white(clean):
    return add_noise(clean, 6)


def photons(clean):
    return clean + clean.sqrt() * normal(clean.shape).to(clean)


def blotches(clean):
    return clean + 18 * F.avg_pool2d(normal((1, SIDE + 2, SIDE + 2)), 3, 1).to(clean)


@pytest.mark.parametrize("noise", [white, photons, blotches])
@pytest.mark.parametrize("lamp", [1e5, 1e8])
def test_a_lamp_does_not_spoil_the_room(lamp, noise):
    lit, far = room() + lamp * (5 - FROM_LAMP).clamp(0, 1), FROM_LAMP > 30
    with_lamp, without = (denoise(noise(clean)) - clean for clean in (lit, room()))
    assert rms(with_lamp[:, far]) < 1.1 * rms(without[:, far])
    assert (with_lamp + lit).min() > -10


def test_photons_over_six_decades_are_denoised_in_the_shade_and_unharmed_in_the_light():
    clean = (grey(SIDE, SIDE) / 64 + 2) * torch.logspace(0.5, 6.5, SIDE)
    errors = (denoise(photons(clean)) - clean) / clean.sqrt()
    assert rms(errors[..., :32]) < 0.5
    assert max(rms(band) for band in errors.split(32, 2)) < 1.3


def test_a_picture_with_a_lamp_leaves_the_others_of_its_batch_alone():
    batch = white(torch.stack((room(), room() + 1e8 * (FROM_LAMP < 5))))
    together, alone = td.estimate_noise(batch), td.estimate_noise(batch[0])
    torch.testing.assert_close(together.levels[:1], alone.levels, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("dtype", "marker"), [(np.uint32, 2**32 - 1), (np.int16, -9999), (np.float32, -1e30)]
)
@pytest.mark.parametrize("width", [2, 17])
def test_a_detector_s_gaps_keep_their_value_and_spoil_nothing(width, dtype, marker):
    counts, gaps = photons(room())[0].round().numpy().astype(dtype), np.zeros((SIDE, SIDE), bool)
    gaps[60 : 60 + width] = gaps[:, 100 : 100 + width] = True
    marked = counts.copy()
    marked[gaps] = marker
    with_gaps, without = denoise(marked), denoise(counts)
    assert np.array_equal(with_gaps[gaps], marked[gaps])
    errors = [np.std((each - room()[0].numpy())[~gaps]) for each in (with_gaps, without)]
    assert errors[0] < 1.15 * errors[1]


def test_padding_stays_around_noise_of_a_few_levels():
    inside = (torch.hypot(DOWN - 96.0, ACROSS - 96.0) < 90).numpy()
    faint = 40 + (blotches(torch.zeros(1, SIDE, SIDE))[0] / 5).round().short().numpy()
    result = denoise(np.where(inside, faint, np.int16(-1024)))
    assert (result[~inside] == -1024).all()
    assert result[inside].std() < faint.std() / 2


def test_holes_of_any_size_stay_in_a_depth_map():
    field = ndimage.gaussian_filter(normal((SIDE, SIDE), 3).numpy(), 4)
    holes = ndimage.binary_opening(field > field.std() / 2, np.ones((3, 3)))
    depth = np.where(holes, 0, add_noise(900.0 + 2 * DOWN, 10).numpy()).astype(np.uint16)
    assert np.array_equal(denoise(depth) == 0, holes)


@pytest.mark.parametrize("widest", [3, 9])
def test_a_registered_clip_s_borders_do_not_cost_its_gain(widest):
    clean = (200 + grey(96, 96) / 8).expand(8, 1, -1, -1)
    noisy = add_noise(clean, 8)
    bordered = noisy.clone()
    for index, frame in enumerate(bordered):
        frame[:, : 1 + 5 * index % widest] = frame[:, :, -1 - 7 * index % widest :] = 0
    plain, result = (td.denoise(each, time_axis=0, quality="fast") for each in (noisy, bordered))
    inside = (..., slice(12, None), slice(-12))
    assert rms((result - clean)[inside]) < 1.15 * rms((plain - clean)[inside])
    assert not result[bordered == 0].any()


@pytest.mark.parametrize("hot", [-1e6, 6e4, 4e9])
@pytest.mark.parametrize("method", ["shrinkage", "steering"])
def test_a_hot_pixel_does_not_spoil_the_filling_elsewhere(method, hot):
    clean, holes = grey(80, 80), normal((80, 80)) > 0
    spoilt, holes[5, 5] = clean.clone(), False
    spoilt[0, 5, 5] = hot
    plain, result = (td.inpaint(each, holes, 0, method=method) for each in (clean, spoilt))
    assert rms((result - clean)[:, 32:]) < 1.1 * rms((plain - clean)[:, 32:])
    assert result[0, 5, 5] == hot


def test_a_flash_is_deblurred_in_a_clip_as_it_is_alone():
    clip, psf = (grey(48, 48) / 12).repeat(10, 1, 1, 1), td.psf.gaussian(1.3)
    clip[4, :, 16:32, 16:32] *= 14
    seen = add_noise(td.ops.correlate(clip, psf), 1)
    together, alone = td.deblur(seen, psf, 1, time_axis=0)[4], td.deblur(seen[4], psf, 1)
    assert rms(together - clip[4]) < 1.2 * rms(alone - clip[4])
