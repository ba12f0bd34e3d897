"""An area that the user vouches for, and what is said where one picture cannot tell grain from texture."""

import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from noises import correlated, scene
from pictures import add_noise, colour, normal, rms
from PIL import Image
from scipy import ndimage

import torchdenoise as td
from torchdenoise._cli import main

BOX = (8, 12, 64, 72)
AREA = np.s_[..., 8:72, 12:84]
FLAG = ["--flat", *map(str, BOX)]


def speckle(blur=0.8, shape=(200, 220)):
    field = ndimage.gaussian_filter(normal(shape, 3).numpy(), blur)
    return torch.from_numpy(128 + 50 * field / field.std()).float()[None]


def particles(blur, density):
    seeds = np.random.default_rng(0).random((2, 200, 220))
    spots = ndimage.gaussian_filter((seeds[0] < density) * seeds[1], blur)
    return torch.from_numpy(10 + 1000 * blur**2 * spots).float()[None]


def with_a_flat_area(picture):
    """The area is shaded, by far more than the noise."""
    picture = picture.clone()
    picture[AREA] = 60 + torch.linspace(0, 70, 72) + 20 * torch.linspace(-1, 1, 64)[:, None] ** 2
    return picture


def heard(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return [str(each.message) for each in caught]


def test_the_area_settles_what_is_noise(device):
    clean = with_a_flat_area(speckle())
    noisy = add_noise(clean, 3).to(device)
    model = td.estimate_noise(noisy, flat=BOX)
    assert model.sigma.item() == pytest.approx(3, rel=0.05)
    assert model.summary().endswith("white")
    assert rms(td.denoise(noisy, model, quality="realtime").cpu() - clean) < 3


def test_it_has_the_spectrum_and_the_colour():
    clean = with_a_flat_area(colour(120, 130))
    grain = correlated((1, 120, 130), 8, 0.7)
    model = td.estimate_noise(add_noise(clean + grain, 2, seed=5), flat=BOX)
    assert model.correlation[0, 0, 1].item() == pytest.approx(64 / 68, abs=0.02)
    luminance, chrominance = model.spectrum[0, 0], model.spectrum[0, 1]
    assert luminance[0] > 4 * luminance[-1]
    assert chrominance.max() < 1.2 * chrominance.min()


@pytest.mark.parametrize("tint", [(1, 1, 1), (1.1, 1, 0.8)])
def test_a_monochrome_in_three_channels_loses_its_grain(tint):
    clean = with_a_flat_area(scene()[:, :120, :130])
    clean, noisy = (x * torch.tensor(tint).view(3, 1, 1) for x in (clean, add_noise(clean, 6)))
    result = td.denoise(noisy, td.estimate_noise(noisy, flat=BOX), quality="realtime")
    assert rms((result - clean)[AREA]) < 1.5


def test_every_kind_of_input_gives_the_same_level():
    frames = add_noise(with_a_flat_area(speckle()).expand(4, -1, -1, -1), 3)
    models = [
        td.estimate_noise(frames, flat=BOX),
        td.estimate_noise(frames, flat=BOX, pool=True),
        td.estimate_noise([frames[0], frames[1, :, :100]], flat=list(BOX)),
        td.estimate_noise(frames.numpy()[:, 0], flat=np.array(BOX), time_axis=0),
        td.estimate_noise(frames, flat=BOX, band_axis=0),
        td.estimate_noise(da.from_array(frames[0, 0].numpy(), 50), flat=BOX),
        td.estimate_noise(frames[0].double() + 1e9, flat=BOX),
    ]
    assert [len(each) for each in models] == [4, 1, 1, 1, 4, 1, 1]
    assert all((each.sigma / 3 - 1).abs().max() < 0.05 for each in models)


def test_a_mosaic_s_sites_keep_their_order_at_an_odd_corner():
    levels = torch.tensor([[2.0, 4], [6, 8]]).repeat(60, 60)
    noisy = add_noise(20 * levels, levels)
    model = td.estimate_noise(noisy, td.Findings(mosaic=True), flat=(5, 7, 100, 100))
    assert model.sigma[0].tolist() == pytest.approx([2, 4, 6, 8], rel=0.06)


def test_an_area_of_one_value_has_no_noise():
    picture = colour(100, 100)
    picture[AREA] = 7
    assert rms(td.denoise(picture, td.estimate_noise(picture, flat=BOX)) - picture) < 0.01


@pytest.mark.parametrize(
    ("flat", "error", "words"),
    [
        ((0, 0, 20), TypeError, "four integers"),
        ((0, 0, 20.5, 20), TypeError, "four integers"),
        (True, TypeError, "four integers"),
        ((0, 0, 4, 40), ValueError, "at least 16"),
        ((-1, 0, 40, 40), ValueError, "at least 0"),
        ((190, 0, 20, 20), ValueError, "outside the image's 200 rows"),
    ],
)
def test_a_wrong_box_is_refused(flat, error, words):
    with pytest.raises(error, match=words):
        td.estimate_noise(speckle(), flat=flat)


def test_an_area_with_a_gap_is_refused():
    picture = np.ma.masked_greater(speckle()[0].numpy(), 230)
    with pytest.raises(ValueError, match="missing pixels"):
        td.estimate_noise(picture, flat=BOX)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_command_takes_the_box_as_a_viewer_shows_it(orientation, tmp_path, capsys):
    shown = Image.fromarray(
        add_noise(with_a_flat_area(speckle()), 3)[0].clamp(0, 255).byte().numpy()
    )
    turns = Image.Transpose
    undo = (None, turns.FLIP_LEFT_RIGHT, turns.ROTATE_180, turns.FLIP_TOP_BOTTOM, turns.TRANSPOSE)
    turn = (*undo, turns.ROTATE_90, turns.TRANSVERSE, turns.ROTATE_270)[orientation - 1]
    exif = Image.Exif()
    exif[274] = orientation
    (shown if turn is None else shown.transpose(turn)).save(tmp_path / "a.png", exif=exif)
    given = [str(tmp_path / "a.png"), *FLAG]
    assert main(["noise", *given, "-o", str(tmp_path / "a.json")]) == 0
    level = td.NoiseModel.load(tmp_path / "a.json").sigma.item()
    assert level == pytest.approx(3, rel=0.05)
    capsys.readouterr()
    assert main(["run", *given, "-o", str(tmp_path / "b.png"), "--quality", "realtime"]) == 0
    assert f"σ {level:.3g}, white" in capsys.readouterr().out


@pytest.mark.parametrize(
    "picture", [speckle(0.6), speckle(0.9), speckle().expand(3, -1, -1), particles(0.8, 0.3)]
)
def test_a_texture_that_would_go_is_a_guess_that_names_the_ways_out(picture):
    noisy = add_noise(picture, 2)
    (said,) = heard(td.denoise, noisy, quality="realtime")
    assert all(word in said for word in ("guess", "sigma", "flat", "time_axis"))
    assert td.estimate_noise(noisy).warnings() == [said]
    assert heard(td.denoise, noisy, 2, quality="realtime") == []


@pytest.mark.parametrize(
    "noisy",
    [
        add_noise(scene(), 50),
        scene() + correlated(scene().shape, 10),
        add_noise(torch.full((1, 128, 128), 50.0), 5),
        100 + correlated((3, 128, 128), 20),
    ],
    ids=["heavy", "grainy", "a dark frame", "a wall in colour"],
)
def test_ordinary_noise_is_no_guess(noisy):
    assert heard(td.denoise, noisy, quality="realtime") == []


def run_on(picture, folder, capsys, *flags):
    td.io.write(folder / "a.png", picture.clamp(0, 255).round().byte())
    files = [str(folder / "a.png"), "-o", str(folder / "b.png"), "--overwrite"]
    assert main(["run", *files, "--quality", "realtime", *flags]) == 0
    return capsys.readouterr().err


def test_the_command_names_its_own_flags_once(tmp_path, capsys):
    said = run_on(speckle(), tmp_path, capsys)
    assert (said.count("guess"), said.count("--flat"), said.count("estimate_noise")) == (1, 1, 0)


def test_the_command_has_no_note_on_a_good_result(tmp_path, capsys):
    noisy = add_noise(scene(), 8)
    assert run_on(noisy, tmp_path, capsys) == ""
    assert run_on(noisy, tmp_path, capsys, "--grain", "0.8") == ""
