"""The papers' figures and our own headline ones, on the standard images."""

import numpy as np
import pytest
from pictures import add_noise, load, psnr, rms

import torchdenoise as td

PAPER_KLLD = {
    "clusters": 10,
    "patch_size": 11,
    "aggregate": "center",
    "r": 2.5,
    "h": 3.5,
    "cluster_h": 3,
    "gradient_radius": 3,
}


@pytest.mark.parametrize(
    ("model", "published"),
    [
        (td.SteeringKernel(), 99.96),
        (td.SteeringKernel(h=2.4, kernel_size=11, iterations=14, gradient_radius=5), 99.96),
        (td.KLLD(), 96.95),
        (td.KLLD(**PAPER_KLLD), 96.95),
    ],
    ids=["steering", "steering-paper", "klld", "klld-paper"],
)
def test_parrot(model, published, data, device):
    clean = load(data / "set12/07.png")
    result = model(add_noise(clean).to(device), 25).cpu()
    assert rms(result.clamp(0, 255) - clean) ** 2 <= published


def test_lena(data, device):
    clean = load(data / "set12/08.png")
    model = td.SteeringKernel(h=2.4, kernel_size=21, iterations=12, gradient_radius=5)
    result = model(add_noise(clean).clamp(0, 255).to(device), 25).cpu()
    assert rms(result.clamp(0, 255) - clean) <= 6.83


@pytest.mark.parametrize(
    ("model", "target"), [(td.SteeringKernel(), 28.9), (td.KLLD(), 29.2)], ids=repr
)
def test_set12(model, target, data, device):
    cleans = [load(path) for path in sorted((data / "set12").glob("*.png"))]
    assert np.mean([psnr(model(add_noise(x).to(device), 25), x) for x in cleans]) >= target


def test_estimate_sigma_on_set12(data):
    levels = [td.estimate_sigma(add_noise(load(path))) for path in (data / "set12").glob("*.png")]
    assert np.mean(np.abs(np.array(levels) / 25 - 1)) <= 0.03
