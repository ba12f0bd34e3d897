"""The user's precision flags are back after a call, however they were set."""

import subprocess
import sys
import threading

import pytest
import torch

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
"""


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
