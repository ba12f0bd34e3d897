"""`run --stack`, and videos."""

from fractions import Fraction

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from pictures import add_noise, colour, grey, normal, rms

import torchdenoise as td
from torchdenoise._core import _memory

FAST = "--quality fast --sigma 20"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def noisy(*leading):
    return add_noise(grey(24, 28)[0].expand(*leading, -1, -1), 20).numpy()


def expected(values, **axis):
    return td.denoise(values, 20, quality="fast", channel_axis=None, **axis)


WRITERS = {
    "in.tif": tifffile.imwrite,
    "in.npy": np.save,
    "in.mrc": mrcfile.write,
    "in.fits": fits.writeto,
    "in.nii": lambda name, values: nibabel.Nifti1Image(values.T, np.eye(4)).to_filename(name),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("flag", "axis"), [("time", "time_axis"), ("depth", "depth_axis"), ("bands", "band_axis")]
)
def test_a_plain_stack_of_any_format(name, flag, axis, call):
    WRITERS[name](name, noisy(6))
    status, text = call(f"run {name} -o out.npy {FAST} --stack {flag}")
    assert (status, "--stack" in text) == (0, False)
    assert np.std(np.load("out.npy") - expected(noisy(6), **{axis: 0})) < 0.1


def test_without_the_flag_a_stack_gets_a_hint(call):
    np.save("in.npy", noisy(6))
    assert call(f"run in.npy -o out.npy {FAST}")[1].count("--stack time|depth|bands") == 1
    assert "cannot use --stack" in call("run in.npy -o other.npy --method klld --stack time")[1]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}])
@pytest.mark.parametrize("streamed", [False, True])
def test_named_axes_say_which_pages_belong_together(options, streamed, call, monkeypatch):
    values = noisy(2, 5, 2)
    tifffile.imwrite("in.tif", values, metadata={"axes": "TZCYX"}, **options)
    if streamed:
        monkeypatch.setattr(_memory, "CPU_TILE", 1000)
        monkeypatch.setattr(_memory, "DEVICE_TILE", 1000)
    for flag, axis in (
        ("time", {"time_axis": 0}),
        ("depth", {"depth_axis": 1}),
        ("bands", {"band_axis": 2}),
    ):
        assert call(f"run in.tif -o {flag}.tif {FAST} --stack {flag}")[0] == 0
        assert np.std(tifffile.imread(f"{flag}.tif") - expected(values, **axis)) < 0.1


def test_channels_and_time_points_never_make_a_volume(call):
    tifffile.imwrite("in.tif", noisy(3, 2), imagej=True, metadata={"axes": "TCYX"})
    assert "no depth axis" in call(f"run in.tif -o out.tif {FAST} --stack depth")[1]
    assert np.std(tifffile.imread("out.tif") - expected(noisy(3, 2))) < 0.1


def test_the_samples_of_a_page_can_be_bands(call):
    tifffile.imwrite("in.tif", noisy(6), photometric="minisblack", planarconfig="separate")
    call(f"run in.tif -o out.tif {FAST} --stack bands")
    assert np.std(tifffile.imread("out.tif") - expected(noisy(6), band_axis=0)) < 0.1


def test_a_long_stack_streams_without_seams(call, monkeypatch):
    np.save("in.npy", add_noise(grey(40, 44).expand(60, -1, -1), 20).numpy())
    call("run in.npy -o whole.npy --quality fast --stack time")
    monkeypatch.setattr(_memory, "CPU_TILE", 1000)
    monkeypatch.setattr(_memory, "DEVICE_TILE", 1000)
    assert call("run in.npy -o parts.npy --quality fast --stack time --max-pixels 50000")[0] == 0
    whole, parts = (
        (np.load(x) - grey(40, 44).numpy()).std((1, 2)) for x in ("whole.npy", "parts.npy")
    )
    # A still scene gains from all its frames, and a window holds half of them.
    assert parts.max() < 1.3 * parts.min()
    assert parts.mean() < 1.5 * whole.mean()


def write_clip(av, name, form, codec, times):
    """A still picture with noise, at uneven times, turned, with sound."""
    with av.open(name, "w") as file:
        video, audio = file.add_stream(codec, 25, {"crf": "0"}), file.add_stream("aac", 8000)
        video.width, video.height, video.pix_fmt = 64, 48, form
        video.time_base = video.codec_context.time_base = Fraction(1, 1000)
        video.set_display_rotation(90)
        for tag, value in {"color_primaries": 9, "color_trc": 18, "colorspace": 9}.items():
            setattr(video.codec_context, tag, value)
        for seed, time in enumerate(times):
            pixels = add_noise(colour(48, 64), 12, seed).clamp(0, 255).byte().permute(1, 2, 0)
            frame = av.VideoFrame.from_ndarray(pixels.contiguous().numpy(), "rgb24").reformat(
                format=form
            )
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            file.mux(video.encode(frame))
        sound = av.AudioFrame.from_ndarray(
            (0.1 * normal((2, 8000))).float().numpy(), "fltp", "stereo"
        )
        sound.sample_rate, sound.pts = 8000, 0
        file.mux([*audio.encode(sound), *audio.encode(None), *video.encode(None)])


