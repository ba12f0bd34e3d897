"""Each kind of noise is found and removed with no argument, and pictures without any are left alone."""

import dask.array as da
import numpy as np
import pytest
import torch
from methods import every_denoiser
from noises import FAST, as_jpeg, photons, scene
from pictures import add_noise, as_tensor, colour, grey, normal, psnr, rms, text_page
from PIL import Image, ImageDraw
from scipy import ndimage

import torchdenoise as td
from torchdenoise._core import _memory
from torchdenoise.noise.components import _bias


def photograph():
    """Not among the pictures that the networks were fitted on."""
    return colour(200, 232)


def luminance():
    return photograph().mean(0, keepdim=True)


def uniform(shape, seed=5):
    return torch.from_numpy(np.random.default_rng(seed).random(tuple(shape))).float()


def as_bytes(image):
    return image.round().clamp(0, 255).byte()


def stars(width, count=900, side=200):
    """Points of this width at half height on a sky of 100, and their places."""
    rng, field = np.random.default_rng(2), np.zeros((side, side))
    places = tuple(rng.integers(3, side - 3, (2, count)))
    np.add.at(field, places, 15 * rng.random(count) ** -0.8)
    blur = width / 2.355
    field = ndimage.gaussian_filter(field, blur) * 2 * np.pi * blur**2
    return as_tensor(100 + field), places


def bayer(image, pattern):
    gains, raw = {"R": 0.5, "G": 1, "B": 0.65}, torch.empty_like(image[:1])
    for site, name in enumerate(pattern):
        cell = (slice(site // 2, None, 2), slice(site % 2, None, 2))
        raw[0][cell] = image["RGB".index(name)][cell] * gains[name]
    return raw


@pytest.mark.parametrize("picture", [photograph, luminance])
def test_plain_noise_has_no_findings(picture, device):
    summary = td.estimate_noise(add_noise(picture(), 15).to(device)).summary()
    assert summary.endswith(", white")


@pytest.mark.parametrize("picture", [photograph, luminance])
@pytest.mark.parametrize(
    ("share", "values", "allowed"),
    [(0.003, (255,), 0.3), (0.003, (0,), 0.3), (0.02, (0, 255), 0.7), (0.1, (0, 255), 2.2)],
)
def test_impulses_cost_little(picture, share, values, allowed, device):
    clean = picture() * 0.7 + 40
    noisy, luck = as_bytes(add_noise(clean, 8)), uniform(clean.shape)
    spoiled = torch.where(luck < share, torch.where(luck < share / 2, values[0], values[-1]), noisy)
    assert psnr(FAST(spoiled.byte().to(device)), clean) > psnr(FAST(noisy), clean) - allowed


@pytest.mark.parametrize("width", [1.6, 2, 3])
def test_stars_stay_and_hot_pixels_among_them_go(width):
    clean, places = stars(width)
    noisy, hot = add_noise(clean, 1), uniform(clean.shape) < 0.002
    for given in (noisy, noisy + 150 * hot):
        result = FAST(given)
        kept = ((result - 100) / (clean - 100))[0][places]
        assert (kept < 0.7).float().mean() < (0.01 if width >= 2 else 0.02)
    assert (result - clean)[hot].median() < 3


@pytest.mark.parametrize("axis", [1, 2])
@pytest.mark.parametrize("picture", [photograph, luminance])
def test_stripes_are_removed(axis, picture, device):
    clean = picture()
    offsets = 6 * normal(
        [length if each == axis else 1 for each, length in enumerate(clean.shape)], 3
    )
    noisy = (add_noise(clean, 4) + offsets.float()).to(device)
    assert f"{('row', 'column')[axis - 1]} stripes" in td.estimate_noise(noisy).summary()
    ignored = td.Findings(row_stripes=False, column_stripes=False)
    assert psnr(FAST(noisy), clean) > psnr(FAST(noisy, ignored), clean) + 2.5


@pytest.mark.parametrize(("limits", "gain"), [((-1e3, 1e3), 11), ((40, 170), 8)])
def test_stripes_of_two_amplifiers_go_and_a_clipped_area_gets_none(limits, gain):
    clean = luminance()
    offsets = 4 * normal((232,), 3).float() + 12 * (torch.arange(232) % 2 * 2 - 1)
    noisy, clean = (add_noise(clean, 3) + offsets).clamp(*limits), clean.clamp(*limits)
    assert "column stripes" in td.estimate_noise(noisy).summary()
    assert psnr(FAST(noisy), clean) > psnr(noisy, clean) + gain


def test_a_fence_is_no_stripe_noise():
    clean = luminance() * 0.6 + 40 * (torch.arange(232) % 9 < 3)
    noisy = add_noise(clean, 6)
    assert psnr(FAST(noisy), clean) > psnr(FAST(noisy, 6), clean) - 0.5


@pytest.mark.parametrize("shape", ["slope", "vignette", "spot"])
def test_a_level_that_varies_with_position(shape, device):
    down, across = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (200, 232)), indexing="ij")
    levels = {
        "slope": 20 + 8 * down - 7 * across,
        "vignette": 8 + 12 * (down**2 + across**2),
        "spot": 8 + 25 * (-3 * ((down - 0.3) ** 2 + across**2)).exp(),
    }[shape]
    noisy = add_noise(photograph(), levels).to(device)
    allowed = 1.7 if shape == "spot" else 0.45  # the map is smooth, and flattens a narrow peak
    assert psnr(FAST(noisy), photograph()) > psnr(FAST(noisy, levels), photograph()) - allowed


