"""Image denoising and deblurring in PyTorch, with nothing to train, download or tune."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"

# Names load on first use, so that the command's `--help` answers without importing torch.
_HOMES = {
    "._calls._denoise": ("denoise", "inpaint", "upscale"),
    "._calls._deblur": ("deblur", "Deblur"),
    "._calls._estimates": ("estimate_blur", "estimate_error", "estimate_noise", "estimate_sigma"),
    "._restoration._blur_statistics": ("BlurEstimate",),
    ".noise": ("NoiseModel", "Findings"),
    ".denoisers": ("Denoiser", "Dictionary", "Weights"),
    "._core._messages": ("DenoiseWarning",),
    "._core._devices": ("allow_bfloat16",),
    "._core._memory": ("set_memory_budget",),
}
_SUBMODULES = ("io", "metrics", "ops", "plot", "psf", "transforms")

if TYPE_CHECKING:
    from . import io as io
    from . import metrics as metrics
    from . import ops as ops
    from . import plot as plot
    from . import psf as psf
    from . import transforms as transforms
    from ._calls._deblur import Deblur as Deblur
    from ._calls._deblur import deblur as deblur
    from ._calls._denoise import denoise as denoise
    from ._calls._denoise import inpaint as inpaint
    from ._calls._denoise import upscale as upscale
    from ._calls._estimates import estimate_blur as estimate_blur
    from ._calls._estimates import estimate_error as estimate_error
    from ._calls._estimates import estimate_noise as estimate_noise
    from ._calls._estimates import estimate_sigma as estimate_sigma
    from ._core._devices import allow_bfloat16 as allow_bfloat16
    from ._core._memory import set_memory_budget as set_memory_budget
    from ._core._messages import DenoiseWarning as DenoiseWarning
    from ._restoration._blur_statistics import BlurEstimate as BlurEstimate
    from .denoisers import KLLD as KLLD
    from .denoisers import KSVD as KSVD
    from .denoisers import Bilateral as Bilateral
    from .denoisers import ClassicKernel as ClassicKernel
    from .denoisers import Denoiser as Denoiser
    from .denoisers import Dictionary as Dictionary
    from .denoisers import FusedKSVD as FusedKSVD
    from .denoisers import MultiScaleKSVD as MultiScaleKSVD
    from .denoisers import NonLocal as NonLocal
    from .denoisers import Shrinkage as Shrinkage
    from .denoisers import SteeringKernel as SteeringKernel
    from .denoisers import Weights as Weights
    from .noise import Findings as Findings
    from .noise import NoiseModel as NoiseModel


def _homes() -> dict[str, str]:
    """Map each public name to the module that defines it."""
    methods = import_module(".denoisers._base", __name__).denoiser_classes().values()
    homes = {name: layer for layer, names in _HOMES.items() for name in names}
    return homes | {names.__name__: ".denoisers" for names in methods}


def _load(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name == "__all__":
        return [*_homes()]
    if name.startswith("_") or name in ("noise", "denoisers") or name not in _homes():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(_homes()[name], __name__), name)
    return globals()[name]


if not TYPE_CHECKING:  # a checker would take any misspelt name for a real one
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted([*_homes(), *_SUBMODULES, "__version__"])
