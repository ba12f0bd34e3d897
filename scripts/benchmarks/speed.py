"""Quality against time, beside the peers."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from .measuring import DOCS, MODELS, denoised, on_each, psnr, race
from .peers import PEERS


def machine(images):
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    libraries = ("torch", "bm3d", "deepinv", "scikit-image", "opencv-python-headless", "kornia")
    return [
        ["Processor", "Cores", "Threads", "Versions"],
        [
            named[1] if named else platform.processor(),
            os.cpu_count(),
            torch.get_num_threads(),
            ", ".join(f"{name} {version(name)}" for name in libraries),
        ],
    ]


def against_peers(images):
    everyone, cleans = MODELS | PEERS, images.set12
    scores = {name: psnr(denoised(model, cleans, 25), cleans) for name, model in everyone.items()}
    calls = {name: on_each(model, images.timed, 25) for name, model in everyone.items()}
    slowest = {
        "deepinv BM3D": calls.pop("deepinv BM3D")
    }  # five rounds of it would outlast all the others
    times = race(calls, 5) | race(slowest, 1)
    figure, axis = plt.subplots(figsize=(8, 4.6), layout="constrained")
    for group, label, style in ((MODELS, "torchdenoise", "o"), (PEERS, "others", "s")):
        axis.semilogx([times[n] / 2 for n in group], [scores[n] for n in group], style, label=label)
    for name in everyone:
        axis.annotate(
            name, (times[name] / 2, scores[name]), (5, 3), textcoords="offset points", size=8
        )
    axis.set(xlabel="seconds for 512 × 512 on the CPU", ylabel="PSNR in dB, Set12 at σ = 25")
    axis.margins(x=0.12)
    axis.grid(alpha=0.3)
    axis.legend(loc="lower right")
    figure.savefig(DOCS / "psnr-against-time.png", dpi=110)
    rows = [
        [
            name,
            f"{scores[name]:.2f}",
            f"{times[name] / 2:.3f}",
            f"{times['bm3d'] / times[name]:.1f}",
        ]
        for name in everyone
    ]
    return [["Method", "Set12 PSNR", "Seconds", "Times faster than bm3d"], *rows]
