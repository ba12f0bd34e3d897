"""`Shrinkage`, the real-time denoiser, and the path that it takes in an exported or compiled graph."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core._devices import can_capture_shrinkage, is_capturing, is_exporting
from .._core._tensors import Failures, float_dtype, to_dtype
from .._core._tiles import Placement
from .._run._task import Layout, Tile
from ..noise import NoiseModel
from ..noise._normalisation import MILD_WHITENING
from ..noise._removal import ModelledNoise, Noise, WhiteNoise
from ..noise._sigma import Sigma
from ._base import Denoiser
from ._network import shipped_network, shrink_image
from ._pipeline import denoise_batch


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
            shipped_network("realtime", torch.device("cpu"), torch.float32)

    def _prepare_for_graphs(self) -> None:
        if not self._is_shrinkage_alone:
            return
        shipped_network("realtime", torch.device("cpu"), torch.float32)
        model = self.sigma
        self._needs = (
            tuple(sorted(ModelledNoise(model).active)) if isinstance(model, NoiseModel) else ()
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Upload the weights when the module moves to CUDA, as a graph would else do at each call."""
        device = fn(torch.empty(0, device="cpu")).device
        if device.type == "cuda" and self._is_shrinkage_alone:
            shipped_network("realtime", device, torch.float32)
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


class Shrinkage(ExportableDenoiser):
    """Shrinks the coefficients of each patch by gains that a small network predicts, in a few large
    ops.

    Its weights ship with the package. They were trained on freely licensed photographs and on synthetic
    images. It is also `quality="realtime"`. With a given `sigma`, it can be exported and compiled.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    method_names = ("shrinkage",)
    _whitening = MILD_WHITENING

    def denoise_unit(self, image: Tensor) -> Tensor:
        return shrink_image(image)
