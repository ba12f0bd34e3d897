"""What only a real CUDA device can show: graphs, streams, TF32, a full memory and forked workers."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from methods import FLOORS
from pictures import add_noise, colour, normal, psnr, rms

import torchdenoise as td
from torchdenoise._core import _devices

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs a CUDA device"),
    pytest.mark.filterwarnings("ignore::torchdenoise.DenoiseWarning"),
]

PSF = np.outer([1, 2, 1], [1, 2, 1])
COARSE_GRAIN = [2.2, 1.9, 1.5, 1.1, 0.8, 0.5, 0.3]


def along(axis):
    def call(image):
        frames = torch.stack([add_noise(image.roll(step, -1), 5, step) for step in range(6)])
        return td.denoise(frames if axis == "time_axis" else frames[:, 0], **{axis: 0})

    return call


CALLS = {name: make() for name, (make, _) in FLOORS.items()} | {
    "inpaint": lambda image: td.inpaint(image, normal(image.shape[-2:], 4) > 0.5),
    "upscale": lambda image: td.upscale(image, 2),
    "deblur": lambda image: td.deblur(image, PSF),
    "time": along("time_axis"),
    "depth": along("depth_axis"),
    "bands": along("band_axis"),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def noisy(seed=0):
    return add_noise(colour(96, 112), 15, seed)


@every_call
def test_it_agrees_with_the_cpu(call):
    result = call(noisy().cuda())
    assert result.is_cuda
    assert rms(result.cpu() - call(noisy())) < 1


@every_call
def test_a_training_script_s_settings_change_nothing(call):
    image = noisy().cuda()
    expected = call(image)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cuda"), torch.backends.cudnn.flags(True, benchmark=True):
            result = call(image)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert rms(result - expected) < 0.5


@every_call
def test_deterministic_algorithms_give_the_same_bits(call, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    image = noisy().cuda()
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(call(image), call(image))
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("sigma", [0.25, 25, 255])
def test_either_half_precision_keeps_the_quality(dtype, sigma, monkeypatch):
    clean = colour(96, 112)
    image = add_noise(clean, sigma).cuda()
    with td.allow_bfloat16(False):
        expected = psnr(td.denoise(image, sigma), clean)
    monkeypatch.setattr(_devices, "half_dtype", lambda device: dtype)
    assert psnr(td.denoise(image, sigma), clean) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(
    "sigma",
    [
        15,
        torch.tensor([15.0, 14.0]),
        td.NoiseModel(15, spectrum=COARSE_GRAIN),
        td.NoiseModel.poisson_gaussian(2, 5),
    ],
    ids=["number", "tensor", "correlated", "photons"],
)
@pytest.mark.parametrize("name", ["shrinkage", "nonlocal", "nonlocal-fast", "nonlocal-unlearned"])
def test_it_replays_in_a_cuda_graph(name, sigma):
    module = FLOORS[name][0](sigma).cuda()
    first, second = (torch.stack((noisy(seed), noisy(seed + 1))).cuda() for seed in (0, 2))
    module(first)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        result = module(first)
    first.copy_(second)
    graph.replay()
    assert rms(result - module(second)) < 0.5


@pytest.mark.filterwarnings("ignore:The CUDA Graph is empty")
@pytest.mark.parametrize("module", [td.NonLocal(), td.KSVD(15)], ids=["no sigma", "ksvd"])
def test_what_a_cuda_graph_cannot_hold_is_refused(module):
    image = noisy().cuda()
    with (
        torch.cuda.graph(torch.cuda.CUDAGraph()),
        pytest.raises(RuntimeError, match="capture a td"),
    ):
        module(image)


def test_threads_on_streams_of_their_own_agree():
    def on_a_stream(seed):
        with torch.cuda.stream(torch.cuda.Stream()):
            return td.denoise(noisy(seed), device="cuda")

    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(on_a_stream, range(8)))
    for seed, result in enumerate(results):
        assert rms(result - td.denoise(noisy(seed), device="cuda")) < 0.5


@pytest.mark.parametrize("name", ["nonlocal", "shrinkage", "steering", "klld", "ksvd"])
def test_a_nearly_full_device_gets_smaller_pieces(name):
    clean = colour(256, 256).expand(8, -1, -1, -1)
    image = add_noise(clean).cuda()
    torch.cuda.reset_peak_memory_stats()
    expected = psnr(CALLS[name](image), clean)
    torch.cuda.empty_cache()
    needed = torch.cuda.max_memory_allocated() - torch.cuda.memory_allocated()
    limit = torch.cuda.memory_reserved() + needed / 2
    torch.cuda.set_per_process_memory_fraction(limit / torch.cuda.mem_get_info()[1])
    try:
        result = CALLS[name](image)
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert psnr(result, clean) == pytest.approx(expected, abs=0.05)


class Denoised(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return td.transforms.Denoise()(noisy(index))


@pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")
def test_forked_workers_denoise_after_cuda_has_started():
    td.transforms.Denoise()(noisy().cuda())
    loader = torch.utils.data.DataLoader(Denoised(), num_workers=1, multiprocessing_context="fork")
    assert all(psnr(batch[0], colour(96, 112)) > 28 for batch in loader)


def test_a_call_on_the_cpu_does_not_start_cuda():
    program = (
        "import torch, torchdenoise as td; td.denoise(torch.rand(3, 40, 40));"
        "print(torch.cuda.is_initialized())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.9", reason="an older compiler cannot trace it")
def test_shrinkage_compiles_to_cuda_kernels():
    module, image = td.Shrinkage(15).cuda(), noisy()[None].cuda()
    assert rms(torch.compile(module, fullgraph=True)(image) - module(image)) < 0.5
