"""The user's precision flags are back after a call, however they were set."""

import subprocess
import sys
import threading

import pytest
import torch
from pictures import add_noise, colour

import torchdenoise as td

PROGRAM = """
import torch, torchdenoise as td
cuda, cpu = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul

def flags():
    try:
        old = torch.get_float32_matmul_precision(), cuda.allow_tf32
    except RuntimeError:
        old = "refused"
    return old, torch.backends.fp32_precision, cuda.fp32_precision, cpu.fp32_precision

class Watching(td.Denoiser):
    def denoise_unit(self, image):
        assert {cuda.fp32_precision, cpu.fp32_precision} <= {"ieee", "none"}, flags()
        return image

def check():
    before = flags()
    Watching()(torch.rand(9, 9), 0.1)
    assert flags() == before, (before, flags())

check()
torch.backends.fp32_precision = "tf32"
check()
torch.backends.fp32_precision = "none"
assert cuda.fp32_precision == "none", "it no longer inherits"
cuda.fp32_precision = "tf32"
check()
cpu.fp32_precision = "bf16"
check()
for name in ("high", "medium", "highest"):
    torch.set_float32_matmul_precision(name)
    check()
cuda.allow_tf32 = True
check()
for name in ("medium", "high"):
    for allowed in (True, False):
        torch.set_float32_matmul_precision(name)
        cuda.allow_tf32 = allowed
        check()
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs PyTorch 2.9")
def test_every_api_s_setting_comes_back():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True)


def test_it_comes_back_after_overlapping_threads_and_an_exception():
    inside, first_done, seen = threading.Barrier(2, timeout=60), threading.Event(), []

    class Waiting(td.Denoiser):
        def denoise_unit(self, image):
            inside.wait()
            if threading.current_thread() is threading.main_thread():
                raise KeyError
            first_done.wait(60)
            seen.append(torch.get_float32_matmul_precision())
            return image

    torch.set_float32_matmul_precision("high")
    try:
        other = threading.Thread(target=Waiting(), args=(torch.rand(9, 9), 0.1))
        other.start()
        with pytest.raises(KeyError):
            Waiting()(torch.rand(9, 9), 0.1)
        first_done.set()
        other.join()
        assert (seen, torch.get_float32_matmul_precision()) == (["highest"], "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16], ids=str)
def test_the_default_dtype_changes_nothing(dtype):
    image = add_noise(colour(70, 75))
    mask, clip = image[0] > 150, add_noise(torch.stack([colour(40, 44)] * 3))
    everything = td.Findings(position=True, row_stripes=True, impulses=True, tone_curve=True)

    def results():
        yield td.denoise(image, everything, quality="fast")
        yield td.denoise(image[[0, 0, 0]], 25, quality="realtime")
        yield td.denoise(clip, time_axis=0, quality="fast")
        yield td.inpaint(image, mask)
        yield td.upscale(image, 2)
        yield td.estimate_sigma(image)

    expected = list(results())
    torch.set_default_dtype(dtype)
    try:
        assert all(map(torch.equal, results(), expected))
    finally:
        torch.set_default_dtype(torch.float32)
