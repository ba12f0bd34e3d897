"""The contract that every denoiser keeps."""

import inspect
import sys
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _options
from .._tensors import as_batch, float_dtype, plain_arithmetic
from .._tiles import Tile, map_tiles
from ..noise._measured import TEMPERED, Whitening
from ..noise._sigma import Sigma, check_sigma, resolve_noise
from ..noise._unit import LARGEST_SPIKE, Noise
from ..ops._filters import box_sum, limit_spikes

# Gaussian noise exceeds this many sigmas once in 500 million pixels.
_LARGEST_NOISE = 6.0
# The mean square of 7 x 7 noise values exceeds this once in a million times. Any lower, and specks
# of noise are left in a clear sky.
_LARGEST_ENERGY = 2.25


class Denoiser(nn.Module):
    """The base class: checks, colour, noise level, tiles and dtypes around `denoise_unit`.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        strength: Multiplies the noise level. Below 1 keeps some grain; 0 returns the input.
    """

    # Whether the method adapts to the image. A fixed filter is returned exactly as it comes out.
    _adaptive: ClassVar[bool] = True
    _whitening: ClassVar[Whitening] = TEMPERED

    def __new__(cls, *args: Any, **options: Any) -> Any:
        parameters = inspect.signature(cls.__init__).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            known = list(parameters)[1:]
            for name in options.keys() - set(known):
                raise TypeError(
                    f"{cls.__name__} has no option {name!r}; pass any of {', '.join(known)}."
                )
        return super().__new__(cls)

    def __init__(self, sigma: Sigma = None, *, strength: float = 1.0) -> None:
        super().__init__()
        # A plain attribute, not a buffer, so that `half()` cannot round it.
        self.sigma = check_sigma(sigma)
        self.strength = _options.number("strength", strength)

    def denoise_unit(self, image: Tensor) -> Tensor:
        """The method itself: float `(B, C, H, W)` with white noise of level 1, to the same shape.

        C is 1, or 3 for luminance and two chrominances. H and W may be as small as 1.
        """
        raise NotImplementedError(f"{type(self).__name__} must define denoise_unit(image).")

    def forward(self, image: Tensor, sigma: Sigma = None) -> Tensor:
        """Denoise `(H, W)` or `(..., C, H, W)`, keeping its shape, dtype, device and scale."""
        # Tracing would unroll every loop. Asking only once the compiler is loaded spares its import.
        if "torch._dynamo" in sys.modules:
            return torch.compiler.disable(self._run)(image, sigma)
        return self._run(image, sigma)

    def _run(
        self,
        image: Tensor,
        sigma: Sigma,
        device: torch.device | None = None,
        progress: bool = False,
    ) -> Tensor:
        batch = as_batch(image)
        with plain_arithmetic(batch.device), plain_arithmetic(device or batch.device):
            noise = self._noise(sigma, batch, image.shape[:-3])
            if noise is None or self.strength == 0 or len(batch) == 0:
                return batch.clone().view(image.shape)
            return map_tiles(
                lambda values, tile: noise.remove(values, tile, self._find_noise, self.strength),
                batch,
                device or batch.device,
                progress,
            ).view(image.shape)

    def _noise(self, sigma: Sigma, batch: Tensor, leading: torch.Size) -> Noise | None:
        return resolve_noise(
            self.sigma if sigma is None else sigma, batch, leading, self._whitening
        )

    def _find_noise(self, unit: Tensor) -> Tensor:
        if not self._adaptive:
            return unit - self.denoise_unit(unit)
        image = limit_spikes(unit.float(), LARGEST_SPIKE)
        # Where contrast dwarfs the noise, rounding can swamp a method; those pixels stay as they are.
        found = (image - self.denoise_unit(image)).nan_to_num_(0, 0, 0)
        # More energy than noise can have is the picture's own, so less of it is removed.
        energy = box_sum(F.pad(found.square(), (3,) * 4), 7) / (49 * _LARGEST_ENERGY)
        found /= energy.clamp_(min=1).square_()
        return found.clamp_(-_LARGEST_NOISE, _LARGEST_NOISE).to(unit.dtype)

    def _unit_image(self, image: Tensor, sigma: Sigma) -> Tensor:
        """What `denoise_unit` is given, for methods that show their workings."""
        batch = as_batch(image)
        noise = self._noise(sigma, batch, image.shape[:-3])
        if noise is None or self.strength == 0:
            raise ValueError("sigma or strength is 0, so there is no noise to scale by; pass more.")
        seen = []

        def record(unit: Tensor) -> Tensor:
            seen.append(limit_spikes(unit.float(), LARGEST_SPIKE))
            return torch.zeros_like(unit)

        whole = Tile(slice(None), slice(None), slice(None))
        noise.remove(batch.to(float_dtype(batch.dtype)), whole, record, self.strength)
        return seen[0].reshape(batch.shape)

    def extra_repr(self) -> str:
        names = list(inspect.signature(type(self).__init__).parameters)[1:]
        return ", ".join(f"{n}={_brief(getattr(self, n))}" for n in names if hasattr(self, n))


def _brief(value: object) -> str:
    if isinstance(value, Tensor) and value.numel() > 4:
        return f"<tensor {tuple(value.shape)}>"
    return " ".join(repr(value).split())
