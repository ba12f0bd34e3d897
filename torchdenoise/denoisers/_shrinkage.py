"""The real-time denoiser: a small convolutional network that shrinks the coefficients of patches.

With y the noisy image, x₀ = y, and Aₖ and Sₖ a trained analysis and synthesis of overlapping patches,
stage k is

    xₖ₊₁ = xₖ + Sₖ (g ⊙ Aₖ (y - xₖ) - h ⊙ Aₖ xₖ).

The network predicts the gains g and h, from 0 to 1, from log(1 + (Aₖ xₖ)²). With no features, h would
be the Wiener filter's 1 / (1 + c²) for a coefficient c. The method descends from denoising with a
global dictionary (Elad and Aharon, 2006), with the pursuit replaced by these gains.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._devices import can_capture_shrinkage, fast_dtype, is_capturing, is_exporting
from .._core._tensors import Failures, float_dtype, to_dtype
from .._core._tiles import Placement
from .._run._task import Layout, Tile
from ..noise import NoiseModel
from ..noise._normalisation import MILD_WHITENING
from ..noise._removal import ModelledNoise, Noise, WhiteNoise
from ..noise._sigma import Sigma
from ..ops._filters import enlarge, reduce
from ..ops._shrinking import (
    STRIDES,
    StageWeights,
    shipped_weights,
    shrink,
    with_margins,
    without_margins,
)
from ._base import Denoiser
from ._pipeline import denoise_batch

Shifts = tuple[tuple[int, ...], ...]

# Each stage's grid is shifted against the last, which hides the patches' borders.
LUMINANCE_SHIFTS = ((0, 0), (2, 2), (1, 3), (3, 1), (0, 2), (2, 0))
CHROMINANCE_SHIFTS = ((1, 1), (3, 3))
COARSE_SHIFTS = ((0, 0), (2, 2))
# A volume's coarse stages cost an eighth each. Its last stages repair what enlarging their result
# blurs.
VOLUME_SHIFTS = {
    "fine": ((0, 0, 0),),
    "coarse": ((0, 0, 0), (1, 1, 1), (0, 1, 0)),
    "last": ((1, 1, 1), (0, 1, 0), (1, 0, 1), (0, 0, 0)),
}


class ExportableDenoiser(Denoiser):
    """A denoiser that can go into a captured graph, given a noise level or a fixed noise model.

    It loads its weights and examines its model early, as a graph can do neither.
    """

    # The active components of the module's own noise model. Saved modules hold it under this name.
    _needs: tuple[str, ...] = ()

    @property
    def _is_shrinkage_alone(self) -> bool:
        return True

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("sigma", "quality"):
            self._prepare_for_graphs()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_needs" not in state:  # It was saved before release 0.4.
            self._prepare_for_graphs()
        elif self._is_shrinkage_alone:
            shipped_weights("shrinkage", torch.device("cpu"), torch.float32)

    def _prepare_for_graphs(self) -> None:
        if not self._is_shrinkage_alone:
            return
        shipped_weights("shrinkage", torch.device("cpu"), torch.float32)
        model = self.sigma
        self._needs = (
            tuple(sorted(ModelledNoise(model).active)) if isinstance(model, NoiseModel) else ()
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Upload the weights when the module moves to CUDA, as a graph would else do at each call."""
        device = fn(torch.empty(0, device="cpu")).device
        if device.type == "cuda" and self._is_shrinkage_alone:
            shipped_weights("shrinkage", device, torch.float32)
        return super()._apply(fn, recurse)

    def forward(self, image: Tensor, sigma: Sigma = None) -> Tensor:
        """Denoise. While a graph is captured, a given noise goes without checks and tiles.

        Args:
            image: `(H, W)` or `(..., C, H, W)`, of any real dtype, on any device.
            sigma: The noise in the image's units, in any form that `denoise` takes. None is the
                module's own. In a graph it is a number, a tensor of one level or one per image, or
                the module's own `NoiseModel`.

        Returns:
            A tensor of the image's shape, dtype, device, scale and class, with no graph.
        """
        is_captured = is_capturing() and can_capture_shrinkage() and isinstance(image, Tensor)
        if is_captured and self._is_shrinkage_alone:
            batch = image.detach().reshape(-1, *(1, *image.shape)[-3:]).to(float_dtype(image.dtype))
            noise = self._noise_in_a_graph(self.sigma if sigma is None else sigma, batch.shape[1])
            if noise is not None:
                place, layout = Placement(*batch.shape[2:]), Layout((), ())
                tile = Tile(batch, place, layout, batch.device, Failures(), is_rounded=False)
                result = denoise_batch(self, batch, noise, tile, 1)
                return to_dtype(result, image.dtype).reshape(image.shape)
        return super().forward(image, sigma)

    def _noise_in_a_graph(self, sigma: Sigma, channels: int) -> Noise | None:
        """Return the noise in a form that a graph can hold, or None if only the runner can."""
        if not self.strength:
            return WhiteNoise(0.0)
        if isinstance(sigma, Tensor) and (sigma.ndim < 2 or sigma.shape[-2:] == (1, 1)):
            return WhiteNoise(sigma.detach().reshape(-1, 1, 1, 1))
        if isinstance(sigma, float | int):
            return WhiteNoise(sigma)
        if not isinstance(sigma, NoiseModel) or sigma is not self.sigma:
            return None
        noise = ModelledNoise(sigma, self._needs)
        why = noise.why_not_exportable(channels)
        if why is not None and is_exporting():
            raise RuntimeError(f"this {type(self).__name__} cannot be exported, as {why}.")
        if why is not None and torch.compiler.is_compiling():
            # With `fullgraph=True`, this message is the error. Without it, the runner takes over.
            torch._dynamo.graph_break(f"this denoiser cannot be in one graph, as {why}.")
        return noise if why is None else None