@pytest.mark.parametrize("pattern", ["RGGB", "GBRG"])
def test_a_mosaic_is_denoised_as_its_planes(pattern, device):
    clean = bayer(photograph(), pattern)[:, :199, :231]
    noisy = photons(clean, 1, 3).to(device)
    assert "mosaic" in td.estimate_noise(noisy).summary()
    informed, sensor = torch.empty_like(noisy), td.NoiseModel.poisson_gaussian(1, 3)
    for cell in [(..., slice(y, None, 2), slice(x, None, 2)) for y in (0, 1) for x in (0, 1)]:
        informed[cell] = FAST(noisy[cell], sensor)
    for sigma in (None, sensor.replace(mosaic=True)):
        assert psnr(FAST(noisy, sigma), clean) > psnr(informed, clean) - 0.2


def test_findings_hold_across_tiles_and_chunks(monkeypatch):
    clean = bayer(colour(201, 333), "GRBG")
    noisy = add_noise(clean, torch.linspace(3, 20, 333))
    whole = psnr(FAST(noisy), clean)
    chunked = td.denoise(da.from_array(noisy[0].numpy(), chunks=(201, 111)), quality="fast")
    assert psnr(torch.from_numpy(chunked.compute()), clean) > whole - 0.1
    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    assert psnr(FAST(noisy), clean) > whole - 0.1


def stains(channels):
    layers = [luminance()[0, :, :200].rot90(turns) * (turns in channels) for turns in range(3)]
    clean = torch.stack(layers)
    return clean, add_noise(clean, 15) * (clean.amax((1, 2), keepdim=True) > 0)


@pytest.mark.parametrize("channels", [(0,), (2,), (1, 2), (0, 1, 2)])
def test_stains_are_denoised_one_by_one(channels, device):
    clean, noisy = stains(channels)
    result = FAST(noisy.to(device))
    assert psnr(result, clean) > psnr(FAST(noisy[:, None])[:, 0], clean) - 0.1
    assert torch.equal(result.cpu().amax((1, 2)) == 0, clean.amax((1, 2)) == 0)


def test_one_stain_shown_in_a_tint():
    tint = torch.tensor([0.4, 1, 0.2]).view(3, 1, 1)
    noisy = add_noise(luminance(), 15)
    assert psnr(FAST(noisy * tint)[1:2], luminance()) > psnr(FAST(noisy), luminance()) - 0.2


