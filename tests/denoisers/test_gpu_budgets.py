"""Budgets of what a call asks of a GPU, so that its launches, waits and bytes cannot creep up."""

import os
import subprocess
import sys

import pytest
import torch
from pictures import add_noise, colour, grey, rms
from pretend_gpu import DEVICE, PretendGpu
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchdenoise as td
from torchdenoise._cli._benchmark import OpCount
from torchdenoise._core import _shipped

CAMERA = td.NoiseModel([2, 5], [0, 255], [7, 6, 5, 4, 3, 2, 1])
IMAGES = {
    "grey": lambda: add_noise(grey(192, 192))[None],
    "colour": lambda: add_noise(colour(128, 256).unflatten(2, (2, 128)).movedim(2, 0)),
    "camera": lambda: CAMERA.sample(colour(128, 128), generator=torch.Generator().manual_seed(0)),
}
# The most launches, waits and megabytes, which are about 7% over the counts.
BUDGETS = {
    ("realtime", "grey", 25): (175, 6, 45),
    ("realtime", "grey", None): (690, 9, 75),
    ("realtime", "colour", 25): (285, 6, 100),
    ("realtime", "colour", None): (1270, 19, 305),
    ("realtime", "camera", None): (2270, 25, 225),
    ("fast", "colour", 25): (655, 6, 505),
    ("balanced", "grey", 25): (665, 6, 750),
    ("balanced", "colour", 25): (1190, 6, 1310),
    ("steering", "grey", 25): (675, 6, 2120),
    ("klld", "grey", 25): (1030, 7, 1030),
    ("ksvd", "grey", 25): (2680, 87, 3860),
    ("fused-ksvd", "grey", 25): (10000, 314, 14970),
}


def costs(method, image, sigma):
    option = "quality" if method in ("realtime", "fast", "balanced") else "method"
    noisy = IMAGES[image]()
    with PretendGpu() as gpu:
        noisy = noisy.to(DEVICE)
        for _ in range(2):  # The first call uploads weights and tables.
            gpu.launches = gpu.waits = gpu.bytes = 0
            td.denoise(noisy, sigma, **{option: method})
    return gpu.launches, gpu.waits, gpu.bytes / 1e6


@pytest.mark.slow
@pytest.mark.parametrize("call", BUDGETS, ids=lambda call: " ".join(map(str, call)))
def test_a_call_keeps_to_its_budget(call):
    counted = costs(*call)
    assert all(count <= most for count, most in zip(counted, BUDGETS[call], strict=True)), counted


def test_k_lld_decomposes_no_matrix():
    with PretendGpu() as gpu:
        td.KLLD()(add_noise(grey().expand(4, 1, -1, -1)).to(DEVICE), 25)
    names = {op.overloadpacket.__name__ for op in gpu.ops}
    assert "bmm" in names
    assert not names & {"_linalg_eigh", "_linalg_svd"}


def test_a_noise_model_is_uploaded_once_for_all_tiles():
    class Uploads(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.count += func is torch.ops.aten._to_copy.default and args[0] is CAMERA.spectrum
            return func(*args, **(kwargs or {}))

    tiles = []

    class Counting(td.Denoiser):
        def denoise_unit(self, image):
            tiles.append(image.device)
            return image / 2

    with PretendGpu(), Uploads() as uploads, td.set_memory_budget(5e7):
        td.denoise(add_noise(grey().repeat(1, 10, 10)), CAMERA, method=Counting(), device=DEVICE)
    assert tiles.count(DEVICE) > 2
    assert uploads.count == 1


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [CAMERA, torch.tensor([3.0, 4.0])], ids=["model", "levels"])
def test_a_module_takes_its_noise_to_a_device_and_back(sigma, monkeypatch):
    def device_of(module):
        return getattr(module.sigma, "levels", module.sigma).device

    module = td.Shrinkage(sigma)
    monkeypatch.setattr(_shipped, "_resident", dict(_shipped._resident))
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert device_of(module.to("cuda:0")).type == "cuda"
        assert device_of(module.cpu()).type == "cpu"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("side", [40, 400])
def test_a_call_leaves_the_allocator_alone(side):
    program = f"""
import resource, numpy, torch, torchdenoise as td
def resident():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
td.denoise(torch.rand(3, {side}, {side}), quality="realtime")
before = resident()
[numpy.ones(1_500_000) for _ in range(16)]
print(resident() - before)
"""
    # A cluster that an earlier test started has left its workers' settings in the environment.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    command = [sys.executable, "-c", program]
    finished = subprocess.run(command, check=True, capture_output=True, env=plain)
    assert int(finished.stdout) < 3e7


@pytest.mark.parametrize(
    "sigma", [CAMERA, torch.tensor(3.0), 3.0], ids=["model", "tensor", "number"]
)
def test_a_cuda_graph_gets_no_upload_and_no_wait(sigma, monkeypatch):
    module = td.Shrinkage(sigma)
    with FakeTensorMode(allow_non_fake_inputs=True), monkeypatch.context() as patch:
        patch.setattr(_shipped, "_resident", dict(_shipped._resident))
        images = torch.empty(2, 3, 40, 40, device="cuda:0")
        module.to("cuda:0")
        patch.setattr(torch.cuda, "is_initialized", lambda: True)
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        with OpCount() as count:
            module(images)
    assert count.total > 100
    assert count.waits == 0


@pytest.mark.parametrize("quality", ["realtime", "fast", "balanced"])
@pytest.mark.parametrize("sigma", [CAMERA, 25.0], ids=["model", "number"])
def test_the_steps_of_a_cuda_graph_read_no_value(quality, sigma, monkeypatch):
    module, image = td.NonLocal(sigma, quality=quality), add_noise(colour())
    with td.allow_bfloat16(False):
        expected = module(image)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with OpCount() as count:
        result = module(image)
    assert count.waits == 0
    assert rms(result - expected) < 0.5


def test_a_cuda_graph_refuses_what_it_cannot_hold_by_name(monkeypatch):
    with_impulses = td.NonLocal(CAMERA.replace(impulses=True))
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match=r"CUDA graph.*its own sigma"):
        td.NonLocal()(add_noise(grey()))
    with pytest.raises(RuntimeError, match=r"CUDA graph.*impulses=False"):
        with_impulses(add_noise(grey()))
