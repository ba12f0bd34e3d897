"""Deblurring, its PSFs and its check, and JPEG's blocks."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from pictures import add_noise, as_tensor, colour, grey, normal, psnr, rms
from PIL import Image
from pretend_gpu import DEVICE, PretendGpu, ShapesOnly
from scipy import ndimage, signal

import torchdenoise as td
from torchdenoise._cli import main
from torchdenoise._core import _memory
from torchdenoise._restoration._deconvolution import Blur

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HOOK = torch.zeros(9, 9)
HOOK[4, 1:7], HOOK[4:8, 6] = 1, 2
CAMERA = td.NoiseModel.poisson_gaussian(2, 3, 100)


def blurred(scene, psf):
    """By a valid convolution, and the truth under it."""
    kernel = np.asarray(psf / psf.sum())[(None,) * (scene.ndim - psf.ndim)]
    spans = (
        slice((n - 1) // 2, side - n // 2)
        for n, side in zip(kernel.shape, scene.shape, strict=True)
    )
    return torch.from_numpy(signal.fftconvolve(scene, kernel, "valid")).float(), scene[tuple(spans)]


def photo(scene, psf, sigma=2.5):
    image, truth = blurred(scene, psf)
    return add_noise(image, sigma), truth


def gain(result, given, truth):
    return psnr(result, truth) - psnr(given, truth)


@pytest.mark.parametrize("shape", [(3, 4), (1, 5), (6, 6), (2, 3, 4)], ids=str)
def test_the_blur_is_a_valid_convolution_and_has_its_adjoint(shape):
    psf, scene = normal(shape).abs(), normal((7, 12, 15)[-len(shape) :], 1)
    expected = torch.from_numpy(signal.convolve(scene, psf, "valid"))
    blur, other = Blur(psf[None, None], expected.shape), normal(expected.shape, 2)
    torch.testing.assert_close(blur.forward(scene[None, None])[0, 0], expected)
    assert float((blur.adjoint(other[None, None]) * scene).sum()) == pytest.approx(
        (expected * other).sum()
    )


@pytest.mark.parametrize("picture", [grey, colour])
@pytest.mark.parametrize(
    ("psf", "least"),
    [(HOOK, 6), (td.psf.gaussian(1.5), 2.5), (td.psf.disc(3), 3.5), (7 * torch.ones(4, 6), 4)],
    ids=["hook", "Gaussian", "disc", "even"],
)
def test_it_gains_up_to_the_borders(picture, psf, least, device):
    image, truth = photo(picture(120, 140), psf)
    result = td.deblur(image.to(device), psf).cpu()
    assert gain(result, image, truth) > least
    assert gain(result[..., :6], image[..., :6], truth[..., :6]) > 0


@pytest.mark.parametrize("sigma", [0.1, 1])
def test_little_noise_does_not_make_it_ring(sigma):
    image, truth = photo(grey(160, 160), td.psf.disc(5), sigma)
    assert gain(td.deblur(image, td.psf.disc(5), sigma), image, truth) > 5


def test_clipped_lamps_do_not_ring():
    scene = grey(140, 140) * 0.6
    scene[:, 40:43, 50:53] = scene[:, 95:98, 90:93] = 10_000
    image, truth = photo(scene, HOOK)
    image, truth = image.clamp(0, 255).round(), truth.clamp(0, 255)
    assert gain(td.deblur(image.byte(), HOOK), image, truth) > 4


@pytest.mark.parametrize("stated", [True, False])
def test_photons_are_never_negative_and_keep_their_total(stated):
    field = ndimage.gaussian_filter(normal((20, 64, 64)).numpy(), 2)
    psf = td.psf.widefield(1.2, 0.52, (0.25, 0.1), shape=(7, 13, 13))
    light, truth = blurred(torch.from_numpy(80.0 * (field > field.std())), psf)
    counts = torch.from_numpy(np.random.default_rng(0).poisson(light.clamp(min=0))).float()
    image, zero = (add_noise(2 * counts + 100, 3), 100) if stated else (2 * counts, 0)
    result = td.deblur(image, psf, CAMERA if stated else None, depth_axis=0) - zero
    assert result.min() > -1e-3
    assert result.sum() / (image - zero).sum() == pytest.approx(1, abs=0.025)
    assert rms(result - 2 * truth) < 0.75 * rms(image - zero - 2 * truth)


def test_each_channel_may_have_its_own_psf():
    psfs = torch.stack((HOOK, HOOK.T, HOOK.flip(0, 1)))
    images, truths = zip(*map(photo, colour(100, 100), psfs), strict=True)
    image, truth = torch.stack(images), torch.stack(truths)
    assert gain(td.deblur(image, psfs), image, truth) > 6


def test_a_mild_blur_is_measured_and_a_sharp_picture_only_denoised():
    soft, truth = photo(grey(200, 200), td.psf.gaussian(1.8, 1.2, 30))
    sharp = add_noise(torch.where(truth > truth.median(), 200.0, 50.0), 5)
    result = td.deblur(torch.stack((soft, sharp)))
    assert gain(result[0], soft, truth) > 1.5
    assert rms(result[1] - td.denoise(sharp)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [td.psf.disc(3.7), td.psf.motion(13, 40)], ids=["wide", "other"])
def test_a_wrong_psf_is_noticed_and_held_back(wrong):
    right = td.psf.disc(3) if len(wrong) < 10 else td.psf.motion(13, 100)
    image, truth = photo(grey(220, 220), right)
    with pytest.warns(UserWarning, match="does not explain the image"):
        result = td.deblur(image, wrong)
    assert psnr(result, truth) > psnr(td.deblur(image, wrong, hold_back=False), truth) + 0.5


def test_a_disc_that_is_far_too_wide_leaves_the_picture_no_worse():
    image, truth = photo(grey(220, 220), td.psf.disc(3))
    with pytest.warns(UserWarning, match="does not explain the image"):
        assert gain(td.deblur(image, td.psf.disc(4.5)), image, truth) > 0


def test_tiles_and_chunks_leave_no_seams(monkeypatch):
    image, truth = photo(grey(120, 380), HOOK)
    whole = td.deblur(image, HOOK)
    lazy = torch.from_numpy(td.deblur(da.from_array(image[0].numpy(), (120, 190)), HOOK).compute())
    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    for result in (lazy[None], td.deblur(image.repeat(1, 1, 2), HOOK)[..., :372]):
        assert gain(result[..., 150:300], whole[..., 150:300], truth[..., 150:300]) > -0.1


@pytest.mark.slow
def test_a_large_image_keeps_to_the_budget():
    image = torch.empty(3, 2000, 1200, dtype=torch.uint8, device=DEVICE)
    with td.set_memory_budget(1e9), ShapesOnly() as gpu, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        td.deblur(image, torch.ones(51, 51), 3)
    assert gpu.memory.peak < 1e9


@pytest.mark.slow
def test_the_module_keeps_the_contract():
    image, model = photo(colour(50, 60), HOOK)[0], td.Deblur(HOOK)
    expected = model(image)
    assert torch.equal(pickle.loads(pickle.dumps(model)).half()(image), expected)
    assert rms((model(image.double() * 4 + 60_000) - 60_000) / 4 - expected) < 0.5
    assert rms(model(torch.stack((image, image.flip(2) / 2)))[0] - expected) < 0.05
    assert torch.equal(td.deblur(image, HOOK, strength=0), image)
    with PretendGpu():
        result = model(image.to(DEVICE)).cpu()
    assert rms(result - expected) < 0.3


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (2, 9, 9), (0, 3, 9, 9)], ids=str)
@pytest.mark.parametrize("psf", [HOOK, None], ids=["given", "measured"])
def test_a_constant_of_any_size_stays(shape, psf):
    result = td.deblur(torch.full(shape, 77.0), psf)
    assert result.shape == shape
    assert ((result - 77).abs() < 1e-3).all()


def test_gaps_stay_and_do_not_ring():
    image, truth = photo(grey(100, 100), HOOK)
    missing = np.zeros(image.shape[1:], bool)
    missing[40:50, 30:60] = True
    result = td.deblur(np.ma.MaskedArray(image[0].numpy(), missing), HOOK)
    assert np.array_equal(result.mask, missing)
    assert np.std(result - truth[0].numpy()) < 0.55 * rms(image - truth)


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (HOOK - 0.1, "negative"),
        (0 * HOOK, "zero everywhere"),
        (HOOK / 0, "NaN or infinity"),
        (torch.ones(0, 3), "has shape"),
        (torch.ones(5), "has shape"),
        (torch.ones(5, 3, 3), "depth_axis"),
    ],
)
def test_a_bad_psf_is_refused(psf, message):
    with pytest.raises(ValueError, match=message):
        td.deblur(grey(), psf)


def test_a_doubtful_psf_gets_a_warning():
    psf = td.psf.gaussian(1.5)
    with pytest.warns(UserWarning, match="off its centre"):
        td.Deblur(torch.nn.functional.pad(psf, (0, 14, 0, 0)))
    with pytest.warns(UserWarning, match="has a background"):
        td.Deblur(psf + 0.02 * psf.max() + 0.001)


def test_the_made_psfs_have_their_sizes():
    def widths(psf):
        places = np.indices(psf.shape).reshape(psf.ndim, -1) - np.array(psf.shape)[:, None] // 2
        weights = psf.flatten().double().numpy()
        assert (weights.sum(), *(places @ weights)) == pytest.approx((1, *[0] * psf.ndim), abs=1e-5)
        return places * weights @ places.T

    assert widths(td.psf.gaussian(3, 2)) == pytest.approx(np.diag((4, 9)), abs=0.02)
    assert widths(td.psf.disc(6)) == pytest.approx(np.diag((9, 9)), abs=0.15)
    rising = widths(td.psf.motion(12, 45))
    assert (rising.trace(), rising[0, 1]) == pytest.approx((12, -6), abs=0.35)
    # The first dark ring of an Airy pattern lies at 0.61 wavelengths over the aperture.
    airy = td.psf.widefield(1.0, 0.5, 0.0305, shape=(41, 41))[20, 20:35]
    assert airy.argmin() == 10
    assert widths(td.psf.widefield(1.2, 0.52, (0.2, 0.09))).shape == (3, 3)
    with pytest.raises(ValueError, match="in one unit"):
        td.psf.widefield(1.2, 520, 0.09)


def as_jpeg(image, path, quality, **options):
    pixels = image.clamp(0, 255).round().byte().permute(1, 2, 0).squeeze().numpy()
    Image.fromarray(pixels).save(path, quality=quality, **options)
    return td.io.read(path)


@pytest.mark.slow
@pytest.mark.parametrize("picture", [grey, colour])
@pytest.mark.parametrize(("quality", "least"), [(10, 0.7), (40, 0.6), (95, -0.05)])
def test_a_jpeg_file_loses_its_blocks(picture, quality, least, tmp_path):
    clean = picture(150, 170).round()
    file = as_jpeg(clean, tmp_path / "a.jpg", quality)
    result = td.denoise(file)
    assert gain(result.pixels, file.pixels, clean) > least
    assert torch.equal(td.denoise(file, 0).pixels, file.pixels)
    assert torch.equal(td.denoise(result).pixels, td.denoise(result.pixels))


@pytest.mark.parametrize("quality", [30, 75, 92])
def test_a_noisy_jpeg_loses_nothing_by_its_table(quality, tmp_path):
    clean = colour(150, 170)
    file = as_jpeg(add_noise(clean, 12), tmp_path / "a.jpg", quality)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "it is a guess")
        assert gain(td.denoise(file).pixels, td.denoise(file.pixels), clean) > -0.02


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    psf = td.psf.motion(9, 20)
    image, truth = photo(colour(160, 200), psf)
    given = as_jpeg(image, "in.jpg", 92).pixels
    td.io.write("psf.png", (255 * psf / psf.max()).round().byte())
    for index, flags in enumerate((["--psf", "psf.png"], ["--motion", "9", "20"])):
        assert main(["deblur", "in.jpg", "-o", f"{index}.png", *flags]) == 0
        assert gain(as_tensor(np.asarray(Image.open(f"{index}.png"))), given, truth) > 3
    assert main(["deblur", "in.jpg", "-o", "psf.png", "--psf", "psf.png", "--overwrite"]) == 2
    assert main(["deblur", "in.jpg", "-o", "2.png", "--widefield", "1.2", "0.5"]) == 2
    assert "--widefield takes" in capsys.readouterr().err


@pytest.mark.parametrize("paint", [0, 255])
def test_a_psf_on_a_clear_layer_is_its_opacity(paint, tmp_path):
    opacity = np.uint8(np.outer([5, 15, 5], [5, 15, 5]))
    layer = np.dstack([np.full_like(opacity, paint)] * 3 + [opacity])
    Image.fromarray(layer).save(tmp_path / "psf.png")
    painted, plain = (td.deblur(grey(), psf, 2) for psf in (tmp_path / "psf.png", opacity))
    assert (painted - plain).abs().max() < 0.05