def test_an_image_with_plain_noise_is_not_tested_for_its_neighbour_s_sake():
    """Its isolated pixels would pass for heavy tails."""
    picture = grey(200, 200)
    specks = add_noise(torch.where(picture > picture.median(), 200.0, 50.0), 5)
    blotchy = td.NoiseModel(9, spectrum=[7, 6, 5, 4, 3, 2, 1]).sample(
        picture, generator=torch.Generator()
    )
    assert rms(FAST(torch.stack((blotchy, specks)))[1] - FAST(specks)) < 0.2


def test_images_of_different_kinds_share_a_batch(device):
    plain = add_noise(luminance(), 10)
    hot = torch.where(uniform(plain.shape) < 0.01, 255, plain)
    greys = torch.stack(
        (plain, photons(bayer(photograph(), "RGGB"), 1), hot, torch.zeros_like(plain))
    )
    colours = torch.stack((add_noise(photograph()[..., :200], 10), stains((0, 1))[1]))
    for batch in (greys.to(device), colours.to(device)):
        together, model = FAST(batch), td.estimate_noise(batch)
        for index, image in enumerate(batch):
            assert rms(together[index] - FAST(image)) < 0.2
            assert rms(together[index] - FAST(image, model[index])) < 0.2


@every_denoiser
def test_every_method_gains_from_the_findings(make):
    clean = luminance()[:, :96, :96]
    noisy = add_noise(clean, 10)
    spoiled = torch.where(uniform(clean.shape) < 0.01, 255, noisy + 5 * normal((96,)).float())
    assert psnr(make()(spoiled), clean) > psnr(make()(spoiled, 10), clean) + 3


@pytest.mark.parametrize("looks", [3, 20])
def test_speckle(looks):
    clean = scene().clamp(min=1)
    noisy = (
        clean
        * torch.from_numpy(np.random.default_rng(0).gamma(looks, 1 / looks, clean.shape)).float()
    )
    level = td.estimate_noise(noisy).level_at([40, 200]).flatten() * looks**0.5
    assert level[1].item() == pytest.approx(200, rel=0.15)
    assert level[0] < level[1] / 3
    assert FAST(noisy).mean().item() == pytest.approx(noisy.mean().item(), rel=0.01)


@pytest.mark.parametrize("mean", [0.02, 0.1, 0.5])
def test_sparse_photon_counts_keep_their_mean(mean, device):
    clean = scene() * (mean / scene().mean())
    counts = photons(clean, 1)
    for sigma in (None, td.NoiseModel.poisson_gaussian(1)):
        result = FAST(counts.to(device), sigma).cpu()
        assert result.mean().item() == pytest.approx(counts.mean().item(), rel=0.05)
        assert rms(result - clean) < 0.5 * rms(counts - clean)


@pytest.mark.parametrize("sigma", [15, 40])
def test_clipped_shadows_and_highlights_are_unbiased(sigma, device):
    clean = torch.tensor([5.0, 90, 170, 250]).repeat_interleave(60).expand(1, 160, -1)
    noisy = as_bytes(add_noise(clean, sigma))
    error = (FAST(noisy.to(device)).cpu() - clean).view(160, 4, 60)[..., 10:50].mean((0, 2))
    assert error.abs().max() < 0.12 * sigma  # a plain mean is off by 0.25 to 0.35 sigma


def test_a_tone_curve_s_darkening_is_undone():
    light = torch.full((3, 128, 128), 0.08)
    noisy = 255 * add_noise(light, 0.035).clamp(min=0) ** (1 / 2.2)
    truth = 255 * 0.08 ** (1 / 2.2)
    off, on = (FAST(noisy, td.Findings(tone_curve=x, clipping=False)).mean() for x in (False, True))
    assert off < truth - 1.2
    assert on.item() == pytest.approx(truth, abs=0.8)


