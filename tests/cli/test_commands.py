"""The command, in this process where that is enough."""

import inspect
import os
import re
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile
import torch
from folders import COMMAND, make_folder, tree
from pictures import add_noise, grey, load, psnr, text_page
from PIL import Image
from pretend_gpu import DEVICE, PretendGpu

import torchdenoise as td
from torchdenoise._cli import main
from torchdenoise._cli._option_table import option_table, stored_table
from torchdenoise._run._runner import Work
from torchdenoise.denoisers._base import denoiser_classes

METHODS = denoiser_classes()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_folder(tmp_path / "in", ["a.png", "b.PNG", "sub/é c.tif"])
    return tmp_path


def test_one_file_is_denoised_and_its_noise_reported(call):
    status, text = call("run in/a.png -o new/a.png")
    assert status == 0
    assert "noise σ 2" in text
    assert psnr(load("new/a.png"), grey()) > psnr(load("in/a.png"), grey()) + 5


def test_options_reach_the_method(call):
    call(
        "run in/a.png -o out.png --method steering --sigma 20 --kernel-size 7 --strength 0.8 --device cpu"
    )
    expected = td.SteeringKernel(20, kernel_size=7, strength=0.8)(load("in/a.png").byte())
    assert torch.equal(load("out.png").byte(), expected)


def test_the_flags_follow_from_the_registered_classes():
    names = {
        name for each in METHODS.values() for name in inspect.signature(each.__init__).parameters
    }
    assert names - {
        "self",
        "sigma",
        "strength",
        "grain",
        "chroma",
        "time_axis",
        "depth_axis",
        "band_axis",
        "differentiable",
    } == set(option_table().options)
    methods, options, findings = option_table()
    assert option_table().method_names() == sorted(METHODS)
    assert not any(text.endswith(": ") or ": ;" in text for _, text in options.values())
    assert [options[name][0] for name in ("h", "levels", "wavelet")] == ["float", "int", "str"]
    assert set(findings) == set(inspect.signature(td.Findings).parameters)
    assert stored_table() == (methods, options, findings), "run python -m scripts.manual"


def test_findings_are_stated_and_switched_off(call):
    speckled = load("in/a.png").byte()
    speckled[:, 3::9, 2::11] = 255
    td.io.write("hot.png", speckled)
    assert "hot or dead" in call("run hot.png -o found.png --quality fast")[1]
    assert "hot or dead" not in call("run hot.png -o off.png --quality fast --no-impulses")[1]
    call("run hot.png -o stated.png --quality fast --sigma 25 --impulses")
    found, off, stated = (psnr(load(f"{name}.png"), grey()) for name in ("found", "off", "stated"))
    assert min(found, stated) > off + 1
    assert "has to be measured" in call("run hot.png -o no.png --sigma 9 --position")[1]


def test_a_picture_with_no_noise_gets_a_note(call):
    td.io.write("page.png", text_page().byte())
    assert "--sigma" in call("run page.png -o out.png --quality fast")[1]
    assert "note:" not in call("run in/a.png -o other.png --quality fast")[1]


def test_several_files_are_pooled_and_a_misfit_is_noted(call):
    assert (
        "Pooled from 3 frames" in call("noise -o noise.json in/a.png in/b.PNG", "in/sub/é c.tif")[1]
    )
    assert len(td.NoiseModel.load("noise.json")) == 1
    td.io.write("calm.png", add_noise(100 + grey() / 8, 2).byte())
    assert "does not fit" in call("run calm.png -o out.png --noise noise.json --quality fast")[1]


def test_a_tree_is_mirrored_and_like_images_are_batched(call, folder, monkeypatch):
    (folder / "in/notes.txt").write_text("no image")
    (folder / "in/sub/loop").symlink_to(folder / "in")
    sizes, original = [], Work.on_all
    monkeypatch.setattr(Work, "on_all", lambda *x: sizes.append(len(x[1].values)) or original(*x))
    status, text = call("run in -o out --quality fast")
    assert (status, sizes) == (0, [3])
    assert set(tree(folder / "out")) == {"a.png", "b.PNG", "sub/é c.tif"}
    assert "1 skipped as not images" in text
    alone = td.denoise(load("in/b.PNG").byte(), quality="fast")
    assert (load("out/b.PNG") - alone).abs().max() <= 1


def test_outputs_inside_the_input_folder_are_not_inputs(call, folder):
    for _ in range(2):
        call("run in -o in/clean --sigma 0 --format tif")
    assert set(tree(folder / "in/clean")) == {"a.tif", "b.tif", "sub/é c.tif"}


