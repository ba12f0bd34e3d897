"""Applying a model to a batch: which of its components are active, whether it fits, and drawing its
noise.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._core._containers import unpack
from .._core._devices import plain_arithmetic
from .._core._messages import about
from .._core._tensors import as_batch, finite_range, float_dtype, grouped, index_for, to_dtype
from .._core._tiles import Placement
from ._normalisation import Channels, Draw, RandomNumbers
from .components import COMPONENTS, Component

if TYPE_CHECKING:
    from ._model import NoiseModel


def active_components(model: "NoiseModel") -> list[set[str]]:
    """List the names of the fields that have an effect on each image. It waits for the device once."""
    tests = {
        name: x
        for component in model._components()
        for name, x in component.activity(model).items()
    }
    columns = [test[:, None] if test.ndim == 1 else test.flatten(1) for test in tests.values()]
    ends = itertools.accumulate((column.shape[1] for column in columns), initial=0)
    spans = dict(zip(tests, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    rows = torch.cat(columns, 1).cpu().tolist()
    return [{name for name, span in spans.items() if any(row[span])} for row in rows]


def union(active: Iterable[set[str]]) -> set[str]:
    return {name for names in active for name in names}


class BatchKey(NamedTuple):
    """What images must share to take the same transforms.

    Any other transform leaves alone those that lack it.
    """

    channels: Channels
    has_few_photons: bool


def batch_keys_of(active: list[set[str]], channels: int, frames: int) -> list[BatchKey]:
    """Return the batch key of each run of `frames` images."""
    stacks = (union(active[first : first + frames]) for first in range(0, len(active), frames))
    return [BatchKey(Channels.of(stack, channels), "few photons" in stack) for stack in stacks]


def check_model(model: "NoiseModel", shape: tuple[int, ...]) -> None:
    mosaic = bool(model.mosaic.any())
    if mosaic and (shape[1] != 1 or model.levels.shape[1] not in (1, 4)):
        mismatch = (
            f"is the model of a mosaic, with {model.levels.shape[1]} channels for an image of "
            f"{shape[1]}; pass an image of one channel, and a model of 1 or 4."
        )
        raise ValueError(about("sigma", mismatch, f"--noise {mismatch}"))
    # In a batch with a mosaic, the plain images have four equal rows.
    sites = shape[1] == 1 and model.levels.shape[1] == 4
    sites = sites and (mosaic or bool((model.levels == model.levels[:, :1]).all()))
    for axis, name in enumerate(("images",) if sites else ("images", "channels")):
        own, needed = model.levels.shape[axis], shape[axis]
        if own not in (1, needed):
            counts = "1" if needed == 1 else f"1 or {needed}"
            mismatch = f"of {own} {name}, for {needed}; pass one of {counts}"
            fixes = ("model[0] is that of one image", "`torchdenoise noise` makes such a model")
            in_python, in_the_command = fixes if axis == 0 else ("measure it on a like image",) * 2
            raise ValueError(
                about(
                    "sigma",
                    f"is a NoiseModel {mismatch}: {in_python}.",
                    f"--noise is a model {mismatch}: {in_the_command}.",
                )
            )


def add_model_noise(model: "NoiseModel", image: Any, generator: torch.Generator | None) -> Any:
    """Add a draw of the model's noise to an image of any type."""
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(
            f"generator is {generator!r}; pass torch.Generator().manual_seed(seed), or None."
        )
    tensor, pack = unpack(image)
    batch = as_batch(tensor)
    check_model(model, tuple(batch.shape))
    if len(batch) == 0:
        return pack(tensor.clone())
    finite_range(batch)
    with plain_arithmetic(batch.device):
        clean, active = batch.to(float_dtype(batch.dtype)), active_components(model)
        if len(groups := grouped(batch_keys_of(active, batch.shape[1], 1))) < 2:
            noisy = _draw_noisy(model, union(active), clean, generator)
        else:
            noisy = torch.empty_like(clean)
            for images in groups:
                index, own = (
                    index_for(images, batch.device),
                    union(active[image] for image in images),
                )
                noisy[index] = _draw_noisy(model[images], own, clean[index], generator)
        return pack(to_dtype(noisy, batch.dtype).reshape(tensor.shape))


def _draw_noisy(
    model: "NoiseModel", active: set[str], clean: Tensor, generator: torch.Generator | None
) -> Tensor:
    # A clean image that happens to be grey still gets the camera's colour noise.
    never = clean.new_zeros(len(clean), dtype=torch.bool)
    place, random = Placement(*clean.shape[2:]), RandomNumbers(clean, generator)
    unit, model = random.normal(*clean.shape), model._for_planes(clean, active)
    return apply_components(
        Draw(clean, unit, place, random, model, active, never), COMPONENTS
    ).noisy_image()


def apply_components(draw: Draw, components: Sequence[Component]) -> Draw:
    """Let each active component shape a draw, in the reverse order of their removal."""
    for component in components[::-1]:
        if component.applies(draw.active):
            component.draw(draw)
    return draw
