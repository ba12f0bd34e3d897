"""Large images go through in tiles."""

import os
import subprocess
import sys

import pytest
import torch
from methods import every_denoiser
from pictures import add_noise, grey, psnr, rms

import torchdenoise as td
from torchdenoise._core import _memory
from torchdenoise._core._tiles import plan_tiles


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


@pytest.mark.slow
@every_denoiser
def test_tiles_cost_next_to_nothing(make, monkeypatch):
    clean = grey(150, 320)
    noisy = add_noise(clean)
    whole = make()(noisy, 25)
    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    assert len(plan_tiles(noisy[None].shape, noisy.device)) == 2
    tiled = make()(noisy, 25)
    assert psnr(tiled, clean) > psnr(whole, clean) - 0.1
    assert (
        psnr(tiled[..., 140:180], clean[..., 140:180])
        > psnr(whole[..., 140:180], clean[..., 140:180]) - 0.2
    )


def test_tiles_that_disagree_fade_into_each_other(monkeypatch):
    class Disagreeing(Watching):
        def denoise_unit(self, image):
            return super().denoise_unit(image) + (-1) ** len(self.seen)

    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    result = Disagreeing()(torch.zeros(1, 400, 500), 1)
    assert result.max() - result.min() == pytest.approx(2)
    assert max(result.diff(dim=axis).abs().max() for axis in (1, 2)) < 0.07


def test_tiles_share_one_noise_model(monkeypatch):
    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    noisy = add_noise(torch.zeros(1, 150, 700), torch.linspace(5, 20, 700))
    even, mapped = Watching(), Watching()
    even(noisy, td.Findings(position=False))
    mapped(noisy)
    assert rms(even.seen[-1]) / rms(even.seen[0]) > 2
    assert [rms(each) for each in mapped.seen] == pytest.approx([1] * len(mapped.seen), abs=0.1)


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
    assert psnr(result, grey(250, 320)) > 27.7


@pytest.mark.skipif(sys.platform != "linux", reason="other allocators are left to themselves")
def test_the_heap_is_held_only_during_a_call():
    program = """
import psutil, torch
from torchdenoise._core._memory import reusing_pages
process = psutil.Process()
torch.empty(1 << 22)  # Freeing it lets later pieces lie on the heap, as any stage's tensors do.
before = process.memory_info()
with reusing_pages(1 << 20, torch.device("cpu")):
    during = process.memory_info()
print(during.vms - before.vms, during.rss - before.rss, process.memory_info().vms - before.vms)
"""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    said = subprocess.check_output([sys.executable, "-c", program], env=plain)
    reserved, touched, left = map(int, said.split())
    assert reserved > 2e8
    assert max(touched, left) < 5e7
