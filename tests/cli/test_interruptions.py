"""Wherever Ctrl-C lands in a run in place, the file is the original or the whole result."""

import contextlib
import os
import random
import signal
import sys
import threading
import time
from pathlib import Path

import pytest
import torch
from files import random as random_values
from videos import clip, read_video, write_video

import torchdenoise as td
from torchdenoise._core import _memory

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals")
PICTURES = ["a.png", "a.jpg", "a.webp", "a.bmp"]
STACKS = ["a.tif", "a.npy", "a.fits", "a.fits.gz", "a.nii", "a.nii.gz", "a.mrc"]
VIDEOS = ["a.mp4", "a.mkv", "a.avi"]
POINTS = 12


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_memory, "CPU_TILE", 4000)  # so that stacks stream
    monkeypatch.setattr(_memory, "DEVICE_TILE", 4000)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def make(name):
    if name in VIDEOS:
        write_video(name, frames=clip(12))
    else:
        shape = (3, 40, 44) if name in PICTURES else (6, 1, 40, 44)
        td.io.write(
            name, torch.from_numpy(random_values(shape, "u1" if name in PICTURES else "i2"))
        )
    return Path(name).read_bytes()


def pixels(name):
    return torch.from_numpy(read_video(name)[1]) if name in VIDEOS else td.io.read(name).pixels


def line_for(name):
    return f"run {name} -o {name} --overwrite --method bilateral --kernel-size 3 --sigma 20"


@contextlib.contextmanager
def interrupting_at(point):
    """Raises KeyboardInterrupt at that call into a library from the code that reads and writes."""
    calls = []

    def watch(frame, event, _):
        ours = any(x in frame.f_code.co_filename for x in ("torchdenoise/io", "_atomic", "_guards"))
        if event == "c_call" and ours:
            calls.append(event)
            if len(calls) == point:
                raise KeyboardInterrupt

    threading.setprofile(watch)
    sys.setprofile(watch)
    try:
        yield calls
    finally:
        sys.setprofile(None)
        threading.setprofile(None)


def restore(name, original):
    for each in Path().iterdir():
        each.unlink()
    Path(name).write_bytes(original)


@pytest.mark.slow
@pytest.mark.parametrize("name", PICTURES + STACKS + VIDEOS)
def test_at_seeded_points_of_the_read_and_the_write(name, call):
    original = make(name)
    call(line_for(name))  # so that no import is among the points
    expected = pixels(name)
    restore(name, original)
    with interrupting_at(0) as calls:
        call(line_for(name))
    statuses = []
    for point in random.Random(0).sample(range(1, len(calls)), POINTS):
        restore(name, original)
        with interrupting_at(point):
            statuses.append(call(line_for(name))[0])
        assert Path(name).read_bytes() == original or torch.equal(pixels(name), expected), point
    assert statuses.count(130) >= POINTS - 1


@pytest.mark.slow
@pytest.mark.parametrize("name", VIDEOS)
def test_a_real_signal_inside_ffmpeg_is_not_swallowed(name, call, monkeypatch):
    from torchdenoise.io import _video_write

    original, write, moments = make(name), _video_write._Writer.write, random.Random(0)

    def interrupted(writer, path):
        writer.process = lambda frames: frames
        timer = threading.Timer(0.01 * moments.random(), os.kill, (os.getpid(), signal.SIGINT))
        timer.start()
        write(writer, path)
        timer.join()
        time.sleep(0.2)

    monkeypatch.setattr(_video_write._Writer, "write", interrupted)
    for _ in range(POINTS):
        assert (call(line_for(name))[0], Path(name).read_bytes()) == (130, original)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.mp4"])
@pytest.mark.parametrize("where", ["os.fsync", "torchdenoise._cli._file_commands.remove_partials"])
def test_an_interrupt_that_a_library_swallows_still_stops_the_rename(
    where, name, call, monkeypatch
):
    def swallowing(*_):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    original = make(name)
    monkeypatch.setattr(where, swallowing)
    assert (call(line_for(name))[0], Path(name).read_bytes()) == (130, original)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
