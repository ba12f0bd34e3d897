"""`Shrinkage`, the real-time denoiser, and the path that it takes in an exported or compiled graph."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core._containers import as_subclass_of
from .._core._devices import (
    can_capture_shrinkage,
    check_device,
    exact_arithmetic,
    half_precision_if,
    is_exporting,
    is_recording_cuda_graph,
    is_tracing,
    moved_to,
)
from .._core._tensors import Failures, as_batch, float_dtype, to_dtype, wants_gradients
from .._core._tiles import Placement
from .._run._runner import Work
from .._run._task import Block, Layout, Tile
from ..noise import NoiseModel
from ..noise._normalisation import MILD_WHITENING
from ..noise._removal import ModelledNoise, Noise, WhiteNoise
from ..noise._sigma import Sigma, noise_for
from ..ops._linalg import seeded
from ._base import Denoiser
from ._learning import learn_weights
from ._network import shipped_network, shrink_image
from ._pairs import read_pairs
from ._pipeline import Denoising, denoise_batch
from ._weights import Weights, WeightsOption, check_weights


class ExportableDenoiser(Denoiser):
    """A denoiser that can go into a captured graph, given a noise level or a fixed noise model.

    It loads its weights and examines its model early, as a graph can do neither.
    """

    # The active components of the module's own noise model. Saved modules hold it under this name.
    _needs: tuple[str, ...] = ()
    # A module that was pickled before release 0.5 has neither option.
    weights: Weights | None = None
    differentiable = False

    @property
    def _is_shrinkage_alone(self) -> bool:
        return True

    def _fits_the_graph(self) -> bool:
        """Say whether a graph is being captured that can hold this denoiser."""
        if is_tracing():
            return self._is_shrinkage_alone and can_capture_shrinkage()
        # A CUDA graph has one size, so it can hold groups of patches too.
        return is_recording_cuda_graph() and self._stack_axis is None

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("sigma", "quality", "weights"):
            self._prepare_for_graphs()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_needs" not in state:  # An earlier release saved it.
            self._prepare_for_graphs()
        elif self._is_shrinkage_alone:
            self._load_network(torch.device("cpu"))

    def _load_network(self, device: torch.device) -> None:
        if self.weights is None:
            shipped_network("realtime", device, torch.float32)
        else:
            self.weights._network(device, torch.float32)

    def _shrink(self, image: Tensor) -> Tensor:
        return shrink_image(image) if self.weights is None else self.weights._denoise(image)

    def _quick(self) -> Denoiser:
        """Drop learned weights, which do not suit the white noise of a loop's steps."""
        quick = super()._quick()
        vars(quick)["weights"] = None
        return quick

    def _prepare_for_graphs(self) -> None:
        if self._is_shrinkage_alone:
            self._load_network(torch.device("cpu"))
        model = self.sigma
        self._needs = (
            tuple(sorted(ModelledNoise(model).active)) if isinstance(model, NoiseModel) else ()
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Upload the weights when the module moves to CUDA, as a graph would else do at each call."""
        device = fn(torch.empty(0, device="cpu")).device
        if device.type == "cuda":
            self._load_network(device)
        return super()._apply(fn, recurse)

    def forward(self, image: Tensor, sigma: Sigma = None) -> Tensor:
        """Denoise. While a graph is captured, a given noise goes without checks and tiles.

        Args:
            image: `(H, W)` or `(..., C, H, W)`, of any real dtype, on any device.
            sigma: The noise in the image's units, in any form that `denoise` takes. None is the
                module's own. In a graph it is a number, a tensor of one level or one per image, or
                the module's own `NoiseModel`.

        Returns:
            A tensor of the image's shape, dtype, device, scale and class. It has a graph only if the
            module is `differentiable`.
        """
        if isinstance(image, Tensor) and self._fits_the_graph():
            values = image if self.differentiable else image.detach()
            batch = values.reshape(-1, *(1, *image.shape)[-3:]).to(float_dtype(image.dtype))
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
            return WhiteNoise(
                (sigma if self.differentiable else sigma.detach()).reshape(-1, 1, 1, 1)
            )
        if isinstance(sigma, float | int):
            return WhiteNoise(sigma)
        if not isinstance(sigma, NoiseModel) or sigma is not self.sigma:
            return None
        noise = ModelledNoise(sigma, self._needs)
        why = noise.why_not_exportable(channels)
        if why is not None and is_exporting():
            raise RuntimeError(f"this {type(self).__name__} cannot be exported, as {why}.")
        if why is not None and is_recording_cuda_graph():
            raise RuntimeError(f"this {type(self).__name__} cannot go into a CUDA graph, as {why}.")
        if why is not None and torch.compiler.is_compiling():
            # With `fullgraph=True`, this message is the error. Without it, the runner takes over.
            torch._dynamo.graph_break(f"this denoiser cannot be in one graph, as {why}.")
        return noise if why is None else None


class Shrinkage(ExportableDenoiser):
    """A small network that shrinks the coefficients of patches by predicted gains, in a few large ops.

    Its weights ship with the package. They were trained on freely licensed photographs and on synthetic
    images. It is also `quality="realtime"`. With a given `sigma`, it can be exported and compiled.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        weights: Weights that were learned from your own pairs, or their file. None is the shipped ones.
        differentiable: Whether gradients reach the image and a tensor `sigma`, which may be a
            `Parameter`. A measured noise model counts as a constant.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    method_names = ("shrinkage",)
    _whitening = MILD_WHITENING

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        weights: WeightsOption = None,
        differentiable: bool = False,
        strength: float = 1.0,
        grain: float = 0.0,
        chroma: float = 1.0,
    ) -> None:
        self.differentiable = checks.choice("differentiable", differentiable, (True, False))
        super().__init__(sigma, strength=strength, grain=grain, chroma=chroma)
        self.weights = check_weights(weights)
        if differentiable and isinstance(sigma, Tensor) and sigma.requires_grad:
            self.sigma = sigma

    def denoise_unit(self, image: Tensor) -> Tensor:
        return self._shrink(image)

    def learn(
        self,
        noisy: Any,
        targets: Any = None,
        *,
        steps: int | None = None,
        seed: int = 0,
        device: Any = None,
        progress: bool = True,
    ) -> Weights:
        """Fine-tune this module's weights on pairs from your own camera or instrument.

        One pair in eight is kept aside, and the result is never worse on those than the module's own
        weights. The module itself is not changed. Use the weights with the same `sigma`.

        Args:
            noisy: A batch, or a list of images of any kind and size. It may also be a loader of
                `(noisy, target)`, which is read once.
            targets: For each image a clean one, an average of shots, or a second noisy shot, in the
                same units and aligned with it. None if `noisy` yields pairs.
            steps: The number of steps. None is up to 1,500, and fewer for few pairs.
            seed: For the crops, and the choice of the pairs that are kept aside.
            device: Where to learn. "auto" is CUDA where there is one, and None is where the images are.
            progress: Whether to show a progress bar, with the gain so far.

        Returns:
            The weights, for `weights=`. Their `gain` is that on the pairs that were kept aside.
        """
        steps = checks.optional(checks.integer, "steps", steps)
        target = None if device is None else check_device(device)
        return learn_weights(
            self, read_pairs(noisy, targets), steps, seeded(seed), target, progress
        )

    def _passes_gradients(self, image: object, sigma: Sigma) -> bool:
        given = self.sigma if sigma is None else sigma
        return self.differentiable and (wants_gradients(image) or wants_gradients(given))

    def _forward(self, image: Tensor, sigma: Sigma) -> Tensor:
        if not self._passes_gradients(image, sigma):
            return super()._forward(image, sigma)
        # There are no tiles, as the backward pass would keep the values of all of them anyway.
        sigma, shape = self.sigma if sigma is None else sigma, as_batch(image).shape
        stacks = image.as_subclass(Tensor) if type(image) is not Tensor else image
        stacks = stacks.reshape(shape[0], 1, *shape[1:]).to(float_dtype(image.dtype))
        layout = Layout(tuple(stacks.shape), tuple(image.shape[:-3]))
        with torch.no_grad():
            task = Denoising(self, sigma)
            noise = Work.planned(task, layout, None).noise_of(Block.whole(stacks.detach()))
        if noise is not None and isinstance(sigma, Tensor):
            noise = noise_for(moved_to(sigma, image.device), tuple(shape), layout.leading)
        place, failures = Placement(*shape[2:]), Failures()
        tile = Tile(stacks, place, layout, image.device, failures, False, noise=noise)
        with exact_arithmetic(image.device), half_precision_if(False):
            result = task.apply(tile) if len(stacks) else stacks
        failures.report(task.on_failure)
        return as_subclass_of(to_dtype(result, image.dtype).reshape(image.shape), image)
