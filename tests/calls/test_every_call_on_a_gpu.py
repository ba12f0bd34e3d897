"""Each public call under a default device, under counts of launches and waits, and as on MPS."""

import dask.array
import numpy as np
import pytest
import torch
from pictures import add_noise, colour
from pretend_gpu import DEVICE, PretendGpu
from torch.utils._python_dispatch import TorchDispatchMode

import torchdenoise as td
from torchdenoise._cli._benchmark import OpCount
from torchdenoise.ops._linalg import eigh, weighted_rows

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = {"quality": "realtime"}
CAMERA = td.NoiseModel([2, 5], [0, 255], [7, 6, 5, 4, 3, 2, 1], impulses=True, row_stripes=True)
PSF = np.outer([1, 2, 1], [1, 2, 1])


def as_stacks(images):
    return images[:, None, :1].expand(-1, 6, -1, -1, -1) + images[:, None, 1:2].roll(3, -1) / 9


# Each with the most waits that it may have.
CALLS = {
    "denoise": (td.denoise, 24),
    "time": (lambda x: td.denoise(as_stacks(x), time_axis=1, quality="fast"), 24),
    "depth": (lambda x: td.denoise(as_stacks(x), depth_axis=1, quality="fast"), 20),
    "bands": (lambda x: td.denoise(as_stacks(x), band_axis=1, quality="fast"), 24),
    "estimate_noise": (lambda x: td.estimate_noise(x).sigma, 20),
    "estimate_error": (lambda x: td.estimate_error(x, **QUICK), 45),
    "sample": (lambda x: CAMERA.sample(x, generator=torch.Generator()), 5),
    "deblur": (lambda x: td.deblur(x, PSF), 46),
    "deblur a volume": (lambda x: td.deblur(as_stacks(x), np.ones((3, 3, 3)), 9, depth_axis=1), 40),
    "deblur blind": (lambda x: td.deblur(x, sigma=9), 40),
    "deblur by a named PSF": (lambda x: td.deblur(x, td.psf.disc(1.5), 9), 40),
    "upscale": (lambda x: td.upscale(x, 2, **QUICK), 40),
    "inpaint": (lambda x: td.inpaint(x, x[:, :1] > 200, **QUICK), 40),
}
every_call = pytest.mark.parametrize("name", CALLS)


def images(count):
    return add_noise(colour(40, 44).expand(count, -1, -1, -1), 9)


class NoPaddedDepth(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "pad" in func.name() and args[0].ndim == 5:
            assert not any(args[1][4:]), f"{func} pads a volume's depth, which MPS corrupts"
        return func(*args, **(kwargs or {}))


@pytest.mark.slow
@every_call
def test_it_ignores_the_default_device_and_pads_no_depth(name):
    given, (call, _) = images(1), CALLS[name]
    with torch.device("meta"), NoPaddedDepth():
        result = call(given)
    assert torch.equal(result, call(given))


@pytest.mark.slow
@every_call
def test_a_batch_adds_few_launches_and_waits(name):
    (call, most_waits), launches = CALLS[name], []
    for given in (images(1), images(4)):
        with PretendGpu() as gpu:
            assert call(given.to(DEVICE, non_blocking=True)).device == DEVICE
        assert gpu.waits <= most_waits
        launches.append(gpu.launches)
    assert launches[1] <= 2 * launches[0]


def test_an_index_on_the_host_counts_as_a_wait():
    with PretendGpu() as gpu:
        torch.zeros(3).to(DEVICE, non_blocking=True)[[0, 2]]
    assert gpu.waits == 1


def test_a_blocking_upload_counts_as_a_wait():
    with PretendGpu() as gpu:
        torch.zeros(3).to(DEVICE)
    with OpCount() as count:
        torch.zeros(3).to(DEVICE)
    assert gpu.waits == count.waits == 1


class OnMps(torch.Tensor):
    """It says that it is on MPS, and lacks the same kernels."""

    device = property(lambda self: torch.device("mps"))

    def cpu(self):
        return self.as_subclass(torch.Tensor)

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        assert func not in (torch.linalg.eigh, torch.nn.functional.embedding_bag)
        return super().__torch_function__(func, types, args, kwargs or {})


def test_kernels_that_mps_lacks_have_stand_ins(monkeypatch):
    table, rows = images(1)[0, 0], torch.tensor([[0, 5], [7, 7]])
    weights = torch.tensor([[1.0, -2.0], [0.5, 3.0]])
    found = weighted_rows(table.as_subclass(OnMps), rows, weights)
    assert torch.allclose(found.cpu(), weighted_rows(table, rows, weights), atol=1e-3)
    monkeypatch.setattr(torch.Tensor, "to", lambda self, device: self)
    assert eigh(torch.diag(torch.tensor([3.0, 2.0])).as_subclass(OnMps))[0].tolist() == [2, 3]


AUTOMATIC = {
    "denoise": lambda x, **options: td.denoise(x, **QUICK, **options),
    "deblur": lambda x, **options: td.deblur(x, PSF, 9, **options),
    "inpaint": lambda x, **options: td.inpaint(x, x[:, :1] > 200, 9, **QUICK, **options),
    "upscale": lambda x, **options: td.upscale(x, 2, 9, **QUICK, **options),
    "estimate_noise": lambda x, **options: td.estimate_noise(x, **options).sigma,
    "estimate_error": lambda x, **options: td.estimate_error(x, 9, **QUICK, **options),
    "estimate_blur": lambda x, **options: td.estimate_blur(x, sigma=9, **options).psf,
    "dask": lambda x, **options: torch.from_numpy(
        td.denoise(dask.array.from_array(x[0, 0].numpy()), 9, **QUICK, **options).compute()
    ),
}


@pytest.mark.parametrize("name", AUTOMATIC)
def test_the_automatic_device_is_the_cpu_without_cuda(name, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert torch.equal(AUTOMATIC[name](images(1), device="auto"), AUTOMATIC[name](images(1)))
