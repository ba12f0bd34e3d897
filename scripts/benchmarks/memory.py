"""Large images, each in a process of its own."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import torch

from torchdenoise._core import _memory

from .measuring import MODELS, noisy, psnr

# VmHWM, as `getrusage` would count the peak of the process that this one was forked from.
PROGRAM = """
import re, sys, time, torch
model, image = (torch.load(path, weights_only=False) for path in sys.argv[1:])
torch.set_num_threads(1)
model(image[:, :64, :64])
start = time.process_time()
model(image)
print(time.process_time() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def mosaic(pictures, height, width):
    rows, columns = -(-height // 500), -(-width // 500)
    cells = [[pictures[(r + c) % len(pictures)] for c in range(columns)] for r in range(rows)]
    return torch.cat([torch.cat(row, 2) for row in cells], 1)[:, :height, :width].contiguous()


def large_images(images):
    kodak = images("kodak/*.png")
    small = mosaic(kodak, 1265, 1897)
    rows = [
        [
            "Method",
            "6 MP grey",
            "12 MP colour",
            "CPU seconds",
            "Per pixel, against 2.4 MP",
            "Cost of tiles",
        ]
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        torch.save(noisy(mosaic(kodak, 2000, 3000).mean(0, keepdim=True), 25), folder / "grey")
        torch.save(noisy(mosaic(kodak, 3000, 4000), 25), folder / "large")

        def run(picture):
            command = [sys.executable, "-c", PROGRAM, folder / "model", folder / picture]
            seconds, kibibytes = map(float, subprocess.check_output(command).split())
            return seconds, kibibytes * 1024 / 1e9

        for label, model in MODELS.items():
            if " " in label:  # NonLocal's other qualities
                continue
            torch.save(model, folder / "model")
            (_, grey), (long, large) = map(run, ("grey", "large"))
            short, cost = in_tiles(model, small)
            ratio = long / 12e6 / (short / small[0].numel())
            figures = f"{grey:.2f} GB", f"{large:.2f} GB", f"{long:.0f}", f"{ratio:.2f}"
            rows.append([label, *figures, f"{cost:.3f} dB"])
            print(*rows[-1], flush=True)
    return rows


def in_tiles(model, clean):
    """The seconds that it takes on one thread, and the PSNR that it loses against one piece."""
    given, threads = noisy(clean, 25), torch.get_num_threads()
    torch.set_num_threads(1)
    with patch.object(_memory, "CPU_TILE", clean.numel()):
        whole = model(given)
    start = time.process_time()
    tiled = model(given)
    taken = time.process_time() - start
    torch.set_num_threads(threads)
    return taken, psnr([whole], [clean]) - psnr([tiled], [clean])
