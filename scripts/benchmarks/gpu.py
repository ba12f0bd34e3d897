"""Time the default method on CUDA beside its peers, and rewrite the GPU tables in docs/.

Run `python -m scripts.benchmarks.gpu`. It needs deepinv, ptwt and scikit-image, but no test images.
"""

import platform
import re
import subprocess
import sys
import warnings
from functools import partial
from importlib.metadata import version
from pathlib import Path

import deepinv
import torch
from skimage import data

import torchdenoise as td

from .measuring import noisy, race, write_table

SIGMA = 25
ROUNDS = 5


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "deepinv"))
    return [
        ["GPU", "Host", "Versions"],
        [torch.cuda.get_device_name(), named[1] if named else platform.processor(), versions],
    ]


def every_method():
    """Return the table of `torchdenoise benchmark`."""
    command = [
        sys.executable,
        "-m",
        "torchdenoise",
        "benchmark",
        "--device",
        "cuda",
        "--batch",
        "8",
    ]
    lines = subprocess.check_output(command, text=True).splitlines()
    heading, _, *rows = (line.split("|")[1:-1] for line in lines if line.startswith("|"))
    return [[cell.strip() for cell in row] for row in (heading, *rows)]


def inputs():
    """Return the noisy inputs by name, on the GPU."""
    pictures = [data.astronaut(), data.coffee(), data.chelsea(), data.rocket()]
    pictures = [torch.from_numpy(picture).permute(2, 0, 1) for picture in pictures]
    crops = [x[:, 16 * step :, 52 * step :][:, :224, :224] for x in pictures for step in range(4)]
    cleans = {
        "Grey 512 × 512": torch.from_numpy(data.camera())[None, None],
        "16 colour crops": torch.stack(crops),
        "12 megapixels": pictures[0].repeat(1, 6, 8)[None, :, :3000, :4000],
    }
    return {name: noisy(clean, SIGMA).contiguous().cuda() for name, clean in cleans.items()}


def replayed(module, image):
    """Capture a module's call in a CUDA graph, and return the function that replays it."""
    module(image)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        module(image)
    return graph.replay


def network(architecture, image):
    """Return a call of a network in float16. Its time does not depend on its weights, so it has none."""
    fastest = {"dtype": torch.float16, "memory_format": torch.channels_last}
    model, scaled = architecture.eval().to("cuda", **fastest), (image / 255).to(**fastest)
    return partial(model, scaled, torch.full_like(scaled[:, :1], SIGMA / 255))


def contestants(image):
    calls, channels = {}, image.shape[1]
    for quality in ("realtime", "fast", "balanced"):
        module = td.NonLocal(SIGMA, quality=quality).cuda()
        calls[f"`{quality}`, no σ"] = partial(td.NonLocal(quality=quality), image)
        calls[f"`{quality}`"] = partial(module, image)
        calls[f"`{quality}`, CUDA graph"] = replayed(module, image)
    drunet = deepinv.models.DRUNet(channels, channels, pretrained=None)
    calls["DRUNet, float16"] = network(drunet, image)
    if image.numel() < 1e7:  # On more, it would outlast all the others.
        bm3d = deepinv.models.BM3D(use_legacy=False, device="cuda")
        calls["deepinv BM3D"] = partial(bm3d, image / 255, SIGMA / 255)
    return calls


def finished(call):
    call()
    torch.cuda.synchronize()


@torch.no_grad()
def against_peers():
    times = {}
    for name, image in inputs().items():
        calls = {label: partial(finished, call) for label, call in contestants(image).items()}
        times[name] = race(calls, ROUNDS)
    rows = [["Milliseconds (times faster than DRUNet)", *times]]
    for label in next(iter(times.values())):
        rows.append([label, *(_cell(seconds, label) for seconds in times.values())])
    return rows


def _cell(seconds, label):
    if label not in seconds:
        return ""
    return f"{1000 * seconds[label]:.1f} ({seconds['DRUNet, float16'] / seconds[label]:.2g})"


if __name__ == "__main__":
    if not torch.cuda.is_available():
        sys.exit("PyTorch finds no CUDA device; run this on a machine with one.")
    warnings.simplefilter("ignore")
    write_table("gpu_machine", machine())
    write_table("gpu_methods", every_method())
    write_table("gpu_peers", against_peers())
