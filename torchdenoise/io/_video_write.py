"""Writing a video's new frames beside its other streams, and checking the result.

docs/stacks.md has a table of the codecs and pixel formats that are chosen.
"""

import struct
from collections import deque
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from .._core._atomic import atomic_write
from .._formats import VIDEO_FORMATS, extension
from ._files import replaces_its_source
from ._input_file import ImageFileError, listed
from ._metadata import Loss, check_count, differences, reopening
from ._video import (
    ProcessedVideo,
    Video,
    copy_colour_tags,
    depth_of,
    is_cover,
    open_container,
    own_tags,
    packed,
    resized,
    without_j,
)

# For each lossy codec: its encoder, and settings at which its losses are far below any noise.
_LOSSY = {
    "h264": ("libx264", {"crf": "12"}),
    "hevc": ("libx265", {"crf": "12", "x265-params": "log-level=none"}),
    "vp8": ("libvpx", {"crf": "4", "qmax": "10", "b": "1G", "auto-alt-ref": "0"}),
    "vp9": ("libvpx-vp9", {"crf": "12", "b": "0", "cpu-used": "4"}),
    "prores": ("prores_ks", {}),
    "mjpeg": ("mjpeg", {"qmin": "1", "qmax": "1"}),
    "mpeg4": ("mpeg4", {"qmin": "1", "qmax": "1"}),
}
_LOSSLESS = ("ffv1", "huffyuv", "ffvhuff", "utvideo", "magicyuv", "png", "qtrle")
# What any other codec becomes in each container: the first of these that holds its pixels.
_FALLBACKS = {
    "matroska": ("ffv1",),
    "avi": ("ffv1",),
    "webm": ("vp9",),
    "mp4": ("h264", "hevc", "vp9", "ffv1"),
    "mov": ("h264", "hevc", "prores", "ffv1"),
}
# The same values in another order, for the encoders that have no planar form of them.
_PACKED = {
    "gbrp": ("bgr0", "rgb24"),
    "gbrap": ("bgra", "rgba", "argb"),
    "gbrp16le": ("rgb48be",),
    "gbrap16le": ("rgba64be",),
    "gray16le": ("gray16be",),
}
_PRORES_PROFILES = ("apco", "apcs", "apcn", "apch", "ap4h", "ap4x")

# Side data that is carried over, or that only describes how the old frames were coded.
_HANDLED = ("DISPLAYMATRIX", "SEI_UNREGISTERED", "MOTION_VECTORS", "VIDEO_ENC_PARAMS", "PANSCAN")
# Matroska counts in milliseconds, so times within 2 ms are the same.
_SAME_TIME = 0.002


class Encoding(NamedTuple):
    codec: str
    encoder: str
    pixel_format: str
    options: dict[str, str]

    @property
    def is_lossless(self) -> bool:
        return self.codec in _LOSSLESS


def choose_encoding(av: Any, output: Any, stream: Any, first: Any, time_base: Fraction) -> Encoding:
    """Choose the first encoding that the `output` holds, and that accepts frames like the `first`."""
    for encoding in _candidates(output.format.name, stream, first.format.name):
        if encoding.encoder not in output.supported_codecs:
            continue
        if encoding.pixel_format not in [
            x.name for x in av.Codec(encoding.encoder, "w").video_formats
        ]:
            continue
        trial = av.CodecContext.create(encoding.encoder, "w")
        trial.width, trial.height, trial.pix_fmt = first.width, first.height, encoding.pixel_format
        trial.time_base, trial.options = time_base, dict(encoding.options)
        copy_colour_tags(first, trial)
        try:
            trial.open()
        except av.FFmpegError:
            continue
        return encoding
    raise ImageFileError(f"{output.format.name} cannot hold {first.format.name} video; write .mkv.")