def read_clip(av, name):
    with av.open(name) as file:
        frames = list(file.decode(video=0))
    with av.open(name) as file:
        sound = [(x.pts * x.time_base, bytes(x)) for x in file.demux(audio=0) if x.size]
    tags = ("rotation", "color_primaries", "color_trc", "colorspace", "color_range")
    facts = (
        frames[0].format.name,
        [getattr(frames[0], x) for x in tags],
        [x.time for x in frames],
        sound,
    )
    return facts, torch.from_numpy(np.stack([x.to_ndarray(format="rgb24") for x in frames])).float()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "form", "codec"),
    [
        (".mp4", "yuv420p", "libx264"),
        (".mov", "yuv422p10le", "libx264"),
        (".mkv", "gbrp16le", "ffv1"),
    ],
)
def test_a_video_keeps_its_sound_times_rotation_depth_and_colour(
    suffix, form, codec, call, monkeypatch
):
    av = pytest.importorskip("av")
    write_clip(av, f"in{suffix}", form, codec, np.cumsum([0, *[40, 33, 60] * 11]).tolist())
    monkeypatch.setattr(_memory, "CPU_TILE", 1000)  # two windows
    monkeypatch.setattr(_memory, "DEVICE_TILE", 1000)
    status, text = call(f"run in{suffix} -o out{suffix} --quality fast")
    notes = [line for line in text.splitlines() if "note" in line and "too small" not in line]
    assert (status, "noise σ" in text, notes) == (0, True, []), text
    (facts, before), (kept, after) = (read_clip(av, x + suffix) for x in ("in", "out"))
    assert kept == facts
    assert rms(after - before.mean(0)) < 0.7 * rms(before - before.mean(0))


def test_a_video_that_cannot_be_done_is_refused(call, tmp_path):
    pytest.importorskip("av")
    (tmp_path / "in.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    assert "damaged" in call("run in.mp4 -o out.mp4")[1]
    assert "is a video" in call("run in.mp4 -o out.png")[1]
    assert "no --stack but time" in call("run in.mp4 -o out.mp4 --stack depth")[1]
    assert not (tmp_path / "out.mp4").exists()


def test_separate_files_are_one_stack_in_natural_order(call, tmp_path):
    clip, names = noisy(11), [f"in/frame{at}.tif" for at in range(11)]
    (tmp_path / "in").mkdir()
    for name, frame in zip(names, clip, strict=True):
        tifffile.imwrite(name, frame)
    line = f"run in -o out {FAST} --stack time --sequence"
    for written in (11, 1):  # a frame that is done still serves its neighbours
        status, text = call(line)
        assert (status, f"{written} written" in text) == (0, True), text
        result = np.stack([tifffile.imread(name.replace("in/", "out/")) for name in names])
        assert np.std(result - expected(clip, time_axis=0)) < 0.1
        (tmp_path / "out/frame4.tif").unlink()
    tifffile.imwrite("in/other.tif", clip[0, :20])
    assert "files that are alike" in call(line)[1]
    assert "with --stack" in call("run in -o out --sequence")[1]
    assert not (tmp_path / "out/frame4.tif").exists()


def test_the_fourth_axis_of_a_scan_can_be_bands(call):
    nibabel = pytest.importorskip("nibabel")
    nibabel.save(nibabel.Nifti1Image(noisy(5, 2).T, np.eye(4)), "in.nii")
    assert call(f"run in.nii -o out.nii {FAST} --stack bands")[0] == 0
    result = nibabel.load("out.nii").get_fdata().T
    assert np.std(result - expected(noisy(5, 2), band_axis=0)) < 0.1


def test_interleaved_channels_are_kept_apart(call):
    with tifffile.TiffWriter("in.tif") as file:
        for page in noisy(10):
            file.write(page, metadata=None, software="SI.hChannels.channelSave = [1;3]\n")
    assert call(f"run in.tif -o out.tif {FAST} --stack time")[0] == 0
    result, clip = tifffile.imread("out.tif", is_scanimage=False), noisy(10)
    assert np.std(result[1::2] - expected(clip[1::2], time_axis=0)) < 0.1
