"""Measuring real noise, and removing it."""

import io
import json
import pickle

import numpy as np
import pytest
import torch
from denoisers import every_denoiser
from pictures import add_noise, as_tensor, colour, grey, normal, psnr, rms
from PIL import Image
from scipy.integrate import quad
from scipy.ndimage import gaussian_filter
from skimage import data as photographs

import torchdenoise as td
from torchdenoise.noise._curve import Stabiliser

FAST = td.NonLocal(quality="fast")


def scene():
    return as_tensor(photographs.camera())[:, 40:297, 150:450]


def correlated(shape, sigma, width=0.9):
    noise = torch.from_numpy(gaussian_filter(normal(shape).numpy(), (0, width, width))).float()
    return sigma * noise / noise.std()


def photons(image, gain, read_noise=0):
    counts = np.random.default_rng(1).poisson(image.numpy() / gain)
    return add_noise(torch.from_numpy(counts).float() * gain, read_noise)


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
    if make is not td.ClassicKernel:  # a linear filter cannot tell this noise from the picture
        assert gain > (1.3 if isinstance(make(), td.Bilateral) else 2.3)


def spoil(kind, image):
    if kind == "padding":
        image[..., : image.shape[2] * 6 // 10] = 0
    elif kind == "mask":
        rows, columns = torch.meshgrid(*map(torch.arange, image.shape[1:]), indexing="ij")
        image[:, torch.hypot(rows - 128.0, columns - 150.0) > 99] = 0
    elif kind == "clipping":
        image[..., :90], image[..., -90:] = image[..., :90] - 230, image[..., -90:] + 230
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
    assert psnr(FAST(clean), clean) > 40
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


def as_jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray(image[0].clamp(0, 255).round().byte().numpy()).save(
        file, "JPEG", quality=quality
    )
    return as_tensor(np.asarray(Image.open(file)))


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
    assert torch.equal(td.NonLocal(model, quality="fast")(noisy), FAST(noisy, model))


def test_each_image_of_a_batch_has_its_own_model(device):
    batch = torch.stack((add_noise(scene(), 20), scene() + correlated(scene().shape, 6))).to(device)
    together = FAST(batch)
    assert rms(together - FAST(batch, td.estimate_noise(batch))) < 1e-3
    assert max(rms(together[index] - FAST(batch[index])) for index in (0, 1)) < 0.2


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


def test_a_model_prints_pickles_and_is_saved_whole(tmp_path):
    model = td.estimate_noise(
        photons(torch.linspace(9, 200, 128).expand(3, 128, -1), 1) + correlated((3, 128, 128), 12)
    )
    assert "correlated" in repr(model)
    assert "luminance, coarse to fine" in repr(model)
    model.save(tmp_path / "noise.json")
    for twin in (td.NoiseModel.load(tmp_path / "noise.json"), pickle.loads(pickle.dumps(model))):
        for name in ("levels", "brightness", "spectrum", "correlation"):
            assert torch.equal(getattr(twin, name), getattr(model, name))


VERSION_1 = {
    "format": "torchdenoise noise model",
    "version": 1,
    "dtype": "float32",
    "levels": [[[3.0, 5.0]]],
    "brightness": [[[0.0, 8.0]]],
    "spectrum": [[[1.0] * 7]],
    "correlation": None,
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_version_1_opens(encoding, tmp_path):
    (tmp_path / "noise.json").write_text(json.dumps(VERSION_1), encoding)
    assert td.NoiseModel.load(tmp_path / "noise.json").level_at(20).item() == pytest.approx(7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "damaged"),
        ("[1]", "damaged"),
        (json.dumps(VERSION_1 | {"version": 2}), "upgrade"),
        *(
            (json.dumps(VERSION_1 | {"version": bad}), "damaged")
            for bad in (None, "one", "1", 1.5, float("inf"))
        ),
    ],
)
def test_a_bad_file_is_named(text, message, tmp_path):
    (tmp_path / "noise.json").write_text(text)
    with pytest.raises(ValueError, match=f"noise.json.*{message}"):
        td.NoiseModel.load(tmp_path / "noise.json")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.NoiseModel.poisson_gaussian(-1), "gain"),
        (lambda: td.NoiseModel.poisson_gaussian([1, 2], [1, 2, 3]), "differ in length"),
        (lambda: td.NoiseModel([1, 2]), "pass the brightness"),
        (lambda: td.NoiseModel([1, 2], [5, 4]), "increasing"),
        (lambda: td.NoiseModel(1, spectrum=[1, 2]), "7 amplitudes"),
        (lambda: td.NoiseModel(1, correlation=torch.zeros(3, 3)), "diagonal"),
        (lambda: FAST(grey(), td.NoiseModel.white([1, 2, 3])), "3 channels"),
        (lambda: FAST(grey(), torch.ones(2, 61, 75)), "does not broadcast"),
        (lambda: FAST(grey(), torch.ones(60, 75)), "61 x 75"),
    ],
)
def test_refuses_bad_noise(call, message):
    with pytest.raises(ValueError, match=message):
        call()
