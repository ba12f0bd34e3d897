"""What a model needs of an image: which steps have an effect, and whether their shapes agree."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import torch

from .._core._messages import about
from ._chain import Channels
from .components._base import Model


def needs_of(model: Model) -> list[set[str]]:
    """The names of the fields that have an effect on each image. It waits for the device once."""
    tests = {name: x for each in model._components() for name, x in each.needs(model).items()}
    columns = [each[:, None] if each.ndim == 1 else each.flatten(1) for each in tests.values()]
    ends = itertools.accumulate((each.shape[1] for each in columns), initial=0)
    spans = dict(zip(tests, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    rows = torch.cat(columns, 1).cpu().tolist()
    return [{name for name, span in spans.items() if any(row[span])} for row in rows]


def union(needs: Iterable[set[str]]) -> set[str]:
    return {name for each in needs for name in each}


class Kind(NamedTuple):
    """Images of one kind can take the same steps, as any other step leaves alone those that lack it."""

    channels: Channels
    has_few_photons: bool


def kinds_of(needs: list[set[str]], channels: int, frames: int) -> list[Kind]:
    """The kind of each run of so many `frames`."""
    stacks = (union(needs[first : first + frames]) for first in range(0, len(needs), frames))
    return [Kind(Channels.of(each, channels), "few photons" in each) for each in stacks]


def check_model(model: Model, shape: tuple[int, ...]) -> None:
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
