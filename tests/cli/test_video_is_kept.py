"""A video comes out whole and as it was, or the command says what happened."""

import struct
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from videos import av, clip, read_video, write_video

import torchdenoise as td

COPY = "--sigma 0 --quality realtime"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("suffix", "encoder", "form", "lossless"),
    [
        (".mp4", "libx264", "yuv420p", False),
        (".mp4", "libx264", "yuvj420p", False),
        (".mkv", "libx264", "yuv444p10le", False),
        (".avi", "libx264", "yuv420p", False),
        (".mov", "libx265", "yuv420p10le", False),
        (".webm", "libvpx", "yuv420p", False),
        (".webm", "libvpx-vp9", "yuva420p", False),
        (".avi", "mjpeg", "yuvj422p", False),
        (".mov", "mjpeg", "yuvj420p", False),
        (".avi", "mpeg4", "yuv420p", False),
        (".mov", "prores_ks", "yuv422p10le", False),
        (".mov", "prores_ks", "yuva444p10le", False),
        (".mkv", "ffv1", "bgr0", True),
        (".mkv", "ffv1", "bgra", True),
        (".avi", "ffv1", "gray16le", True),
        (".avi", "huffyuv", "rgb24", True),
        (".avi", "utvideo", "gbrap", True),
        (".mov", "png", "rgb48be", True),
        (".mov", "qtrle", "argb", True),
    ],
)
def test_a_codec_is_written_as_itself_even_in_place(suffix, encoder, form, lossless, call):
    write_video(name := f"in{suffix}", encoder, form)
    codec, before = read_video(name)
    status, text = call(f"run {name} -o {name} --overwrite {COPY}")
    assert (status, "note" in text) == (0, form == "yuva444p10le"), text
    kept, after = read_video(name)
    assert (kept, after.shape) == (codec, before.shape)
    assert np.abs(after - before).mean((0, 1, 2)).max() <= (0 if lossless else 3)


@pytest.mark.parametrize(
    ("source", "encoder", "form", "target", "codec", "note"),
    [
        ("in.avi", "rawvideo", "bgr24", "out.avi", "ffv1", "from rawvideo to ffv1"),
        ("in.mkv", "mpeg2video", "yuv420p", "out.mp4", "h264", "from mpeg2video to h264"),
        ("in.mkv", "ffv1", "yuv420p", "out.webm", "vp9", "was lossless"),
        ("in.avi", "libx264", "yuv420p", "out.mp4", "h264", ""),
        ("in.mp4", "libx264", "yuv420p", "out.avi", "h264", ""),
    ],
)
def test_another_codec_is_named(source, encoder, form, target, codec, note, call):
    write_video(source, encoder, form)
    status, text = call(f"run {source} -o {target} {COPY}")
    assert (status, read_video(target)[0], note in text) == (0, codec, True), text
    assert np.abs(read_video(target)[1] - read_video(source)[1]).mean() < 3
    with av.open(target) as file:
        assert file.streams.video[0].guessed_rate == 25


def test_a_phone_s_labels_are_kept(call):
    tags = {"com.apple.quicktime.model": "a phone", "title": "A walk"}
    context = {"codec_tag": "hvc1", "sample_aspect_ratio": Fraction(4, 3)}
    muxer = {"movflags": "use_metadata_tags"}
    write_video("in.mov", "libx265", tags=tags, context=context, muxer=muxer, sounds=(0, 1))
    assert call(f"run in.mov -o out.mov {COPY}") == (0, "in.mov: done\n1 written\n")
    with av.open("out.mov") as file:
        video = file.streams.video[0]
        assert tags.items() <= file.metadata.items()
        assert (video.codec_context.codec_tag, video.sample_aspect_ratio) == tuple(context.values())
        assert [each.disposition.value & 1 for each in file.streams.audio] == [0, 1]


def test_what_the_new_container_cannot_hold_is_named(call):
    context = {"sample_aspect_ratio": Fraction(4, 3)}
    write_video("in.mov", "png", "rgb24", context=context, tags={"comment": "seen"})
    assert "aspect ratio (from 4/3 to 1)" in call(f"run in.mov -o out.mkv {COPY}")[1]
    write_video("in.mkv", tags={"LENS": "50 mm"}, sounds=(64,))
    text = call(f"run in.mkv -o out.avi {COPY}")[1]
    assert "the tag lens" in text
    assert "the flag forced of the audio stream 1" in text


def test_a_title_in_a_code_page_keeps_its_bytes(call):
    write_video("in.avi", "ffv1", tags={"title": "Façade"}, encoding="cp1252")
    assert call(f"run in.avi -o out.avi {COPY}")[0] == 0
    assert "Façade".encode("cp1252") in Path("out.avi").read_bytes()


