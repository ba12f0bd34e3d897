import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from pictures import add_noise, colour, grey, normal, psnr, repeatable, rms
from torch.testing import assert_close

import torchdenoise as td
from torchdenoise import ops

FAMILY = [td.KSVD, td.MultiScaleKSVD, td.FusedKSVD]


def test_code_image_matches_a_loop_over_patches():
    plane = add_noise(grey(11, 13)).double() / 25
    atoms = ops.overcomplete_dct(4, 36, plane)
    total, weights = torch.zeros_like(plane), torch.zeros_like(plane)
    for y, x in np.ndindex(8, 10):
        patch = plane[:, y : y + 4, x : x + 4].flatten(1)
        indices, values = ops.omp(patch - patch.mean(), atoms, tolerance=4.4, sparsity=8)
        weight = (1 + int((values != 0).sum())) ** -0.5
        total[:, y : y + 4, x : x + 4] += weight * (values @ atoms[indices[0]] + patch.mean()).view(
            4, 4
        )
        weights[:, y : y + 4, x : x + 4] += weight
    assert_close(ops.code_image(plane, atoms[None], 1.1), total / weights)


def weave(seed):
    y, x = torch.meshgrid(torch.arange(64.0), torch.arange(72.0), indexing="ij")
    return 128 + 60 * torch.sin(0.9 * x + 0.55 * y + seed).sign()[None]


@pytest.mark.slow
@pytest.mark.parametrize("method", FAMILY)
def test_a_learned_dictionary_is_saved_loaded_and_frozen(method, tmp_path, device):
    images = (add_noise(weave(seed), seed=seed)[:, seed:].to(device) for seed in range(1, 4))
    learned = method(atoms=64, patch_size=6).learn(images, 25, iterations=8)
    learned.save(tmp_path / "weave.dictionary")
    noisy = add_noise(weave(0)).to(device)
    frozen = method(dictionary=tmp_path / "weave.dictionary", iterations=0)
    expected = method(dictionary=learned, iterations=0)(noisy, 25)
    assert rms(frozen(noisy, 25) - expected) <= repeatable(device)
    untrained = method(atoms=64, patch_size=6, iterations=0)(noisy, 25)
    assert psnr(frozen(noisy, 25), weave(0)) > psnr(untrained, weave(0)) + 1
    twin = pickle.loads(pickle.dumps(frozen)).half()
    assert rms(twin(noisy, 25) - expected) <= repeatable(device)


def test_learning_leaves_the_given_dictionary_alone():
    start = td.Dictionary(normal((20, 16)))
    before = start.single.clone()
    td.KSVD(dictionary=start)(add_noise(colour()), 25)
    assert torch.equal(start.single, before)


def test_the_shipped_dictionaries_beat_the_dct():
    clean, noisy = grey(150, 170), add_noise(grey(150, 170))
    for method in FAMILY[:2]:
        shipped, cosines = (method(dictionary=d, iterations=0)(noisy, 25) for d in (None, "dct"))
        assert psnr(shipped, clean) > psnr(cosines, clean) + 0.1


@pytest.mark.parametrize(
    "options",
    [{"levels": 3}, {"wavelet": "sym8"}, {"beta": 0.45, "shifts": 1}, {"patch_size": 5}],
    ids=str,
)
def test_other_options_denoise(options):
    assert psnr(td.FusedKSVD(**options)(add_noise(grey()), 25), grey()) > 26


def test_a_mismatched_dictionary_is_refused():
    single, bands = td.Dictionary(torch.ones(9, 16)), td.Dictionary(bands=torch.ones(4, 9, 16))
    for method, options, message in [
        (td.KSVD, {"dictionary": single, "patch_size": 8}, "patch_size is 8.*has 4"),
        (td.KSVD, {"dictionary": single, "atoms": 256}, "atoms is 256.*has 9"),
        (td.KSVD, {"dictionary": torch.ones(9, 15)}, "square"),
        (td.FusedKSVD, {"dictionary": single}, "no `bands`"),
        (td.MultiScaleKSVD, {"dictionary": bands, "levels": 2}, "levels is 2.*has 1"),
        (td.MultiScaleKSVD, {"dictionary": bands, "wavelet": "db2"}, "has 'meyer'"),
    ]:
        with pytest.raises(ValueError, match=message):
            method(**options)
    with pytest.raises(ValueError, match="empty"):
        td.KSVD().learn([])


def archive(**fields):
    file = io.BytesIO()
    np.savez(file, **{"format": "torchdenoise dictionary", "version": 1, "wavelet": "db2"} | fields)
    return file.getvalue()


def test_version_1_files_open(tmp_path):
    single, bands = normal((5, 4)).float(), normal((7, 5, 4)).float()
    (tmp_path / "file").write_bytes(archive(single=single.numpy(), bands=bands.numpy()))
    loaded = td.Dictionary.load(tmp_path / "file")
    assert (loaded.levels, loaded.wavelet) == (2, "db2")
    assert torch.equal(loaded.single, single)
    assert torch.equal(loaded.bands, bands)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_damaged_newer_and_pickled_files_are_refused(tmp_path):
    whole, trap = archive(single=np.ones((50, 16), "f4")), Trap(tmp_path / "executed")
    flipped = whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]
    for content, message in [
        (whole[:-100], "damaged"),
        (flipped, "damaged"),
        (b"", "damaged"),
        (archive(single=np.full((5, 4), np.nan)), "damaged"),
        (pickle.dumps(trap), "damaged"),
        (archive(single=np.array([trap])), "damaged"),
        (archive(version=2), "version 2.*upgrade"),
    ]:
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            td.Dictionary.load(tmp_path / "file")
    assert not trap.path.exists()


@pytest.mark.parametrize("kind", [td.KSVD, td.MultiScaleKSVD])
def test_a_small_crop_does_not_learn_its_noise(kind):
    clean = grey(128, 192).unfold(1, 64, 64).unfold(2, 64, 64).reshape(6, 1, 64, 64)
    noisy = add_noise(clean, 25)
    assert psnr(kind()(noisy, 25), clean) > psnr(kind(iterations=0)(noisy, 25), clean) - 0.1


def test_learning_takes_a_data_loader_and_ignores_its_labels():
    images, model = torch.stack((grey(), grey().flip(1))), td.KSVD(atoms=20, patch_size=4)
    expected = model.learn(images, 20, iterations=2).single
    for samples in ([(x, 7) for x in images], [{"image": x, "label": 7} for x in images]):
        loader = torch.utils.data.DataLoader(samples, batch_size=2)
        assert torch.equal(model.learn(loader, 20, iterations=2).single, expected)
