"""The command resumes, streams, refuses early, and says what it changes."""

import contextlib
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
import torch
from files import random
from folders import COMMAND, make_folder, tree
from pictures import grey, load
from PIL import Image, ImageOps

import torchdenoise as td
from torchdenoise._cli._guards import Journal
from torchdenoise._core._atomic import atomic_write
from torchdenoise._run._runner import Work

CHEAP = "--method bilateral --kernel-size 3 --sigma 20"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals or a terminal")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_folder(tmp_path, ["a.png"])
    return tmp_path


@pytest.mark.parametrize("recorded", [False, True])
def test_a_run_in_place_resumes_and_denoises_nothing_twice(recorded, call, folder, monkeypatch):
    """It is stopped on either side of the record of a file that has not yet been replaced."""
    make_folder(folder / "in", [f"{index}.png" for index in range(6)])
    call(f"run in -o once {CHEAP}")
    record, seen = Journal.record, []

    def interrupting(journal, result):
        seen.append(result)
        if len(seen) < 4 or recorded:
            record(journal, result)
        if len(seen) == 4:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "record", interrupting)
        assert call(f"run in -o in --overwrite {CHEAP}")[0] == 130
    assert "3 written, 3 skipped" in call(f"run in -o in --overwrite {CHEAP}")[1]
    assert set(tree(folder / "in")) == set(tree(folder / "once"))
    assert (
        max((load(f"in/{name}") - load(f"once/{name}")).abs().max() for name in tree(folder / "in"))
        <= 1
    )


def test_a_failure_does_not_make_a_run_in_place_start_over(call, folder):
    make_folder(folder / "in", ["a.png"])
    (folder / "in/b.png").write_text("no image")
    assert "1 written" in call(f"run in -o in --overwrite {CHEAP}")[1]
    assert "0 written, 1 skipped" in call(f"run in -o in --overwrite {CHEAP}")[1]


def test_a_conversion_beside_its_inputs_can_be_run_again(call, folder):
    make_folder(folder / "in", ["a.jpg"])
    assert [call("run in -o in --format png --sigma 0")[0] for _ in range(2)] == [0, 0]
    assert "both be written" in call("run in -o in --format png --sigma 0 --overwrite")[1]


def test_another_run_s_partial_file_is_left_alone(call, folder):
    with atomic_write(folder / "out.png") as other:
        other.write(b"the other run's")
        assert call("run a.png -o out.png --sigma 0")[0] == 0
    assert (folder / "out.png").read_bytes() == b"the other run's"


def test_sparse_counts_get_a_note_and_floats_keep_them(call):
    counts = np.random.default_rng(0).poisson(grey(96, 96)[0].numpy() / 900).astype("u2")
    tifffile.imwrite("in.ome.tif", counts)
    assert "--dtype float32" in call("run in.ome.tif -o out.tif --quality fast")[1]
    assert "note" not in call("run in.ome.tif -o floats.tif --quality fast --dtype float32")[1]
    assert tifffile.imread("floats.tif").sum() == pytest.approx(counts.sum(), rel=0.05)
    assert 'Type="float"' in tifffile.tiffcomment("floats.tif")
    assert "a.tif" in call(f"run a.png -o new/ {CHEAP} --dtype float32")[1]
    assert tifffile.imread("new/a.tif").dtype == np.float32


def test_a_sigma_that_changes_nothing_is_noted(call):
    assert (
        "--sigma is in the file's own levels"
        in call("run a.png -o b.png --sigma 0.1 --quality fast")[1]
    )


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_mask_means_what_was_seen(orientation, call):
    stored, exif = np.full((40, 56), 100, "u1"), Image.Exif()
    stored[5:8, 5:20], exif[274] = 255, orientation
    Image.fromarray(stored).save("photo.png", exif=exif)
    shown = np.asarray(ImageOps.exif_transpose(Image.open("photo.png")))
    layer = np.zeros((*shown.shape, 4), "u1")
    layer[..., 3] = shown == 255  # black strokes on a clear layer
    Image.fromarray(layer).save("mask.png")
    assert call("inpaint photo.png -o out.png --mask mask.png --sigma 0")[0] == 0
    assert load("out.png").max() == 100


def test_an_empty_mask_is_reported(call):
    td.io.write("mask.png", torch.zeros(61, 75, dtype=torch.uint8))
    assert "mask is empty" in call("inpaint a.png -o out.png --mask mask.png --sigma 0")[1]


def write_stack(name, values):
    if name.endswith(".mrc"):
        mrcfile.write(name, values)
    elif name.endswith((".npy", ".fits")):
        td.io.write(name, torch.from_numpy(values)[:, None])
    else:
        options = {"imagej": {"imagej": True}, "flat": {"imagej": True, "truncate": True}}
        tifffile.imwrite(name, values, **options.get(Path(name).stem, {"compression": "zlib"}))


