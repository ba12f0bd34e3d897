"""Applying a model to a batch: its active components, whether it fits, and drawing its noise."""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from .._core._containers import ChannelAxis, has_gaps, may_have_gaps, unpack
from .._core._devices import moved_to, plain_arithmetic
from .._core._memory import even_runs, retrying, tile_budget
from .._core._messages import about, warn
from .._core._tensors import (
    as_batch,
    as_indexable,
    finite_range,
    float_dtype,
    grouped,
    index_for,
    to_dtype,
)
from .._core._tiles import Placement
from ._normalisation import Channels, Draw, RandomNumbers
from .components import COMPONENTS, Component

if TYPE_CHECKING:
    from ._model import NoiseModel

# Rounding to integers removes nearly all noise under this level.
_ROUNDED_AWAY = 0.25
# An image that is 50 times as bright as any that a model was measured on is in other units.
_FAR_BRIGHTER = 50
# A large image is drawn in strips of at least this height, so that few rows lose their correlation.
_FEWEST_ROWS = 256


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


def add_model_noise(
    model: "NoiseModel",
    image: Any,
    generator: torch.Generator | None,
    channel_axis: ChannelAxis = ...,
    strengths: Tensor | None = None,
) -> Any:
    """Add a draw of the model's noise to an image of any type. Missing data stays missing.

    `strengths` multiply the level. There is one for all images, or one for each.
    """
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(
            f"generator is {generator!r}; pass torch.Generator().manual_seed(seed), or None."
        )
    tensor, pack = unpack(image, channel_axis, gaps=True)
    batch = as_batch(tensor)
    check_model(model, tuple(batch.shape))
    if len(batch) == 0:
        return pack(tensor.clone())
    given, known = batch, None
    if may_have_gaps(image) and has_gaps(batch):
        known = batch.isfinite()
        batch = batch.where(known, batch.where(known, torch.nan).nanmean().nan_to_num())
    _warn_of_units(model, *finite_range(batch, on_host=True), batch.dtype)
    if strengths is not None:
        model = _with_strengths(model, strengths)
    with plain_arithmetic(batch.device):
        noisy = retrying(lambda: _draw_in_chunks(model, batch, generator), batch.device)
    if strengths is not None and not strengths.all():  # Defects have no level that 0 could scale.
        is_drawn = moved_to(strengths > 0, batch.device).view(-1, 1, 1, 1)
        noisy = as_indexable(noisy).where(is_drawn, as_indexable(batch)).view(batch.dtype)
    return pack((noisy if known is None else noisy.where(known, given)).reshape(tensor.shape))


def _with_strengths(model: "NoiseModel", strengths: Tensor) -> "NoiseModel":
    strengths = moved_to(strengths.to(model.levels.dtype), model.levels.device)
    model = model[[0] * len(strengths)] if len(model) < len(strengths) else model
    magnitude = None if model.magnitude is None else model.magnitude * strengths
    return model._with(levels=model.levels * strengths.view(-1, 1, 1), magnitude=magnitude)


def _warn_of_units(model: "NoiseModel", low: Tensor, high: Tensor, dtype: torch.dtype) -> None:
    """Warn if a model is plainly in other units than clean images of this range and `dtype`."""
    ends = torch.stack((model.levels.amin(2).amax(), model.levels.amax(), model.brightness.amax()))
    lowest, highest, brightest = ends.tolist()
    least, most = float(low.min()), float(high.max())
    # A clean crop may be nearly flat, so its range counts as at least the usual one of its dtype.
    usual = 1 if dtype.is_floating_point else min(torch.iinfo(dtype).max, 255)
    if most > least and lowest > max(most - least, usual):
        fault = (
            f"its level of {lowest:.3g} is more than the image's whole range of {most - least:.3g}"
        )
    elif not dtype.is_floating_point and 0 < highest < _ROUNDED_AWAY:
        fault = f"its level of {highest:.3g} is rounded away in an image of integers"
    elif model.levels.shape[2] > 2 and 0 < _FAR_BRIGHTER * brightest < most:
        fault = f"it was measured on values up to {brightest:.3g}, and the image reaches {most:.3g}"
    else:
        return
    warn(
        f"the noise model seems to be in other units than the image: {fault}. Convert it, as by "
        "model.rescaled(1 / 255) from bytes to floats, or model.rescaled(255) the other way."
    )


def _draw_in_chunks(
    model: "NoiseModel", batch: Tensor, generator: torch.Generator | None
) -> Tensor:
    """Draw noisy images of the batch's dtype, in runs of images or of rows within the memory budget."""
    (count, channels, height, width), noisy = batch.shape, torch.empty_like(batch)
    active, budget = active_components(model), tile_budget(batch.device)
    groups = grouped(batch_keys_of(active, channels, 1)) if len(model) > 1 else [list(range(count))]
    # A column's offset must be the same along its whole length.
    rows = height if "column_stripes" in union(active) else budget // (channels * width)
    for images in groups:
        own = union(active if len(model) == 1 else (active[image] for image in images))
        for run in even_runs(len(images), budget // batch[0].numel()):
            index = index_for(images[run], batch.device)
            part = model if len(model) == 1 else model[images[run]]
            for strip in even_runs(height, max(rows, _FEWEST_ROWS)):
                clean = as_indexable(batch)[index, :, strip].view(batch.dtype)
                place = Placement(height, width, strip.start)
                drawn = _draw_noisy(part, own, clean.to(float_dtype(clean.dtype)), place, generator)
                as_indexable(noisy)[index, :, strip] = as_indexable(to_dtype(drawn, batch.dtype))
    return noisy


def _draw_noisy(
    model: "NoiseModel",
    active: set[str],
    clean: Tensor,
    place: Placement,
    generator: torch.Generator | None,
) -> Tensor:
    # A clean image that happens to be grey still gets the camera's colour noise.
    never = clean.new_zeros(len(clean), dtype=torch.bool)
    random = RandomNumbers(clean, generator)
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
