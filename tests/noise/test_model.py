"""A noise model's words, its file and its checks."""

import json
import pickle

import pytest
import torch
from noises import FAST, correlated, photons, scene
from pictures import add_noise, grey, normal, psnr
from scipy import ndimage

import torchdenoise as td
from torchdenoise.noise.components import FIELDS


def test_a_model_prints_pickles_and_is_saved_whole(tmp_path):
    model = td.estimate_noise(
        photons(torch.linspace(9, 200, 128).expand(3, 128, -1), 1) + correlated((3, 128, 128), 12)
    )
    assert "correlated" in repr(model)
    assert "luminance, coarse to fine" in repr(model)
    model.save(tmp_path / "noise.json")
    for twin in (td.NoiseModel.load(tmp_path / "noise.json"), pickle.loads(pickle.dumps(model))):
        for name, *_ in FIELDS:
            torch.testing.assert_close(getattr(twin, name), getattr(model, name), rtol=0, atol=0)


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
        (json.dumps(VERSION_1 | {"version": 5}), "upgrade"),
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


def test_every_finding_is_put_in_words_and_saved(tmp_path):
    model = td.NoiseModel(
        [[3], [4], [5]],
        position=[[1, 1], [1, 3]],
        direction=[-0.3] * 7,
        impulses=True,
        row_stripes=True,
        column_stripes=True,
        unrelated_channels=True,
        clipping=(0, float("inf")),
        tone_curve=(0.6, 0),
    )
    assert model.summary() == (
        "σ 3, 4, 5, white, varies 3 times with position, smeared along the rows, hot or dead pixels, "
        "row stripes, column stripes, unrelated channels, clipped at 0, darkened by a tone curve"
    )
    assert "noisiest at the bottom right" in repr(model)
    model.save(tmp_path / "noise.json")
    fields = json.loads((tmp_path / "noise.json").read_text(), parse_constant=pytest.fail)
    assert (fields["version"], fields["clipping"]) == (4, [[0, None]])
    assert repr(td.NoiseModel.load(tmp_path / "noise.json")) == repr(model)
    plain = model.replace(**{field.name: False for field in FIELDS[3:]})
    assert plain.summary() == "σ 3, 4, 5, white"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1,\n "version" 1}', "line 2"),
        (json.dumps(VERSION_1 | {"levels": [[["3"]]]}), '"levels" is no array'),
        (json.dumps(VERSION_1 | {"levels": [[[-3, 5]]]}), "levels holds"),
        (json.dumps(VERSION_1 | {"dtype": "int8"}), '"dtype"'),
        (json.dumps(VERSION_1 | {"version": 2}), '"direction" is missing'),
        ("[" * 100_000, "no JSON"),
    ],
    ids=["syntax", "text", "negative", "dtype", "missing", "deep"],
)
def test_a_bad_file_s_line_or_field_is_named(text, message, tmp_path):
    (tmp_path / "noise.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        td.NoiseModel.load(tmp_path / "noise.json")


def frame(light):
    return 100 + photons(light, 1, 2)


def test_a_dark_frame_s_model_on_a_bright_frame_warns():
    dark, bright = frame(0 * scene()), frame(scene())
    for source, image in ((dark, bright), (add_noise(scene(), 30), add_noise(scene(), 3))):
        with pytest.warns(UserWarning, match="does not fit this image"):
            FAST(image, td.estimate_noise(source))


@pytest.mark.filterwarnings("error")
def test_a_picture_fits_the_model_that_was_measured_on_it():
    grain = ndimage.gaussian_filter(normal((96, 96)).numpy(), 0.5)
    lawn = 100 + 14 * torch.from_numpy(grain / grain.std()).float()[None]
    lawn[:, :, :16] = 100
    noisy = add_noise(lawn, 1, seed=3)
    model = td.estimate_noise(noisy)
    torch.testing.assert_close(FAST(noisy, model), FAST(noisy))


@pytest.mark.filterwarnings("error")
def test_frames_are_pooled_into_one_model():
    lights = [torch.full((1, 96, 96), each) for each in (0.0, 30.0, 120.0, 250.0)]
    frames = [frame(each) for each in lights]
    truth = td.NoiseModel.poisson_gaussian(1, 2, 100).level_at([100, 130, 220, 350])
    for model in (td.estimate_noise(frames), td.estimate_noise(torch.stack(frames), pool=True)):
        assert len(model) == 1
        assert (model.level_at([100, 130, 220, 350]) / truth - 1).abs().max() < 0.12
    noisy = frame(scene())
    assert psnr(FAST(noisy, model) - 100, scene()) > psnr(FAST(noisy) - 100, scene()) - 0.2
    assert len(td.estimate_noise([frames[0], frames[1][:, :70]])) == 1


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: td.Findings(mosaic="RGGB"), TypeError, "True, False"),
        (lambda: td.NoiseModel(1).replace(stripes=True), TypeError, "row_stripes"),
        (lambda: td.NoiseModel(1, position=True), ValueError, "Findings"),
        (lambda: td.NoiseModel(1, clipping=(255, 0)), ValueError, "a low and then a higher"),
        (lambda: FAST(torch.rand(3, 64, 64), td.Findings(mosaic=True)), ValueError, "one channel"),
        (lambda: td.estimate_noise([grey(), grey().byte()]), ValueError, "alike"),
    ],
)
def test_refuses_bad_findings(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_stored_guess_is_checked_like_any_model():
    guess = td.estimate_noise(add_noise(scene(), 30)).replace(doubts=16)
    assert "a guess" in guess.summary()
    with pytest.warns(UserWarning, match="does not fit this image"):
        FAST(add_noise(scene(), 3), guess)