class Cascade(NamedTuple):
    """The number of stages of each type that run, and the prefix of their weights in the shipped file."""

    luminance: int
    chrominance: int
    coarse: int
    prefix: str = ""


# `NonLocal` starts from the longer two, of which one is the other's first half.
CASCADES = {
    "realtime": Cascade(luminance=2, chrominance=1, coarse=2, prefix="realtime."),
    "half": Cascade(luminance=3, chrominance=1, coarse=2),
    "whole": Cascade(luminance=6, chrominance=2, coarse=2),
}


class Shrinkage(ExportableDenoiser):
    """Shrinks the coefficients of each patch by gains that a small network predicts, in a few large
    ops.

    Its weights ship with the package. They were trained on freely licensed photographs and on synthetic
    images. It is also `quality="realtime"`. With a given `sigma`, it can be exported and compiled.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The share of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    method_names = ("shrinkage",)
    _whitening = MILD_WHITENING

    def denoise_unit(self, image: Tensor) -> Tensor:
        return shrink_image(image)


def shrink_image(
    image: Tensor, weights: StageWeights | None = None, length: str = "realtime"
) -> Tensor:
    """Denoise the luminance, and then both chrominances together, guided by its features.

    Further pairs of channels count as chrominances too. `weights` of None are the shipped ones.
    """
    weights = weights or shipped_weights("shrinkage", image.device, fast_dtype(image))
    cascade = CASCADES[length]
    coarse, name = COARSE_SHIFTS[: cascade.coarse], f"{cascade.prefix}luminance."
    shifts = LUMINANCE_SHIFTS[: cascade.luminance], coarse
    luminance, features = _run_at_two_scales(image[:, :1], weights, name, shifts)
    if image.shape[1] == 1:
        return luminance
    shifts, name = (
        (CHROMINANCE_SHIFTS[: cascade.chrominance], coarse),
        f"{cascade.prefix}chrominance",
    )
    guide = F.linear(features.relu(), weights[name]["guide"])
    pairs = image[:, 1:].unflatten(1, (-1, 2))
    guide = guide[:, None].expand(-1, pairs.shape[1], -1, -1, -1).flatten(0, 1)
    pairs, _ = _run_at_two_scales(pairs.flatten(0, 1), weights, f"{name}.", shifts, guide)
    return torch.cat((luminance, pairs.reshape_as(image[:, 1:])), 1)


def shrink_volume(volume: Tensor, weights: StageWeights | None = None) -> Tensor:
    """Denoise `(B, 1, D, H, W)`. `weights` of None are the shipped ones for volumes."""
    weights = weights or shipped_weights("volumes", volume.device, fast_dtype(volume))
    fine, coarse, last = VOLUME_SHIFTS.values()
    estimate, features = _run_at_two_scales(volume, weights, "", (fine, coarse))
    return _run_stages(volume, estimate, features, weights, "last", last)[0]


def _run_at_two_scales(
    noisy: Tensor,
    weights: StageWeights,
    prefix: str,
    shifts: tuple[Shifts, Shifts],
    features: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Run the stages at the image's own scale, and then those at the coarse one."""
    estimate, features = _run_stages(noisy, None, features, weights, f"{prefix}fine", shifts[0])
    # A patch keeps its mean, and with it the slow noise that shows in a sky. At this scale, that goes too.
    scale = STRIDES[noisy.ndim - 2]
    small_noisy, small = reduce(noisy, scale), reduce(estimate, scale)
    smoothed, _ = _run_stages(small_noisy, small, None, weights, f"{prefix}coarse", shifts[1])
    return estimate + enlarge(smoothed - small, scale, noisy.shape[2:]), features


def _run_stages(
    noisy: Tensor,
    estimate: Tensor | None,
    features: Tensor | None,
    weights: StageWeights,
    prefix: str,
    shifts: Shifts,
) -> tuple[Tensor, Tensor]:
    """Run one stage for each shift. Their weights are named by `prefix` and their number."""
    size, noisy = noisy.shape[2:], with_margins(noisy)
    estimate = None if estimate is None else with_margins(estimate)
    for index, shift in enumerate(shifts):
        estimate, features = shrink(noisy, estimate, features, weights[f"{prefix}{index}"], shift)
    assert estimate is not None and features is not None
    return without_margins(estimate, size), features