def _candidates(container: str, stream: Any, planar: str) -> Iterator[Encoding]:
    own, planar = stream.codec_context.codec, without_j(planar)
    # A video that has lost nothing yet goes on so, where the container allows.
    lossless = ("ffv1",) if own.lossless and not own.lossy else ()
    for codec in (own.canonical_name, *lossless, *_FALLBACKS[container]):
        if codec not in (*_LOSSY, *_LOSSLESS):
            continue
        encoder, options = _LOSSY.get(codec, (codec, {}))
        forms = [planar, *_PACKED.get(planar, ())]
        if codec == "prores":  # 4444 decodes to 12 bits, and the encoder takes 10
            forms, tag = [planar.replace("12le", "10le")], stream.codec_context.codec_tag
            profile = _PRORES_PROFILES.index(tag) if tag in _PRORES_PROFILES else None
            options = {
                "profile": str((4 if "444" in planar else 3) if profile is None else profile)
            }
        if container == "avi":  # it has no presentation times, which B-frames need
            options = options | {"bf": "0"}
        yield from (Encoding(codec, encoder, form, options) for form in forms)


def transcode(
    treated: ProcessedVideo, target: Path, before_rename: Callable[[Path], None] | None = None
) -> list[str]:
    """Write the new frames, copy the other streams, and return notes."""
    video = treated.video
    writer = _Writer(treated, VIDEO_FORMATS[extension(target)])

    def check(partial: Path) -> None:
        writer.check(partial, replaces_its_source(video.path, target))
        if before_rename:
            before_rename(partial)

    with atomic_write(target, check) as file:
        try:
            writer.write(Path(file.name))
        except video.av.FFmpegError as error:
            if isinstance(error, OSError | MemoryError):
                raise
            raise ImageFileError(
                f"FFmpeg cannot write its streams as {writer.container} ({error.strerror}); write .mkv."
            ) from error
    return video.notes + writer.notes


