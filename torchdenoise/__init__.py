"""Image denoising in PyTorch that needs no training data and no downloaded weights."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command's `--help` answers without importing torch.
_HOMES = {
    "denoise": "._api",
    "inpaint": "._inpaint",
    "upscale": "._upscale",
    "estimate_sigma": ".noise._white",
    "estimate_noise": ".noise._estimate",
    "NoiseModel": ".noise._model",
    "Denoiser": ".denoisers._base",
    "ClassicKernel": ".denoisers._classic",
    "Bilateral": ".denoisers._bilateral",
    "SteeringKernel": ".denoisers._steering",
    "KLLD": ".denoisers._klld",
    "KSVD": ".denoisers._ksvd",
    "MultiScaleKSVD": ".denoisers._multiscale",
    "FusedKSVD": ".denoisers._fused",
    "NonLocal": ".denoisers._nonlocal",
    "Dictionary": ".denoisers._dictionary",
}
_SUBMODULES = ("io", "metrics", "ops", "plot", "transforms")

__all__ = [*_HOMES]

if TYPE_CHECKING:
    from . import io as io
    from . import metrics as metrics
    from . import ops as ops
    from . import plot as plot
    from . import transforms as transforms
    from ._api import denoise as denoise
    from ._inpaint import inpaint as inpaint
    from ._upscale import upscale as upscale
    from .denoisers._base import Denoiser as Denoiser
    from .denoisers._bilateral import Bilateral as Bilateral
    from .denoisers._classic import ClassicKernel as ClassicKernel
    from .denoisers._dictionary import Dictionary as Dictionary
    from .denoisers._fused import FusedKSVD as FusedKSVD
    from .denoisers._klld import KLLD as KLLD
    from .denoisers._ksvd import KSVD as KSVD
    from .denoisers._multiscale import MultiScaleKSVD as MultiScaleKSVD
    from .denoisers._nonlocal import NonLocal as NonLocal
    from .denoisers._steering import SteeringKernel as SteeringKernel
    from .noise._estimate import estimate_noise as estimate_noise
    from .noise._model import NoiseModel as NoiseModel
    from .noise._white import estimate_sigma as estimate_sigma


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBMODULES, "__version__"])