@pytest.mark.parametrize("resample", [Image.Resampling.BILINEAR, Image.Resampling.LANCZOS])
def test_an_enlarged_picture(resample):
    def enlarged(image):
        return as_tensor(np.asarray(Image.fromarray(image[0].numpy()).resize((400, 350), resample)))

    clean, noisy = enlarged(luminance()), enlarged(add_noise(luminance(), 15))
    assert psnr(FAST(noisy), clean) > psnr(noisy, clean) + 3.5


def test_a_noisy_jpeg_gains_and_a_clean_one_is_kept():
    noisy, clean = as_jpeg(add_noise(luminance(), 12), 75), as_jpeg(luminance(), 85)
    assert psnr(FAST(noisy), luminance()) > psnr(FAST(noisy, 12), luminance()) - 0.4
    assert psnr(FAST(clean), luminance()) > psnr(clean, luminance()) - 0.1


def chart():
    image = Image.new("L", (240, 200), 255)
    for ends in uniform((40, 4)) * 240:
        ImageDraw.Draw(image).line(ends.tolist(), 0)
    return as_tensor(np.asarray(image))


@pytest.mark.parametrize(
    "picture",
    [text_page, lambda: text_page(9), lambda: text_page(20, "navy", "gold"), chart],
    ids=["text", "small text", "coloured text", "lines"],
)
def test_text_and_drawings_are_left_alone(picture, device):
    clean = picture()
    assert rms(FAST(clean.to(device)).cpu() - clean) < 0.3


@pytest.mark.parametrize(
    "picture",
    [text_page, lambda: text_page(9), chart, lambda: text_page(20, "navy", "gold")],
    ids=["text", "small text", "lines", "coloured text"],
)
def test_noise_on_text_and_drawings_is_measured(picture):
    clean = picture()
    noisy = add_noise(clean, 12)
    assert psnr(FAST(noisy), clean) > psnr(FAST(noisy, 12), clean) - 1


@pytest.mark.parametrize("colours", [("navy", "gold"), ("wheat", "darkred"), ("teal", "pink")])
@pytest.mark.parametrize("size", [10, 16])
def test_light_noise_on_dense_coloured_text_is_reduced(size, colours, device):
    clean = text_page(size, *colours)
    batch = add_noise(torch.stack((clean, colour(190, 230))), 4).to(device)
    model = td.estimate_noise(batch)
    assert psnr(FAST(batch)[0], clean) > psnr(batch[0], clean) + 0.3
    torch.testing.assert_close(
        model.sigma[1:], td.estimate_noise(batch[1]).sigma, rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("colours", [("black", "white"), ("white", "black"), ("grey", "white")])
@pytest.mark.parametrize("size", [8, 10, 12])
def test_full_stops_are_no_hot_pixels(size, colours):
    page = text_page(size, *colours)[:1]
    paper, ink = page.median(), page.flatten()[(page - page.median()).abs().argmax()]
    crisp = torch.where((page - paper).abs() > 0.4 * (ink - paper).abs(), ink, paper)
    assert not td.estimate_noise(add_noise(crisp, 3)).impulses


def test_white_noise_shows_no_tone_curve_beside_an_image_that_may(monkeypatch):
    """A camera's tone curve comes after its demosaicing, which correlates the noise."""
    monkeypatch.setattr(_bias, "_ODDS_OF_A_TONE_CURVE", -torch.inf)
    clean = colour(128, 128) / 4
    white = add_noise(clean, 20).clamp(0, 255)
    grainy = clean + torch.nn.functional.avg_pool2d(40 * normal((3, 129, 129)).float(), 2, 1)
    model = td.estimate_noise(torch.stack((white, grainy.clamp(0, 255))))
    assert model.tone_curve[1, 0] > 0
    assert model.tone_curve[0, 0] == td.estimate_noise(white).tone_curve[0, 0] == 0
