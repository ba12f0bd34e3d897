"""Shrinkage uses half precision only where the hardware has it, and loses nothing by it."""

import pytest
import torch
from pictures import add_noise, colour, grey, normal

import torchdenoise as td
from torchdenoise._cli._benchmark import OpCount
from torchdenoise._core import _devices


def assert_same_error(clean, sigma, dtype, monkeypatch, tolerance=0.01, **options):
    monkeypatch.setattr(_devices, "half_dtype", lambda device: dtype)
    decibels = []
    for allowed in (True, False):
        with td.allow_bfloat16(allowed), OpCount() as count:
            result = td.denoise(add_noise(clean, sigma), sigma, **options)
        assert (dtype in count.dtypes, result.dtype) == (allowed, torch.float32)
        decibels.append(float(10 * (result - clean).square().mean().log10()))
    assert decibels[0] == pytest.approx(decibels[1], abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("sigma", [2, 25])
@pytest.mark.parametrize("options", [{"quality": "realtime"}, {}, {"depth_axis": 0}], ids=str)
def test_both_ways_give_the_same_psnr(options, sigma, dtype, monkeypatch):
    assert_same_error(colour(64, 64).expand(4, -1, -1, -1), sigma, dtype, monkeypatch, **options)


@pytest.mark.parametrize("fraction", [1e-5, 1e-4, 0.001, 0.01, 0.1, 1])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_float16_holds_at_any_fraction_of_the_range(fraction, monkeypatch):
    assert_same_error(
        colour(64, 64), 255 * fraction, torch.float16, monkeypatch, quality="realtime"
    )


@pytest.mark.parametrize("sigma", [0.5, 5])
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_float16_holds_beside_spikes_of_16_bits(width, sigma, monkeypatch):
    spikes = torch.nn.functional.max_pool2d(
        (normal((1, 96, 96), 3) > 2.8).float(), width, 1, width // 2
    )
    clean = 100 + grey(96, 96) / 4 + 65_000 * spikes
    # The error lies in the few pixels around the spikes, so its mean is less exact.
    assert_same_error(clean, sigma, torch.float16, monkeypatch, 0.05, quality="realtime")


@pytest.mark.parametrize(
    ("name", "capability", "expected"),
    [
        ("Tesla P100", (6, 0), None),
        ("GeForce GTX 1660", (7, 5), None),
        ("Tesla T4", (7, 5), torch.float16),
        ("A100", (8, 0), torch.bfloat16),
    ],
)
def test_a_gpu_uses_what_its_tensor_cores_have(name, capability, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: name)
    assert _devices.half_dtype.__wrapped__(torch.device("cuda:0")) == expected


def test_a_cpu_does_not_emulate_it(monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False, raising=False)
    assert _devices.half_dtype.__wrapped__(torch.device("cpu")) is None
