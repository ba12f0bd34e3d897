"""What training scripts and small GPUs ask of every call, tried on the pretend GPU."""

import re
from contextlib import contextmanager
from functools import partial
from importlib.resources import files

import numpy as np
import pytest
import torch
from methods import FLOORS
from pictures import add_noise, colour, grey, normal, psnr, rms
from pretend_gpu import DEVICE, PretendGpu, ShapesOnly, TensorCores

import torchdenoise as td
from torchdenoise._core import _memory

pytestmark = pytest.mark.slow


def inpaint(image, sigma):
    return td.inpaint(image, normal(image.shape[-2:], 4) > 0.5, sigma)


def upscale(image, sigma):
    return td.upscale(image, 3, sigma)[..., 1::3, 1::3]


CALLS = {name: make() for name, (make, _) in FLOORS.items()} | {
    "inpaint": inpaint,
    "upscale": upscale,
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def defective():
    """A picture that takes every step of a noise model."""
    noisy = add_noise(colour(48, 56), torch.linspace(8, 30, 56)) + 8 * normal((56,)).float()
    return noisy.clamp(0, 255)


EVERYTHING = td.Findings(
    position=True,
    direction=True,
    row_stripes=True,
    column_stripes=True,
    impulses=True,
    clipping=True,
    tone_curve=True,
)


@contextmanager
def precision(name):
    torch.set_float32_matmul_precision(name)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@every_call
@pytest.mark.parametrize(("name", "sigma"), [("high", 10), ("medium", 0.2)])
@pytest.mark.filterwarnings("error")
def test_lower_precision_changes_nothing(call, name, sigma):
    """At σ = 0.2 the contrast is a thousand sigmas, as in 16-bit data."""
    clean = torch.nn.functional.avg_pool2d(colour(50, 58), 3, 1)
    noisy = add_noise(clean, sigma)
    for given in (sigma, None):
        with precision(name), TensorCores():
            rounded = call(noisy, given)
        assert rms(rounded - clean) == pytest.approx(rms(call(noisy, given) - clean), rel=0.005)


def test_the_tensor_cores_do_round():
    values = torch.full((4, 4), 1.0001)
    with precision("high"), TensorCores():
        assert (values @ values == 4).all()
    with TensorCores():
        assert (values @ values > 4).all()


def test_a_numerical_failure_is_counted():
    class Failing(td.Denoiser):
        def denoise_unit(self, image):
            return image.index_fill(3, torch.tensor([0, 1]), torch.nan) * 0.5

    noisy = add_noise(grey())
    with pytest.warns(RuntimeWarning, match="122 pixel values"):
        result = Failing()(noisy, 25)
    assert torch.equal(result[..., :2], noisy[..., :2])
    with pytest.warns(RuntimeWarning, match="numerical failure"), TensorCores(always=7):
        assert td.denoise(add_noise(grey(), 2), 2).isfinite().all()


@every_call
def test_is_deterministic(call):
    noisy, results = defective(), []
    with PretendGpu(), deterministic():
        for _ in range(2):
            results.append(call(noisy.to(DEVICE), EVERYTHING))
        assert results[0].device == DEVICE
        assert torch.equal(*results)
    assert rms(results[0] - call(noisy, EVERYTHING)) < 0.5


def test_the_pretend_gpu_has_a_gpu_s_faults():
    values, places = normal((9999,)).float(), torch.zeros(9999, dtype=torch.long)
    with PretendGpu(capacity=1e6) as gpu:
        there, places = (each.to(DEVICE, non_blocking=True) for each in (values, places))
        sums = {float(there.new_zeros(1).scatter_add_(0, places, there)) for _ in range(5)}
        assert (len(sums) > 1, gpu.waits) == (True, 5)
        with pytest.raises(RuntimeError, match="same device"):
            there + values
        with pytest.raises(torch.cuda.OutOfMemoryError):
            there.repeat(30)
        with pytest.raises(RuntimeError, match="deterministic"), deterministic():
            there.median(0)


def scratch_and_waits(call, shape, dtype=torch.uint8, capacity=float("inf")):
    image = torch.empty(shape, dtype=dtype, device=DEVICE)
    with ShapesOnly(capacity) as gpu:
        gpu.memory.enter(image)
        result = call(image)
    output = result.untyped_storage().nbytes() if isinstance(result, torch.Tensor) else 0
    return gpu.memory.peak - image.nbytes - output, gpu.waits


@every_call
def test_a_training_batch_keeps_to_the_budget(call):
    """An eighth of the budget, for an eighth of a batch that would fill it."""
    shape = (6, 3, 224, 224)
    if isinstance(call, td.KSVD | td.MultiScaleKSVD | td.FusedKSVD):
        # Here each pursuit runs to its last atom, which is slow. Fewer of them have the same peak.
        call = type(call)(iterations=0, **({} if type(call) is td.KSVD else {"shifts": 1}))
        shape = (2, 1, 160, 160)
    with td.set_memory_budget(2.5e8):
        assert scratch_and_waits(partial(call, sigma=None), shape)[0] < 2.5e8


@pytest.mark.parametrize("shape", [(256, 3, 224, 224), (3, 4000, 6000), (40, 900, 900)], ids=str)
def test_measuring_keeps_to_the_budget(shape):
    assert scratch_and_waits(td.estimate_noise, shape)[0] < 2e9


@pytest.mark.parametrize("call", [CALLS["nonlocal-fast"], inpaint, upscale, td.estimate_noise])
def test_a_full_device_gets_smaller_pieces(call):
    def measuring(image):
        return call(image, None)

    shape = (8, 3, 96, 96)
    needed, _ = scratch_and_waits(measuring, shape)
    assert scratch_and_waits(measuring, shape, capacity=needed / 2)[0] < needed / 2


@pytest.mark.parametrize(
    "message",
    ["cuFFT error: CUFFT_ALLOC_FAILED", "MPS backend out of memory", "CUBLAS_STATUS_ALLOC_FAILED"],
)
def test_low_memory_is_known_by_any_library_s_words(message):
    sizes = []

    def attempt():
        sizes.append(_memory.tile_budget(DEVICE))
        if len(sizes) < 3:
            raise RuntimeError(message if len(sizes) == 1 else "a fault of another kind")

    with pytest.raises(RuntimeError, match="another kind"):
        _memory.retrying(attempt, DEVICE)
    assert sizes == [_memory.DEVICE_TILE, _memory.DEVICE_TILE // 4]


def test_a_device_with_little_free_starts_small(monkeypatch):
    for name, answer in (
        ("mem_get_info", (5e8, 8e9)),
        ("memory_reserved", 3e8),
        ("memory_allocated", 1e8),
    ):
        monkeypatch.setattr(torch.cuda, name, lambda device, answer=answer: answer)
    cuda = torch.device("cuda", 0)
    assert _memory.retrying(lambda: _memory.tile_budget(cuda), cuda) == _memory.DEVICE_TILE // 4


def test_a_streamed_image_is_measured_on_the_device():
    noisy = add_noise(colour())
    with PretendGpu() as measuring:
        td.denoise(noisy, method="bilateral", device=DEVICE)
    model = td.estimate_noise(noisy)
    with PretendGpu() as told:
        td.denoise(noisy, model, method="bilateral", device=DEVICE)
    assert measuring.launches > told.launches + 500


def names_without_an_mps_kernel():
    """From PyTorch's own table: ops with a kernel for the CPU, and none that MPS can use."""
    table = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = {re.match(r"[\w.]+", each)[0]: each for each in table.split("\n- func: ")[1:]}
    delegates = {k: re.search(r"structured_delegate: (\S+)", x) for k, x in entries.items()}
    texts = {k: x + (entries[delegates[k][1]] if delegates[k] else "") for k, x in entries.items()}
    keys = {k: re.findall(r"\b(CPU|MPS|Composite\w+)\b(?=[\w, ]*:)", x) for k, x in texts.items()}
    return {name for name, found in keys.items() if set(found) == {"CPU"}}


@pytest.mark.skipif(torch.__version__ < "2.9", reason="MPS gained its solvers in later releases")
@pytest.mark.parametrize("sigma", [None, EVERYTHING, 20])
def test_the_default_method_runs_on_mps(sigma):
    array = defective().permute(1, 2, 0).double().numpy() + 1e9
    with PretendGpu(float64=False) as gpu:
        result = td.denoise(array, sigma, device=DEVICE)
    assert result.dtype == np.float64
    assert np.std(result - td.denoise(array, sigma)) < 0.3
    with PretendGpu(float64=False) as resident:
        td.denoise(defective().to(DEVICE), sigma)
    used = {op.name().removeprefix("aten::") for op in gpu.ops | resident.ops}
    assert "take" in names_without_an_mps_kernel()
    assert not used & names_without_an_mps_kernel()


def test_the_pursuit_gives_the_same_codes_without_waiting():
    signals, atoms = normal((3, 200, 16)).float(), normal((3, 40, 16), 1).float()
    expected = td.ops.omp(signals, atoms, tolerance=2.5)
    with PretendGpu():
        codes = td.ops.omp(signals.to(DEVICE), atoms, tolerance=2.5)
        decoded = td.ops.decode(*codes, atoms)
    assert torch.equal(codes[0], expected[0])
    torch.testing.assert_close(decoded, td.ops.decode(*expected, atoms))


def test_a_batch_gets_the_same_quality_on_the_device():
    clean = torch.stack((grey(), grey().flip(1)))
    with PretendGpu():
        result = td.denoise(add_noise(clean).to(DEVICE), method="ksvd")
    assert psnr(result, clean) == pytest.approx(psnr(td.KSVD()(add_noise(clean)), clean), abs=0.05)


def test_k_svd_s_launches_grow_no_faster_than_its_pixels():
    def launches(count, repeats):
        batch = add_noise(grey(96, 96).repeat(count, 1, repeats, repeats))
        with PretendGpu() as gpu, td.set_memory_budget(5e7):
            td.KSVD(iterations=1)(batch.to(DEVICE), 25)
        return gpu.launches

    one = launches(1, 1)
    assert launches(12, 1) < 12 * one
    assert launches(1, 3) < 9 * one
