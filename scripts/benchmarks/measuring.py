"""Test images, scores, clocks, and the way into the docs."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

import torchdenoise as td
from torchdenoise._cli._messages import table

DOCS = Path(__file__).parents[2] / "docs"
MODELS = {
    "ClassicKernel": td.ClassicKernel(),
    "Bilateral": td.Bilateral(),
    "SteeringKernel": td.SteeringKernel(),
    "KLLD": td.KLLD(),
    "KSVD": td.KSVD(),
    "MultiScaleKSVD": td.MultiScaleKSVD(),
    "FusedKSVD": td.FusedKSVD(),
    "Shrinkage": td.Shrinkage(),
    "NonLocal fast": td.NonLocal(quality="fast"),
    "NonLocal": td.NonLocal(),
    "NonLocal best": td.NonLocal(quality="best"),
    "NonLocal unlearned": td.NonLocal(learned=False),
}
METHOD_ORDER = tuple(MODELS)
SHORT_CALL = 0.3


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


def _seconds(call):
    start = time.perf_counter()
    own = call()  # a peer in another process reports its own time
    return own if isinstance(own, float) else time.perf_counter() - start


def race(calls, rounds=3):
    """Each call's median seconds. They take turns, so that a slow spell hits them alike."""
    times = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            seconds = _seconds(call)
            # A short call would mostly measure the caches that the last contestant emptied.
            times[name].append(_seconds(call) if seconds < SHORT_CALL else seconds)
    return {name: float(np.median(each)) for name, each in times.items()}


def on_each(model, images, sigma):
    return lambda: [model(image, sigma) for image in images]


def simulated(name):
    """Count one table on the tests' pretend GPU, in a process of its own."""
    script = DOCS.parent / "tests/support/gpu_tables.py"
    return json.loads(subprocess.check_output([sys.executable, script, name]))


def _block(name):
    return re.compile(rf"(<!-- {name} -->\n)(.*?)(<!-- end -->)", re.DOTALL)


def read_table(name):
    """The rows that stand between the markers of that name, the heading first."""
    found = (_block(name).search(page.read_text("utf-8")) for page in DOCS.glob("*.md"))
    lines = next((each[2] for each in found if each), "").splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:1] + lines[2:]]


def write_table(name, rows):
    """Print the rows, and put them between their markers. A method that was not run keeps its row."""
    rows, old = [[str(cell) for cell in row] for row in rows], read_table(name)
    if old and old[0] == rows[0] and rows[0][0] in ("Method", "Simulated peak"):
        merged = {row[0]: row for row in old[1:] + rows[1:]}
        order = [each for each in METHOD_ORDER if each in merged]
        first = ["The input"] * ("The input" in merged)
        rows = [rows[0], *(merged[each] for each in dict.fromkeys(first + order + list(merged)))]
    text = table(rows)
    print(f"\n{name}\n{text}", flush=True)
    for page in DOCS.glob("*.md"):
        content = page.read_text("utf-8")
        if _block(name).search(content):
            page.write_text(_block(name).sub(lambda x: f"{x[1]}{text}\n{x[3]}", content), "utf-8")
