"""Learning the real-time network from pairs, and the file of its weights."""

import copy
import functools
import io
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pictures import add_noise, motorcycle, normal, psnr
from PIL import Image
from pretend_gpu import DEVICE, PretendGpu
from torch.utils.data import DataLoader

import torchdenoise as td
from torchdenoise._cli import main

QUIET = {"progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:learning gained nothing")


def scenes(count, first=0, channels=1, side=48):
    crops = motorcycle()[:channels].unfold(1, side, 45).unfold(2, side, 45)
    return crops.flatten(1, 2).transpose(0, 1)[3 * first :: 3][:count].clone()


def streaked(clean, seed=0):
    """Add noise that is smeared along the rows, which a white level describes badly."""
    noise = normal((*clean.shape[:-1], clean.shape[-1] + 4), seed).float()
    return clean + 35 * F.avg_pool2d(noise, (1, 5), 1)


@functools.cache
def learned(target="clean"):
    clean = scenes(24)
    targets = clean if target == "clean" else streaked(clean, 1)
    return td.Shrinkage(15).learn(streaked(clean), targets, steps=50, **QUIET)


def learn_briefly(noisy, targets=None, sigma=15, **options):
    return td.Shrinkage(sigma).learn(noisy, targets, steps=2, **QUIET, **options)


def are_equal(first, second):
    noisy = streaked(scenes(1, channels=3))
    return torch.equal(*(td.Shrinkage(15, weights=each)(noisy) for each in (first, second)))


@pytest.mark.slow
@pytest.mark.parametrize("target", ["clean", "second shot"])
def test_weights_gain_on_other_pictures(target):
    clean = scenes(8, first=30)
    own, shipped = (
        td.Shrinkage(15, weights=x)(streaked(clean, 2)) for x in (learned(target), None)
    )
    assert psnr(own, clean) > psnr(shipped, clean) + 1
    assert learned(target).gain > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("quality", ["realtime", "fast", "balanced", "best"])
def test_they_gain_at_every_quality(quality):
    clean = scenes(3, first=30)
    own, shipped = (
        td.denoise(streaked(clean, 2), 15, quality=quality, weights=x) for x in (learned(), None)
    )
    assert psnr(own, clean) > psnr(shipped, clean) + 0.7


def test_weights_that_are_worse_are_not_returned(monkeypatch):
    monkeypatch.setattr("torchdenoise.denoisers._learning._RATE", 300)
    with pytest.warns(td.DenoiseWarning, match="gained nothing"):
        weights = learn_briefly(add_noise(scenes(8), 15), scenes(8))
    assert weights.gain == 0
    assert are_equal(weights, None)


def as_arrays(batch, dtype):
    return list(batch.clamp(0, 255).permute(0, 2, 3, 1).numpy().astype(dtype))


