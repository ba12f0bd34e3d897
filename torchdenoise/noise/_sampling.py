"""Adding a model's noise to an image."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core._containers import unpack
from .._core._devices import plain_arithmetic
from .._core._tensors import as_batch, finite_range, float_dtype, grouped, index_for, to_dtype
from .._core._tiles import Placement
from ._draw import Draw, RandomNumbers
from ._needs import check_model, kinds_of, needs_of, union
from .components import COMPONENTS, Component
from .components._base import Model


def with_noise(model: Model, image: Any, generator: torch.Generator | None) -> Any:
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
        clean, needs = batch.to(float_dtype(batch.dtype)), needs_of(model)
        if len(groups := grouped(kinds_of(needs, batch.shape[1], 1))) < 2:
            noisy = _noisy(model, union(needs), clean, generator)
        else:
            noisy = torch.empty_like(clean)
            for images in groups:
                index, own = index_for(images, batch.device), union(needs[each] for each in images)
                noisy[index] = _noisy(model[images], own, clean[index], generator)
        return pack(to_dtype(noisy, batch.dtype).reshape(tensor.shape))


def _noisy(
    model: Model, needs: set[str], clean: Tensor, generator: torch.Generator | None
) -> Tensor:
    # A clean picture that happens to be grey still gets the camera's colour noise.
    never = clean.new_zeros(len(clean), dtype=torch.bool)
    place, random = Placement(*clean.shape[2:]), RandomNumbers(clean, generator)
    unit, model = random.normal(*clean.shape), model._for_planes(clean, needs)
    return shaped(Draw(clean, unit, place, random, model, needs, never), COMPONENTS).noisy_image()


def shaped(draw: Draw, components: Sequence[Component]) -> Draw:
    for component in components[::-1]:
        if component.applies(draw.needs):
            component.draw(draw)
    return draw
