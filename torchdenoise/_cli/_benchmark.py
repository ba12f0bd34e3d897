"""The benchmark for the user's own device. It needs no data and no peer."""

import platform
import statistics
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from .. import __version__, metrics
from .._core import checks
from .._core._devices import check_device, synchronise
from ..denoisers import Denoiser
from ..denoisers._base import build_denoiser
from ._messages import table
from ._option_table import option_table

# The noise level at which denoisers are usually compared, of 255.
_SIGMA = 25.0
# A device's result may differ from the CPU's by this root mean square, of 255.
_LARGEST_DIFFERENCE = 1.0
# A batch may have as many pixels as one image of this side.
_LARGEST_SIDE = 8192
# These ops make the host wait: they read a value, size their output by the data, or check a status.
_WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "_unique2",
    "bincount",
    "_linalg_eigh",
    "_linalg_svd",
    "_linalg_check_errors",
}


class OpCount(TorchDispatchMode):
    """A context that counts every op but views, which launch nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.ops: Counter[Any] = Counter()
        self.dtypes: set[torch.dtype] = set()
        self.waits = 0

    @property
    def total(self) -> int:
        return self.ops.total()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.ops[func] += 1
        name = func.overloadpacket.__name__
        masked = name.startswith("index") and isinstance(args[1], list | tuple)
        masked = masked and any(each is not None and each.dtype == torch.bool for each in args[1])
        self.waits += name in _WAITING or masked or _is_blocking_copy(name, args, kwargs, result)
        self.dtypes |= {
            leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)
        }
        return result


def _is_blocking_copy(name: str, args: Any, kwargs: Any, result: Any) -> bool:
    """Say whether an op copies between the host and a device, and waits until that is done."""
    if name == "_to_copy":
        return args[0].device != result.device and not (kwargs or {}).get("non_blocking")
    return name == "copy_" and args[0].device != args[1].device and not any(args[2:])


def benchmark(arguments: Namespace) -> int:
    device = check_device(arguments.device or "auto")
    side = checks.integer("--size", arguments.size, 1, _LARGEST_SIDE)
    count = checks.integer("--batch", arguments.batch, 1, _LARGEST_SIDE**2 // side**2)
    repeats = checks.integer("--repeats", arguments.repeats, 1, checks.LARGEST_COUNT)
    generator = torch.Generator().manual_seed(0)
    clean = _scene(count, side, generator)
    noisy = (clean + _SIGMA * torch.randn(clean.shape, generator=generator)).to(device)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print("```text")
    print(f"torchdenoise {__version__}, torch {torch.__version__}, {platform.platform(terse=True)}")
    print(f"{name}, {torch.get_num_threads()} threads, CUDA {torch.version.cuda}")
    print(f"{count} synthetic grey {side} x {side}, sigma {_SIGMA:g}, median of {repeats} calls")
    models = {
        x: build_denoiser(x) for x in option_table().method_names(aliases=False) if x != "nonlocal"
    }
    for quality in ("fast", "balanced", "best"):
        models[f"nonlocal {quality}"] = build_denoiser("nonlocal", quality=quality)
    rows = [
        ["Method", "Seconds", "No sigma", "Megapixels/s", "PSNR", "Ops", "Host waits", "GPU MB"]
    ]
    rows[0].append("RMS from the CPU's")
    for label, model in models.items():
        if device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
        with OpCount() as ops:  # also the warm-up
            result = model(noisy, _SIGMA).cpu()
        taken, unaided = (
            median_seconds(partial(model, noisy, x), device, repeats) for x in (_SIGMA, None)
        )
        score = metrics.psnr(result.clamp(0, 255), clean, 255).mean()
        peak = (
            f"{torch.cuda.max_memory_allocated(device) / 1e6:.0f}" if device.type == "cuda" else "-"
        )
        speeds = f"{taken:.4f}", f"{unaided:.4f}", f"{clean.numel() / taken / 1e6:.2f}"
        counts = str(ops.total), str(ops.waits)
        rows.append(
            [label, *speeds, f"{score:.2f}", *counts, peak, _against_the_cpu(model, noisy[:1])]
        )
    print(table(rows))
    print("```")
    return 0


def _against_the_cpu(model: Denoiser, noisy: Tensor) -> str:
    """Compare the device's results with the CPU's, with sigma and without.

    They differ a little, as rounding alone can swap the members of a group.
    """
    if noisy.device.type == "cpu":
        return "-"
    errors = [
        metrics.mse(model(noisy, x).cpu(), model(noisy.cpu(), x)).sqrt().item()
        for x in (_SIGMA, None)
    ]
    verdict = "" if all(error < _LARGEST_DIFFERENCE for error in errors) else " DIFFERS"
    return ", ".join(f"{error:.3f}" for error in errors) + verdict


def median_seconds(call: Callable[[], object], device: torch.device, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        synchronise(device)
        start = time.perf_counter()
        call()
        synchronise(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _scene(count: int, side: int, generator: torch.Generator) -> Tensor:
    """Draw shading, edges and stripes, so that the sparse coders work as hard as on a photograph."""

    def field(cell: int) -> Tensor:
        coarse = torch.randn(count, 1, side // cell + 2, side // cell + 2, generator=generator)
        return F.interpolate(coarse, (side, side), mode="bicubic")

    stripes = torch.sin(25 * field(96)) * (field(96) > 0.4)
    scene = 128 + 25 * field(64) + 35 * field(32).sign() + 25 * stripes + 4 * field(3)
    return scene.clamp(0, 255)
