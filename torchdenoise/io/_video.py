"""Reading a video through PyAV, with no frame lost, and the video as a source.

Frames are held as planes, which keeps their depth and colour tags. The luma and the chromas are
processed as clips of their own.
"""

import functools
import itertools
import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from .._core._atomic import check_interrupt
from .._core._messages import require
from .._core._tensors import from_array
from .._formats import VIDEOS, extension
from .._run._runner import Planner, Source, Work
from .._run._task import Layout, Task
from ._input_file import ImageFileError, reading
from ._metadata import ORIENTATION
from ._pages import Array

COLOUR_TAGS = ("color_range", "colorspace", "color_primaries", "color_trc")
# FFmpeg's AVCOL_RANGE_JPEG.
_FULL_RANGE = 2

# Tags that describe how a file was made, which each muxer writes anew.
_OF_THE_MUXER = {"major_brand", "minor_version", "compatible_brands", "encoder", "software"}
_OF_THE_MUXER |= {"duration", "handler_name", "vendor_id", "alpha_mode"}
_STATISTICS = ("bps", "number_of_", "_statistics_")
# The values of a colour tag that say nothing.
_UNSTATED = {"color_range": 0, "colorspace": 2, "color_primaries": 2, "color_trc": 2}
# FFmpeg has one log for the whole process.
_log_lock = threading.RLock()


# A window needs 9 frames, and the limit on pixels counts them all.
_FEWEST_HELD = 9
# In these codecs, a packet need not be a frame.
_UNEVEN_CODECS = ("vp8", "mpeg4")


class VideoFrame(NamedTuple):
    """A PyAV frame and its `(C, H, W)` `planes`, which are RGB, or the luma and the chromas."""

    planes: list[Array]
    native: Any


def depth_of(form: Any) -> int:
    return max(part.bits for part in form.components)


def has_alpha(form: Any) -> bool:
    return len(form.components) in (2, 4)


def planar_format(form: Any) -> str:
    """Name a pixel format of the same depth that has each component in a plane of its own."""
    parts, bits = form.components, depth_of(form)
    if form.is_bayer or bits > 16 or "f16" in form.name:
        raise ImageFileError(f"its pixels are {form.name}; save its frames as a TIFF stack.")
    is_planar = len({part.plane for part in parts}) == len(parts)
    if is_planar and bits >= 8 and not (form.is_big_endian or form.has_palette):
        return form.name
    depth = "" if bits <= 8 else f"{bits}le"
    if form.is_rgb or form.has_palette or len(parts) == 2:
        return ("gbrap" if has_alpha(form) else "gbrp") + depth
    if len(parts) == 1:
        return "gray" + depth
    halved = form.chroma_width(4) < 4, form.chroma_height(4) < 4
    return f"{'yuva' if has_alpha(form) else 'yuv'}{('444', '422', '420')[sum(halved)]}p{depth}"


def unpacked(frame: Any, planar: str) -> VideoFrame:
    if frame.format.name != planar:
        frame = frame.reformat(format=planar)
    planes = [plane.copy() for plane in _plane_views(frame)]
    if frame.format.is_rgb:  # stored as green, blue and red
        return VideoFrame([np.stack([planes[2], planes[0], planes[1]])], frame)
    return VideoFrame([planes[0][None], *([np.stack(planes[1:3])] if planes[2:] else [])], frame)


def resized(frame: VideoFrame, scale: float) -> VideoFrame:
    """Resize a frame with FFmpeg, which gives the alpha and the shapes of the other planes."""
    if scale == 1:
        return frame
    old = frame.native
    new = old.reformat(width=int(old.width * scale), height=int(old.height * scale))
    new.pts, new.duration = old.pts, old.duration
    return unpacked(new, old.format.name)


def packed(frame: VideoFrame, form: str) -> Any:
    """Convert a frame to PyAV's, in the pixel format `form`."""
    old = frame.native
    new = type(old)(old.width, old.height, without_j(old.format.name))
    planes = [plane for group in frame.planes for plane in group]
    planes = [planes[1], planes[2], planes[0]] if old.format.is_rgb else planes
    planes += _plane_views(old)[len(planes) :]  # alpha
    for view, plane, part in zip(_plane_views(new), planes, old.format.components, strict=True):
        np.minimum(plane, 2**part.bits - 1, out=view)
    copy_colour_tags(old, new)
    if new.format.name != form:
        new = new.reformat(format=form, dst_color_range=new.color_range)
    return new