@pytest.mark.parametrize(
    "name", ["zlib.tif", "imagej.tif", "flat.tif", "in.npy", "in.mrc", "in.fits"]
)
@pytest.mark.parametrize("suffix", [".tif", ".npy", ".mrc", ".fits", ".nii.gz"])
def test_a_stack_streams_and_the_limit_counts_what_is_held(name, suffix, call, monkeypatch):
    values = random((11, 20, 24), "uint16") // 600
    write_stack(name, values)
    sizes, on_window = [], Work.on_window
    monkeypatch.setattr(
        Work, "on_window", lambda *x, **k: sizes.append(len(x[1].values)) or on_window(*x, **k)
    )
    assert call(f"run {name} -o out{suffix} {CHEAP} --max-pixels 1500")[0] == 0
    assert (sum(sizes), max(sizes)) == (11, 3)
    expected = td.Bilateral(20, kernel_size=3)(torch.from_numpy(values)[:, None])
    assert (td.io.read(f"out{suffix}").pixels.float() - expected.float()).abs().max() <= 1
    assert "over the limit" in call(f"run {name} -o other.nii {CHEAP} --max-pixels 400")[1]


def test_a_format_that_is_only_read_is_written_losslessly(call, folder):
    make_folder(folder / "in", ["a.png"])
    for name in ("a.pgm", "b.pgm"):
        Image.open("a.png").save(folder / "in" / name)
    (folder / "in/c.nef").write_bytes(b"II*\0")
    status, text = call("run in -o out --sigma 0")
    assert (status, set(tree(folder / "out"))) == (1, {"a.png", "a.pgm.png", "b.png"})
    assert all(
        part in text for part in ("written losslessly as b.png", "c.nef: it is a camera raw")
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run pages.tif -o out.png", "cannot hold its 3 pages"),
        ("run a.png -o out.png --dtype float32", "cannot hold the floats"),
        ("run a.png -o out.heic", "read but not written"),
        ("run a.png -o a.png/out.png", "no folder that can be written"),
        ("upscale a.png -o out.webp --factor 250", "no side over 16,383"),
        ("upscale a.png -o out.png --factor 100 --max-pixels 1e6", "over the limit"),
        (
            "upscale a.png -o out.png --factor 10000",
            "--factor is 10000.0; pass a finite number from 1 to 256",
        ),
        ("upscale placed.tif -o out.tif", "georeference"),
        ("run a.png -o out.png --method steering --kernel-size 100001", "--kernel-size is 100001"),
        ("run a.png -o out.png --method klld --levels 2", "it takes --sigma, --clusters"),
        ("run a.png -o out.png --memory 0", "--memory is 0"),
        ("benchmark --size 100000", "from 1 to 8192"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_work(line, message, call, monkeypatch):
    tifffile.imwrite("pages.tif", random((3, 9, 9)), photometric="minisblack")
    tifffile.imwrite("placed.tif", random((9, 9)), extratags=[(33550, "d", 3, (1, 1, 0))])
    monkeypatch.setattr(Work, "on_window", lambda *x, **k: pytest.fail("it began the work"))
    status, text = call(line)
    assert status in (1, 2)
    assert message in text


@posix_only
def test_file_names_print_as_text(call, folder):
    make_folder(folder / "in", ["a\x1b[2J.png", "b\n9 written\n.png", "c\u202e.png"])
    (folder / "in/d\x07.png").write_text("no image")
    text = call("run in -o out --sigma 0")[1]
    assert all(
        line.isprintable() and line.startswith(("in/", "error", "3 w"))
        for line in text.splitlines()
    )
    assert r"a\x1b[2J.png" in text


@pytest.mark.slow
@posix_only
def test_one_large_image_shows_progress_and_the_time_left():
    import fcntl
    import pty
    import termios

    td.io.write("large.png", random((600, 600)))
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, np.array([24, 80, 0, 0], "u2").tobytes())
    line, shown = f"run large.png -o out.png {CHEAP} --memory 0.05", b""
    with subprocess.Popen([*COMMAND, *line.split()], stdout=theirs, stderr=theirs):
        os.close(theirs)
        with contextlib.suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
    assert re.search(rb"large.png: +[1-9]\d%.*<\d\d:\d\d", shown), shown


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("more", ["", "--workers 1"])
def test_ctrl_c_prints_no_traceback(more, folder):
    make_folder(folder / "in", [f"{index}.png" for index in range(40)], size=(300, 300))
    with subprocess.Popen(
        [*COMMAND, *f"run in -o out --quality fast --memory 0.1 -q {more}".split()],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        while process.poll() is None and not list(folder.glob("out/*.png")):
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in errors) == (130, False), errors


def test_one_command_never_skips_what_another_has_replaced(call, folder):
    make_folder(folder / "in", ["a.png"])
    (folder / "in/b.png").write_text("no image")
    assert call(f"run in -o in --overwrite {CHEAP}")[0] == 1
    for side in (122, 122):  # the second time, it is this command's own unfinished run
        call("upscale in -o in --overwrite --sigma 0")
        assert load("in/a.png").shape[1] == side


def test_a_bright_flat_field_is_not_called_low(call):
    flat = np.random.default_rng(0).normal(900, 20, (12, 48, 48)).astype("u2")
    tifffile.imwrite("in.tif", flat)
    assert "so low" not in call("run in.tif -o out.tif --stack depth --quality fast")[1]


def test_compare_shows_a_frame_with_missing_pixels(call):
    np.save("in.npy", np.pad(random((50, 50), "f4"), 3, constant_values=np.nan))
    assert call("compare in.npy --methods shrinkage")[0] == 0
