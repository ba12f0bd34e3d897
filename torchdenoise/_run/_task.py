"""The types that a task, a source and the runner exchange. An image is a stack of one frame."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core._tensors import Failures, grouped, index_for
from .._core._tiles import MARGIN, Placement, Region, Strips
from ..noise import Findings, NoiseModel
from ..noise._removal import Noise
from ..noise._sigma import Sigma
from ..noise.estimation._known_noise import Box
from ..noise.estimation._missing import gaps_as_padding
from ..noise.estimation._sample import cut_strips
from ..noise.estimation._stacks import measure_stacks


class Quantisation(NamedTuple):
    """A JPEG's quantisation: the 64 `steps` of each plane, and the `subsampling` of the chroma planes."""

    steps: tuple[tuple[int, ...], ...]
    subsampling: tuple[int, int] = (1, 1)

    def lowest_step(self, plane: int = 0) -> float:
        """Average the steps of the 3 x 3 lowest frequencies, which hold most of an image's energy."""
        return (
            sum(self.steps[plane][8 * row + column] for row in range(3) for column in range(3)) / 9
        )


@dataclass(frozen=True)
class Layout:
    """The shape and the meaning of a source's values.

    `shape` is `(B, D, C, H, W)`, and `leading` holds the caller's axes that were flattened into B.
    `stack_type` is "time", "depth" or "band", or None for separate images. With `gaps`, NaN is missing
    data. A source can hold at most `most_frames` at once.
    """

    shape: tuple[int, ...]
    leading: tuple[int, ...]
    stack_type: str | None = None
    gaps: bool = False
    most_frames: int | None = None
    quantisation: Quantisation | None = None
    # For a file that holds its channels as pages: the channel that each image shows.
    channel_of: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Block:
    """Some `images` and `frames` of a source, or a part of them at `place`: `(B, D, C, H, W)`.

    `mask`, which broadcasts against the values, marks the pixels that the user wants filled.
    """

    values: Tensor
    images: Sequence[int]
    frames: range
    place: Placement
    mask: Tensor | None = None
    # For a part of an image with a mask: the whole in cells of `MARGIN` pixels, NaN where none is known.
    overview: Tensor | None = None

    @classmethod
    def whole(cls, values: Tensor, mask: Tensor | None = None, first: int = 0) -> "Block":
        """Make a block of whole images, the first of which has the index `first` in its source."""
        count, length, _, height, width = values.shape
        return cls(
            values, range(first, first + count), range(length), Placement(height, width), mask
        )


Own = TypeVar("Own", bound="Statistics")


@dataclass(frozen=True)
class Statistics:
    """Values that all tiles of an image must share. Each task adds tensors with a row for each image."""

    def map(self: Own, function: Callable[[Tensor], Tensor]) -> Own:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: function(x) for k, x in own.items() if isinstance(x, Tensor)})

    def select(self: Own, images: Sequence[int]) -> Own:
        return self.map(lambda x: x[index_for(images, x.device)])


class Tiling(NamedTuple):
    """The limits on how a task's input may be cut into tiles and windows.

    Attributes:
        margin: How far a pixel's result reaches, in pixels.
        budget_fraction: The size of its tiles, against those of a denoiser.
        fewest_frames: The fewest frames that are worth taking together.
        frame_margin: How many frames at each end of a window are only there for the others.
    """

    margin: int = MARGIN
    budget_fraction: float = 1
    fewest_frames: int = 1
    frame_margin: int = 0


