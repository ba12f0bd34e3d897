"""Measuring real noise, and removing it."""

import numpy as np
import pytest
import torch
from methods import every_denoiser
from noises import FAST, as_jpeg, correlated, photons, scene
from pictures import add_noise, as_tensor, colour, grey, psnr, repeatable, rms
from scipy.integrate import quad
from skimage import data as photographs

import torchdenoise as td
from torchdenoise.noise._stabilisation import Stabiliser


@pytest.mark.parametrize("shape", [(1, 256, 256), (3, 200, 231), (4, 1, 256, 256), (2, 200, 200)])
def test_white_noise_is_measured_within_five_percent(shape, device):
    model = td.estimate_noise(add_noise(torch.full(shape, 100.0), 7).to(device))
    assert (model.levels / 7 - 1).abs().max() < 0.05
    assert model.summary().endswith("white")


def test_a_constant_has_no_noise(device):
    for shape in ((3, 64, 64), (1, 64, 64), (1, 5, 5)):
        assert td.estimate_noise(torch.full(shape, 9.0, device=device)).levels.abs().max() == 0


def test_each_channel_has_its_level(device):
    levels, clean = torch.tensor([30.0, 10.0, 18.0]), colour(200, 231)
    noisy = add_noise(clean, levels.view(3, 1, 1)).to(device)
    assert (td.estimate_noise(noisy).sigma.cpu() / levels - 1).abs().max() < 0.12
    best_single = max(psnr(FAST(noisy, each), clean) for each in (18, 21, 25))
    assert psnr(FAST(noisy), clean) > best_single + 0.5
    assert psnr(FAST(noisy, td.NoiseModel.white(levels)), clean) > best_single + 0.5


def test_photon_noise_is_measured_by_brightness(device):
    model = td.estimate_noise(photons(scene(), 2, 3).to(device))
    truth = td.NoiseModel.poisson_gaussian(2, 3).level_at([30, 100, 200])
    assert (model.level_at([30, 100, 200]).cpu() / truth - 1).abs().max() < 0.1


@pytest.mark.parametrize("known", [True, False])
def test_a_few_photons_come_back_without_bias(known, device):
    clean = torch.tensor([1.0, 3.0, 10.0, 40.0]).repeat_interleave(80).expand(1, 160, -1)
    noisy = photons(clean, 1)
    result = FAST(noisy.to(device), td.NoiseModel.poisson_gaussian(1) if known else None).cpu()
    # Inverting the transform naively would lose a quarter of a photon.
    assert (result - noisy).view(160, 4, 80)[..., 10:70].mean((0, 2)).abs().max() < 0.08
    assert rms(result - clean) < 0.25 * rms(noisy - clean)


def test_the_stabiliser_is_the_integral_of_one_over_sigma():
    knots, variances = [0.0, 50.0, 120.0], [0.5, 2.0, 1.0]
    stabiliser = Stabiliser(*(torch.tensor([[each]]).double() for each in (knots, variances)))
    values = torch.linspace(-30, 200, 24).double().view(1, 1, 4, 6)
    twin = [
        quad(lambda x: np.interp(x, knots, variances) ** -0.5, 0, end)[0]
        for end in values.flatten()
    ]
    assert stabiliser.forward(values).flatten().tolist() == pytest.approx(twin, abs=1e-4)
    torch.testing.assert_close(stabiliser.inverse(stabiliser.forward(values)), values)


def test_correlated_noise_is_seen_whole(device):
    noisy = (scene() + correlated(scene().shape, 10)).to(device)
    assert td.estimate_sigma(noisy) < 3
    assert td.estimate_noise(noisy).sigma.item() == pytest.approx(10, rel=0.2)


@every_denoiser
def test_every_method_removes_correlated_noise(make):
    clean = scene()[:, :128, :128]
    noisy = clean + correlated(clean.shape, 10, 0.7)
    gain = psnr(make()(noisy), clean) - psnr(noisy, clean)
    # A linear filter cannot tell this noise from the picture, and must only do no harm.
    assert gain > {td.ClassicKernel: 0, td.Bilateral: 1.3}.get(type(make()), 2.3)


