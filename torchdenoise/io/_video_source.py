"""A video as a source. Its luma and its chromas are clips of their own."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._tensors import from_array
from .._run._runner import Plan, Source, Work
from .._run._task import Layout
from ._pages import Array
from ._video import Video
from ._video_frames import VideoFrame, resized


class TreatedVideo(NamedTuple):
    """For `transcode`. `process` turns the video's frames into ones `scale` times as large."""

    video: Video
    process: Callable[[Iterator[VideoFrame]], Iterator[VideoFrame]]
    scale: float


@dataclass(frozen=True)
class VideoSource(Source):
    """A `mask` is `(H, W)`."""

    video: Video
    mask: Tensor | None = None

    def mapped(self, plan: Plan) -> TreatedVideo:
        planes, length = self.video.first_frame().planes, len(self.video.contents.times)
        size = planes[0].shape[1:]
        if self.mask is not None and self.mask.shape != size:
            raise ValueError(
                f"it is {size} pixels and the mask {tuple(self.mask.shape)}; pass a mask of the same size."
            )
        most = self.video.max_pixels // planes[0][0].size
        works = [plan(Layout((1, length, *x.shape), (), "time", most_frames=most)) for x in planes]
        scale = works[0].task.scale

        def treated(work: Work, group: int, frames: Iterator[VideoFrame]) -> Iterator[Array]:
            given = (from_array(each.planes[group])[None] for each in frames)
            for result in work.on_stream(given, self._mask_at(work.layout.shape[3:])):
                yield from result[0].numpy()

        def process(frames: Iterator[VideoFrame]) -> Iterator[VideoFrame]:
            originals, *copies = itertools.tee(frames, len(works) + 1)
            groups = map(treated, works, itertools.count(), copies)
            for frame, *results in zip(originals, *groups, strict=True):
                frame = resized(frame, scale)
                yield frame._replace(planes=list(map(_fitted, results, frame.planes)))

        return TreatedVideo(self.video, process, scale)

    def _mask_at(self, size: tuple[int, ...]) -> Tensor | None:
        if self.mask is None:
            return None
        return F.adaptive_max_pool2d(self.mask[None].to(torch.float32), size).bool()[None, None]


def _fitted(plane: Array, like: Array) -> Array:
    """Halved chromas of an enlarged frame can be a pixel off."""
    extra = [(0, max(wanted - own, 0)) for own, wanted in zip(plane.shape, like.shape, strict=True)]
    return np.pad(plane, extra, "edge")[:, : like.shape[1], : like.shape[2]]
