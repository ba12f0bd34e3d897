"""Print one of the manual's tables of counts on the pretend GPU, as JSON. The benchmark runs this."""

import json
import sys

import torch
from pictures import add_noise, grey
from pretend_gpu import DEVICE, PretendGpu, ShapesOnly

import torchdenoise as td

NAMES = "ClassicKernel Bilateral SteeringKernel KLLD KSVD MultiScaleKSVD FusedKSVD Shrinkage"
MODELS = {name: getattr(td, name)() for name in NAMES.split()} | {
    "NonLocal fast": td.NonLocal(quality="fast"),
    "NonLocal": td.NonLocal(),
    "NonLocal best": td.NonLocal(quality="best"),
    "NonLocal unlearned": td.NonLocal(learned=False),
}
SHAPES = {"64 × 3 × 224 × 224": (64, 3, 224, 224), "3 × 2000 × 3000": (3, 2000, 3000)}


def op_counts():
    rows = [["Method", "Ops, σ given", "Host waits", "Ops, σ measured", "Host waits"]]
    for name, model in MODELS.items():
        rows.append([name])
        for sigma in (25, None):
            with PretendGpu() as gpu:
                model(add_noise(grey(128, 128)).to(DEVICE), sigma)
            rows[-1] += [gpu.launches, gpu.waits]
    return rows


def peaks():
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
    return rows


if __name__ == "__main__":
    print(json.dumps({"ops": op_counts, "peaks": peaks}[sys.argv[1]]()))
