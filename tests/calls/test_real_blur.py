"""What real data does to the restoration loop: stars, stains, padding, real noise, and PSFs in files."""

import json
import os
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import torch
from noises import correlated
from pictures import add_noise, colour, grey, normal, psnr, rms
from PIL import Image, ImageOps
from pretend_gpu import DEVICE, ShapesOnly
from scipy import ndimage, signal
from skimage import data as photographs

import torchdenoise as td
from torchdenoise._cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SOFT = td.psf.gaussian(1.5)
DATA = os.environ.get("TORCHDENOISE_DATA")
needs_data = pytest.mark.skipif(not DATA, reason="set TORCHDENOISE_DATA")


def blurred(scene, psf=SOFT):
    kernel = np.asarray(psf, float)[(None,) * (scene.ndim - psf.ndim)]
    return torch.from_numpy(ndimage.convolve(np.asarray(scene, float), kernel)).float()


def counted(light):
    return torch.from_numpy(np.random.default_rng(0).poisson(light.clamp(min=0))).float()


def roughness(image):
    return rms(image - torch.from_numpy(ndimage.gaussian_filter(image.numpy(), (0, 2, 2))))


def star_field(brightest):
    scene = torch.full((1, 144, 144), 900.0)
    scene[:, 18::27, 18::27] += 3000
    scene[:, 72, 72] = 900 + brightest
    return counted(blurred(scene))


@pytest.mark.parametrize("brightest", [3e4, 3e6])
def test_stars_keep_their_light_and_dig_no_pit(brightest):
    result = td.deblur(star_field(brightest), SOFT)[0] - 900
    fluxes = torch.nn.functional.avg_pool2d(result[None, 12:, 12:], 13, 27).flatten() * 13**2
    assert fluxes.median() == pytest.approx(3000, rel=0.1)
    assert fluxes.max() == pytest.approx(brightest, rel=0.05)
    assert result.min() > -300
    assert result.max() > 0.25 * brightest  # it was 0.07


def test_counts_stay_above_zero_whatever_noise_is_assumed():
    scene = torch.zeros(1, 96, 96)
    scene[:, 30:60, 30:60] = 60
    assert td.deblur(counted(blurred(scene) + 0.5), SOFT, 4).min() >= 0


def test_light_that_a_dtype_cannot_hold_is_counted(tmp_path, capsys):
    frame = (star_field(8e5) / 1.01).to(torch.uint16)
    with pytest.warns(UserWarning, match=r"\d+ values.* uint16 .*float32"):
        td.deblur(frame, SOFT)
    td.io.write(tmp_path / "a.tif", frame)
    line = ["deblur", str(tmp_path / "a.tif"), "-o", str(tmp_path / "b.tif"), "--gaussian", "1.5"]
    assert main(line) == 0
    assert "--dtype float32" in capsys.readouterr().err
    assert main([*line, "--overwrite", "--dtype", "float32"]) == 0
    assert "clipped" not in capsys.readouterr().err


def test_grain_that_the_colours_share_does_not_become_worms():
    scene = colour(128, 192)
    scene[..., 96:] = 120
    given = blurred(scene) + correlated((1, 128, 192), 5, 0.7)
    assert roughness(td.deblur(given, SOFT)[..., 112:]) < 0.25 * roughness(given[..., 112:])


@pytest.mark.slow
def test_noise_that_every_slice_shares_is_not_amplified():
    """A camera's fixed pattern adds up along the depth, which the noise model does not know."""
    psf, scene = (
        td.psf.widefield(1.3, 0.5, (0.3, 0.13), shape=(9, 15, 15)),
        torch.full((16, 64, 64), 500.0),
    )
    scene[5:11, 20:44, 20:44] = 4000
    given = (blurred(scene, psf) + 20 * normal((16, 64, 64)) + 25 * normal((64, 64), 1)).float()
    checked, full = (td.deblur(given, psf, 20, depth_axis=0, hold_back=x) for x in (True, False))
    assert roughness(checked[:, :14]) < 0.5 * roughness(full[:, :14])
    assert rms(checked - scene) < 0.7 * rms(given - scene)


