"""Large images go through in tiles."""

import pytest
import torch
from denoisers import every_denoiser
from pictures import add_noise, grey, psnr, rms

import torchdenoise as td
from torchdenoise import _memory
from torchdenoise._tiles import plan_tiles


class Watching(td.Denoiser):
    """Returns its input, and runs out of memory above a size."""

    def __init__(self, most=1e9):
        super().__init__()
        self.most, self.seen = most, []

    def denoise_unit(self, image):
        if image.numel() > self.most:
            raise torch.cuda.OutOfMemoryError
        self.seen.append(image)
        return image


@every_denoiser
def test_tiles_show_no_seam(make, monkeypatch):
    clean = grey(150, 320)
    noisy = add_noise(clean)
    whole = make()(noisy, 25)
    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    assert len(plan_tiles(noisy[None].shape, noisy.device)) == 2
    tiled = make()(noisy, 25)
    assert psnr(tiled, clean) > psnr(whole, clean) - 0.1
    steps = [
        (each - clean).diff()[..., 120:200].square().mean((0, 1)).sqrt() for each in (tiled, whole)
    ]
    assert (steps[0] / steps[1]).max() < 1.15


def test_tiles_share_one_noise_model(monkeypatch):
    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    levels = torch.where(torch.arange(700) < 350, 5.0, 20.0)
    model = Watching()
    model(add_noise(torch.zeros(1, 150, 700), levels))
    assert rms(model.seen[-1]) / rms(model.seen[0]) == pytest.approx(4, rel=0.1)


def test_running_out_of_memory_retries_with_smaller_tiles():
    image, model = add_noise(grey(300, 320)), Watching(most=50_000)
    torch.testing.assert_close(model(image, 25), image)
    assert len(model.seen) > 1
    with pytest.raises(torch.cuda.OutOfMemoryError):
        Watching(most=10)(image, 25)


def test_a_cpu_image_streams_through_the_device(device, monkeypatch):
    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    monkeypatch.setattr(_memory, "DEVICE_TILE", 1)
    result = td.denoise(add_noise(grey(250, 320)), quality="fast", device=device)
    assert result.device.type == "cpu"
    assert psnr(result, grey(250, 320)) > 28
