"""The base class of all denoisers, and their construction from the `method` of a call."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor, nn

from .._core import checks
from .._core._devices import outside_graphs
from .._core._messages import advice
from .._core._tensors import as_batch, wants_gradients, warn_of_no_gradients
from .._run._arrays import AXIS_OPTIONS, ArraySource, StackAxis
from .._run._runner import run
from ..noise._normalisation import USUAL_WHITENING, Whitening
from ..noise._sigma import Sigma, check_sigma, moved_with_module
from ._pipeline import Denoising


class _OptionsOfInit:
    """A descriptor that shows a class's options to `help`, from which `__new__` would hide them."""

    def __get__(self, module: object, owner: Any) -> inspect.Signature | None:
        if module is not None:
            return None
        signature = inspect.signature(owner.__init__)
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def check_options(method_class: Any, names: Iterable[str]) -> None:
    parameters = inspect.signature(method_class).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    for name in set(names) - set(parameters):
        if name in AXIS_OPTIONS:
            raise refusal_of_stacks(method_class, name)
        flag, *own = ("--" + option.replace("_", "-") for option in (name, *parameters))
        method = next(iter(getattr(method_class, "method_names", ())), method_class.__name__)
        raise TypeError(
            advice(
                "",
                f"{method_class.__name__} has no option {name!r}; pass any of {', '.join(parameters)}.",
                f"--method {method} has no option {name!r}, so leave out {flag}; "
                f"it takes {', '.join(own)}.",
            )
        )


def refusal_of_stacks(method_class: type, option: str) -> TypeError:
    return TypeError(
        f"{method_class.__name__} cannot use {option}, as it denoises each image by itself; pass the "
        "default method, NonLocal."
    )


class Denoiser(nn.Module):
    """The base class: checks, colour, noise level, tiles and dtypes around `denoise_unit`.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    # What `method=` and `--method` call it.
    method_names: ClassVar[tuple[str, ...]] = ()
    # Whether the method adapts to the image. A fixed filter is returned exactly as it comes out.
    _adaptive: ClassVar[bool] = True
    _takes_stacks: ClassVar[bool] = False
    # A module that was pickled before release 0.4 has neither option.
    grain = 0.0
    chroma = 1.0

    if TYPE_CHECKING:

        def __call__(self, image: Tensor, sigma: Sigma = None) -> Tensor: ...

    else:
        __signature__ = _OptionsOfInit()

        def __new__(cls, *args, **options):
            check_options(cls, options)
            return super().__new__(cls)

    def __init__(
        self, sigma: Sigma = None, *, strength: float = 1.0, grain: float = 0.0, chroma: float = 1.0
    ) -> None:
        super().__init__()
        if wants_gradients(sigma) and not getattr(self, "differentiable", False):
            warn_of_no_gradients("sigma")
        # A plain attribute, not a buffer, so that `half()` cannot round it.
        self.sigma: Sigma = check_sigma(sigma)
        self.strength = checks.number("strength", strength)
        self.grain = checks.number("grain", grain, 0, 1)
        self.chroma = checks.number("chroma", chroma)

    def denoise_unit(self, image: Tensor) -> Tensor:
        """Denoise an image at unit noise. Each subclass defines this.

        Args:
            image: Float `(B, C, H, W)` with white noise of level 1. Correlated noise arrives partly
                whitened, at a somewhat lower level. C is 1, or 3 for luminance and two chrominances.
                H and W may be as small as 1.

        Returns:
            The estimate, of the same shape.
        """
        raise NotImplementedError(f"{type(self).__name__} must define denoise_unit(image).")

    @property
    def _whitening(self) -> Whitening:
        return USUAL_WHITENING

    @property
    def _stack_axis(self) -> StackAxis | None:
        return None

    def _quick(self) -> "Denoiser":
        """Return a copy for a loop that calls it many times. The copy may be of a lower quality."""
        quick = copy.copy(self)
        quick.grain, quick.chroma = 0.0, 1.0
        return quick

    def _passes_gradients(self, image: object, sigma: Sigma) -> bool:
        """Say whether this call is to build a graph, which only the module's own `forward` can."""
        return False

    def _denoise_stack(self, stack: Tensor, stack_type: str) -> Tensor:
        """Denoise `(B, C, D, H, W)` at unit noise, in a method that `_takes_stacks`."""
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
        return outside_graphs(self._forward, type(self).__name__)(image, sigma)

    def _forward(self, image: Tensor, sigma: Sigma) -> Tensor:
        if not isinstance(image, Tensor):
            as_batch(image)  # its error names the call that takes other kinds
        return run(Denoising(self, sigma), ArraySource(image, axis=self._stack_axis))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Take `sigma` along when `to`, `cuda` or `cpu` moves the module."""
        if not isinstance(self.sigma, nn.Parameter):
            vars(self)["sigma"] = moved_with_module(self.sigma, fn)
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return ", ".join(f"{n}={_brief(getattr(self, n))}" for n in names if hasattr(self, n))


def _brief(value: object) -> str:
    if isinstance(value, Tensor) and value.numel() > 4:
        return f"<tensor {tuple(value.shape)}>"
    return " ".join(repr(value).split())


def denoiser_classes() -> dict[str, type[Denoiser]]:
    """Map each of the `method_names` to its class, for the classes that the package imports."""
    offered = vars(sys.modules[__package__]).values()
    classes = [
        method_class
        for method_class in offered
        if isinstance(method_class, type) and issubclass(method_class, Denoiser)
    ]
    return {name: method_class for method_class in classes for name in method_class.method_names}


def build_denoiser(
    method: str | Denoiser,
    quality: str | None = None,
    strength: float = 1.0,
    axis: StackAxis | None = None,
    grain: float = 0.0,
    chroma: float = 1.0,
    **options: Any,
) -> Denoiser:
    """Build a named method with these options, or copy a given module and apply them on top of its own."""
    if quality is not None:
        options["quality"] = quality
    if isinstance(method, Denoiser):
        for name in options:
            raise TypeError(f"method is a module, which has its own options; pass {name} to it.")
        denoiser = copy.copy(method)
        denoiser.strength = method.strength * checks.number("strength", strength)
        denoiser.grain = method.grain + (1 - method.grain) * checks.number("grain", grain, 0, 1)
        denoiser.chroma = method.chroma * checks.number("chroma", chroma)
    elif isinstance(method, str):
        classes = denoiser_classes()
        chosen = classes[checks.choice("method", method, sorted(classes))]
        denoiser = chosen(strength=strength, grain=grain, chroma=chroma, **options)
    else:
        raise TypeError(
            f"method is {method!r}; pass a name such as 'klld', or an instance of td.Denoiser."
        )
    if axis is not None and not denoiser._takes_stacks:
        raise refusal_of_stacks(type(denoiser), f"{axis.stack_type}_axis")
    return denoiser
