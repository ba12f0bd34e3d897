"""Pairs of noisy images and their targets: reading them, checking them, and cutting them into tiles."""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._containers import is_dask, is_image, samples_of
from .._core._memory import retrying
from .._core._tensors import float_dtype, grouped
from .._core._tiles import Placement
from .._run._arrays import ArraySource
from .._run._runner import Work
from .._run._task import Block, Layout
from ..noise import NoiseModel
from ..noise._fields import Fields
from ..noise._removal import ModelledNoise, Noise
from ..noise.components._level import factors_at_pixels
from ..noise.estimation._sample import middle_span
from ._pipeline import Denoising

# Pairs are kept as tiles of this side, from which each step of learning takes smaller crops.
_TILE = 128
# The tiles hold at most 50 million values, which with their targets take 400 MB.
_MOST_VALUES = 50_000_000
# A pair is compared by the means of blocks of this side, in which most of the noise cancels.
_BLOCK = 8
# Those means may differ by half of the target's contrast, for a drift of the light.
_MOST_DRIFT = 0.5
# They may also differ by this fraction of the noise within a block, which correlated noise can reach.
_MOST_NOISE = 0.8
# Two images whose blocks correlate less than this show different scenes.
_SAME_SCENE = 0.7
# A shift counts if its correlation is 6 standard deviations above chance.
_SIGNIFICANT = 6.0
# It must also exceed the correlation without a shift by this factor.
_BETTER_SHIFTED = 1.15


class Pairs(NamedTuple):
    """Float `(B, C, H, W)` images and their targets, with NaN in any gaps, and the pairs' names."""

    noisy: Tensor
    targets: Tensor
    names: list[str]


class Tiles(NamedTuple):
    """Tiles of one shape, whose noise needs the same transforms.

    `owners` has the number of each one's pair, and `fields` are those of their noise model.
    """

    noisy: Tensor
    targets: Tensor
    owners: Tensor
    fields: Fields

    def select(self, rows: Tensor) -> "Tiles":
        fields = {name: field[rows] for name, field in self.fields.items()}
        return Tiles(self.noisy[rows], self.targets[rows], self.owners[rows], fields)


def read_pairs(noisy: Any, targets: Any) -> Iterator[Pairs]:
    """Yield batches of pairs from two batches or lists, or from one loader of pairs."""
    if targets is None or (
        targets is noisy and not is_image(noisy) and not isinstance(noisy, list)
    ):
        samples: Iterable[Any] = map(_as_pair, samples_of(noisy))
    else:
        samples = itertools.zip_longest(_images_in(noisy), _images_in(targets))
        if isinstance(noisy, Tensor) and isinstance(targets, Tensor):
            samples = [(noisy, targets)]
    count = 0
    for first, second in samples:
        if first is None or second is None:
            longer, shorter = ("targets", "noisy") if first is None else ("noisy", "targets")
            raise ValueError(
                f"{shorter} has {count} images, and {longer} has more; pass a target for each image."
            )
        pairs = as_pairs(first, second, f"pair {count}")
        yield pairs._replace(names=[f"pair {count + index}" for index in range(len(pairs.noisy))])
        count += len(pairs.noisy)


def _as_pair(sample: Any) -> tuple[Any, Any]:
    parts = list(sample.values()) if isinstance(sample, Mapping) else sample
    images = [x for x in parts if is_image(x)] if isinstance(parts, list | tuple) else []
    if len(images) < 2:
        raise TypeError(
            "targets is missing, and noisy does not yield pairs of images; pass the targets, or a loader "
            "of (noisy, target)."
        )
    return images[0], images[1]


def _images_in(images: Any) -> Iterable[Any]:
    """Iterate over a list or a batch of images. One image counts as a list of one."""
    is_array = isinstance(images, np.ndarray) or is_dask(images)
    if is_array and (images.ndim > 3 or (images.ndim == 3 and images.shape[2] > 4)):
        return (images[index] for index in range(len(images)))
    if isinstance(images, Tensor) and images.ndim > 3:
        return images.flatten(0, -4)
    return samples_of(images)


def as_pairs(noisy: Any, targets: Any, name: str) -> Pairs:
    """Convert an image or a batch and its targets to tensors. `name` is for errors."""
    batches = []
    for image in (noisy, targets):
        stacks, layout = ArraySource(image.compute() if is_dask(image) else image).sample()
        batches.append(stacks[:, 0].to(float_dtype(stacks.dtype)))
        if not layout.gaps and not batches[-1].isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity; pass finite values, or masked arrays.")
    if batches[0].shape != batches[1].shape:
        shapes = [tuple(batch.squeeze(0).shape) for batch in batches]
        raise ValueError(
            f"{name} has an image of shape {shapes[0]} and a target of {shapes[1]}; "
            "pass two of one shape."
        )
    return Pairs(batches[0], batches[1].to(batches[0]), [name] * len(batches[0]))


