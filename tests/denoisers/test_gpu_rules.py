"""What can be checked about CUDA on a CPU."""

import subprocess
import sys

import pytest
import torch
from methods import every_denoiser
from pictures import add_noise, colour, grey

from torchdenoise._cli._benchmark import OpCount

CUDA_KEYS = (
    "CUDA",
    "CompositeImplicitAutograd",
    "CompositeExplicitAutograd",
    "CompositeExplicitAutogradNonFunctional",
)


def eight_images():
    return torch.stack([add_noise(grey(24, 24), seed=seed) for seed in range(8)])


@every_denoiser
@pytest.mark.parametrize("sigma", [25, None])
def test_makes_every_tensor_on_the_image_s_device(make, sigma):
    model, image = make(), add_noise(colour(33, 40))
    expected = model(image, sigma)
    with torch.device("meta"):
        assert torch.equal(model(image, sigma), expected)


@every_denoiser
@pytest.mark.parametrize("sigma", [25, None])
def test_batches_its_work_in_float32(make, sigma):
    model, batch = make(), eight_images()
    with OpCount() as one:
        model(batch[:1], sigma)
    with OpCount() as eight:
        model(batch, sigma)
    assert eight.total <= 2 * one.total
    assert eight.waits <= max(2 * one.waits, 4)
    assert torch.float64 not in eight.dtypes
    if torch.version.cuda:
        has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
        missing = [op for op in eight.ops if not any(has_kernel(op.name(), k) for k in CUDA_KEYS)]
        assert not missing


def test_the_counter_sees_waits_and_float64():
    values = torch.ones(3)
    with OpCount() as count:
        values.double().sum().item()
        values[values > 0]
        values.nonzero()
    assert count.waits == 3
    assert torch.float64 in count.dtypes


@pytest.mark.slow
def test_a_cpu_call_never_starts_cuda():
    program = """
import torch
def refuse(*args): raise SystemExit("CUDA was started")
torch.cuda._lazy_init = torch.cuda.init = refuse
import torchdenoise as td
from torchdenoise.denoisers._base import denoiser_classes
for method in denoiser_classes():
    td.denoise(torch.rand(3, 16, 16), method=method)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