def without_j(form: str) -> str:
    """Rename a yuvj format to yuv, from which it differs only by its full range."""
    return form.replace("yuvj", "yuv")


def copy_colour_tags(frame: Any, target: Any) -> None:
    for name in COLOUR_TAGS:
        setattr(target, name, getattr(frame, name))
    if frame.format.name.startswith("yuvj"):
        target.color_range = _FULL_RANGE


def _plane_views(frame: Any) -> list[Array]:
    dtype = np.dtype("u1" if depth_of(frame.format) <= 8 else "<u2")
    return [np.frombuffer(x, dtype).reshape(x.height, -1)[:, : x.width] for x in frame.planes]


class VideoContents(NamedTuple):
    """A list of a video's contents. `times` are the frames', in order and in the stream's ticks.

    `packets` counts those of each stream, by its name. `shortfall` says why the file is incomplete.
    """

    times: list[int]
    packets: Counter[str]
    facts: dict[str, object]
    shortfall: str | None


@contextmanager
def complaints(av: Any) -> Iterator[list[tuple[int, str, str]]]:
    """Capture FFmpeg's errors as level, source and text. It conceals damage, and says so only there."""
    with _log_lock, av.logging.Capture(local=False) as log:
        level, skips = av.logging.get_level(), av.logging.get_skip_repeated()
        av.logging.set_level(av.logging.ERROR)
        av.logging.set_skip_repeated(False)
        try:
            yield log
        finally:
            av.logging.set_level(level)
            av.logging.set_skip_repeated(skips)


def own_tags(owner: Any) -> dict[str, str]:
    """Select the tags of a file or a stream that are still true after it is written again."""
    return {
        key: value
        for key, value in owner.metadata.items()
        if key.lower() not in _OF_THE_MUXER and not key.lower().startswith(_STATISTICS)
    }


def stream_names(container: Any, video: Any) -> dict[int, str]:
    names, counts = {video.index: "the video"}, Counter[str]()
    for stream in (other for other in container.streams if other.index != video.index):
        kind = "cover" if is_cover(stream) else stream.type
        counts[kind] += 1
        codec = stream.codec_context.codec.canonical_name if stream.codec_context else None
        what = codec or getattr(stream, "name", None) or stream.metadata.get("handler_name")
        names[stream.index] = f"the {kind} stream {counts[kind]}" + (f" ({what})" if what else "")
    return names


def is_cover(stream: Any) -> bool:
    return "attached_pic" in _flags(stream)


def list_video(container: Any, video: Any, log: list[tuple[int, str, str]]) -> VideoContents:
    """Read the `container` to its end, and list it. `log` has FFmpeg's errors since it was opened."""
    names, by_order = stream_names(container, video), container.format.name == "avi"
    packets, times, cut = Counter[str](), [], False
    for packet in container.demux():
        if not packet.size:
            continue
        time = packet.dts if by_order or packet.pts is None else packet.pts
        packets[names[packet.stream.index]] += 1
        cut |= packet.is_corrupt
        if packet.stream.index == video.index and not packet.is_discard:  # or an edit list hides it
            times.append(time or 0)
    times.sort()
    claimed, found = 0, packets["the video"]
    if by_order and times:  # a frame that repeats the last has its place, but no packet
        step = times[-1] - times[-2] if times[1:] else 1
        claimed, found = video.frames, times[-1] - times[0] + step
    elif "mov" in container.format.name:
        claimed = len(video.index_entries)
    # Matroska has no count of frames. A recording that was never closed has no duration either.
    skipped = container.duration and any("matroska" in who for _, who, _ in log)
    shortfall = None
    if found < claimed:
        shortfall = f"it holds {found:,} of the {claimed:,} frames that its header lists"
    elif cut or skipped:
        shortfall = f"part of it is missing or unreadable, and {len(times):,} frames are left"
    return VideoContents(times, packets, _facts(container, video, names), shortfall)