def check_pairs(pairs: Pairs) -> None:
    """Refuse pairs that are equal, or that differ in their units, their scene or their position."""
    rows, columns = (middle_span(side) for side in pairs.noisy.shape[2:])
    noisy, targets = (x[..., rows, columns] for x in (pairs.noisy, pairs.targets))
    known = noisy.isfinite() & targets.isfinite()
    noisy, targets = (
        x.where(known, x.where(known, torch.nan).nanmean((2, 3), keepdim=True).nan_to_num())
        for x in (noisy, targets)
    )
    unit = (targets - noisy).abs().amax((1, 2, 3), keepdim=True)
    is_equal = (unit.flatten() == 0) & (noisy != noisy[..., :1, :1]).flatten(1).any(1)
    noisy, targets = (x / unit.where(unit > 0, 1) for x in (noisy, targets))
    shifts = _shifts(noisy, targets)
    differs, correlation = _compare_blocks(noisy, targets)
    faults = torch.stack((is_equal, shifts.any(1), differs)).cpu()
    if not faults.any():
        return
    index = int(faults.any(0).int().argmax())
    name, (equal, shifted, _) = pairs.names[index], faults[:, index].tolist()
    if equal:
        raise ValueError(
            f"{name} has a target that equals its image; pass a clean one, an average, or a second shot."
        )
    if shifted:
        down, across = shifts[index].tolist()
        raise ValueError(
            f"{name} is not aligned: its target is shifted by {down} rows and {across} columns; register "
            "the two, and crop them to what both show."
        )
    if correlation[index] < _SAME_SCENE:
        raise ValueError(
            f"{name} has a target that shows another scene, or is not aligned with it; pass the images "
            "and their targets in one order and one orientation."
        )
    means = (float(x[index].nanmean()) for x in (pairs.noisy, pairs.targets))
    raise ValueError(
        "{} has an image with a mean of {:.4g}, and a target with {:.4g} or another contrast; pass both in "
        "the same units and at the same exposure.".format(name, *means)
    )


