"""The branches that only a device of the type "cuda" enters, on a mock of PyTorch's CUDA calls."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from torchdenoise._core import _devices
from torchdenoise._core._devices import check_device, plain_arithmetic, synchronise
from torchdenoise._core._memory import retrying, tile_budget

CUDA = torch.device("cuda")


class Plans:
    """Like cuFFT's cache, which drops plans when its limit falls."""

    size, _limit = 0, 4096

    @property
    def max_size(self):
        return self._limit

    @max_size.setter
    def max_size(self, limit):
        self._limit, self.size = limit, min(self.size, limit)


@pytest.fixture
def gpu(monkeypatch):
    """The second of two GPUs, under PyTorch 2.3."""
    state = SimpleNamespace(free=8e9, plans=Plans(), solves=[], synchronised=[], emptied=[])

    def free_and_total(device):
        assert device.index == 1
        return state.free, 8e9

    def solve(matrix):
        state.solves.append(threading.get_ident())
        time.sleep(0.05)

    def on_the_cpu(make):
        return lambda *shape, device=None, **options: make(*shape, **options)

    calls = {"mem_get_info": free_and_total, "synchronize": state.synchronised.append}
    calls |= {"is_available": lambda: True, "current_device": lambda: 1}
    calls |= {"empty_cache": lambda: state.emptied.append(1), "is_bf16_supported": lambda: True}
    calls |= dict.fromkeys(("memory_reserved", "memory_allocated"), lambda device: 0)
    for name, call in calls.items():
        monkeypatch.setattr(torch.cuda, name, call)
    for name in ("empty", "ones"):
        monkeypatch.setattr(torch, name, on_the_cpu(getattr(torch, name)))
    monkeypatch.setattr(torch.linalg, "inv_ex", solve)
    monkeypatch.setattr(torch.backends.cuda, "cufft_plan_cache", {1: state.plans})
    monkeypatch.setattr(_devices, "_solvers_loaded", False)
    return state


def test_every_cuda_device_gets_its_index_at_the_door(gpu):
    assert check_device("cuda") == check_device("auto") == torch.device("cuda:1")
    assert check_device("cuda:0").index == 0
    synchronise(check_device("auto"))
    assert gpu.synchronised == [torch.device("cuda:1")]


def test_the_budget_follows_what_is_free(gpu):
    whole = retrying(lambda: tile_budget(CUDA), CUDA)
    gpu.free = 0.7e9
    assert retrying(lambda: tile_budget(CUDA), CUDA) == whole // 4


@pytest.mark.parametrize(
    "words",
    [
        "CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "CUFFT_ALLOC_FAILED",
        "GET was unable to find an engine to execute this computation",
        "Unable to find a valid cuDNN algorithm to run convolution",
        "cusolver error: CUSOLVER_STATUS_INTERNAL_ERROR, when calling `cusolverDnCreate(handle)`",
    ],
)
def test_a_library_s_words_for_low_memory_start_a_retry(words, gpu):
    budgets = []

    def attempt():
        budgets.append(tile_budget(CUDA))
        if len(budgets) == 1:
            raise RuntimeError(words)

    retrying(attempt, CUDA)
    assert (budgets[0] // budgets[1], gpu.emptied) == (4, [1])


def test_no_thread_solves_before_one_has_loaded_the_solvers(gpu):
    def call(_):
        with plain_arithmetic(CUDA):
            return _devices._solvers_loaded

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(call, range(4)))
    assert len(gpu.solves) == 1


@pytest.mark.parametrize(("users", "left"), [(0, _devices.MOST_FFT_PLANS), (300, 300)])
def test_fft_plans_do_not_pile_up(users, left, gpu):
    gpu.plans.size = users
    for _ in range(100):
        with plain_arithmetic(CUDA):
            gpu.plans.size += 2
    assert (gpu.plans.size, gpu.plans.max_size) == (left, 4096)
