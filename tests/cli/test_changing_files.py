"""Files that change around a run, a second run, and resuming."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from torchdenoise._cli import _inspect, _jobs
from torchdenoise._cli._guards import digest, locking
from torchdenoise._cli._inputs import natural_order

CHEAP = "--method bilateral --kernel-size 3 --sigma 20"


def save(name, seed=0):
    Path(name).parent.mkdir(exist_ok=True)
    Image.fromarray(np.random.default_rng(seed).integers(90, 160, (24, 24), np.uint8)).save(name)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("in/a.png")


@pytest.fixture
def meanwhile(monkeypatch):
    """Do something after a file is read, and before its result is written."""

    def set_up(action):
        write = _jobs.write_with_notices
        monkeypatch.setattr(_jobs, "write_with_notices", lambda *x: (action(), write(*x))[1])

    return set_up


@pytest.mark.parametrize(
    ("output", "touched", "why"),
    [
        ("in/a.png --overwrite", "in/a.png", "changed"),
        ("b.png", "b.png", "appeared"),
        ("b.png", "in/a.png", "changed"),
    ],
)
def test_a_file_that_is_written_meanwhile_survives(output, touched, why, call, meanwhile):
    meanwhile(lambda: Path(touched).write_text("newer"))
    status, said = call(f"run in/a.png -o {output} {CHEAP}")
    assert (status, Path(touched).read_text()) == (1, "newer")
    assert why in said
    assert Path("b.png").exists() == (touched == "b.png")


def test_a_file_that_is_deleted_meanwhile_does_not_come_back(call, meanwhile):
    meanwhile(Path("in/a.png").unlink)
    assert "was removed" in call(f"run in -o in --overwrite {CHEAP}")[1]
    assert not Path("in/a.png").exists()


def test_a_second_run_is_refused_only_on_the_same_outputs(call):
    save("in/b.png")
    with locking([os.path.realpath("out/a.png")]):
        status, said = call(f"run in -o out {CHEAP}")
        assert (status, "another run" in said, Path("out").exists()) == (2, True, False)
        assert call(f"run in/b.png -o out/ {CHEAP}")[0] == 0
    assert call(f"run in -o out {CHEAP}")[0] == 0


def test_a_killed_run_holds_no_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    killed = (
        "import os\nfrom torchdenoise._cli._guards import locking\nwith locking(['a']): os._exit(9)"
    )
    assert (
        subprocess.run(
            [sys.executable, "-c", killed], env=os.environ | {"TMPDIR": str(tmp_path)}
        ).returncode
        == 9
    )
    assert len(list(tmp_path.glob("*/*.outputs"))) == 1
    with locking(["a"]):
        pass
    assert not list(tmp_path.glob("*/*.outputs"))


@pytest.mark.parametrize(("name", "flags"), [("b.pgm", ""), ("b.bmp", "--dtype float32")])
def test_a_run_that_converts_beside_its_inputs_resumes(name, flags, call):
    save(f"in/{name}")
    Path("in/c.png").write_text("cut")
    assert call(f"run in -o in --overwrite {flags} {CHEAP}")[0] == 1
    save("in/c.png")
    status, said = call(f"run ./in/ -o {Path.cwd()}/in --overwrite {flags} {CHEAP}")
    assert (status, "1 written, 2 skipped" in said) == (0, True)
    assert not list(Path("in").glob(".*"))


def test_a_mask_is_known_by_its_content_and_a_finished_run_leaves_no_journal(call):
    Image.fromarray(np.eye(24, dtype=np.uint8) * 255).save("mask.png")
    Path("in/c.png").write_text("cut")
    line = "inpaint {} -o in --overwrite --sigma 0 --quality realtime --mask {}"
    call(line.format("in", "mask.png"))
    Path("in/c.png").unlink()
    Path("mask.png").rename("moved.png")
    assert "0 written, 1 skipped" in call(line.format("in/*.png", "./moved.png"))[1]
    assert not list(Path("in").glob(".*"))


@pytest.mark.parametrize(
    "names",
    [
        "z0um z0.25um z0.5um z1um z1.25um z10um",
        "z-10 z-4 z-0.5 z0 z+1 z2",
        "z_-3 z_-2 z_-1",
        "z-0,5 z0,25 z0,5",
        "frame-1 frame-2 frame-10",
        "s1.1 s1.2 s1.10",
        "2024.1.9 2024.1.20 2024.2.1",
        "t1_z-1 t1_z0 t2_z-1 t10_z-1",
        "t1e-05 t0.0001 t0.5",
        "t2e-4 t1.5e-3 t0.01",
        "z.25 z.5 z1",
        "image.9 image.10",
        "-2 -1.5 -0.5",
    ],
)
def test_names_are_ordered_by_their_values(names):
    ordered = [f"{name}.tif" for name in names.split()]
    for given in (sorted(ordered), ordered[::-1]):
        assert [given[index] for index in natural_order(given)] == ordered


def test_each_folder_is_its_own_sequence_and_the_order_is_printed(call):
    for seed, name in enumerate(["z-1", "z0", "z0.5"] * 2):
        save(f"in/{'ab'[seed // 3]}/{name}.png", seed)
    Path("in/a.png").unlink()
    line = "run {} -o {} --stack depth --sequence --sigma 20 --quality realtime"
    assert call(line.format("in", "both"))[1].count("order: z-1.png, z0.png, z0.5.png") == 2
    call(line.format("in/b", "alone"))
    assert Path("both/b/z-1.png").read_bytes() == Path("alone/z-1.png").read_bytes()


@pytest.mark.parametrize(
    ("name", "fix"),
    [
        ("s.h5", "h5py"),
        ("s.dm3", "RosettaSciIO"),
        ("s.zarr/.zarray", "Dask"),
        ("s.xyz", "own library"),
    ],
)
def test_a_named_image_that_is_not_read_fails_and_notes_are_skipped(name, fix, call):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_bytes(bytes(range(256)))
    Path("notes.txt").write_text("Über", encoding="utf-16")
    Path("table.xlsx").write_bytes(b"PK\x03\x04\0")
    status, said = call(f"run in/a.png {name.split('/')[0]} notes.txt table.xlsx -o out {CHEAP}")
    assert (status, fix in said) == (1, True)
    assert "1 written, 2 skipped as not images" in said


def test_a_wildcard_is_expanded_or_named(call):
    save("day [1]/b.png")
    assert "2 written" in call(f"run -o out {CHEAP}", "in/*.png", "day [1]/?.png")[1]
    assert "wildcard" in call(f"run in/*.tif -o out {CHEAP}")[1]
    assert call("noise in/*.png")[0] == 0
    assert call("compare in/*.png --methods shrinkage")[0] == 0


def test_unknown_files_of_one_stem_fail_without_stopping_the_run(call):
    for name in ("s.abc", "s.xyz"):
        Path(name).write_bytes(bytes(range(256)))
    assert "1 written, 2 failed" in call(f"run in/a.png s.abc s.xyz -o out {CHEAP}")[1]


@pytest.mark.parametrize("line", ["noise in/a.png", "compare in/a.png --methods shrinkage"])
def test_a_report_does_not_replace_a_file_that_appears(line, call, monkeypatch):
    measure = _inspect.estimate_noise

    def meanwhile(*arguments, **options):
        Path("report.png").write_text("another program's")
        return measure(*arguments, **options)

    monkeypatch.setattr(_inspect, "estimate_noise", meanwhile)
    assert "--overwrite" in call(f"{line} -o report.png")[1]
    assert Path("report.png").read_text() == "another program's"


def test_a_replaced_file_keeps_its_extended_attributes(call):
    try:
        os.setxattr("in/a.png", "user.tags", b"holiday")
    except (OSError, AttributeError):
        pytest.skip("needs extended attributes")
    assert call(f"run in -o in --overwrite {CHEAP}")[0] == 0
    assert os.getxattr("in/a.png", "user.tags") == b"holiday"


def test_a_journal_that_names_a_mask_by_its_path_still_resumes(call):
    Image.fromarray(np.eye(24, dtype=np.uint8) * 255).save("mask.png")
    Path("in/.old.torchdenoise-resume").write_bytes(digest(Path("in/a.png"), b"inpaint  mask.png"))
    assert "0 written, 1 skipped" in call("inpaint in -o in --overwrite --mask mask.png")[1]