def test_an_output_is_replaced_only_on_request(call, folder):
    (folder / "out.png").write_text("precious")
    status, text = call("run in/a.png -o out.png --sigma 0")
    assert (status, (folder / "out.png").read_text()) == (0, "precious")
    assert "--overwrite" in text
    call("run in/a.png -o out.png --sigma 0 --overwrite")
    assert torch.equal(load("out.png"), load("in/a.png"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run in -o in", "also an input"),
        ("run in/a.png -o in/../in/a.png", "also an input"),
        ("run in twin -o out", "both be written"),
        ("run in -o in/a.png", "must be a folder"),
        ("run missing.png -o out.png", "missing.png does not exist"),
        ("run in/a.png -o out.xyz", "extension"),
        ("run in -o out --sigma -1", "--sigma is -1"),
        ("run in -o out --sigma nan", "--sigma is nan"),
        ("run in -o out --clusters 3", "no option 'clusters'"),
        ("run in -o out --device nowhere", "device is 'nowhere'"),
        ("run in -o out --noise in/a.png", "no noise model"),
        ("run in -o out --workers 0", "--workers is 0"),
        ("run in -o in --overwrite --workers 1", "cannot replace its inputs"),
        ("upscale in -o out --factor 0.5", "--factor is 0.5"),
        ("inpaint in/a.png -o twin/a.png --mask twin/a.png --overwrite", "also an input"),
        ("compare in/a.png -o in/a.png --overwrite", "also an input"),
        ("compare in/a.png -o twin/a.png", "--overwrite"),
    ],
)
def test_a_bad_command_changes_nothing(line, message, call, folder):
    make_folder(folder / "twin", ["a.png"])
    before = tree(folder)
    status, text = call(line)
    assert status == 2
    assert message in text
    assert tree(folder) == before


def test_bad_files_are_named_and_the_rest_go_on(call, folder):
    (folder / "in/cut.png").write_bytes((folder / "in/a.png").read_bytes()[:300])
    (folder / "in/gone.jpg").symlink_to("nowhere")
    np.save("in/good.npy", grey()[0].numpy())
    np.save("in/nan.npy", grey()[0].numpy() * np.nan)
    status, text = call("run in -o out --quality fast")
    assert status == 1
    assert all(
        part in text for part in ("cut.png", "gone.jpg", "nan.npy: image holds NaN", "3 failed")
    )
    assert set(tree(folder / "out")) == {"a.png", "b.PNG", "sub/é c.tif", "good.npy"}


def test_a_sigma_on_the_wrong_scale_is_noted_for_its_file(call):
    np.save("in/unit.npy", grey()[0].numpy() / 255)
    np.save("in/wide.npy", grey()[0].numpy())
    _, text = call("run in -o out --sigma 25 --quality fast")
    assert text.count("did you mean") == text.count("unit.npy: --sigma is 25") == 1


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
def test_a_write_that_runs_out_of_room_leaves_nothing(folder):
    noise = np.random.default_rng(0).integers(0, 255, (200, 200, 3), np.uint8)
    names = [f"large.{suffix}" for suffix in ("png", "jpg", "tif", "webp", "bmp", "npy")]
    for name in names:
        td.io.write(folder / "in" / name, noise)
    program = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000));"
        "from torchdenoise._cli import main; sys.exit(main('run in -o out --sigma 0'.split()))"
    )
    done = subprocess.run([sys.executable, "-B", "-c", program], capture_output=True, text=True)
    assert done.returncode == 1
    assert all(name in done.stderr for name in names)
    assert "Traceback" not in done.stderr
    assert set(tree(folder / "out")) == {"a.png", "b.PNG", "sub/é c.tif"}


@pytest.mark.slow
def test_a_killed_run_resumes(call, folder):
    make_folder(folder / "many", [f"{index:02}.png" for index in range(24)], size=(301, 321))
    # Stops inside a write, which is the worst moment, and waits there to be killed.
    program = """
import os, time
from torchdenoise._cli import main
calls, fsync = [], os.fsync
def stall(descriptor):
    calls.append(descriptor)
    if len(calls) == 9:
        open("stalled", "w").close()
        time.sleep(600)
os.fsync = stall
main("run many -o out --method classic --sigma 20".split())
"""
    with subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None and not (folder / "stalled").exists():
            time.sleep(0.05)
        process.kill()
    assert len(list((folder / "out").glob("*.png"))) == 8
    status, text = call("run many -o out --method classic --sigma 20")
    assert status == 0
    assert "16 written, 8 skipped" in text
    call("run many -o whole --method classic --sigma 20")
    assert set(tree(folder / "out")) == set(tree(folder / "whole"))
    for name in tree(folder / "out"):
        assert (load(folder / "out" / name) - load(folder / "whole" / name)).abs().max() <= 1


