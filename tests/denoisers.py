"""Every denoiser under test, with the PSNR that it must reach on `pictures.grey` at σ = 25."""

from functools import partial

import pytest

import torchdenoise as td

FLOORS = {
    "classic": (td.ClassicKernel, 20),
    "bilateral": (td.Bilateral, 20),
    "bilateral-2": (partial(td.Bilateral, order=2), 20),
    "steering": (td.SteeringKernel, 20),
    "klld": (td.KLLD, 20),
    "ksvd": (td.KSVD, 20),
    "multiscale-ksvd": (td.MultiScaleKSVD, 20),
    "fused-ksvd": (td.FusedKSVD, 20),
    "nonlocal": (td.NonLocal, 20),
    "nonlocal-fast": (partial(td.NonLocal, quality="fast"), 20),
}

every_denoiser = pytest.mark.parametrize(
    "make", [pytest.param(make, id=name) for name, (make, _) in FLOORS.items()]
)
