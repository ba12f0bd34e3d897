"""`grain` and `chroma`, in every call, module and command that denoises."""

import pytest
import torch
from methods import every_denoiser
from noises import photons
from pictures import add_noise, colour, grey, rms
from PIL import Image
from torchvision import tv_tensors

import torchdenoise as td
from torchdenoise._cli import main

QUICK = {"quality": "realtime"}


def luminance(image):
    return image.mean(-3, keepdim=True)


def chrominance(image):
    return image - luminance(image)


@every_denoiser
def test_grain_is_a_share_of_the_removed_luminance(make):
    noisy = add_noise(colour(33, 40))
    clean = make()(noisy, 25)
    expected = clean + 0.4 * luminance(noisy - clean)
    torch.testing.assert_close(make(grain=0.4)(noisy, 25), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("channels", [1, 2, 4])
def test_channels_that_are_no_colours_each_get_their_own_grain_and_no_chroma(channels, device):
    noisy = add_noise(grey().expand(channels, -1, -1)).to(device)
    clean = td.denoise(noisy, **QUICK)
    result = td.denoise(noisy, grain=0.5, chroma=0, **QUICK)
    assert rms(result - (clean + noisy) / 2) < 1e-3


def test_grain_brings_no_hot_pixels_back():
    noisy = add_noise(colour(), 5)
    noisy[1, 5::10, 5::10] += 200
    result = td.denoise(noisy, td.Findings(impulses=True), grain=1, chroma=0, **QUICK)
    assert (result - colour())[1, 5::10, 5::10].mean() < 10


@pytest.mark.parametrize("sigma", [None, 15, td.NoiseModel.poisson_gaussian(2)], ids=type)
def test_chroma_changes_the_colours_alone(sigma, device):
    noisy = photons(colour(90, 90), 2).to(device)
    results = [td.denoise(noisy, sigma, chroma=x, **QUICK) for x in (0, 0.4, 1, 2.5)]
    changes = [rms(chrominance(each - noisy)) for each in results]
    assert changes[0] < 1e-3 < changes[1] < 0.8 * changes[2] < 0.8 * changes[3]
    assert max(rms(luminance(each - results[2])) for each in results) < 0.01


def test_a_jpeg_s_deblocking_takes_neither_back(tmp_path):
    pixels = add_noise(colour(), 8).clamp(0, 255).byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(tmp_path / "a.jpg", quality=40)
    file = td.io.read(tmp_path / "a.jpg")
    assert torch.equal(td.denoise(file, grain=1, chroma=0, **QUICK).pixels, file.pixels)
    assert not torch.equal(td.denoise(file, **QUICK).pixels, file.pixels)


CALLS = {
    "stack": lambda x, **look: td.denoise(x[None], time_axis=0, **QUICK, **look)[0],
    "module as method": lambda x, **look: td.denoise(x, method=td.Shrinkage(), **look),
    "deblur": lambda x, **look: td.deblur(x, td.psf.gaussian(0.6), **look),
    "Deblur": lambda x, **look: td.Deblur(**look)(x),
    "inpaint": lambda x, **look: td.inpaint(x, torch.eye(64) > 0, **QUICK, **look),
    "upscale": lambda x, **look: td.upscale(x, 2, **QUICK, **look),
    "video transform": lambda x, **look: td.transforms.Denoise(
        td.NonLocal(**QUICK, **look), frames_together=True
    )(tv_tensors.Video(x[None]))[0],
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_call_takes_both(call):
    noisy = add_noise(torch.full((3, 64, 64), 100.0), 10)
    plain, grainy, coloured = (call(noisy, **x) for x in ({}, {"grain": 0.5}, {"chroma": 0}))
    assert luminance(grainy).std() == pytest.approx(luminance(noisy).std() / 2, rel=0.25)
    assert rms(chrominance(grainy - plain)) < 0.3
    assert rms(chrominance(coloured)) == pytest.approx(rms(chrominance(noisy)), rel=0.25)
    assert luminance(coloured).std() < 1.2 * luminance(plain).std() < 2


@pytest.mark.parametrize("command", ["run", "deblur", "upscale"])
def test_every_command_takes_both(command, tmp_path):
    noisy = add_noise(torch.full((3, 64, 64), 100.0), 10).round().byte()
    td.io.write(tmp_path / "a.png", noisy)
    files = [str(tmp_path / "a.png"), "-o", str(tmp_path / "b.png")]
    assert main([command, *files, "--quality", "realtime", "--grain", "1", "--chroma", "0"]) == 0
    assert td.io.read(tmp_path / "b.png").pixels.float().std() == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize("method", ["auto", td.Shrinkage()], ids=type)
@pytest.mark.parametrize(("name", "value"), [("grain", 1.5), ("grain", -1), ("chroma", -1)])
def test_a_value_out_of_range_is_refused(method, name, value):
    with pytest.raises(ValueError, match=f"{name} is {value}; pass"):
        td.denoise(colour(), method=method, **{name: value})
