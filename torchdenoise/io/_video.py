"""Reading a video through PyAV, with no frame lost on the way."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._core._messages import require
from .._formats import VIDEO_FORMATS, extension
from ._errors import ImageFileError, reading
from ._video_contents import VideoContents, complaints, has_hidden_alpha, list_video
from ._video_frames import VideoFrame, planar_format, unpacked

# A window needs this many frames, and the limit on pixels counts them all.
_FEWEST_HELD = 9
# In these codecs, a packet need not be a frame.
_UNEVEN_CODECS = ("vp8", "mpeg4")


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
        """The container, its video stream, and FFmpeg's complaints about them."""
        # The lists keep the file's name and content from leading FFmpeg anywhere else.
        options = {"format_whitelist": ",".join(dict.fromkeys(VIDEO_FORMATS.values()))}
        options |= {"protocol_whitelist": "file", "max_pixels": str(self._frame_limit)}
        with complaints(self.av) as log:
            with reading(self.path):
                container = open_container(self.av, self.path, options=options)
            with container:
                if not container.streams.video:
                    raise ImageFileError("it has no video stream; pass a file with one.")
                yield container, container.streams.best("video"), log

    @property
    def _frame_limit(self) -> int:
        """What FFmpeg may decode, with room for the padding that it adds to a frame."""
        return min(self.max_pixels // _FEWEST_HELD * 5 // 4 + 2**16, 2**31 - 1)

    @functools.cached_property
    def contents(self) -> VideoContents:
        with self.opened() as opened, reading(self.path):
            contents = list_video(*opened)
            if contents.shortfall or not contents.times:
                raise _damaged(contents.shortfall or "it has no frames")
        return contents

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
        """Every frame of what `opened` gave. `on_other` is handed the other streams' packets."""
        decoder, expected = stream.codec_context, self.contents.times
        codec = decoder.codec.canonical_name
        if has_hidden_alpha(stream):
            decoder = self.av.CodecContext.create(
                {"vp8": "libvpx", "vp9": "libvpx-vp9"}[codec], "r"
            )
        decoder.options = {"max_pixels": str(self._frame_limit), "err_detect": "crccheck"}
        packets, first, count, concealed = container.demux(), None, 0, False
        while True:
            with reading(self.path):
                if (packet := next(packets, None)) is None:
                    break
                is_video, said = packet.stream.index == stream.index, len(log)
                decoded = decoder.decode(packet) if is_video else []
                concealed |= len(log) > said or any(each.is_corrupt for each in decoded)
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
            leading = 0 if first is None else sum(each < (first.pts or 0) for each in expected)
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
    return extension(Path(path)) in VIDEO_FORMATS