FORMS = {
    "colour bytes": lambda x: x.clamp(0, 255).byte(),
    "float64": lambda x: x.double(),
    "float16": lambda x: x.half(),
    "a list of arrays": lambda x: as_arrays(x, np.uint16),
    "one array of them": lambda x: np.stack(as_arrays(x, np.float32)),
    "PIL images": lambda x: [Image.fromarray(each) for each in as_arrays(x, np.uint8)],
    "several sizes": lambda x: [each[:, : 9 + 9 * at] for at, each in enumerate(x)],
    "grey beside colour": lambda x: [each[: 1 + at % 2 * 2] for at, each in enumerate(x)],
    "five channels": lambda x: torch.cat((x, x[:, :2].flip(2)), 1),
    "one pair": lambda x: torch.cat(tuple(x), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("sigma", [15, None])
def test_any_kind_of_pairs_is_learned_from(form, sigma):
    clean = scenes(4, 10, channels=3)
    weights = td.Shrinkage(sigma).learn(form(streaked(clean)), form(clean), steps=4, **QUIET)
    assert weights.gain > 0
    assert not are_equal(weights, None)


def test_a_loader_of_pairs_gives_the_weights_of_its_batch():
    clean = scenes(4)
    loader = DataLoader(list(zip(streaked(clean), clean, strict=True)), batch_size=4)
    assert are_equal(learn_briefly(loader), learn_briefly(streaked(clean), clean))


def test_learning_leaves_the_process_and_the_module_alone(capsys):
    module, clean, state = td.Shrinkage(15), scenes(4), torch.get_rng_state()
    before = module(streaked(clean))
    with torch.inference_mode():
        weights = module.learn(streaked(clean), clean, steps=2)
    assert "dB on pairs kept aside" in capsys.readouterr().err
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(module(streaked(clean)), before)
    assert are_equal(weights, learn_briefly(streaked(clean), clean))
    assert not are_equal(weights, learn_briefly(streaked(clean), clean, seed=1))


def test_learning_runs_on_a_device(device):
    clean = scenes(4)
    assert learn_briefly(streaked(clean), clean, device=device).gain > 0


def test_weights_follow_their_images_to_a_gpu():
    noisy, module = streaked(scenes(2)), td.Shrinkage(15, weights=learned())
    with PretendGpu():
        result = module(noisy.to(DEVICE, non_blocking=True)).cpu()
    assert (result - module(noisy)).abs().max() < 1


FAULTS = {
    "one shape": lambda x: x[..., 1:],
    "same units": lambda x: x / 255,
    "shifted by 0 rows and 2 columns": lambda x: x.roll(2, 3),
    "another scene": lambda x: x.flip(0).mT,
    "a target for each": lambda x: list(x[:3]),
    "NaN": lambda x: x * torch.nan,
    "equals its image": lambda x: add_noise(x, 8),
    "targets is missing": lambda x: None,
}


@pytest.mark.parametrize("words", FAULTS)
def test_bad_pairs_are_refused(words):
    clean = scenes(4, 10, side=64)
    with pytest.raises((ValueError, TypeError), match=words):
        learn_briefly(add_noise(clean, 8), FAULTS[words](clean))


def test_weights_are_refused_for_a_stack():
    with pytest.raises(ValueError, match=r"weights.*time_axis"):
        td.denoise(streaked(scenes(4)), 15, time_axis=0, weights=learned())


def test_weights_survive_a_file_a_pickle_and_a_copy(tmp_path):
    learned().save(tmp_path / "camera")
    torch.save(td.Shrinkage(15, weights=learned()), buffer := io.BytesIO())
    pickled = torch.load(io.BytesIO(buffer.getvalue()), weights_only=False).weights
    for weights in (td.Weights.load(tmp_path / "camera"), pickled, copy.deepcopy(learned())):
        assert are_equal(weights, learned())
        assert weights.gain == learned().gain


def test_a_damaged_or_foreign_file_is_refused_by_name(tmp_path):
    learned().save(tmp_path / "sound.npz")
    arrays, content = dict(np.load(tmp_path / "sound.npz")), (tmp_path / "sound.npz").read_bytes()
    name = "chrominance.guide"
    (tmp_path / "cut.npz").write_bytes(content[:-100])
    (tmp_path / "flipped.npz").write_bytes(content[:9999] + b"????" + content[10003:])
    np.savez(tmp_path / "shape.npz", **arrays | {name: arrays[name][1:]})
    np.savez(tmp_path / "nan.npz", **arrays | {name: arrays[name] * np.nan})
    np.savez(tmp_path / "newer.npz", **arrays | {"version": 2})
    foreign = Path(__file__).parents[1] / "released" / "dictionary-v1.npz"
    for path in (foreign, *(tmp_path / f"{x}.npz" for x in ("cut", "flipped", "shape", "nan"))):
        with pytest.raises(ValueError, match=f"{path.name} is damaged or is not"):
            td.Shrinkage(weights=path)
    with pytest.raises(ValueError, match=r"newer\.npz has format version 2.*upgrade"):
        td.Weights.load(tmp_path / "newer.npz")


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.9", reason="needs PyTorch 2.9's exporter")
def test_weights_are_exported():
    module, noisy = td.Shrinkage(15, weights=learned()), streaked(scenes(2))
    exported = torch.export.export(module, (noisy,)).module()
    with td.allow_bfloat16(False):
        assert (exported(noisy) - module(noisy)).abs().max() < 0.01


def test_the_command_learns_and_its_weights_are_used(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder, images in {"noisy": streaked(scenes(6)), "clean": scenes(6)}.items():
        Path(folder).mkdir()
        for index, image in enumerate(images):
            td.io.write(f"{folder}/{index}.tif", image)
    assert main(["learn", "noisy", "clean", "-o", "w.npz", "--steps", "5", "--sigma", "15"]) == 0
    assert "dB" in "".join(capsys.readouterr())
    options = ["--weights", "w.npz", "--sigma", "15", "--device", "cpu"]
    assert main(["run", "noisy/0.tif", "-o", "out.tif", *options]) == 0
    expected = td.denoise(streaked(scenes(6))[0], 15, weights="w.npz")
    torch.testing.assert_close(td.io.read("out.tif").pixels, expected)