def test_help_needs_no_torch():
    done = subprocess.run(
        [COMMAND[0], "-X", "importtime", *COMMAND[1:], "run", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--sigma" in done.stdout
    assert "torch" not in [line.split("|")[-1].strip() for line in done.stderr.splitlines()]


def test_a_saved_noise_model_is_reused(call):
    assert "NoiseModel(" in call("noise in/a.png -o noise.json")[1]
    call("run in/a.png -o given.png --noise noise.json")
    call("run in/a.png -o measured.png")
    assert torch.equal(load("given.png"), load("measured.png"))


def test_inpaint_and_upscale_are_commands(call):
    image = load("in/a.png").byte()
    mask = torch.zeros(61, 75, dtype=torch.bool)
    mask[20:23] = True
    Image.fromarray(mask.numpy()).save("mask.png")
    assert call("inpaint in/a.png -o filled.png --mask mask.png --sigma 0 --device cpu")[0] == 0
    assert torch.equal(load("filled.png").byte(), td.inpaint(image, mask, 0))
    tifffile.imwrite("holes.tif", image[0].float().masked_fill(mask, torch.nan).numpy())
    assert call("inpaint holes.tif -o filled.tif --sigma 0")[0] == 0
    assert np.abs(tifffile.imread("filled.tif") - load("filled.png")[0].numpy()).max() <= 0.6
    Image.open("in/a.png").convert("LA").save("alpha.png", dpi=(100, 100))
    assert call("upscale alpha.png -o large.png --factor 3 --sigma 20 --device cpu")[0] == 0
    large = Image.open("large.png")
    assert torch.equal(load("large.png")[:1].byte(), td.upscale(image, 3, 20))
    assert (large.mode, round(large.info["dpi"][0])) == ("LA", 300)


def test_compare_scores_when_it_knows_the_truth(call):
    td.io.write("clean.png", grey().byte())
    status, text = call("compare in/a.png --reference clean.png")
    assert status == 0
    assert all(f"| {name} " in text for name in METHODS if name != "auto")
    assert f"{psnr(td.denoise(load('in/a.png')), grey()):.2f} dB" in text
    assert Image.open("a-compare.png").width > 1000
    assert "SSIM" in call("compare clean.png --add-noise 20 --methods klld")[1]
    assert "PSNR" not in call("compare in/b.PNG --methods klld classic")[1]


@pytest.mark.slow
def test_the_demo_gains_ten_decibels(call):
    _, text = call("demo")
    noisy, denoised = (
        float(line.split("|")[3].split()[0]) for line in text.splitlines() if " dB" in line
    )
    assert denoised > noisy + 10
    assert Image.open("demo.png").width > 3 * 512


def test_the_benchmark_prints_a_row_for_each_method(call, device):
    status, text = call(f"benchmark --size 40 --repeats 1 --device {device}")
    assert status == 0
    assert all(f"| {name} " in text for name in METHODS if name != "auto")


@pytest.mark.slow
def test_the_benchmark_compares_a_device_with_the_cpu(call):
    with PretendGpu():
        status, text = call(f"benchmark --size 32 --repeats 1 --device {DEVICE.type}")
    rows = [line for line in text.splitlines() if line.startswith("| shrinkage")]
    assert (status, text.count("```"), "DIFFERS" in rows[0]) == (0, 2, False)
    assert re.search(r"\| 0\.\d+, 0\.\d+ ", rows[0])


def test_noise_takes_a_folder(call):
    assert "Pooled from 3 frames" in call("noise in")[1]


def test_compare_takes_a_quality_and_says_when_it_crops(call):
    td.io.write("wide.png", add_noise(grey(40, 200).repeat(1, 1, 4)).clamp(0, 255).byte())
    status, text = call("compare wide.png --methods nonlocal --quality realtime")
    assert (status, "the middle 768 x 40 pixels" in text) == (0, True)
    assert "add nonlocal" in call("compare wide.png --methods klld --quality fast -o b.png")[1]


def test_the_help_begins_with_what_most_need(capsys):
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    text = capsys.readouterr().out
    order = ("example:", "--quality Q", "--strength X", "--sigma", "the papers' methods", "--atoms")
    assert sorted(order, key=text.index) == list(order)
