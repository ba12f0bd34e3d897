"""Noise that is drawn from a model is measured as that model."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pictures import colour
from PIL import Image
from pretend_gpu import DEVICE, PretendGpu
from torch.utils.data import DataLoader
from torchvision import tv_tensors

import torchdenoise as td
from torchdenoise import NoiseModel

RAMP = torch.linspace(60, 200, 256).expand(3, 256, -1)
CORRELATION = torch.tensor([[1, 0.6, 0.3], [0.6, 1, 0.6], [0.3, 0.6, 1]])


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def drawn(model, clean=RAMP[:1], seed=0):
    return model.sample(clean, generator=seeded(seed))


@pytest.mark.slow
@given(st.floats(2, 12), st.floats(1, 2), st.just(0) | st.floats(0.1, 0.3), st.integers(0, 99))
def test_a_draw_is_measured_as_its_model(sigma, rise, slope, seed):
    """A slope under 0.1 may be measured as white. A steep one can hide a part of the rise."""
    spectrum = (-slope * torch.arange(7.0)).exp()
    model = NoiseModel([sigma, sigma * rise], [60, 200], spectrum, CORRELATION)
    found = td.estimate_noise(drawn(model, RAMP, seed))
    tolerance = 0.3 if slope else 0.1
    assert torch.allclose(found.level_at([80, 180]), model.level_at([80, 180]), rtol=tolerance)
    assert torch.allclose(found.correlation[0], CORRELATION, atol=0.12)
    # The two lowest bands are left out, as the measurement takes some of their power for picture.
    shapes = found.spectrum[0, :, 2:] / found.spectrum[0, :, 2:3]
    assert torch.allclose(shapes, spectrum[2:] / spectrum[2], atol=0.15)


@pytest.mark.parametrize("flag", ["row_stripes", "column_stripes", "impulses"])
def test_a_defect_is_drawn_and_found(flag):
    found = td.estimate_noise(drawn(NoiseModel.white(5).replace(**{flag: True})))
    flags = {x: bool(getattr(found, x)) for x in ("row_stripes", "column_stripes", "impulses")}
    assert flags == {name: name == flag for name in flags}


def test_position_direction_and_sites_shape_the_noise():
    flat = torch.zeros(1, 255, 257)
    by_place = drawn(NoiseModel(2, position=[[1, 1, 3, 3]]), flat)
    assert [float(x.std()) for x in (by_place[..., :90], by_place[..., -90:])] == pytest.approx(
        [2, 6], rel=0.03
    )
    along_rows = drawn(NoiseModel(2, direction=[-0.8] * 7), flat)
    assert along_rows.diff(dim=2).std() < 0.8 * along_rows.diff(dim=1).std()
    sites = drawn(NoiseModel.white([1, 2, 3, 4]).replace(mosaic=True), flat)
    levels = [float(sites[:, row::2, column::2].std()) for row in (0, 1) for column in (0, 1)]
    assert levels == pytest.approx([1, 2, 3, 4], rel=0.03)


def test_biases_and_tails_are_drawn():
    dark = torch.zeros(1, 256, 256)
    assert float(drawn(NoiseModel.rician(4), dark).mean()) == pytest.approx(4 * 1.2533, rel=0.01)
    clipped = drawn(NoiseModel(9, clipping=(0, 5), column_stripes=True), dark)
    assert (clipped.min(), clipped.max()) == (0, 5)
    assert float(drawn(NoiseModel(10, tone_curve=(0.6, 0)), dark + 30).mean()) == pytest.approx(
        28.5, abs=0.15
    )
    pits = drawn(NoiseModel(1, tails=(1, 0)), dark)
    assert pits.min() < -6 < -pits.max()


def test_photons_are_counted():
    counts = drawn(NoiseModel.poisson_gaussian(2, offset=100), torch.full((256, 256), 101.0))
    assert float((counts == 100).float().mean()) == pytest.approx(np.exp(-0.5), abs=0.01)
    assert float(counts.var()) == pytest.approx(2, rel=0.05)


def test_it_repeats_and_keeps_the_kind_of_image():
    model, batch = (
        NoiseModel(5, impulses=True, spectrum=[7, 6, 5, 4, 3, 2, 1]),
        RAMP.expand(2, -1, -1, -1),
    )
    first = drawn(model, batch)
    assert torch.equal(first, drawn(model, batch))
    assert not torch.equal(first[0], first[1])
    assert not torch.equal(first, drawn(model, batch, 1))
    picture = Image.new("RGB", (40, 30), (250, 3, 99))
    assert (drawn(model, picture).size, drawn(model, np.asarray(picture)).dtype) == (
        (40, 30),
        np.uint8,
    )
    with PretendGpu():
        assert model.sample(batch.to(DEVICE)).device == DEVICE
    with pytest.raises(ValueError, match="3 channels, for 1"):
        NoiseModel.white([1, 2, 3]).sample(RAMP[:1])


def test_the_transform_chooses_a_model_and_leaves_the_rest():
    clean, mask = tv_tensors.Image(colour(32, 32)), tv_tensors.Mask(torch.ones(32, 32))
    transform, levels = td.transforms.AddNoise([NoiseModel.white(1), NoiseModel.white(9)]), set()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        for _ in range(12):
            noisy, same = transform(clean, mask)
            assert (type(noisy), same is mask) == (tv_tensors.Image, True)
            levels.add(round(float((noisy - clean).std())))
    assert levels == {1, 9}
    with pytest.raises(TypeError, match="pass a NoiseModel"):
        td.transforms.AddNoise(0.1)


def test_the_transform_differs_between_workers():
    transform = td.transforms.AddNoise(NoiseModel.white(1))
    one, other = DataLoader([torch.zeros(1, 8, 8)] * 2, None, num_workers=2, collate_fn=transform)
    assert not torch.equal(one, other)


def test_each_image_of_a_batch_gets_its_own_model():
    model = NoiseModel([[[2]], [[6]]], correlation=CORRELATION, unrelated_channels=[False, True])
    noise = drawn(model, torch.zeros(2, 3, 128, 128)).flatten(2)
    assert noise.std((1, 2)).tolist() == pytest.approx([2, 6], rel=0.03)
    assert [float(each.corrcoef()[0, 1]) for each in noise] == pytest.approx([0.6, 0], abs=0.03)
