"""Denoising, and adding noise, as torchvision v2 transforms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from ._calls._denoise import denoise
from ._core import checks
from ._core._containers import ChannelAxis, as_subclass_of, unpack
from ._core._tensors import as_batch, grouped
from .denoisers import Denoiser, NonLocal
from .denoisers._base import build_denoiser
from .noise import NoiseModel
from .noise._sampling import add_model_noise
from .noise._sigma import Sigma, check_sigma

__all__ = ["AddNoise", "Denoise"]

# These options of `denoise` belong to a call, and the others to its module.
_CALL_OPTIONS = ("channel_axis", "device", "progress")


class _OfImages(v2.Transform):
    """A transform that applies to the images and videos of a sample, and to nothing else."""

    _transformed_types = (tv_tensors.Image, tv_tensors.Video, Image.Image)

    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        needs = [isinstance(item, self._transformed_types) for item in flat_inputs]
        # torchvision's own rule would take a tensor of labels that comes first for the image.
        plain = (
            index
            for index, item in enumerate(flat_inputs)
            if isinstance(item, Tensor | np.ndarray)
            and not isinstance(item, tv_tensors.TVTensor)
            and item.ndim >= 2
        )
        first = next(plain, None)
        if first is not None and not any(needs):
            needs[first] = True
        return needs


class Denoise(_OfImages):
    """A transform that denoises a sample's images and videos. Masks, boxes and labels pass through.

    As in torchvision, a plain tensor counts as an image only if the sample has no other, and then
    only the first that has a height and a width. The same holds for a NumPy array.

    Args:
        denoiser: A module such as `td.NonLocal(sigma=25, quality="fast")`. None is the default
            method, or the one that the `options` describe.
        frames_together: Whether the frames of a `tv_tensors.Video` are denoised together, as by
            `time_axis`, and not one by one. It needs `NonLocal`.
        **options: Any options of `td.denoise`, such as `sigma`, `quality`, `weights` or `device`.

    >>> import torch
    >>> sample = {"image": torch.rand(3, 32, 32), "label": 7}
    >>> Denoise()(sample)["label"]
    7
    """

    # A transform that an earlier release has pickled lacks these.
    frames_together = False
    _call_options: Mapping[str, Any] = {}

    def __init__(
        self,
        denoiser: Callable[[Tensor], Tensor] | None = None,
        *,
        frames_together: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        if isinstance(denoiser, type) or not (denoiser is None or callable(denoiser)):
            raise TypeError(
                f"denoiser is {denoiser!r}; pass a module, such as td.NonLocal(sigma=25)."
            )
        if denoiser is not None and options:
            raise TypeError(
                f"denoiser is a module, which has its own options; pass {next(iter(options))} to it, or "
                "leave the module out."
            )
        self._call_options = {name: options.pop(name) for name in _CALL_OPTIONS if name in options}
        self.denoiser = _denoiser_from(**options) if denoiser is None else denoiser
        self.frames_together = frames_together
        if frames_together:
            if not isinstance(own := self.denoiser, NonLocal):
                raise TypeError(
                    f"denoiser is a {type(own).__name__}, which cannot denoise frames together; pass "
                    "td.NonLocal."
                )
            names = ("quality", "learned", "weights", "strength", "grain", "chroma")
            options = {name: getattr(own, name) for name in names}
            self._for_videos = NonLocal(own.sigma, time_axis=-4, **options)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        together = self.frames_together and isinstance(inpt, tv_tensors.Video)
        denoiser = self._for_videos if together else self.denoiser
        if isinstance(denoiser, Denoiser) and (self._call_options or not isinstance(inpt, Tensor)):
            return denoise(inpt, method=denoiser, **self._call_options)
        if isinstance(inpt, tv_tensors.TVTensor):
            return as_subclass_of(denoiser(inpt.as_subclass(Tensor)), inpt)
        if isinstance(inpt, Tensor):
            return denoiser(inpt)
        tensor, pack = unpack(inpt)
        return pack(denoiser(tensor))

    # Its name before torchvision 0.21.
    _transform = transform


def _denoiser_from(
    method: str | Denoiser = "auto", sigma: Sigma = None, **options: Any
) -> Denoiser:
    if isinstance(method, str):
        return build_denoiser(method, sigma=sigma, **options)
    denoiser = build_denoiser(method, **options)
    denoiser.sigma = denoiser.sigma if sigma is None else check_sigma(sigma)
    return denoiser


class AddNoise(_OfImages):
    """A transform that adds a model's noise to a sample's images and videos, found as in `Denoise`.

    It draws from PyTorch's global generator, which a `DataLoader` seeds differently in each worker.

    Args:
        model: A `NoiseModel` in the images' units. Of several, or of a model of several images, one is
            chosen at random for each sample.
        strength: Multiplies the noise level. From a range `(low, high)`, one is drawn for each sample.
        same_on_batch: If False, each image of a batch gets a model and a strength of its own. The frames
            of a `tv_tensors.Video` still share theirs.
        channel_axis: The axis of the channels, as in `denoise`.

    >>> from torchdenoise import NoiseModel
    >>> bool(AddNoise(NoiseModel.white(0.1))(torch.zeros(3, 32, 32)).std() > 0.09)
    True
    """

    # A transform that was pickled before release 0.5 lacks these.
    strength: tuple[float, float] = (1.0, 1.0)
    same_on_batch = True
    channel_axis: ChannelAxis = ...

    def __init__(
        self,
        model: NoiseModel | Sequence[NoiseModel],
        *,
        strength: float | Sequence[float] = 1.0,
        same_on_batch: bool = True,
        channel_axis: ChannelAxis = ...,
    ) -> None:
        super().__init__()
        given: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
        if not all(isinstance(member, NoiseModel) for member in given):
            raise TypeError(
                f"model is {model!r:.60}; pass a NoiseModel, such as td.NoiseModel.white(0.1), or a list "
                "of them."
            )
        self.models = [member[index] for member in given for index in range(len(member))]
        if not self.models:
            raise ValueError("model is empty; pass at least one NoiseModel.")
        ends = list(strength) if isinstance(strength, list | tuple) else [strength] * 2
        if len(ends) != 2:
            raise ValueError(f"strength is {strength}; pass a number, or a range (low, high).")
        low = checks.number("strength", ends[0])
        self.strength = low, checks.number("strength", ends[1], low)
        self.same_on_batch = checks.choice("same_on_batch", same_on_batch, (True, False))
        self.channel_axis = channel_axis

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        """Choose the model and the strength for one sample.

        Args:
            flat_inputs: The sample's images.

        Returns:
            The parameters for `transform`.
        """
        choices, strengths = self._draw(1)
        return {"model": self.models[choices[0]], "strengths": strengths}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if self.same_on_batch:
            return add_model_noise(
                params["model"], inpt, None, self.channel_axis, params.get("strengths")
            )
        count = len(as_batch(unpack(inpt, self.channel_axis).tensor))
        frames = inpt.shape[-4] if isinstance(inpt, tv_tensors.Video) else 1
        choices, strengths = self._draw(count // max(frames, 1), frames)
        # Models whose fields have the same shapes are joined, and drawn in one batch.
        shapes = [tuple((k, x.shape) for k, x in model._fields().items()) for model in self.models]
        groups, noisy = grouped(shapes[choice] for choice in choices), inpt
        for images in groups:
            # Each group's draw leaves the images of the others as they are.
            rows = set(images)
            chosen = [self.models[choices[x if x in rows else images[0]]] for x in range(count)]
            is_own = torch.tensor([x in rows for x in range(count)], device="cpu")
            own = (
                None
                if strengths is None and len(groups) == 1
                else is_own * (1 if strengths is None else strengths)
            )
            noisy = add_model_noise(NoiseModel._joined(chosen), noisy, None, self.channel_axis, own)
        return noisy

    # Their names before torchvision 0.21.
    _get_params, _transform = make_params, transform

    def _draw(self, count: int, repeats: int = 1) -> tuple[list[int], Tensor | None]:
        """Draw the indices of models, and strengths unless all are 1, each repeated for a clip."""
        choices = torch.randint(len(self.models), (count,), device="cpu").repeat_interleave(repeats)
        if self.strength == (1, 1):
            return choices.tolist(), None
        strengths = torch.empty(count, dtype=torch.float32, device="cpu").uniform_(*self.strength)
        return choices.tolist(), strengths.repeat_interleave(repeats)

    def extra_repr(self) -> str:
        return "; ".join(model.summary() for model in self.models[:3])