def _facts(container: Any, video: Any, names: dict[int, str]) -> dict[str, object]:
    facts: dict[str, object] = {f"the tag {k.lower()}": x for k, x in own_tags(container).items()}
    if chapters := container.chapters():
        facts["the chapters"] = len(chapters)
    for stream in container.streams:
        name = names[stream.index]
        tags = {k.lower(): x for k, x in own_tags(stream).items() if x != "und"}
        facts |= {name: True} | {f"the tag {key} of {name}": x for key, x in tags.items()}
        facts |= {f"the flag {flag} of {name}": True for flag in _flags(stream)}
    context = video.codec_context
    facts["the size"] = f"{context.width} x {context.height}"
    facts["the codec"] = context.codec.canonical_name
    facts["the pixels' aspect ratio"] = str(video.sample_aspect_ratio or 1)
    if context.codec_tag in ("hvc1", "dvh1", "dvhe"):
        facts[f"the codec tag {context.codec_tag}"] = True
    if context.format is not None:
        facts["the bit depth"] = depth_of(context.format)
        if has_alpha(context.format) or has_hidden_alpha(video):
            facts["the alpha channel"] = True
    for tag, unstated in _UNSTATED.items():
        if getattr(context, tag) != unstated:
            facts[f"the colour tag {tag}"] = int(getattr(context, tag))
    return facts


def has_hidden_alpha(video: Any) -> bool:
    """Say whether VP8 or VP9 has alpha in a second picture, which FFmpeg's own decoders skip."""
    flagged = any(k.lower() == "alpha_mode" and x == "1" for k, x in video.metadata.items())
    return flagged and video.codec_context.codec.canonical_name in ("vp8", "vp9")


def _flags(stream: Any) -> list[str]:
    return [flag.name for flag in type(stream.disposition) if flag & stream.disposition]


