"""Test images, scores, clocks, and the way into the docs."""

import re
import time
from pathlib import Path

import numpy as np
import torch

import torchdenoise as td
from torchdenoise._cli._report import table

DOCS = Path(__file__).parents[2] / "docs"
MODELS = {
    "ClassicKernel": td.ClassicKernel(),
    "Bilateral": td.Bilateral(),
    "SteeringKernel": td.SteeringKernel(),
    "KLLD": td.KLLD(),
    "KSVD": td.KSVD(),
    "MultiScaleKSVD": td.MultiScaleKSVD(),
    "FusedKSVD": td.FusedKSVD(),
    "NonLocal fast": td.NonLocal(quality="fast"),
    "NonLocal": td.NonLocal(),
    "NonLocal best": td.NonLocal(quality="best"),
}


class Images:
    def __init__(self, root):
        self.root = root

    def __call__(self, pattern):
        paths = sorted(self.root.glob(pattern))
        if not paths:
            raise SystemExit(f"{self.root} has no {pattern}; see docs/benchmarks.md")
        return [td.io.read(path).pixels.float().contiguous() for path in paths]

    @property
    def set12(self):
        return self("set12/*.png")

    @property
    def timed(self):
        """Lena and Barbara at σ = 25."""
        return [noisy(each, 25) for each in self("set12/0[89].png")]


def noisy(clean, sigma):
    noise = np.random.default_rng(0).standard_normal(tuple(clean.shape))
    return clean + sigma * torch.from_numpy(noise).float()


def psnr(results, cleans):
    pairs = zip(results, cleans, strict=True)
    return float(np.mean([td.metrics.psnr(x.clamp(0, 255), clean, 255) for x, clean in pairs]))


def ssim(results, cleans):
    pairs = zip(results, cleans, strict=True)
    return float(np.mean([td.metrics.ssim(x.clamp(0, 255), clean, 255) for x, clean in pairs]))


def denoised(model, cleans, sigma):
    return [model(noisy(clean, sigma), sigma) for clean in cleans]


def race(calls, rounds=3):
    """Each call's median seconds. They take turns, so that a slow spell hits them alike."""
    times = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(each)) for name, each in times.items()}


def on_each(model, images, sigma):
    return lambda: [model(image, sigma) for image in images]


def write_table(name, rows):
    """Print the rows, and put them between the markers of that name, wherever those are."""
    text = table([[str(cell) for cell in row] for row in rows])
    print(f"\n{name}\n{text}", flush=True)
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        content = page.read_text("utf-8")
        if block.search(content):
            page.write_text(
                block.sub(lambda found: f"{found[1]}{text}\n{found[2]}", content), "utf-8"
            )
