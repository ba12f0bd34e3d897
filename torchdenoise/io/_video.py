"""Video, through PyAV. Frames pass as their own planes, so depth and colour tags stay as they are."""

import os
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core import atomic_write, require
from .._formats import VIDEO_FORMATS, extension
from ._errors import ImageFileError, reading
from ._pages import Array
from ._source import Source
from ._words import listed

# For each codec: its encoder, and settings at which its losses are far below any noise.
_ENCODERS = {
    "h264": ("libx264", {"crf": "12"}),
    "hevc": ("libx265", {"crf": "12", "x265-params": "log-level=error"}),
    "vp9": ("libvpx-vp9", {"crf": "12", "b": "0", "cpu-used": "4"}),
    "prores": ("prores_ks", {}),
    "ffv1": ("ffv1", {}),
}
_DEFAULT_CODECS = {"webm": "vp9", "avi": "ffv1", "matroska": "ffv1"}
_COLOUR_TAGS = ("color_range", "colorspace", "color_primaries", "color_trc")
# Side data that is carried over, or that only describes how the old frames were coded.
_HANDLED = ("DISPLAYMATRIX", "SEI_UNREGISTERED", "MOTION_VECTORS", "VIDEO_ENC_PARAMS", "PANSCAN")


class VideoFrame(NamedTuple):
    """`planes` are `(C, H, W)` arrays: RGB as one, or the luma and then the chromas. `native` is PyAV's."""

    planes: list[Array]
    native: Any


class Video:
    """The first video stream of a file. Each use reads it from its start."""

    def __init__(self, path: Path, max_pixels: int) -> None:
        self._av, self.path = require("av", "video"), path
        with reading(path), ExitStack() as stack:
            stream = self._stream(self._open(stack))
            context = stream.codec_context
            Source(path, max_pixels).check_size(context.width * context.height)
            self.length, self._codec = stream.frames or None, context.codec.canonical_name
            self._format = _planar_format(context.format)

    def _open(self, stack: ExitStack) -> Any:
        # As an open file, so that neither its name nor its content can lead FFmpeg anywhere else.
        file = stack.enter_context(self.path.open("rb"))
        formats = ",".join(dict.fromkeys(VIDEO_FORMATS.values()))
        return stack.enter_context(self._av.open(file, options={"format_whitelist": formats}))

    def _stream(self, container: Any) -> Any:
        if not container.streams.video:
            raise ImageFileError("it has no video stream; pass a file with one.")
        return container.streams.best("video")

    def sample(self, most: int) -> list[VideoFrame]:
        """From `most` to twice as many evenly spaced frames, or all of a shorter video."""
        chosen, every = [], 1
        with reading(self.path), ExitStack() as stack:
            container = self._open(stack)
            for index, frame in enumerate(container.decode(self._stream(container))):
                if index % every == 0:
                    chosen.append(self._unpacked(frame))
                if len(chosen) == 2 * most:
                    chosen, every = chosen[::2], 2 * every
        if not chosen:
            raise ImageFileError(f"{self.path}: it has no frames; restore it from its source.")
        return chosen

    def transcode(
        self,
        target: Path,
        process: Callable[[Iterator[VideoFrame]], Iterator[VideoFrame]],
        before_rename: Callable[[Path], None] | None = None,
    ) -> list[str]:
        """Write what `process` makes of the frames, and copy the other streams. Returns notes."""
        with atomic_write(target, before_rename) as file, ExitStack() as stack:
            with reading(self.path):
                source = self._open(stack)
                video = self._stream(source)
                first = self._first_frame()
            output = stack.enter_context(self._av.open(file, "w", VIDEO_FORMATS[extension(target)]))
            output.metadata.update(source.metadata)
            encoder, notes = self._add_encoder(output, video, first)
            copies = _copy_streams(output, source, video, notes)

            def frames() -> Iterator[VideoFrame]:
                with reading(self.path):
                    for packet in source.demux():
                        if packet.stream.index == video.index:
                            yield from map(self._unpacked, packet.decode())
                        elif packet.stream.index in copies and packet.size:
                            packet.stream = copies[packet.stream.index]
                            output.mux(packet)

            durations: dict[int, int] = {}

            def write(frame: Any) -> None:
                for packet in encoder.encode(frame):
                    packet.duration = durations.pop(packet.pts, packet.duration)
                    output.mux(packet)

            for each in process(frames()):
                durations[each.native.pts] = each.native.duration
                write(self._packed(each))
            write(None)
        return notes

    def _first_frame(self) -> Any:
        with ExitStack() as stack:
            container = self._open(stack)
            return next(container.decode(self._stream(container)))

    def _add_encoder(self, output: Any, video: Any, first: Any) -> tuple[Any, list[str]]:
        fallback = _DEFAULT_CODECS.get(output.format.name, "h264")
        for codec in (self._codec, fallback, "hevc", "vp9"):
            name, options = _ENCODERS.get(codec, ("", {}))
            forms = (
                self._av.Codec(name, "w").video_formats if name in output.supported_codecs else ()
            )
            if self._format in [each.name for each in forms]:
                break
        else:
            raise ImageFileError(
                f"{output.format.name} cannot hold {self._format} video; write .mkv."
            )
        encoder = output.add_stream(name, video.average_rate or video.guessed_rate, options)
        encoder.width, encoder.height, encoder.pix_fmt = first.width, first.height, self._format
        encoder.time_base = encoder.codec_context.time_base = video.time_base
        encoder.metadata.update(video.metadata)
        for tag in _COLOUR_TAGS:
            setattr(encoder.codec_context, tag, getattr(first, tag))
        if video.sample_aspect_ratio:
            encoder.codec_context.sample_aspect_ratio = video.sample_aspect_ratio
        side_data = {each.type.name: each for each in first.side_data.values()}
        if "DISPLAYMATRIX" in side_data:
            encoder.set_display_matrix(struct.unpack("9i", bytes(side_data["DISPLAYMATRIX"])))
        notes = [f"the {self._codec} video is written as {codec}"] * (codec != self._codec)
        lost = [name.lower().replace("_", " ") for name in side_data if name not in _HANDLED]
        lost += ["the interlacing flag"] * first.interlaced_frame
        return encoder, notes + ([f"left out of the video: {listed(lost)}"] if lost else [])

    def _unpacked(self, frame: Any) -> VideoFrame:
        frame = frame if frame.format.name == self._format else frame.reformat(format=self._format)
        planes = [each.copy() for each in _plane_views(frame)]
        if frame.format.is_rgb:  # stored as green, blue and red
            return VideoFrame([np.stack([planes[2], planes[0], planes[1]])], frame)
        return VideoFrame(
            [planes[0][None], *([np.stack(planes[1:3])] if planes[2:] else [])], frame
        )

    def _packed(self, frame: VideoFrame) -> Any:
        old = frame.native
        new = self._av.VideoFrame(old.width, old.height, self._format)
        planes = [plane for group in frame.planes for plane in group]
        planes = [planes[1], planes[2], planes[0]] if old.format.is_rgb else planes
        planes += _plane_views(old)[len(planes) :]  # alpha
        for view, plane, component in zip(
            _plane_views(new), planes, old.format.components, strict=True
        ):
            np.minimum(plane, 2**component.bits - 1, out=view)
        for name in ("pts", "time_base", *_COLOUR_TAGS):
            setattr(new, name, getattr(old, name))
        return new


