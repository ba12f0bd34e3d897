"""What several frames tell of the noise."""

import dask.array as da
import numpy as np
import pytest
import torch
from noises import correlated, photons, scene
from pictures import add_noise, grey, normal, rms
from scipy import ndimage

import torchdenoise as td


def field(shape, blur, seed=1):
    values = ndimage.gaussian_filter(normal(shape, seed).numpy(), blur)
    return torch.from_numpy(values / values.std()).float()


def test_a_stretched_speckle_is_no_noise(device):
    pattern = 128 + 40 * field((200, 200), 0.8).numpy()
    stretched = ndimage.affine_transform(
        pattern, (1.004, 0.998), (-0.2, 0.3), order=5, mode="mirror"
    )
    frames = add_noise(torch.from_numpy(np.stack((pattern, stretched))), 2).to(device)
    assert td.estimate_noise(frames, time_axis=0).sigma.item() == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("length", [2, 3, 8])
def test_noise_that_one_frame_takes_for_texture_is_found(length, device):
    clean = (scene()[:, :160, :160] + 15 * field((160, 160), 1.5)).expand(length, -1, -1)
    noise = correlated(clean.shape, 8, 1.5)
    noisy = (clean + noise).to(device)
    expected = td.estimate_noise(noise[0], flat=(0, 0, 160, 160)).sigma.item()
    assert td.estimate_noise(noisy, time_axis=0).sigma.item() == pytest.approx(expected, rel=0.12)


@pytest.mark.filterwarnings("error")
def test_photon_noise_under_detail_of_one_pixel_is_followed():
    light = (3 + 150 * torch.linspace(0, 1, 64) * (0.3 * field((64, 64), 0.5)).exp()).expand(
        30, -1, -1
    )
    noisy = photons(light, 2)
    model = td.estimate_noise(noisy, time_axis=0)
    assert model.level_at([30, 120]).flatten().tolist() == pytest.approx(
        [60**0.5, 240**0.5], rel=0.12
    )
    for sigma in (None, model):
        result = td.denoise(noisy, sigma, time_axis=0, quality="fast")
        assert rms(result - light) < 0.25 * rms(noisy - light)


@pytest.mark.parametrize("length", [2, 6])
@pytest.mark.parametrize("kind", ["zoom", "cuts"])
def test_change_in_the_scene_is_no_noise(kind, length):
    picture = grey(300, 300)[0].numpy()
    if kind == "zoom":
        frames = [ndimage.zoom(picture, 1 + 0.04 * t)[:128, :128] for t in range(length)]
    else:
        frames = [np.rot90(picture, t)[20 * t :, :128][:128] for t in range(length)]
    noisy = add_noise(torch.from_numpy(np.stack(frames)), 5)
    assert td.estimate_noise(noisy, time_axis=0).sigma.item() == pytest.approx(5, rel=0.2)


@pytest.mark.parametrize("quality", ["realtime", "fast"])
def test_frames_with_correlated_noise_are_combined(quality):
    clean = (scene()[:, :96, :96] + 10 * field((96, 96), 1)).expand(9, -1, -1)
    noisy = clean + correlated(clean.shape, 10, 0.7)
    assert rms(td.denoise(noisy, time_axis=0, quality=quality) - clean) < 1.1 * 10 / 9**0.5


def test_light_in_a_few_slices_has_its_photon_noise(device):
    points = np.zeros((40, 120, 120), np.float32)
    points[(21, 22, 22, 23), (30, 40, 85, 90), (25, 88, 30, 80)] = 1
    beads = torch.from_numpy(ndimage.gaussian_filter(points, (1.5, 5, 5)))
    noisy = photons(1 + 150 * beads / beads.max(), 0.3).to(device)
    model = td.estimate_noise(noisy, depth_axis=0)
    assert model.level_at(50).item() == pytest.approx(15**0.5, rel=0.25)


@pytest.mark.parametrize(("axis", "rows"), [("time_axis", 2), ("depth_axis", 2), ("band_axis", 10)])
def test_a_model_of_stacks_is_the_one_that_denoise_measures(axis, rows):
    levels = torch.tensor([4.0, 12]).view(2, 1, 1, 1, 1)
    stacks = add_noise(grey().expand(2, 5, -1, -1, -1), levels)
    model = td.estimate_noise(stacks, **{axis: 1})
    assert len(model) == rows
    given, measured = (
        td.denoise(stacks, x, quality="realtime", **{axis: 1}) for x in (model, None)
    )
    assert rms(given - measured) < 0.01


def test_the_axis_is_read_as_denoise_reads_it(tmp_path):
    frames = add_noise(grey().expand(5, -1, -1), 6)
    expected = td.estimate_noise(frames, time_axis=0).sigma.item()
    td.io.write(tmp_path / "a.tif", frames[:, None])
    last = frames.permute(1, 2, 0).numpy()
    for image, axis in (
        (last, -1),
        (da.from_array(last, 30), 2),
        (td.io.read(tmp_path / "a.tif"), 0),
    ):
        found = td.estimate_noise(image, time_axis=axis).sigma.item()
        assert found == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="leave pool out"):
        td.estimate_noise(frames, time_axis=0, pool=True)


@pytest.mark.parametrize("blur", [0.6, 1.0])
def test_frames_settle_what_one_would_guess(blur):
    frames = 100 + correlated((4, 128, 128), 10, blur)
    assert "guess" in td.estimate_noise(frames[0]).summary()
    assert td.estimate_noise(frames, time_axis=0).warnings() == []
