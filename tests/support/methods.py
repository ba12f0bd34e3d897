"""Every denoiser under test, with the PSNR that it must reach on `pictures.grey` at σ = 25."""

from functools import partial

import pytest

import torchdenoise as td

FLOORS = {
    "classic": (td.ClassicKernel, 27.45),
    "bilateral": (td.Bilateral, 27.45),
    "bilateral-2": (partial(td.Bilateral, order=2), 27.2),
    "steering": (td.SteeringKernel, 28.3),
    "klld": (td.KLLD, 28.7),
    "ksvd": (td.KSVD, 28.0),
    "multiscale-ksvd": (td.MultiScaleKSVD, 28.4),
    "fused-ksvd": (td.FusedKSVD, 28.5),
    "nonlocal": (td.NonLocal, 29.1),
    "shrinkage": (td.Shrinkage, 28.8),
    "nonlocal-unlearned": (partial(td.NonLocal, quality="fast", learned=False), 28.5),
    "nonlocal-fast": (partial(td.NonLocal, quality="fast"), 28.95),
}

every_denoiser = pytest.mark.parametrize(
    "make", [pytest.param(make, id=name) for name, (make, _) in FLOORS.items()]
)