def _planar_format(form: Any) -> str:
    """The name of a format with each component in a plane of its own, at the same depth."""
    parts, bits = form.components, max(each.bits for each in form.components)
    if len({each.plane for each in parts}) == len(parts) and not (
        form.is_big_endian or form.has_palette
    ):
        return form.name
    depth = "" if bits <= 8 else f"{bits}le"
    if form.is_rgb or form.has_palette:
        return ("gbrap" if len(parts) == 4 else "gbrp") + depth
    halved = form.chroma_width(4) < 4, form.chroma_height(4) < 4
    return "gray" + depth if len(parts) < 3 else f"yuv{('444', '422', '420')[sum(halved)]}p{depth}"


def _plane_views(frame: Any) -> list[Array]:
    dtype = np.dtype("u1" if frame.format.components[0].bits <= 8 else "<u2")
    rows = (np.frombuffer(x, dtype).reshape(x.height, -1)[:, : x.width] for x in frame.planes)
    return list(rows)


def _copy_streams(output: Any, source: Any, video: Any, notes: list[str]) -> dict[int, Any]:
    copies = {}
    for stream in (each for each in source.streams if each.index != video.index):
        if stream.type == "data":
            notes.append(
                f"the data stream {stream.metadata.get('handler_name', stream.index)} is left out"
            )
            continue
        try:
            copies[stream.index] = output.add_stream_from_template(stream)
        except ValueError:
            raise ImageFileError(
                f"{output.format.name} cannot hold its {stream.type} stream; write the input's format."
            ) from None
        copies[stream.index].metadata.update(stream.metadata)
    if source.chapters():
        output.set_chapters(source.chapters())
    return copies


def is_video(path: str | os.PathLike[str]) -> bool:
    return extension(Path(path)) in VIDEO_FORMATS
