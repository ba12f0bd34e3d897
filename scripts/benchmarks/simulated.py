"""What each method would ask of a GPU, counted on the pretend one of the tests."""

import sys
from pathlib import Path

import torch

import torchdenoise as td

from .measuring import MODELS

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
from pretend_gpu import DEVICE, PretendGpu, ShapesOnly

SHAPES = {"64 × 3 × 224 × 224": (64, 3, 224, 224), "3 × 2000 × 3000": (3, 2000, 3000)}


def op_counts(images):
    rows = [["Method", "Ops, σ given", "Host waits", "Ops, σ measured", "Host waits"]]
    for name, model in MODELS.items():
        rows.append([name])
        for sigma in (25, None):
            with PretendGpu() as gpu:
                model(images.timed[0][:, :128, :128].to(DEVICE), sigma)
            rows[-1] += [gpu.launches, gpu.waits]
    return rows


def peaks(images):
    others = {
        "`estimate_noise`": td.estimate_noise,
        "`inpaint`": lambda image: td.inpaint(image, torch.eye(*image.shape[-2:])),
        "`upscale`, 2×": lambda image: td.upscale(image, 2),
    }
    rows = [["Simulated peak", *SHAPES]]
    # Every pursuit runs to its last atom here, which is slow. Fewer of them have the same peak.
    sparse = {
        "KSVD": td.KSVD(iterations=1),
        "MultiScaleKSVD": td.MultiScaleKSVD(iterations=1, shifts=1),
        "FusedKSVD": td.FusedKSVD(iterations=1, shifts=1),
    }
    for name, call in ({x: sparse.get(x, MODELS[x]) for x in MODELS} | others).items():
        rows.append([name])
        for shape in SHAPES.values():
            image = torch.empty(shape, dtype=torch.uint8, device=DEVICE)
            with ShapesOnly() as gpu:
                gpu.memory.enter(image)
                result = call(image)
            output = result.nbytes if isinstance(result, torch.Tensor) else 0
            rows[-1].append(f"{(gpu.memory.peak - image.nbytes - output) / 1e9:.2f} GB")
        print(*rows[-1], flush=True)
    return rows