def spoil(kind, image):
    if kind == "padding":
        image[..., : image.shape[2] * 6 // 10] = 0
    elif kind == "mask":
        rows, columns = torch.meshgrid(*map(torch.arange, image.shape[1:]), indexing="ij")
        image[:, torch.hypot(rows - 128.0, columns - 150.0) > 99] = 0
    elif kind == "clipping":
        image[..., :90], image[..., -90:] = image[..., :90] - 300, image[..., -90:] + 300
        image = image.clamp(0, 255)
    elif kind == "texture":
        image[..., 100:] += 40 * torch.sin(torch.arange(200.0) * 1.3)
    elif kind == "grey as rgb":
        image = image.expand(3, -1, -1)
    return image


@pytest.mark.parametrize("kind", ["padding", "mask", "clipping", "texture", "grey as rgb"])
def test_the_estimate_is_not_fooled(kind, device):
    model = td.estimate_noise(spoil(kind, add_noise(scene() * 0.7 + 40, 10)).to(device))
    assert (model.sigma / 10 - 1).abs().max() < 0.12


@pytest.mark.parametrize("name", ["gravel", "chelsea", "immunohistochemistry"])
def test_a_picture_that_is_all_texture_is_not_taken_for_noise(name):
    clean = as_tensor(getattr(photographs, name)())[:, :300, :300]
    assert psnr(FAST(clean), clean) > 39.5
    noisy = add_noise(clean, 10)
    assert psnr(FAST(noisy), clean) > psnr(FAST(noisy, 10), clean) - 0.4


def test_grey_stored_as_rgb_stays_grey_and_is_denoised_as_grey(device):
    noisy = add_noise(scene(), 15).to(device)
    result = FAST(noisy.expand(3, -1, -1))
    assert (result - result[:1]).abs().max() < 1e-3
    assert psnr(result[:1], scene()) == pytest.approx(psnr(FAST(noisy), scene()), abs=0.1)


def test_padding_stays_zero():
    noisy = spoil("padding", add_noise(scene(), 15)).clamp(0, 255).byte()
    assert FAST(noisy)[..., :160].max() == 0


def test_jpeg_blocks_neither_hide_noise_nor_pass_for_it():
    noisy, clean = as_jpeg(add_noise(scene(), 12), 60), as_jpeg(scene(), 60)
    assert psnr(FAST(noisy), scene()) > psnr(noisy, scene()) + 3
    assert psnr(FAST(clean), clean) > 41


def test_a_model_is_reused_on_other_images(device):
    model = td.estimate_noise(photons(scene(), 3))
    clean = torch.stack((grey(), colour()[:1]))
    noisy = photons(clean, 3).to(device)
    truth = td.NoiseModel.poisson_gaussian(3)
    assert psnr(FAST(noisy, model), clean) > psnr(FAST(noisy, truth), clean) - 0.15
    assert rms(td.NonLocal(model, quality="fast")(noisy) - FAST(noisy, model)) <= repeatable(device)


def test_each_image_of_a_batch_has_its_own_model(device):
    batch = torch.stack((add_noise(scene(), 20), scene() + correlated(scene().shape, 6))).to(device)
    together = FAST(batch)
    assert rms(together - FAST(batch, td.estimate_noise(batch))) <= repeatable(device)
    assert max(rms(together[index] - FAST(batch[index])) for index in (0, 1)) < 0.2


def test_a_dim_image_does_not_change_how_its_batch_is_stabilised(device):
    bright, dim = (photons(scene(), gain).to(device) for gain in (4, 100))
    with td.allow_bfloat16(False):
        together = td.Shrinkage()(torch.stack((bright, dim, bright)))
        assert rms(together[0] - td.Shrinkage()(bright)) < 0.01
        assert rms(together[1] - td.Shrinkage()(dim)) < 0.01


def test_a_white_model_does_what_its_number_does(device):
    noisy = add_noise(colour()).to(device)
    assert rms(FAST(noisy, td.NoiseModel.white(25)) - FAST(noisy, 25)) < 0.2


@pytest.mark.parametrize("kind", ["ramp", "step"])
def test_a_map_beats_every_single_level(kind, device):
    clean = scene()
    levels = torch.linspace(3, 45, 300).expand(257, -1)
    levels = levels if kind == "ramp" else torch.where(levels > 24, 40.0, 5.0)
    noisy = add_noise(clean, levels).to(device)
    best_single = max(psnr(FAST(noisy, each), clean) for each in (25, 32, 40))
    assert psnr(FAST(noisy, levels), clean) > best_single + 0.5


def test_a_map_may_be_even_zero_or_one_per_image():
    noisy = add_noise(torch.stack((colour(), colour().flip(2))))
    levels = torch.full((2, 1, 61, 75), 25.0)
    assert rms(FAST(noisy, levels[0, 0].numpy()) - FAST(noisy, 25)) < 0.2
    levels[0, :, :, :30] = levels[1] = 0
    result = FAST(noisy, levels)
    assert torch.equal(result[0, ..., :30], noisy[0, ..., :30])
    assert torch.equal(result[1], noisy[1])
    assert psnr(result[0, ..., 30:], colour()[..., 30:]) > 26


def test_the_stabiliser_s_table_agrees_with_its_formula():
    knots = torch.tensor([[[0.0, 1, 2.5, 30, 90]]])
    stabiliser = Stabiliser(knots, 0.1 + knots / 20)
    many = torch.linspace(-3, 120, 40_000).view(1, 1, 200, 200)
    few = many[..., ::10, ::10]  # too few to be worth a table
    for transform in (stabiliser.forward, stabiliser.inverse):
        error = (transform(many)[..., ::10, ::10] - transform(few)).abs().max()
        assert 0 < error < 0.002