class Video:
    """The main video stream of a file. Each use reads it from its start."""

    def __init__(self, path: Path, max_pixels: int) -> None:
        self.av, self.path, self.max_pixels = require("av", "video"), path, max_pixels
        # What the last pass through its frames found.
        self.notes: list[str] = []
        self.concealed = False
        with self.opened() as (_, stream, _):
            context, most = stream.codec_context, max_pixels // _FEWEST_HELD
            if context is None:
                raise ImageFileError("FFmpeg has no decoder for its video; convert it first.")
            if not 0 < context.width * context.height <= most:
                raise ImageFileError(
                    f"its header claims frames of no size, or of over {most:,} pixels, of which "
                    f"{_FEWEST_HELD} would be held at once; if that is right, raise the limit with "
                    "--max-pixels."
                )

    @contextmanager
    def opened(self) -> Iterator[tuple[Any, Any, list[tuple[int, str, str]]]]:
        """Open the container, and yield it with its video stream and FFmpeg's log."""
        # The lists keep the file's name and content from leading FFmpeg anywhere else.
        options = {"format_whitelist": ",".join(dict.fromkeys(VIDEOS.values()))}
        options |= {"protocol_whitelist": "file", "max_pixels": str(self._frame_limit)}
        if extension(self.path) in (".mpg", ".mpeg"):  # Only some of its frames carry a time.
            options["fflags"] = "+genpts"
        with complaints(self.av) as log:
            with reading(self.path):
                container = open_container(self.av, self.path, options=options)
            with container:
                if not container.streams.video:
                    raise ImageFileError("it has no video stream; pass a file with one.")
                yield container, container.streams.best("video"), log

    @property
    def _frame_limit(self) -> int:
        """Return the most pixels that FFmpeg may decode, with room for its padding of a frame."""
        return min(self.max_pixels // _FEWEST_HELD * 5 // 4 + 2**16, 2**31 - 1)

    @functools.cached_property
    def contents(self) -> VideoContents:
        with self.opened() as opened, reading(self.path):
            contents = list_video(*opened)
            if contents.shortfall or not contents.times:
                raise _damaged(contents.shortfall or "it has no frames")
        return contents

    @functools.cached_property
    def exif(self) -> bytes:
        """Return an EXIF block whose orientation turns the frames as a player does."""
        block = Image.Exif()
        block[ORIENTATION] = (1, 8, 3, 6)[round(self.first_frame().native.rotation / 90) % 4]
        return block.tobytes()

    def first_frame(self) -> VideoFrame:
        with self.opened() as opened:
            return next(self.frames(*opened))

    def frames(
        self,
        container: Any,
        stream: Any,
        log: list[tuple[int, str, str]],
        on_other: Callable[[Any], None] | None = None,
    ) -> Iterator[VideoFrame]:
        """Yield every frame of what `opened` gave. `on_other` is handed the other streams' packets."""
        decoder, expected = stream.codec_context, self.contents.times
        codec = decoder.codec.canonical_name
        if has_hidden_alpha(stream):
            decoder = self.av.CodecContext.create(
                {"vp8": "libvpx", "vp9": "libvpx-vp9"}[codec], "r"
            )
        decoder.options = {"max_pixels": str(self._frame_limit), "err_detect": "crccheck"}
        packets, first, count, concealed = container.demux(), None, 0, False
        while True:
            check_interrupt()
            with reading(self.path):
                if (packet := next(packets, None)) is None:
                    break
                is_video, said = packet.stream.index == stream.index, len(log)
                decoded = decoder.decode(packet) if is_video else []
                concealed |= len(log) > said or any(frame.is_corrupt for frame in decoded)
            if on_other and packet.size and not is_video:
                on_other(packet)
            for frame in decoded:
                first, count = first or frame, count + 1
                if (frame.width, frame.height) != (first.width, first.height):
                    raise ImageFileError(
                        f"its size changes from {first.width} x {first.height} to {frame.width} x "
                        f"{frame.height} at frame {count:,}; cut it there, or scale it to one size."
                    )
                yield unpacked(frame, planar_format(first.format))
        self.concealed = concealed
        if count < len(expected):
            # A stream that was cut without coding it again begins with frames that lack their past.
            leading = 0 if first is None else sum(time < (first.pts or 0) for time in expected)
            uneven = first is not None and (codec in _UNEVEN_CODECS or first.interlaced_frame)
            if first is None or (count + leading < len(expected) and (concealed or not uneven)):
                raise _damaged(f"only {count:,} of its {len(expected):,} frames can be decoded")
            self._note(f"{len(expected) - count:,} of its packets show no frame, and are left out")
        if concealed:
            self._note("some of its frames are damaged, and FFmpeg has guessed what they show")

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def open_container(av: Any, path: Path, *mode: str, **options: Any) -> Any:
    """Open a video by its name. With a Python file, PyAV would swallow a Ctrl-C during I/O."""
    # Tags in a Windows code page pass through as they are.
    return av.open(f"file:{path.absolute()}", *mode, metadata_errors="surrogateescape", **options)


def _damaged(fault: str) -> ImageFileError:
    return ImageFileError(f"it is truncated or damaged: {fault}; restore it from its source.")


def is_video(path: str | os.PathLike[str]) -> bool:
    return extension(Path(path)) in VIDEOS


class ProcessedVideo(NamedTuple):
    """A video with a function that turns its frames into ones `scale` times as large."""

    video: Video
    process: Callable[[Iterator[VideoFrame]], Iterator[VideoFrame]]
    scale: float


@dataclass(frozen=True)
class VideoSource(Source):
    """A video, with an optional `(H, W)` mask, and a task for its chroma planes if that differs."""

    video: Video
    mask: Tensor | None = None
    chroma_task: Task | None = None

    def process(self, plan: Planner) -> ProcessedVideo:
        planes, length = self.video.first_frame().planes, len(self.video.contents.times)
        size = planes[0].shape[1:]
        if self.mask is not None and self.mask.shape != size:
            raise ValueError(
                f"it is {size} pixels and the mask {tuple(self.mask.shape)}; pass a mask of the same size."
            )
        most = self.video.max_pixels // planes[0][0].size
        works = [plan(Layout((1, length, *x.shape), (), "time", most_frames=most)) for x in planes]
        if self.chroma_task is not None:
            works[1:] = [
                replace(
                    x, task=self.chroma_task, given=x.given if self.chroma_task.sigma != 0 else None
                )
                for x in works[1:]
            ]
        scale = works[0].task.scale

        def treated(work: Work, group: int, frames: Iterator[VideoFrame]) -> Iterator[Array]:
            given = (from_array(frame.planes[group])[None] for frame in frames)
            for result in work.on_stream(given, self._mask_at(work.layout.shape[3:])):
                yield from result[0].numpy()

        def process(frames: Iterator[VideoFrame]) -> Iterator[VideoFrame]:
            originals, *copies = itertools.tee(frames, len(works) + 1)
            groups = map(treated, works, itertools.count(), copies)
            for frame, *results in zip(originals, *groups, strict=True):
                frame = resized(frame, scale)
                yield frame._replace(planes=list(map(_fitted, results, frame.planes)))

        return ProcessedVideo(self.video, process, scale)

    def _mask_at(self, size: tuple[int, ...]) -> Tensor | None:
        if self.mask is None:
            return None
        return F.adaptive_max_pool2d(self.mask[None].to(torch.float32), size).bool()[None, None]


def _fitted(plane: Array, like: Array) -> Array:
    """Pad or cut a plane to the size of `like`. An enlarged frame's chromas can be a pixel off."""
    extra = [(0, max(wanted - own, 0)) for own, wanted in zip(plane.shape, like.shape, strict=True)]
    return np.pad(plane, extra, "edge")[:, : like.shape[1], : like.shape[2]]
