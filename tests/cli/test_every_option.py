"""Each option of each command, on each kind of source: it has its effect, or it is refused by name."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from files import write_dicom
from pictures import add_noise, colour
from videos import av, read_video, write_video

import torchdenoise as td
from torchdenoise._cli import main
from torchdenoise._cli._parser import build_parser
from torchdenoise.denoisers._weights import shipped_weights

SOURCES = [
    "grey.png",
    "colour.jpg",
    "stack.tif",
    "gaps.fits",
    "scan.nii",
    "scan.dcm",
    "yuv.mkv",
    "rgb.mkv",
]
COLOURED = {"colour.jpg", "yuv.mkv", "rgb.mkv"}
STACKS = {"stack.tif", "scan.nii", "scan.dcm"}
VIDEOS = {"yuv.mkv", "rgb.mkv"}
EVERY = set(SOURCES)
# What each command needs, at its quickest.
COMMANDS = {
    "run": "",
    "inpaint": "--mask mask.png",
    "upscale": "--factor 1.5",
    "deblur": "--gaussian 0.8",
}
# For each option: the sources whose result it must change, and those for which it must be refused.
OPTIONS = {
    "--quality fast": (EVERY, ()),
    "--strength 0.5": (EVERY, ()),
    "--grain 0.6": (EVERY, ()),
    "--chroma 0": (COLOURED, ()),
    "--method classic": (EVERY, ()),
    "--sigma 3": (EVERY, ()),
    "--noise faint.json": (EVERY, ()),
    "--flat 2 2 36 36": (EVERY, ()),
    "--row-stripes": (EVERY, ()),
    "--weights other.npz": (EVERY - VIDEOS, VIDEOS),
    "--no-learned --quality fast": (EVERY, ()),
    "--stack time": (STACKS, ()),
    "--dtype float32": (EVERY - VIDEOS - {"gaps.fits"}, VIDEOS),
    "--error-map": ((), VIDEOS),
    "--max-pixels 100": ((), EVERY),
    "--memory 1": ((), ()),
    "--device cpu": ((), ()),
    "--quiet": ((), ()),
}
# The plan of a run, clusters, masks and PSFs have tests of their own, as the methods and findings do.
ELSEWHERE = (
    "help output format overwrite scheduler workers sequence mask factor psf gaussian disc motion"
)
ELSEWHERE += " widefield refractive-index psf-size hold-back"


def flags_of(command):
    choices = build_parser()._subparsers._group_actions[0].choices
    return {flag for action in choices[command]._actions for flag in action.option_strings}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("sources")
    frames = add_noise(colour(48, 64).expand(3, -1, -1, -1) * 0.7 + 40, 12).clamp(0, 255)
    td.io.write(root / "grey.png", frames[0, :1].byte())
    td.io.write(root / "colour.jpg", frames[0].byte())
    td.io.write(root / "stack.tif", frames[:, :1].short())
    td.io.write(root / "scan.nii", frames[:, :1].short())
    td.io.write(root / "gaps.fits", frames[0, :1].index_fill(2, torch.tensor(60), torch.nan))
    write_dicom(root / "scan.dcm", frames[:, 0].numpy().astype("u2"))
    rgba = np.pad(frames.byte().permute(0, 2, 3, 1), [(0, 0)] * 3 + [(0, 1)], constant_values=255)
    write_video(root / "yuv.mkv", "ffv1", "yuv420p", frames=rgba)
    write_video(root / "rgb.mkv", "ffv1", "bgr0", frames=rgba)

    td.io.write(root / "mask.png", 255 * torch.eye(48, 64, dtype=torch.uint8).roll(40, 1).triu())
    td.NoiseModel.white(4).save(root / "faint.json")
    td.Weights({name: 0.9 * x for name, x in shipped_weights()._arrays.items()}).save(
        root / "other.npz"
    )
    return root


def run(command, source, option, output):
    """Return the exit status, and the result's values if there is one."""
    line = f"{command} {source} -o {output}{os.sep} {COMMANDS[command]}"
    line += f" {option}" if "--method" in option else f" --quality realtime {option}"
    # A DICOM file's geometry cannot be enlarged.
    line += " --format tif" * (command == "upscale" and source == "scan.dcm")
    if status := main(line.split()):
        return status, None
    (result,) = (path for path in Path(output).iterdir() if ".error" not in path.name)
    values = (
        read_video(result)[1] if source in VIDEOS else td.io.read(result).pixels.double().numpy()
    )
    return status, np.nan_to_num(values)


