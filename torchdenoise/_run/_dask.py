"""A Dask array as a source.

Chunks are processed with overlap, and those of one image share a noise model.
"""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from .._core import checks
from .._core._containers import ChannelAxis, array_channel_axis, may_have_gaps, unpack
from .._core._memory import evenly_spaced
from .._core._tensors import from_array
from .._core._tiles import MARGIN, Placement, scaled
from ..noise.estimation._known_noise import Box
from ..noise.estimation._sample import LARGEST_SIDE, strip_spans
from ._arrays import ArraySource, FramesFirst, StackAxis, check_mask_shape
from ._runner import Planner, Source, Work
from ._task import Block, Layout

# The noise of a long stack is measured on at most 256 frames, which bounds the memory.
_MOST_SAMPLED = 256


class _Span(NamedTuple):
    """A chunk's extent along one axis: all that it `holds` with its overlap, and its `own` part."""

    holds: slice
    own: slice

    @property
    def inner(self) -> slice:
        return slice(self.own.start - self.holds.start, self.own.stop - self.holds.start)

    def scaled(self, scale: float) -> "_Span":
        return _Span(scaled(self.holds, scale), scaled(self.own, scale))


@dataclass(frozen=True)
class DaskSource(Source):
    array: Any
    channel_axis: ChannelAxis = ...
    axis: StackAxis | None = None
    mask: Any = None

    def process(self, plan: Planner) -> Any:
        import dask.array as da

        planes, back = self._as_planes(self.array)
        length, *leading = planes.shape[:-3]
        shape = (math.prod(leading), length, *planes.shape[-3:])
        stack_type, gaps = self.axis and self.axis.stack_type, may_have_gaps(planes._meta)
        work = replace(plan(Layout(shape, tuple(leading), stack_type, gaps)), progress=False)

        longest, frame_margin = work.window(torch.device("cpu"))
        planes = planes.rechunk({0: max(longest - 2 * frame_margin, 1) if length > longest else -1})
        margin = work.task.tiling(work.layout, torch.device("cpu")).margin
        margins = [frame_margin, *[0] * (planes.ndim - 3), margin, margin]
        planes, spans = _with_overlap(planes, margins)
        mask = overview = None
        if self.mask is not None:
            whole_mask = self._mask_planes(spans)
            mask = _with_overlap(whole_mask, margins)[0]
            if planes.numblocks[-2:] != (1, 1):
                overview = _overview(self._as_planes(self.array)[0], whole_mask)

        measured = None
        if work.measures and planes.numblocks[-2:] != (1, 1):
            ones = (1,) * planes.ndim
            measure = functools.partial(_measure_strips, work=work, spans=spans)
            strips = [x if x is None else _strips(x, spans) for x in (planes, mask)]
            measured = da.map_blocks(measure, *strips, chunks=ones, meta=np.empty(ones, object))
        scales = [1] * (planes.ndim - 2) + [work.task.scale] * 2
        chunks = tuple(
            tuple(_length(span.scaled(scale).own) for span in along)
            for along, scale in zip(spans, scales, strict=True)
        )
        apply = functools.partial(_apply_to_chunk, work=work, spans=spans)
        result = back(
            da.map_blocks(apply, planes, mask, measured, overview, chunks=chunks, meta=planes._meta)
        )
        return result.rechunk(self.array.chunks) if result.shape == self.array.shape else result

    def sample(self, area: Box | None = None) -> tuple[torch.Tensor, Layout]:
        """Compute the strips that noise is measured on, or an `area`, as `ArraySource.sample` returns it.

        Of a long clip or volume, it has only the middle frames or evenly spaced slices.
        """
        planes, stack_type = self._as_planes(self.array)[0], self.axis and self.axis.stack_type
        if stack_type == "time":
            planes = planes[max(len(planes) - _MOST_SAMPLED, 0) // 2 :][:_MOST_SAMPLED]
        elif stack_type == "depth":
            planes = planes[evenly_spaced(len(planes), _MOST_SAMPLED)]
        values = (area.of(planes) if area else _strips(*_with_overlap(planes, None))).compute()
        stacks, layout = ArraySource(values, -3, StackAxis("time", 0)).sample()
        shape = (*layout.shape[:3], *planes.shape[-2:])
        return stacks, replace(layout, shape=shape, stack_type=stack_type)

    def _as_planes(self, array: Any) -> tuple[Any, Any]:
        """Rearrange an array as `(D, ..., C, H, W)` with the channels in one chunk.

        Also return the inverse.
        """
        import dask.array as da

        moved = FramesFirst(array, self.channel_axis, lambda result: result)
        if self.axis is not None:
            moved = self.axis.to_front(array, self.channel_axis)
        array, axis = moved.image, array_channel_axis(moved.image.shape, moved.channel_axis)
        if array.ndim < (2 if axis is None else 3) or any(map(math.isnan, array.shape)):
            raise ValueError(
                f"image has shape {array.shape}; pass known sizes for a height, a width and any "
                "channel_axis."
            )
        if self.array.dtype.kind not in "uif":
            raise TypeError(f"image has dtype {array.dtype}; pass real floats or integers.")
        if axis is not None:
            axis = checks.integer("channel_axis", axis, -array.ndim, array.ndim - 1)
        planes = array[..., None, :, :] if axis is None else da.moveaxis(array, axis, -3)
        planes = planes if self.axis else planes[None]

        def back(result: Any) -> Any:
            result = result if self.axis else result[0]
            return moved.back(
                result[..., 0, :, :] if axis is None else da.moveaxis(result, -3, axis)
            )

        return planes.rechunk({planes.ndim - 3: -1}), back

    def _mask_planes(self, spans: list[list[_Span]]) -> Any:
        import dask.array as da

        shape = tuple(along[-1].own.stop for along in spans)
        given = self.mask.cpu().numpy() if isinstance(self.mask, torch.Tensor) else self.mask
        mask = da.asarray(given if hasattr(given, "shape") else np.asarray(given)) != 0
        if mask.shape != shape[-2:]:
            check_mask_shape(mask.shape, self.array.shape, shape[-2:])
            mask = self._as_planes(da.broadcast_to(mask, self.array.shape))[0]
        chunks = tuple(tuple(_length(span.own) for span in along) for along in spans)
        return da.broadcast_to(mask, shape).rechunk(chunks)


def _overview(planes: Any, mask: Any) -> Any:
    """Compute the `Block.overview` of each image, so that chunks agree on a hole that crosses them."""
    import dask.array as da

    values = da.ma.filled(planes.astype(np.float64), np.nan)
    known, cells = ~mask & da.isfinite(values), {planes.ndim - 2: MARGIN, planes.ndim - 1: MARGIN}
    ends = [(0, -side % MARGIN if axis in cells else 0) for axis, side in enumerate(planes.shape)]
    sums, counts = (
        da.coarsen(np.sum, da.pad(x, ends), cells) for x in (da.where(known, values, 0), known * 1)
    )
    means = da.where(counts > 0, sums / da.maximum(counts, 1), np.nan)
    return means.rechunk((*mask.chunks[:-2], -1, -1))


def _length(span: slice) -> int:
    return span.stop - span.start


def _with_overlap(planes: Any, margins: list[int] | None) -> tuple[Any, list[list[_Span]]]:
    """Add the chunks' margins. Dask may join thin chunks, so the spans are read off the result."""
    import dask.array as da

    sides = zip(margins or [0] * planes.ndim, planes.shape, strict=True)
    depths = [min(margin, side) for margin, side in sides]
    padded = da.overlap.overlap(planes, dict(enumerate(depths)), boundary="none")
    spans = []
    for sizes, depth, side in zip(padded.chunks, depths, planes.shape, strict=True):
        starts = itertools.accumulate((size - 2 * depth for size in sizes[:-1]), initial=0)
        held = [slice(start, start + size) for start, size in zip(starts, sizes, strict=True)]
        borders = [0, *(span.start + depth for span in held[1:]), side]
        owns = itertools.starmap(slice, itertools.pairwise(borders))
        spans.append(list(map(_Span, held, owns)))
    return padded, spans


def _strips(padded: Any, spans: list[list[_Span]]) -> Any:
    """Cut out the strips that noise is measured on, so that a very large image is never held whole."""
    import dask.array as da

    for axis in (padded.ndim - 2, padded.ndim - 1):
        before = (slice(None),) * axis
        parts = (
            padded.blocks[(*before, at)][(*before, x.inner)] for at, x in enumerate(spans[axis])
        )
        padded = da.concatenate(list(parts), axis)
        if padded.shape[axis] > LARGEST_SIDE:
            length = padded.shape[axis]
            strips = strip_spans(length)
            padded = da.concatenate([padded[(*before, span)] for span in strips], axis)
    return padded.rechunk({padded.ndim - 2: -1, padded.ndim - 1: -1})


def _as_block(chunk: Any, mask: Any, work: Work, own: list[_Span]) -> tuple[Block, Any]:
    frames, *leading, _, rows, columns = (span.holds for span in own)
    tensor, pack = unpack(chunk, -3, gaps=True)
    images = np.arange(work.layout.shape[0]).reshape(work.layout.leading)[tuple(leading)]

    def as_stacks(values: torch.Tensor) -> torch.Tensor:
        return values.reshape(len(values), -1, *values.shape[-3:]).transpose(0, 1)

    block = Block(
        as_stacks(tensor),
        np.ravel(images).tolist(),
        range(frames.start, frames.stop),
        Placement(*work.layout.shape[-2:]).moved(rows.start, columns.start),
        None if mask is None else as_stacks(from_array(mask)),
    )
    return block, pack


def _measure_strips(
    strips: Any, mask: Any, work: Work, spans: list[list[_Span]], block_id: tuple[int, ...]
) -> Any:
    """Measure the strips, and wrap the result in an array of one object, as Dask needs."""
    own = [along[at] for along, at in zip(spans, block_id, strict=True)]
    block, box = _as_block(strips, mask, work, own)[0], np.empty((1,) * strips.ndim, object)
    box[(0,) * strips.ndim] = work.measure(block)
    return box


def _apply_to_chunk(
    chunk: Any,
    mask: Any,
    measured: Any,
    overview: Any,
    work: Work,
    spans: list[list[_Span]],
    block_id: tuple[int, ...],
) -> Any:
    own = [along[at] for along, at in zip(spans, block_id, strict=True)]
    block, pack = _as_block(chunk, mask, work, own)
    if overview is not None:
        block = replace(block, overview=from_array(overview).flatten(0, -4))
    result = work.on_window(block, own[0].inner, None if measured is None else measured.item())
    rows, columns = (span.scaled(work.task.scale).inner for span in own[-2:])
    result = result[..., rows, columns].transpose(0, 1)
    return pack(result.reshape(len(result), *chunk.shape[1:-2], *result.shape[-2:]))