def test_a_sigma_that_is_far_too_low_does_not_ruin_the_picture():
    psf, scene = td.psf.disc(3), grey(160, 160)
    given = add_noise(blurred(scene, psf), 4)
    assert psnr(td.deblur(given, psf, 1.5), scene) > psnr(given, scene) + 2


@pytest.mark.parametrize("call", ["deblur", "inpaint", "upscale"])
def test_a_dim_channel_is_restored_as_it_is_alone(call):
    image = add_noise(blurred(torch.cat((80 * grey(64, 64), colour(64, 64)[:1]))), 2)
    argument = {"deblur": SOFT, "inpaint": normal((64, 64)) > 0, "upscale": 2}[call]
    together, alone = (
        getattr(td, call)(x, argument, 2, quality="realtime") for x in (image, image[1:])
    )
    assert rms(together[1:] - alone) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "sigma"), [("deblur", 2), ("upscale", 2), ("inpaint", 2), ("inpaint", None)]
)
def test_a_dim_one_of_three_stains_is_not_taken_for_a_colour(call, sigma):
    dim = colour(64, 64)[:1]
    image = add_noise(blurred(torch.cat((50 * grey(64, 64), dim, 30 * grey(64, 64).mT))), 2)
    argument = {"deblur": SOFT, "inpaint": normal((64, 64)) > 0, "upscale": 2}[call]
    batch = torch.stack((image, add_noise(blurred(colour(64, 64)), 2)))
    together, alone, photograph = (
        getattr(td, call)(x, argument, sigma, quality="realtime")
        for x in (batch, image[1], batch[1])
    )
    assert rms(together[0, 1] - alone) < 3
    assert rms(together[1] - photograph) < 0.1


def test_an_image_does_not_depend_on_its_neighbours_or_its_scale():
    image = add_noise(blurred(grey(80, 80)), 2)
    padded = image * (torch.arange(80) > 20)
    alone, batch = td.deblur(image, SOFT, 2), torch.stack((image, image.clamp(max=120), padded))
    assert (td.deblur(batch, SOFT, 2)[0] - alone).abs().max() < 0.05
    assert rms(td.deblur(image.double() * 1e-40, SOFT, 2e-40) * 1e40 - alone) < 0.1


def test_padding_stays_and_does_not_ring():
    scene = grey(120, 120) + 400
    inside = torch.arange(120) > 0.3 * torch.arange(120)[:, None] + 12
    given = add_noise(blurred(scene), 2) * inside
    result = td.deblur(given, SOFT)
    assert not result[:, ~inside].any()
    assert rms((result - scene)[:, inside]) < 0.85 * rms((given - scene)[:, inside])


def test_a_map_of_the_noise_is_followed():
    scene, levels = grey(96, 128), torch.linspace(1, 14, 128).expand(96, -1)
    given = blurred(scene) + levels * normal(scene.shape).float()
    by_map, by_mean = (td.deblur(given, SOFT, x) for x in (levels, 7.5))
    assert psnr(by_map[..., :32], scene[..., :32]) > psnr(by_mean[..., :32], scene[..., :32]) + 0.7


def test_a_dask_array_is_measured_as_numpy_is():
    scene = torch.full((1, 64, 900), 20.0)
    scene[..., :150] = grey(64, 150)
    given = add_noise(blurred(scene), 1.5)[0].numpy()
    lazy = td.deblur(da.from_array(given, (64, 450)), SOFT, 1.5).compute(scheduler="synchronous")
    assert np.abs(lazy - td.deblur(given, SOFT, 1.5))[:, :150].mean() < 0.1


def test_a_hole_that_holds_whole_chunks_has_no_seam():
    given, hole = grey(240, 240)[0].numpy(), np.zeros((240, 240), bool)
    hole[20:220, 30:230] = True
    lazy = td.inpaint(da.from_array(given, 80), hole, 0, method="steering")
    steps = np.abs(np.diff(lazy.compute(scheduler="synchronous")[60:180], axis=1))
    assert steps[:, [79, 159]].mean() < 1.5


