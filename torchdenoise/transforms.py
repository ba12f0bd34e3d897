"""Denoising, and adding noise, as torchvision v2 transforms."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from ._core._containers import unpack
from .denoisers import NonLocal
from .denoisers._base import build_denoiser
from .noise import NoiseModel

__all__ = ["AddNoise", "Denoise"]


class _OfImages(v2.Transform):
    """A transform that applies to the images and videos of a sample, and to nothing else."""

    _transformed_types = (tv_tensors.Image, tv_tensors.Video, Image.Image)

    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        needs = [isinstance(item, self._transformed_types) for item in flat_inputs]
        # torchvision's own rule would take a tensor of labels that comes first for the image.
        plain = [
            isinstance(x, Tensor) and not isinstance(x, tv_tensors.TVTensor) for x in flat_inputs
        ]
        first = next((i for i, x in enumerate(flat_inputs) if plain[i] and x.ndim >= 2), None)
        if first is not None and not any(needs):
            needs[first] = True
        return needs


class Denoise(_OfImages):
    """Denoises the images and videos of a sample; masks, boxes, keypoints and labels pass through.

    As in torchvision, a plain tensor counts as an image only if the sample has no other, and then
    only the first that has a height and a width.

    Args:
        denoiser: A module such as `td.NonLocal(sigma=25, quality="fast")`. None is the default
            method, measuring each image's noise.
        frames_together: Whether the frames of a `tv_tensors.Video` are denoised together, as by
            `time_axis`, and not one by one. It needs `NonLocal`.

    >>> import torch
    >>> sample = {"image": torch.rand(3, 32, 32), "label": 7}
    >>> Denoise()(sample)["label"]
    7
    """

    frames_together = False  # for a transform that release 0.1 pickled

    def __init__(
        self, denoiser: Callable[[Tensor], Tensor] | None = None, *, frames_together: bool = False
    ) -> None:
        super().__init__()
        if isinstance(denoiser, type) or not (denoiser is None or callable(denoiser)):
            raise TypeError(
                f"denoiser is {denoiser!r}; pass a module, such as td.NonLocal(sigma=25)."
            )
        self.denoiser = build_denoiser("auto") if denoiser is None else denoiser
        self.frames_together = frames_together
        if frames_together:
            if not isinstance(own := self.denoiser, NonLocal):
                raise TypeError(
                    f"denoiser is a {type(own).__name__}, which cannot denoise frames together; pass "
                    "td.NonLocal."
                )
            names = ("quality", "learned", "strength", "grain", "chroma")
            options = {name: getattr(own, name) for name in names}
            self._for_videos = NonLocal(own.sigma, time_axis=-4, **options)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        tensor, pack = unpack(inpt)
        together = self.frames_together and isinstance(inpt, tv_tensors.Video)
        return pack((self._for_videos if together else self.denoiser)(tensor))

    # Its name before torchvision 0.21.
    _transform = transform


class AddNoise(_OfImages):
    """Adds a model's noise to the images and videos of a sample, which are found as in `Denoise`.

    It draws from PyTorch's global generator, which a `DataLoader` seeds differently in each worker.

    Args:
        model: A `NoiseModel` in the images' units. Of several, or of a model of several images, one is
            chosen at random for each sample.

    >>> from torchdenoise import NoiseModel
    >>> bool(AddNoise(NoiseModel.white(0.1))(torch.zeros(3, 32, 32)).std() > 0.09)
    True
    """

    def __init__(self, model: NoiseModel | Sequence[NoiseModel]) -> None:
        super().__init__()
        given: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
        if not all(isinstance(each, NoiseModel) for each in given):
            raise TypeError(
                f"model is {model!r:.60}; pass a NoiseModel, such as td.NoiseModel.white(0.1), or a list "
                "of them."
            )
        self.models = [each[index] for each in given for index in range(len(each))]
        if not self.models:
            raise ValueError("model is empty; pass at least one NoiseModel.")

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        """Choose the model for one sample.

        Args:
            flat_inputs: The sample's images.

        Returns:
            The parameters for `transform`.
        """
        return {"model": self.models[int(torch.randint(len(self.models), (), device="cpu"))]}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        return params["model"].sample(inpt)

    # Their names before torchvision 0.21.
    _get_params, _transform = make_params, transform

    def extra_repr(self) -> str:
        return "; ".join(model.summary() for model in self.models[:3])
