import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings
from pretend_gpu import DEVICE, PretendGpu

settings.register_profile("quick", max_examples=12, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start

DEVICES = ["cpu"]
DEVICES += ["cuda"] if torch.cuda.is_available() else []
# GitHub's macOS runners report MPS, and then fail on it.
DEVICES += (
    ["mps"] if torch.backends.mps.is_available() and "GITHUB_ACTIONS" not in os.environ else []
)


def pytest_addoption(parser):
    parser.addoption("--device", help="test this device alone, such as cuda or pretend")


def pytest_configure(config):
    wanted = config.getoption("--device")
    if wanted and wanted.split(":")[0] not in [*DEVICES, "pretend"]:
        raise pytest.UsageError(f"--device is {wanted}, but PyTorch finds only {DEVICES} here.")


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        wanted = metafunc.config.getoption("--device")
        devices = DEVICES + ["pretend"] * metafunc.module.__name__.endswith("test_contract")
        metafunc.parametrize("device", [wanted] if wanted else devices, indirect=True)


def pytest_itemcollected(item):
    if "data" in getattr(item, "fixturenames", ()):
        item.add_marker(pytest.mark.slow)


def pytest_collection_modifyitems(config, items):
    """Unless it is asked for, the pretend GPU, which is slow, runs only the default method."""

    def wanted(item):
        if "pretend" not in item.name or "device" not in item.fixturenames:
            return True
        return config.getoption("--device") or "nonlocal" in item.name

    items[:] = filter(wanted, items)


@pytest.fixture
def device(request):
    if request.param != "pretend":
        yield request.param
        return
    with PretendGpu():
        yield DEVICE.type


@pytest.fixture(scope="session")
def data():
    """The folder of standard test images, which cannot be redistributed."""
    folder = os.environ.get("TORCHDENOISE_DATA")
    if not folder:
        pytest.skip("set TORCHDENOISE_DATA to the folder of test images")
    assert Path(folder).is_dir(), f"TORCHDENOISE_DATA is {folder}, which is no folder"
    return Path(folder)
