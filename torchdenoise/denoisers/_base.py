"""The contract that every denoiser keeps."""

import inspect
import sys
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .._core import checks, like_tensor
from ..noise import TEMPERED, Sigma, Whitening, check_sigma
from ._pipeline import run_denoiser

AXIS_OPTIONS = ("time_axis", "depth_axis", "band_axis")


class StackAxis(NamedTuple):
    """The axis along which images belong together. `kind` is "time", "depth" or "band"."""

    kind: str
    place: int

    @classmethod
    def one_of(cls, *places: int | None) -> "StackAxis | None":
        """From the values of `AXIS_OPTIONS`."""
        named = {name: x for name, x in zip(AXIS_OPTIONS, places, strict=True) if x is not None}
        if len(named) > 1:
            raise ValueError(f"{' and '.join(named)} are both given; pass one of them.")
        for name, place in named.items():
            return cls(name.removesuffix("_axis"), checks.integer(name, place, -64, 63))
        return None

    def checked(self, image: Any) -> int:
        """Its place in this image, counted from the front."""
        name = f"{self.kind}_axis"
        if getattr(image, "ndim", 0) < 3:
            raise ValueError(
                f"{name} is {self.place}, but the image has no axis to spare; pass a tensor or an "
                "array of at least three axes."
            )
        return checks.integer(name, self.place, -image.ndim, image.ndim - 1) % image.ndim


class Denoiser(nn.Module):
    """The base class: checks, colour, noise level, tiles and dtypes around `denoise_unit`.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        strength: Multiplies the noise level. Below 1 keeps some grain; 0 returns the input.
    """

    # What `method=` and `--method` call it.
    method_names: ClassVar[tuple[str, ...]] = ()
    # Whether the method adapts to the image. A fixed filter is returned exactly as it comes out.
    _adaptive: ClassVar[bool] = True

    def __new__(cls, *args: Any, **options: Any) -> Any:
        parameters = inspect.signature(cls.__init__).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            known = list(parameters)[1:]
            for name in options.keys() - set(known):
                if name in AXIS_OPTIONS:
                    raise TypeError(
                        f"{cls.__name__} cannot use {name}, as it denoises each image by itself; "
                        "pass the default method, NonLocal."
                    )
                raise TypeError(
                    f"{cls.__name__} has no option {name!r}; pass any of {', '.join(known)}."
                )
        return super().__new__(cls)

    def __init__(self, sigma: Sigma = None, *, strength: float = 1.0) -> None:
        super().__init__()
        # A plain attribute, not a buffer, so that `half()` cannot round it.
        self.sigma = check_sigma(sigma)
        self.strength = checks.number("strength", strength)

    def denoise_unit(self, image: Tensor) -> Tensor:
        """The method itself, which a subclass defines.

        Args:
            image: Float `(B, C, H, W)` with white noise of level 1. C is 1, or 3 for luminance and
                two chrominances. H and W may be as small as 1.

        Returns:
            The estimate, of the same shape.
        """
        raise NotImplementedError(f"{type(self).__name__} must define denoise_unit(image).")

    @property
    def _whitening(self) -> Whitening:
        return TEMPERED

    @property
    def _stack_axis(self) -> StackAxis | None:
        return None

    def _denoise_stack(self, stack: Tensor, kind: str) -> Tensor:
        """`denoise_unit` for `(B, C, D, H, W)`, in a method that has a `_stack_axis`."""
        raise NotImplementedError

    def forward(self, image: Tensor, sigma: Sigma = None) -> Tensor:
        """Denoise.

        Args:
            image: `(H, W)` or `(..., C, H, W)`, of any real dtype, on any device.
            sigma: The noise in the image's units, in any form that `denoise` takes. None is the
                module's own.

        Returns:
            A tensor of the image's shape, dtype, device, scale and class, with no graph.
        """
        # Tracing would unroll every loop. Asking only once the compiler is loaded spares its import.
        if "torch._dynamo" in sys.modules:
            return torch.compiler.disable(self._forward)(image, sigma)
        return self._forward(image, sigma)

    def _forward(self, image: Tensor, sigma: Sigma) -> Tensor:
        return like_tensor(run_denoiser(self, image, sigma), image)

    def extra_repr(self) -> str:
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return ", ".join(f"{n}={_brief(getattr(self, n))}" for n in names if hasattr(self, n))


def _brief(value: object) -> str:
    if isinstance(value, Tensor) and value.numel() > 4:
        return f"<tensor {tuple(value.shape)}>"
    return " ".join(repr(value).split())