@pytest.mark.parametrize(("psf", "wrong"), [(td.psf.disc, (2.4, 3.6)), (td.psf.motion, (2, 4.5))])
def test_the_right_psf_has_the_lowest_misfit(psf, wrong):
    size = 3 if psf is td.psf.motion else 1
    image = add_noise(blurred(grey(200, 200), psf(3 * size)), 2)
    right, *others = (td.estimate_blur(image, psf(each * size)) for each in (3, *wrong))
    assert right.misfit < min(each.misfit for each in others) - 0.3
    assert (right.verdict, others[1].verdict) == (["fits"], ["does not fit"])


def test_the_measured_blur_is_reported(tmp_path, capsys):
    image = add_noise(blurred(grey(200, 200), td.psf.gaussian(2.2, 1.4, 30)), 2)
    estimate = td.estimate_blur(image)
    long, short, angle = estimate.gaussian[0].tolist()
    assert (long, short, angle / 40) == pytest.approx((2.2, 1.4, 30 / 40), abs=0.5)
    torch.testing.assert_close(
        estimate.psf[0, 0, 9:-9, 9:-9],
        torch.nn.functional.pad(
            psf := td.psf.gaussian(long, short, angle), ((9 - len(psf)) // 2,) * 4
        ),
        atol=2e-3,
        rtol=0,
    )
    td.io.write(tmp_path / "a.tif", image)
    assert main(["deblur", str(tmp_path / "a.tif"), "-o", str(tmp_path / "b.tif")]) == 0
    assert estimate.summary() in capsys.readouterr().out
    assert "misfit" in estimate.summary()


def test_shake_is_named_and_only_denoised():
    image = add_noise(blurred(grey(200, 200), td.psf.motion(13, 70)), 2)
    with pytest.warns(UserWarning, match="camera shake"):
        assert rms(td.deblur(image) - td.denoise(image)) < 0.01
    assert rms(td.deblur(image, hold_back=False) - td.denoise(image)) > 1


def as_picture(psf):
    return Image.fromarray((255 * psf / psf.max()).round().byte().numpy())


@pytest.mark.parametrize(
    "form",
    [
        lambda psf: torch.fft.ifftshift(torch.nn.functional.pad(psf, (26, 25, 26, 25))),
        lambda psf: as_picture(psf).convert("RGB"),
        lambda psf: as_picture(psf).convert("P"),
        lambda psf: np.array(as_picture(psf).convert("RGBA")),
        lambda psf: psf + 1e-3 * psf.max() * normal(psf.shape),
    ],
    ids=["on the corner", "RGB", "palette", "an RGBA array", "a little negative"],
)
def test_a_psf_is_read_as_people_have_it(form):
    read = td.Deblur(form(SOFT)).psf[0]
    assert (torch.nn.functional.pad(read, ((13 - len(read)) // 2,) * 4) - SOFT).abs().max() < 1e-3


@pytest.mark.parametrize("lowest", [-np.inf, 0])
def test_the_noise_around_a_measured_psf_is_no_haze(lowest):
    wide = torch.nn.functional.pad(SOFT, (25,) * 4)
    read = td.Deblur((wide + 2e-3 * wide.max() * normal(wide.shape)).clamp(min=lowest)).psf
    assert read.max().item() == pytest.approx(SOFT.max().item(), rel=0.03)


@pytest.mark.parametrize("axes", [2, 3])
def test_a_camera_offset_is_named_and_subtracted(axes):
    psf = td.psf.widefield(1.2, 0.52, (0.2, 0.09), shape=(7, 25, 25))
    psf = psf if axes == 3 else psf[3] / psf[3].sum()
    with pytest.warns(UserWarning, match="background"):
        read = td.Deblur(3000 * psf / psf.max() + 100, depth_axis=0).psf
    assert read.max().item() == pytest.approx(psf.max().item(), rel=0.15)


def test_a_hyperstack_takes_a_hyperstack_of_psfs(tmp_path):
    psfs = torch.stack([td.psf.widefield(1.2, x, (0.2, 0.09), shape=(5, 9, 9)) for x in (0.4, 0.7)])
    scene = grey(48, 48).expand(6, -1, -1)
    volumes = add_noise(torch.stack([blurred(scene, each) for each in psfs]), 2)
    for name, values in (("psf.tif", psfs), ("in.tif", volumes)):
        tifffile.imwrite(
            tmp_path / name, values.transpose(0, 1).numpy(), imagej=True, metadata={"axes": "ZCYX"}
        )
    result = td.deblur(td.io.read(tmp_path / "in.tif"), tmp_path / "psf.tif", 2, depth_axis=0)
    for channel in (0, 1):
        alone = td.deblur(volumes[channel], psfs[channel], 2, depth_axis=0)
        assert rms(result.pixels[channel::2, 0] - alone) < 0.3


def test_a_huge_psf_is_refused():
    with pytest.raises(ValueError, match="far larger than the image"):
        td.deblur(grey(), td.psf.gaussian(200))


@pytest.mark.parametrize("orientation", [2, 3, 6, 8])
def test_a_motion_is_given_as_the_picture_is_shown(orientation, tmp_path):
    scene, exif = grey(90, 110), Image.Exif()
    shaken = add_noise(blurred(scene, td.psf.motion(9, 30)), 2)[0].clamp(0, 255).byte().numpy()
    exif[274] = orientation
    stored = {
        2: np.fliplr(shaken),
        3: np.rot90(shaken, 2),
        6: np.rot90(shaken),
        8: np.rot90(shaken, -1),
    }
    Image.fromarray(stored[orientation]).save(tmp_path / "a.png", exif=exif)
    assert (
        main(
            [
                "deblur",
                str(tmp_path / "a.png"),
                "-o",
                str(tmp_path / "b.png"),
                "--motion",
                "9",
                "30",
            ]
        )
        == 0
    )
    result = torch.tensor(np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "b.png"))))
    assert psnr(result[None], scene) > psnr(torch.tensor(shaken)[None], scene) + 3


def test_the_widefield_psf_has_the_axial_width_of_a_high_aperture():
    """On the axis, the first minimum lies near λ / (n - √(n² - NA²))."""
    axial = td.psf.widefield(1.4, 0.5, (0.01, 0.1), refractive_index=1.515, shape=(161, 1, 1))
    first_minimum = signal.argrelmin(axial.flatten()[80:].numpy())[0][0] * 0.01
    assert first_minimum == pytest.approx(0.5 / (1.515 - (1.515**2 - 1.4**2) ** 0.5), rel=0.06)


def test_widefield_takes_the_index_and_the_size(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    volume = add_noise(grey(40, 40).expand(6, -1, -1), 2)
    td.io.write("a.tif", volume[:, None])
    line = (
        "deblur a.tif -o b.tif --stack depth --sigma 2 --no-hold-back --widefield 1.2 0.5 0.1 0.3"
    )
    assert main(f"{line} --refractive-index 1.4 --psf-size 5 9".split()) == 0
    psf = td.psf.widefield(1.2, 0.5, (0.3, 0.1), refractive_index=1.4, shape=(5, 9, 9))
    assert (
        rms(
            td.io.read("b.tif").pixels[:, 0]
            - td.deblur(volume, psf, 2, depth_axis=0, hold_back=False)
        )
        < 0.01
    )
    assert main(f"{line} --refractive-index 1.0".split()) == 2
    assert "--refractive-index is 1.0" in capsys.readouterr().err


@pytest.mark.slow
def test_a_deep_psf_and_a_large_factor_keep_to_the_budget():
    def peak(call, shape, *arguments, **options):
        with td.set_memory_budget(1e9), ShapesOnly() as gpu, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = call(
                torch.empty(shape, dtype=torch.uint8, device=DEVICE), *arguments, **options
            )
        return gpu.memory.peak - result.nbytes

    assert peak(td.deblur, (70, 300, 300), torch.ones(31, 61, 61), 3, depth_axis=0) < 1e9
    assert peak(td.upscale, (200, 200), 100, 0) < 1e9


def scratched():
    truth, scratch = colour(64, 64).byte(), np.zeros((64, 64), bool)
    scratch[30:33, 5:60] = True
    return truth.permute(1, 2, 0).numpy() * ~scratch[..., None], scratch


def as_bytes(mask):
    return mask.astype(np.uint8) * 255


@pytest.mark.parametrize(
    "form",
    [
        lambda image, mask: Image.fromarray(as_bytes(mask)).convert("RGB").quantize(2),
        lambda image, mask: Image.fromarray(mask),
        lambda image, mask: Image.fromarray(np.dstack([image, as_bytes(~mask)])),
        lambda image, mask: Image.fromarray(np.dstack([0 * image, as_bytes(mask)])),
        lambda image, mask: Image.fromarray(as_bytes(mask) | image[..., 0] % 3),
    ],
    ids=["palette", "one bit", "erased copy", "clear layer", "speckled"],
)
def test_a_mask_is_read_as_people_have_it(form, tmp_path):
    image, scratch = scratched()
    expected, mask = td.inpaint(image, scratch, 0, method="steering"), form(image, scratch)
    mask.save(tmp_path / "mask.png")
    for given in (mask, tmp_path / "mask.png", td.io.read(tmp_path / "mask.png")):
        assert np.array_equal(td.inpaint(image, given, 0, method="steering"), expected)


def test_a_doubtful_mask_gets_a_warning():
    image, scratch = scratched()
    with pytest.warns(UserWarning, match="looks like a picture"):
        td.inpaint(image, Image.fromarray(image), 0, method="steering")
    with pytest.warns(UserWarning, match="one for each channel"):
        td.inpaint(torch.zeros(3, 3, 64, 64), torch.tensor(scratch).expand(3, -1, -1), 0)


@pytest.mark.parametrize("as_file", [False, True])
def test_colours_under_clear_pixels_stay_hidden(as_file, tmp_path):
    sprite = np.zeros((49, 49, 4), np.uint8)
    sprite[15:40, 12:30] = 255

    def through(call, *arguments):
        Image.fromarray(sprite).save(tmp_path / "a.png")
        if not as_file:
            return np.asarray(call(Image.open(tmp_path / "a.png"), *arguments))
        td.io.write(tmp_path / "b.png", call(td.io.read(tmp_path / "a.png"), *arguments))
        return np.asarray(Image.open(tmp_path / "b.png"))

    large = through(td.upscale, 1.9, 0)
    assert large[large[..., 3] > 0, :3].min() > 250
    centre = ndimage.center_of_mass(large[..., 3] / 1)
    assert centre == pytest.approx((27.5 * 1.9 - 0.5, 21 * 1.9 - 0.5), abs=0.1)
    assert np.array_equal(through(td.deblur, SOFT, 1), sprite)
    whole, sprite[25:27, 15:25] = sprite.copy(), 0
    assert np.array_equal(through(td.inpaint, (sprite != whole).any(2), 0), whole)


def real(name):
    return np.array(Image.open(Path(DATA) / "photographs" / f"{name}.png"))


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["dome_sky", "pi_camera", "dim_wall"])
def test_a_real_photograph_gets_no_worms(name):
    index = json.loads((Path(DATA) / "photographs/index.json").read_text())
    top, left, height, width = next(each["box"] for each in index if each["name"] == name)
    given = torch.from_numpy(real(name)).permute(2, 0, 1)
    boxes = (
        x[:, top : top + height, left : left + width].float() for x in (given, td.deblur(given))
    )
    before, after = (roughness(each.mean(0, keepdim=True)) for each in boxes)
    assert after < 0.2 * before


@pytest.mark.slow
@needs_data
def test_the_best_disc_for_real_defocus_is_found_and_accepted():
    for name, radii, best in (
        ("card_defocus", (20, 24, 27, 31), 27),
        ("small_text_defocus", (10, 13, 17), 13),
    ):
        fits = {radius: td.estimate_blur(real(name), td.psf.disc(radius)) for radius in radii}
        assert min(fits, key=lambda radius: fits[radius].misfit) == best
        assert fits[best].verdict == ["fits"]


def test_the_errors_of_a_real_psf_leave_no_ghosts_on_a_plain_wall():
    clock, psf = torch.from_numpy(photographs.clock()).float()[None], td.psf.motion(36)
    checked, full = (td.deblur(clock, psf, hold_back=x)[:, 90:230, :100] for x in (True, False))
    assert roughness(checked) < 0.25 * roughness(full)
