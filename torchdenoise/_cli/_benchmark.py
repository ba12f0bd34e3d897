"""The benchmark for the user's own device. It needs no data and no peer."""

import statistics
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import metrics
from .._core import OpCount, best_device, check_device, checks, synchronise
from ..denoisers import build_denoiser
from ._methods import method_names
from ._report import table

_SIGMA = 25.0
# A batch may have as many pixels as one image of this side.
_LARGEST_SIDE = 8192


def benchmark(arguments: Namespace) -> int:
    device = check_device(arguments.device) if arguments.device else best_device()
    side = checks.integer("--size", arguments.size, 1, _LARGEST_SIDE)
    count = checks.integer("--batch", arguments.batch, 1, _LARGEST_SIDE**2 // side**2)
    repeats = checks.integer("--repeats", arguments.repeats, 1, checks.LARGEST_COUNT)
    generator = torch.Generator().manual_seed(0)
    clean = _scene(count, side, generator)
    noisy = (clean + _SIGMA * torch.randn(clean.shape, generator=generator)).to(device)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}: ", end="")
    print(f"{count} synthetic grey {side} x {side}, sigma {_SIGMA:g}, median of {repeats} calls")
    models = {
        each: build_denoiser(each) for each in method_names(aliases=False) if each != "nonlocal"
    }
    for quality in ("fast", "balanced", "best"):
        models[f"nonlocal {quality}"] = build_denoiser("nonlocal", quality=quality)
    rows = [["Method", "Seconds", "Megapixels/s", "PSNR", "Ops", "Host waits", "GPU MB"]]
    for label, model in models.items():
        if device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
        with OpCount() as ops:  # also the warm-up
            result = model(noisy, _SIGMA)
        taken = median_seconds(partial(model, noisy, _SIGMA), device, repeats)
        score = metrics.psnr(result.cpu().clamp(0, 255), clean, 255).mean()
        peak = (
            f"{torch.cuda.max_memory_allocated(device) / 1e6:.0f}" if device.type == "cuda" else "-"
        )
        rate = clean.numel() / taken / 1e6
        figures = f"{taken:.3f}", f"{rate:.2f}", f"{score:.2f}", str(ops.total), str(ops.waits)
        rows.append([label, *figures, peak])
    print(table(rows))
    return 0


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
    """Shading, edges and stripes, so that the sparse coders work as hard as on a photograph."""

    def field(cell: int) -> Tensor:
        coarse = torch.randn(count, 1, side // cell + 2, side // cell + 2, generator=generator)
        return F.interpolate(coarse, (side, side), mode="bicubic")

    stripes = torch.sin(25 * field(96)) * (field(96) > 0.4)
    return (128 + 25 * field(64) + 35 * field(32).sign() + 25 * stripes + 4 * field(3)).clamp(
        0, 255
    )