@functools.cache
def without_options(command, source):
    return run(command, source, "", f"plain-{command}-{source}")[1]


def cases():
    for command in COMMANDS:
        for option in (x for x in OPTIONS if x.split()[0] in flags_of(command)):
            for source in SOURCES:
                marks = [] if command == "run" else [pytest.mark.slow]
                yield pytest.param(command, option, source, marks=marks)


@pytest.mark.parametrize(("command", "option", "source"), list(cases()))
def test_an_option_has_its_effect_or_is_refused_by_name(
    command, option, source, folder, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(folder)
    plain, (changed, refused) = without_options(command, source), OPTIONS[option]
    capsys.readouterr()
    status, result = run(command, source, option, tmp_path)
    said = capsys.readouterr().err
    if source in refused or (status and option == "--method classic" and source in VIDEOS):
        assert status and option.split()[0] in said, said
        assert not list(tmp_path.iterdir())
    else:
        assert status == 0, said
        assert np.array_equal(result, plain) == (source not in changed)
        assert result.mean() == pytest.approx(plain.mean(), rel=0.08)


@pytest.mark.parametrize("command", COMMANDS)
def test_no_option_is_left_out(command):
    table = td._cli._option_table.option_table()
    names = [*ELSEWHERE.split(), *table.options, *table.findings]
    known = {f"--{name}".replace("_", "-") for name in names} | {x.split()[0] for x in OPTIONS}
    assert {x.replace("--no-", "--") for x in flags_of(command) if x.startswith("--")} <= known


def write_turned_clip(name, luma, chroma, rotation):
    """Write six lossless 4:2:0 frames of a `(H, W)` luma and a `(2, H / 2, W / 2)` chroma, with noise."""
    clean = torch.cat((luma, chroma.reshape(-1, luma.shape[1])))
    with av.open(name, "w") as file:
        stream = file.add_stream("libx264", 25, {"qp": "0"})
        (stream.height, stream.width), stream.pix_fmt = luma.shape, "yuv420p"
        stream.set_display_rotation(rotation)
        for seed in range(6):
            planes = add_noise(clean, 6, seed).round().clamp(0, 255).byte().numpy()
            file.mux(stream.encode(av.VideoFrame.from_ndarray(planes, "yuv420p")))
        file.mux(stream.encode(None))
    return clean


def errors_of_planes(name, clean):
    with av.open(name) as file:
        frames = np.stack([frame.to_ndarray(format="yuv420p") for frame in file.decode(video=0)])
    return [part.std() for part in np.split(frames - clean.numpy(), [len(clean) * 2 // 3], 1)]


@pytest.mark.parametrize("rotation", [0, 90, 180, -90])
def test_a_video_s_flat_area_is_where_a_player_shows_it_in_every_plane(
    rotation, call, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    luma, chroma = (add_noise(torch.zeros(shape), 25, 9) for shape in ((96, 128), (2, 48, 64)))
    luma[48:, 80:], chroma[:, 24:, 40:] = 0, 0
    stored = (128 + planes.rot90(-rotation // 90, (-2, -1)) for planes in (luma, chroma))
    clean = write_turned_clip("a.mp4", *stored, rotation)
    assert call("run a.mp4 -o b.mp4 --flat 50 82 44 44 --quality realtime")[0] == 0
    assert max(errors_of_planes("b.mp4", clean)) < 6.5


@pytest.mark.parametrize(
    ("option", "kept"), [("--chroma 0", [False, True]), ("--grain 0.9", [True, False])]
)
def test_grain_is_for_a_video_s_luma_and_chroma_for_its_colours(
    option, kept, call, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    clean = write_turned_clip(
        "a.mp4", torch.full((64, 64), 120.0), torch.full((2, 32, 32), 128.0), 0
    )
    assert call(f"run a.mp4 -o b.mp4 --sigma 6 --quality realtime {option}")[0] == 0
    assert [error > 3 for error in errors_of_planes("b.mp4", clean)] == kept
