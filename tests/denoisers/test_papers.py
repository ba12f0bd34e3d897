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
    ("method", "options", "folder", "sigma", "target"),
    [
        (td.SteeringKernel, {}, "set12", 25, 28.9),
        (td.KLLD, {}, "set12", 25, 29.6),
        (td.KSVD, {}, "set12", 25, 29.55),
        (td.MultiScaleKSVD, {}, "landscape", 35, 31.65),
        (td.FusedKSVD, {}, "landscape", 35, 32.0),
        (td.Shrinkage, {}, "set12", 25, 29.95),
        (td.Shrinkage, {}, "kodak", 25, 32.8),
        (td.Shrinkage, {}, "landscape", 35, 32.0),
        (td.NonLocal, {"quality": "fast"}, "set12", 25, 30.15),
        (td.NonLocal, {}, "set12", 15, 32.40),
        (td.NonLocal, {}, "set12", 25, 30.33),
        (td.NonLocal, {}, "set12", 50, 27.12),
        (td.NonLocal, {}, "kodak", 25, 33.3),
        (td.NonLocal, {"quality": "best"}, "set12", 25, 30.42),
    ],
)
def test_quality(method, options, folder, sigma, target, data, device):
    assert mean_psnr(method(**options), data / folder, sigma, device) >= target


def test_fusing_gains_in_strong_noise(data, device):
    fused, single = (mean_psnr(m(), data / "set12", 50, device) for m in (td.FusedKSVD, td.KSVD))
    assert fused >= single + 0.3


def test_estimate_sigma_on_set12(data):
    levels = [td.estimate_sigma(add_noise(load(path))) for path in (data / "set12").glob("*.png")]
    assert np.mean(np.abs(np.array(levels) / 25 - 1)) <= 0.03


@pytest.mark.parametrize(
    ("noisy", "clean", "count", "target"),
    [
        ("cc15/*_real.png", "cc15/*_mean.png", 15, 38.25),
        ("fmd/raw/*.png", "fmd/gt/*.png", 12, 34.7),
        ("kodak/*.png", "kodak/*.png", 6, 45),
    ],
)
def test_real_noise_needs_no_argument(noisy, clean, count, target, data, device):
    pairs = zip(sorted(data.glob(noisy)), sorted(data.glob(clean)), strict=True)
    scores = [psnr(td.denoise(load(given).to(device)), load(truth)) for given, truth in pairs]
    assert len(scores) == count
    assert np.mean(scores) >= target


def mean_psnr(model, folder, sigma, device):
    cleans = [load(path) for path in sorted(folder.glob("*.png"))]
    return np.mean([psnr(model(add_noise(x, sigma).to(device), sigma), x) for x in cleans])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "floor"), [(td.KSVD, 37.0), (td.MultiScaleKSVD, 37.25)])
def test_k_svd_learns_the_long_codes_of_faint_noise(method, floor, data):
    clean = load(data / "set12/07.png")
    assert psnr(method()(add_noise(clean, 5), 5), clean) > floor