class _Writer:
    def __init__(self, treated: ProcessedVideo, container: str) -> None:
        (self.video, self.process, self.scale), self.container = treated, container
        self.notes: list[str] = []
        # Of each frame that was written, in seconds.
        self._times: list[Fraction] = []

    def write(self, path: Path) -> None:
        video, first = self.video, resized(self.video.first_frame(), self.scale).native
        with (
            video.opened() as (source, stream, log),
            open_container(video.av, path, "w", self.container, **self._options(source)) as output,
        ):
            output.metadata.update(own_tags(source))
            if source.chapters():
                output.set_chapters(source.chapters())
            rate = (stream.guessed_rate if self.container == "avi" else None) or stream.average_rate
            rate = rate or stream.guessed_rate or Fraction(25)
            tick = 1 / rate if self.container == "avi" else stream.time_base
            encoding = choose_encoding(video.av, output, stream, first, tick)
            copies = {}
            for other in source.streams:
                if other.index == stream.index:
                    encoder = self._add_encoder(output, encoding, stream, first, rate, tick)
                elif (copy := self._add_copy(output, other)) is not None:
                    copies[other.index] = copy

            def copy_packet(packet: Any) -> None:
                if packet.stream.index in copies:
                    packet.stream = copies[packet.stream.index]
                    output.mux(packet)

            durations: dict[int, int] = {}

            def encode(frame: Any) -> None:
                for packet in encoder.encode(frame):
                    packet.duration = durations.pop(packet.pts, packet.duration)
                    output.mux(packet)

            # AVI has no presentation times, so the frames take their packets' places, in order.
            places = iter(video.contents.times if source.format.name == "avi" else ())
            last = None
            for each in self.process(video.frames(source, stream, log, copy_packet)):
                self._times.append((next(places, each.native.pts) or 0) * stream.time_base)
                frame, ticks = packed(each, encoding.pixel_format), round(self._times[-1] / tick)
                frame.pts = last = ticks if last is None else max(ticks, last + 1)
                frame.time_base = tick
                durations[last] = max(round(each.native.duration * stream.time_base / tick), 1)
                encode(frame)
            encode(None)

    def _options(self, source: Any) -> dict[str, Any]:
        """Ask for keys such as a phone's com.apple.quicktime.model, which are else not written."""
        has_keys = self.container in ("mov", "mp4") and any("." in key for key in source.metadata)
        return {"container_options": {"movflags": "use_metadata_tags"} if has_keys else {}}

    def _add_encoder(
        self,
        output: Any,
        encoding: Encoding,
        stream: Any,
        first: Any,
        rate: Fraction,
        tick: Fraction,
    ) -> Any:
        encoder = output.add_stream(encoding.encoder, rate, encoding.options)
        old = stream.codec_context
        context = encoder.codec_context
        context.width, context.height = first.width, first.height
        context.pix_fmt = encoding.pixel_format
        encoder.time_base = context.time_base = tick
        _copy_labels(stream, encoder)
        copy_colour_tags(first, context)
        if stream.sample_aspect_ratio:
            context.sample_aspect_ratio = stream.sample_aspect_ratio
        # Apple's players take HEVC under no other tag.
        if (
            encoding.codec == "hevc"
            and self.container in ("mov", "mp4")
            and old.codec_tag != "hev1"
        ):
            context.codec_tag = "hvc1"
        side_data = {entry.type.name: entry for entry in first.side_data.values()}
        lost = [name.lower().replace("_", " ") for name in side_data if name not in _HANDLED]
        if "DISPLAYMATRIX" in side_data:
            encoder.set_display_matrix(struct.unpack("9i", bytes(side_data["DISPLAYMATRIX"])))
            if self.container == "avi":
                lost.append("the rotation")
        if first.interlaced_frame:
            lost.append("the interlacing flag")
        if lost:
            self.notes.append(Loss(f"left out of the video: {listed(lost)}", *lost))
        if depth_of(context.format) < depth_of(first.format):
            self.notes.append(
                Loss(
                    f"the encoder keeps a bit depth of {depth_of(context.format)}", "the bit depth"
                )
            )
        if old.codec.lossless and not old.codec.lossy and not encoding.is_lossless:
            self.notes.append("the video was lossless, and no longer is; .mkv would keep it so")
        return encoder

    def _add_copy(self, output: Any, stream: Any) -> Any:
        """Add a copy of a stream. It is None if that is impossible, which the check then reports."""
        is_matroska = self.container == "matroska"
        if stream.type == "attachment" and is_matroska:
            return output.add_stream_from_template(stream)
        if stream.codec_context is None or stream.type in ("data", "attachment"):
            return None
        if is_cover(stream) and self.container != "mp4":
            return None
        try:
            copy = output.add_stream_from_template(stream, opaque=True)
        except ValueError:
            raise ImageFileError(
                f"{self.container} cannot hold its {stream.type} stream; write .mkv, .mov or "
                "the input's format."
            ) from None
        _copy_labels(stream, copy)
        return copy

    def check(self, path: Path, replaces_original: bool) -> None:
        before = self.video.contents
        if replaces_original and self.video.concealed:
            raise ImageFileError(
                "some of its frames are damaged, so it is not replaced; pass another output."
            )
        with reopening():
            written = Video(path, self.video.max_pixels)
            after = written.contents
            with written.opened() as opened:
                tick = opened[1].time_base
                if replaces_original:
                    deque(written.frames(*opened), maxlen=0)
            if written.notes:
                raise ValueError(written.notes[0])
        expected = len(self._times) if self.video.notes else len(before.times)
        check_count(len(after.times), expected, "frames")
        for name, count in after.packets.items():
            if name != "the video":
                check_count(count, before.packets[name], f"packets of {name}")
        gone = [name for name in before.facts if name not in after.facts]
        facts = {
            k: x for k, x in before.facts.items() if not any(k.endswith(f" of {y}") for y in gone)
        }
        self.notes += differences(facts, after.facts, self.notes)
        pairs = zip(self._times, after.times, strict=False)
        shifts = [float(new * tick - old) for old, new in pairs]
        if (spread := max(shifts) - min(shifts)) > _SAME_TIME:
            self.notes.append(f"changed: the frames' times, by up to {spread:.3f} s")


def _copy_labels(stream: Any, copy: Any) -> None:
    names = {key: x for key, x in stream.metadata.items() if key == "handler_name"}
    copy.metadata.update(own_tags(stream) | names)
    copy.disposition = stream.disposition
