"""Small crops, one thread, DataLoader workers, and learning from pairs."""

import itertools
import subprocess
import sys
import time

import torch
from torch.utils.data import DataLoader

import torchdenoise as td

from .measuring import MODELS, noisy, on_each, psnr, race

IMPORT = """
import time, torch
start = time.perf_counter()
from torchdenoise import *
print(time.perf_counter() - start)
"""


def batches(images):
    whole, threads = images.timed[0], torch.get_num_threads()
    crops = whole.unfold(1, 64, 64).unfold(2, 64, 64).reshape(64, 1, 64, 64)
    rows = [
        ["Method", "512 × 512", "64 crops", "Ratio", "One thread: 512 × 512", "64 crops", "Ratio"]
    ]
    for name, model in MODELS.items():
        rows.append([name])
        for count in (threads, 1):
            torch.set_num_threads(count)
            one, many = race(
                {n: on_each(model, [x], 25) for n, x in enumerate((whole, crops))}
            ).values()
            rows[-1] += [f"{one:.2f} s", f"{many:.2f} s", f"{many / one:.2f}"]
    torch.set_num_threads(threads)
    return rows


class Crops(torch.utils.data.Dataset):
    def __init__(self, pictures, count, transform):
        self.pictures, self.count, self.transform = pictures, count, transform

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        return self.transform(self.pictures[index % len(self.pictures)])


def loader(images):
    rows = [["RGB uint8 images", "Denoiser", "No workers", "2 workers"]]
    for side, count in ((64, 512), (224, 192)):
        pictures = [
            noisy(x[:, :side, :side], 25).clamp(0, 255).byte() for x in images("kodak/*.png")
        ]
        for quality, sigma in itertools.product(("realtime", "fast"), (25, None)):
            options = {"sigma": sigma, "quality": quality}
            crops = Crops(pictures, count, td.transforms.Denoise(td.NonLocal(**options)))
            settings = ", ".join(f"{key}={value!r}" for key, value in options.items())
            rows.append([f"{side} × {side}", f"`NonLocal({settings})`"])
            for workers in (0, 2):
                start = time.perf_counter()
                seen = sum(len(batch) for batch in DataLoader(crops, 8, num_workers=workers))
                rows[-1].append(f"{seen / (time.perf_counter() - start):.1f} /s")
    return rows


def learning(images):
    """Learn on every other pair of each set, and score the rest."""
    qualities = ("realtime", "fast", "balanced")
    rows = [["Pairs", "Seconds to learn", *(f"Gain at {quality}" for quality in qualities)]]
    for name, suffix in (("sidd", "png"), ("polyu", "jpg")):
        shots, truths = (images(f"{name}/*_{kind}.{suffix}") for kind in ("real", "mean"))
        start = time.perf_counter()
        weights = td.Shrinkage().learn(shots[::2], truths[::2], progress=False)
        rows.append([f"{len(shots[::2])} of `{name}`", f"{time.perf_counter() - start:.0f}"])
        for quality in qualities:
            own, shipped = (
                psnr([td.denoise(x, quality=quality, weights=w) for x in shots[1::2]], truths[1::2])
                for w in (weights, None)
            )
            rows[-1].append(f"{own - shipped:+.2f} dB, to {own:.2f}")
    return rows


def import_seconds():
    """What loading every top-level name adds to torch's own import."""
    runs = (subprocess.check_output([sys.executable, "-c", IMPORT]) for _ in range(3))
    return sorted(map(float, runs))[1]