@pytest.mark.parametrize("fault", ["cut", "cut between frames", "hole"])
@pytest.mark.parametrize(
    ("name", "encoder"),
    [("a.mp4", "libx264"), ("a.mkv", "libx264"), ("a.webm", "libvpx"), ("a.avi", "mjpeg")],
)
def test_a_damaged_video_is_an_error_and_stays(name, encoder, fault, call):
    muxer = {"movflags": "faststart"} if name == "a.mp4" else {}
    form = "yuvj420p" if encoder == "mjpeg" else "yuv420p"
    write_video(name, encoder, form, frames=clip(40, 30), muxer=muxer)
    with av.open(name) as file:
        starts = [packet.pos for packet in file.demux() if packet.size]
    content = bytearray(Path(name).read_bytes())
    if fault == "hole":
        content[starts[20] + 20 : starts[26]] = bytes(starts[26] - starts[20] - 20)
    else:
        del content[starts[20] + 20 * (fault == "cut") :]
    Path(name).write_bytes(content)
    status, text = call(f"run {name} -o {name} --overwrite {COPY}")
    assert (status, "damaged" in text, Path(name).read_bytes()) == (1, True, content), text


def test_frames_that_the_writer_loses_are_an_error(call, monkeypatch):
    from torchdenoise.io import _video_write

    write_video("in.mkv")
    content, write = Path("in.mkv").read_bytes(), _video_write._Writer.write

    def losing_one(writer, path):
        writer.process = lambda frames: list(frames)[1:]
        write(writer, path)

    monkeypatch.setattr(_video_write._Writer, "write", losing_one)
    status, text = call(f"run in.mkv -o in.mkv --overwrite {COPY}")
    assert (status, "9 of 10 frames" in text, Path("in.mkv").read_bytes()) == (1, True, content)


@pytest.mark.parametrize("side", [16_000, 60_000])
def test_a_header_that_claims_huge_frames_is_refused(side, call):
    write_video("in.avi", "ffv1")
    content = bytearray(Path("in.avi").read_bytes())
    struct.pack_into("<ii", content, content.index(b"strf") + 12, side, side)
    Path("in.avi").write_bytes(content)
    assert "--max-pixels" in call("run in.avi -o out.avi")[1]


def test_videos_in_a_folder_name_the_flag_that_takes_them(call):
    Path("in").mkdir()
    write_video("in/a.mp4")
    assert "--stack time" in call("run in -o out")[1]
    assert "--format does not apply" in call(f"run in/a.mp4 -o out --format png {COPY}")[1]


@pytest.mark.slow
@pytest.mark.parametrize("form", ["yuv420p", "yuva420p", "gbrp16le"])
def test_a_video_is_enlarged(form, call):
    write_video("in.mkv", "ffv1", form)
    status, text = call("upscale in.mkv -o out.mkv --factor 1.5 --sigma 0 --quality realtime")
    before, after = (read_video(name)[1] for name in ("in.mkv", "out.mkv"))
    assert (status, after.shape) == (0, (10, 72, 96, 4)), text
    assert (
        np.abs(
            after.reshape(10, 24, 3, 32, 3, 4).mean((2, 4))
            - before.reshape(10, 24, 2, 32, 2, 4).mean((2, 4))
        ).mean()
        < 4
    )


def test_a_video_is_filled_under_a_mask(call):
    write_video("clean.mkv", "ffv1")
    frames, mask = clip(), np.zeros((48, 64), "u1")
    frames[:, 20:23, :, :3], mask[18:25] = 255, 255
    write_video("in.mkv", "ffv1", frames=frames)
    td.io.write("mask.png", mask)
    assert call("inpaint in.mkv -o out.mkv --mask mask.png --sigma 0 --quality realtime")[0] == 0
    clean, marked, filled = (read_video(f"{x}.mkv")[1][:, 20:23] for x in ("clean", "in", "out"))
    assert np.abs(filled - clean).mean() < 0.3 * np.abs(marked - clean).mean()


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.MTS", "libx264"),
        ("a.mpg", "mpeg2video"),
        ("a.3gp", "mpeg4"),
        ("a.wmv", "wmv2"),
        ("a.mxf", "mpeg2video"),
        ("a.y4m", "rawvideo"),
    ],
)
def test_a_clip_that_is_only_read_comes_out_as_matroska(name, codec, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_video(name, codec)
    for output, written in (("b.mp4", "b.mp4"), ("out/", "out/a.mkv")):
        status, said = call(f"run {name} -o {output} --sigma 0")
        assert status == 0, said
        before, after = read_video(name)[1], read_video(written)[1]
        assert before.shape == after.shape
        assert abs(after - before).mean() < 3
