"""Image denoising in PyTorch that needs no training data and no downloaded weights."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

# Names load on first use, so that the command's `--help` answers without importing torch.
_LAYERS = {
    "._calls": ("denoise", "inpaint", "upscale"),
    ".noise": ("estimate_noise", "estimate_sigma", "NoiseModel", "Findings"),
    ".denoisers": ("Denoiser", "Dictionary"),
    "._core": ("set_memory_budget",),
}
_SUBMODULES = ("io", "metrics", "ops", "plot", "transforms")

if TYPE_CHECKING:
    from . import io as io
    from . import metrics as metrics
    from . import ops as ops
    from . import plot as plot
    from . import transforms as transforms
    from ._calls import denoise as denoise
    from ._calls import inpaint as inpaint
    from ._calls import upscale as upscale
    from ._core import set_memory_budget as set_memory_budget
    from .denoisers import *  # noqa: F403
    from .noise import Findings as Findings
    from .noise import NoiseModel as NoiseModel
    from .noise import estimate_noise as estimate_noise
    from .noise import estimate_sigma as estimate_sigma


def _homes() -> dict[str, str]:
    """The layer of each public name, the registered methods among them."""
    methods = import_module(".denoisers", __name__).denoiser_classes().values()
    homes = {name: layer for layer, names in _LAYERS.items() for name in names}
    return homes | {each.__name__: ".denoisers" for each in methods}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name == "__all__":
        return [*_homes()]
    if name.startswith("_") or name in ("noise", "denoisers") or name not in _homes():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(_homes()[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*_homes(), *_SUBMODULES, "__version__"])
