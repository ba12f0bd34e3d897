"""Every denoiser under test, with the PSNR that it must reach on `pictures.grey` at σ = 25."""

from functools import partial

import pytest

import torchdenoise as td

FLOORS = {
    "classic": (td.ClassicKernel, 26.4),
    "bilateral": (td.Bilateral, 27.4),
    "bilateral-2": (partial(td.Bilateral, order=2), 27.3),
    "steering": (td.SteeringKernel, 28.65),
    "klld": (td.KLLD, 28.65),
    "ksvd": (td.KSVD, 27.9),
    "multiscale-ksvd": (td.MultiScaleKSVD, 28.2),
    "fused-ksvd": (td.FusedKSVD, 28.2),
    "nonlocal": (td.NonLocal, 28.95),
    "shrinkage": (td.Shrinkage, 28.8),
    "nonlocal-unlearned": (partial(td.NonLocal, quality="fast", learned=False), 28.4),
    "nonlocal-fast": (partial(td.NonLocal, quality="fast"), 28.9),
}

every_denoiser = pytest.mark.parametrize(
    "make", [pytest.param(make, id=name) for name, (make, _) in FLOORS.items()]
)