def _compare_blocks(noisy: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Say whether the blocks' means differ by more than noise explains, and correlate them."""
    window = (min(_BLOCK, noisy.shape[2]), min(_BLOCK, noisy.shape[3]))
    first, second = (F.avg_pool2d(x, window) for x in (noisy, targets))
    # The noise is what the pair does not share within a block. A target in larger units adds its own
    # detail to that, so it is taken to be no more than the noisy image's whole detail.
    drift, noise = (
        _rms(first - second),
        _detail(noisy - targets, window).minimum(_detail(noisy, window)),
    )
    first, second = (x - x.mean((2, 3), keepdim=True) for x in (first, second))
    contrast = _rms(first).minimum(_rms(second))
    correlation = (first * second).mean((1, 2, 3)) / (_rms(first) * _rms(second))
    return drift > _MOST_DRIFT * contrast + _MOST_NOISE * noise, correlation.nan_to_num(1)


def _detail(images: Tensor, window: tuple[int, int]) -> Tensor:
    """Measure the standard deviation within the blocks of each image."""
    centred = images - images.mean((2, 3), keepdim=True)
    variances = F.avg_pool2d(centred.square(), window) - F.avg_pool2d(centred, window).square()
    return variances.mean((1, 2, 3)).clamp(min=0).sqrt()


def _shifts(noisy: Tensor, targets: Tensor) -> Tensor:
    """Find the `(B, 2)` whole pixels by which each target is plainly shifted, by cross-correlation."""
    height, width = noisy.shape[2:]
    if min(height, width) < 2 * _BLOCK:
        return noisy.new_zeros(len(noisy), 2, dtype=torch.long)
    greys = torch.stack((noisy.mean(1), targets.mean(1)), 1)
    detail = greys - F.avg_pool2d(greys, 3, 1, 1, count_include_pad=False)
    first, second = torch.fft.rfft2(detail.float()).unbind(1)
    correlations = torch.fft.irfft2(second * first.conj(), (height, width)).flatten(1)
    peak, place = correlations.max(1)
    is_shifted = peak > _SIGNIFICANT * correlations.std(1)
    is_shifted &= peak > _BETTER_SHIFTED * correlations[:, 0]
    down, across = place // width, place % width
    wrapped = (
        (down + height // 2) % height - height // 2,
        (across + width // 2) % width - width // 2,
    )
    return torch.stack(wrapped, 1) * is_shifted[:, None]


def _rms(values: Tensor) -> Tensor:
    return values.square().mean((1, 2, 3)).sqrt()


def cut_tiles(
    batches: Iterable[Pairs], task: Denoising, device: Any, generator: torch.Generator
) -> list[Tiles]:
    """Measure each image's noise, and keep a random sample of its tiles on the CPU, in groups."""
    groups: dict[Hashable, list[Tiles]] = {}
    count, held, chance = 0, 0, 1.0

    def thinned(tiles: Tiles, fraction: float) -> Tiles:
        luck = torch.rand(len(tiles.noisy), generator=generator, dtype=torch.float32, device="cpu")
        return tiles.select(luck < fraction)

    for pairs in _at_least_two(batches):
        layout = Layout(tuple(pairs.noisy[:, None].shape), (len(pairs.noisy),), gaps=True)
        noise = Work.planned(task, layout, device).noise_of(Block.whole(pairs.noisy[:, None]))
        if noise is None:
            raise ValueError("sigma or strength is 0, so there is nothing to learn; pass more.")
        tiles = _as_tiles(pairs, noise.on(pairs.noisy.device), count)
        noise = ModelledNoise(NoiseModel._from_fields(**tiles.fields))
        keys = noise.batch_keys(tiles.noisy.shape[1], 1)
        shapes = (
            tiles.noisy.shape[1:],
            tiles.noisy.dtype,
            *((k, x.shape[1:]) for k, x in tiles.fields.items()),
        )
        for rows in grouped(keys):
            kept = thinned(tiles.select(torch.tensor(rows, device="cpu")), chance)
            groups.setdefault((keys[rows[0]], shapes), []).append(kept)
            held += kept.noisy.numel()
        while held > _MOST_VALUES:
            groups = {key: [thinned(x, 0.5) for x in parts] for key, parts in groups.items()}
            held, chance = held // 2, chance / 2
        count += len(pairs.noisy)
    return [tiles for parts in groups.values() if len((tiles := _joined(parts)).noisy)]


def _at_least_two(batches: Iterable[Pairs]) -> Iterator[Pairs]:
    """Check the pairs. Cut a single one in two, so that a part of it can be kept aside."""
    rest = (pairs for pairs in batches if len(pairs.noisy))
    first = list(itertools.islice(rest, 2))
    if not first:
        raise ValueError("noisy is empty; pass at least one pair to learn from.")
    is_single = len(first) == len(first[0].noisy) == 1
    for pairs in itertools.chain(first, rest):
        retrying(lambda: check_pairs(pairs), pairs.noisy.device)  # noqa: B023
        if not is_single:
            yield pairs
            continue
        axis = 2 if pairs.noisy.shape[2] > pairs.noisy.shape[3] else 3
        # The cut is at an even place, which keeps the sites of a mosaic.
        cut = [max(pairs.noisy.shape[axis] * 3 // 8 * 2, 1)]
        parts = zip(
            pairs.noisy.tensor_split(cut, axis), pairs.targets.tensor_split(cut, axis), strict=True
        )
        yield from (Pairs(noisy, targets, pairs.names) for noisy, targets in parts if noisy.numel())


def _as_tiles(pairs: Pairs, noise: Noise, first: int) -> Tiles:
    """Cover the images with tiles, each of which gets the level that the noise has at its place."""
    count, _, height, width = pairs.noisy.shape
    rows, columns = (_covering(side, pairs.noisy.device) for side in (height, width))

    def cut(images: Tensor) -> Tensor:
        tiles = images[:, :, rows[:, None, :, None], columns[None, :, None, :]]
        return tiles.flatten(2, 3).transpose(1, 2).flatten(0, 1).cpu()

    noisy, targets, place = cut(pairs.noisy), cut(pairs.targets), Placement(height, width)
    owners = torch.arange(count, device="cpu").repeat_interleave(len(rows) * len(columns))
    if isinstance(noise, ModelledNoise):
        model = noise.model._like(pairs.noisy)
        fields = {name: field.cpu()[owners] for name, field in model._fields().items()}
        if model.position is not None:
            factors = cut(factors_at_pixels(model.position, place, pairs.noisy.shape[2:]))
            fields["position"] = factors.mean((2, 3), keepdim=True)[:, 0]
    else:
        levels = noise.level_at(pairs.noisy, place).expand_as(pairs.noisy)
        fields = NoiseModel(cut(levels).mean((2, 3))[..., None])._fields()
    is_usable = (noisy - targets).isfinite().flatten(1).all(1) & fields["levels"].flatten(1).any(1)
    return Tiles(noisy, targets, owners + first, fields).select(is_usable)


def _covering(length: int, device: torch.device) -> Tensor:
    """Return the `(tiles, side)` pixels of evenly spaced tiles along an axis. They start at even places."""
    side = min(length, _TILE)
    count = -(-(length - 1) // _TILE) or 1
    starts = torch.arange(count, device=device) * (length - side) // max(count - 1, 1) // 2 * 2
    return starts[:, None] + torch.arange(side, device=device)


def _joined(parts: list[Tiles]) -> Tiles:
    fields = {name: torch.cat([part.fields[name] for part in parts]) for name in parts[0].fields}
    noisy, targets, owners, _ = zip(*parts, strict=True)
    return Tiles(torch.cat(noisy), torch.cat(targets), torch.cat(owners), fields)