@dataclass(frozen=True)
class Tile:
    """The input of a task: finite `(B, D, C, H, W)` values, and the `device` to process them on.

    Pixels that are not `known` have been filled. `noise` has a row for each frame, and is None
    where there is none. `statistics` come from `Task.prepare`. A tile `is_rounded` if its source
    has integers.
    """

    values: Tensor
    place: Placement
    layout: Layout
    device: torch.device
    failures: Failures
    is_rounded: bool
    known: Tensor | None = None
    noise: Noise | None = None
    statistics: Any = None
    # Which of the source's images these are.
    images: Sequence[int] = ()

    def as_images(self) -> "Tile":
        """Return this tile with each frame as an image of its own."""
        length = self.values.shape[1]
        return replace(
            self,
            values=self.values.flatten(0, 1)[:, None],
            layout=replace(self.layout, stack_type=None),
            known=None if self.known is None else self.known.flatten(0, 1)[:, None],
            statistics=self.statistics
            and self.statistics.map(lambda x: x.repeat_interleave(length, 0)),
        )

    def part(self, region: Region, values: Tensor) -> "Tile":
        """Return the tile of a `region` of this one, whose `values` have been cut out already."""
        length = self.values.shape[1]
        rows = range(region.images.start * length, region.images.stop * length)
        return replace(
            self,
            values=values,
            place=self.place.moved(region.rows.start, region.columns.start),
            known=None if self.known is None else region.of(self.known).to(values.device),
            noise=self.noise and self.noise.select(rows),
            statistics=self.statistics and self.statistics.map(lambda x: x[region.images]),
        )

    def select(self, images: Sequence[int]) -> "Tile":
        index, length = index_for(images, self.values.device), self.values.shape[1]
        rows = [image * length + frame for image in images for frame in range(length)]
        return replace(
            self,
            values=self.values[index],
            known=None if self.known is None else self.known[index],
            noise=self.noise and self.noise.select(rows),
            statistics=self.statistics and self.statistics.select(images),
        )

    def by_label(self, labels: Sequence[Hashable], function: Callable[["Tile"], Tensor]) -> Tensor:
        """Apply `function` apart to each group of images that have the same label."""
        if len(groups := grouped(labels)) < 2:
            return function(self)
        results = torch.cat([function(self.select(images)) for images in groups])
        order = [image for images in groups for image in images]
        return results[index_for(sorted(range(len(order)), key=order.__getitem__), results.device)]

    def batch_keys(self) -> Sequence[Hashable]:
        """Label the images by the transforms that their noise needs."""
        _, length, channels = self.values.shape[:3]
        return self.noise.batch_keys(channels, length) if self.noise else ()


class Task(ABC):
    """An operation on images, such as denoising. It is independent of where the images come from.

    It states its margins, measures what its tiles share, and processes one tile at a time.
    """

    sigma: Sigma
    # The area in which the noise is to be measured, if the user has marked one.
    flat: Box | None = None
    # What the user is told of pixels that a numerical failure has hit.
    on_failure = "keep their noise"
    # Whether it moves intensity between pixels, as well as removing noise.
    mixes_pixels = True

    @property
    def scale(self) -> float:
        """Return the factor by which the result is larger, along each side."""
        return 1

    @property
    def only_denoises(self) -> bool:
        """Say whether the task needs no statistics, and has nothing to do if there is no noise."""
        return False

    def tiling(self, layout: Layout, device: torch.device) -> Tiling:
        return Tiling()

    def to_fill(self, gaps: Tensor | None, mask: Tensor | None) -> Tensor | None:
        """Choose the missing pixels that are to get a value. The other gaps stay missing."""
        return mask

    def measure(self, tile: Tile, findings: Findings) -> NoiseModel:
        """Measure a noise model with a row for each frame. The slices of a volume share theirs."""
        count, length = tile.values.shape[:2]
        batch = tile.values.flatten(0, 1)
        if tile.known is not None:
            known = cut_strips(tile.known.flatten(0, 1))
            batch = gaps_as_padding(cut_strips(batch).where(known, torch.nan))
        stacks = batch.unflatten(0, (count, length))
        return measure_stacks(stacks, tile.layout.stack_type, findings, tile.device)

    def prepare(self, sample: Tile) -> Statistics | None:
        """Measure what all the tiles must share, on whole images or on a sample of them."""
        return None

    @abstractmethod
    def apply(self, tile: Tile) -> Tensor | Strips:
        """Process one tile, whose values are floats."""
