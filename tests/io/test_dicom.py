"""DICOM files come out as derived instances, with their tags whole."""

import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest
from files import write_dicom
from pictures import add_noise, colour, grey

import torchdenoise as td
from torchdenoise._cli import main

pytestmark = pytest.mark.filterwarnings("ignore")
SAMPLES = Path(pydicom.__file__).parent / "data" / "test_files"
NEW = {"SOPInstanceUID", "SeriesInstanceUID", "ImageType"}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return main(["run", *line.split(), "--quality", "realtime"])


def changed_tags(first, second):
    differing = (x for x in first if x.tag not in second or second[x.tag].value != x.value)
    return {element.keyword for element in differing if element.tag.element}


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.dcm")), ids=lambda path: path.stem)
def test_pydicom_s_samples_come_through_whole_or_are_refused_by_name(path, capsys):
    shutil.copy(path, "IM0001")
    if run("IM0001 -o out/ --sigma 0"):
        said = capsys.readouterr().err
        assert any(
            cause in said for cause in ("codec", "without pixels", "truncated", "no known")
        ), said
        with pytest.raises(Exception):  # noqa: B017
            pydicom.dcmread(path).pixel_array  # noqa: B018
        return
    before, after = pydicom.dcmread(path, force=True), pydicom.dcmread("out/IM0001")
    assert changed_tags(before, after) <= NEW
    assert np.array_equal(after.pixel_array, before.pixel_array)
    assert after.ImageType[0] == "DERIVED"


def test_a_scan_keeps_its_padding_its_tags_and_its_stored_bits():
    clean = 22 * grey(64, 64)[0] - 2000
    stored = add_noise(clean, 150).clamp(-1900, 2047).numpy().astype("i2")
    stored[:9] = -2000
    write_dicom("a.dcm", stored, RescaleSlope=2, RescaleIntercept=-1024, PixelSpacing=[0.5, 0.5])
    scan = pydicom.dcmread("a.dcm")
    scan.add_new("PixelPaddingValue", "SS", -2000)
    scan.private_block(0x0029, "maker", create=True).add_new(1, "OB", b"kept")
    scan.save_as("a.dcm")
    assert run("a.dcm -o b.dcm") == 0
    result = pydicom.dcmread("b.dcm")
    assert changed_tags(scan, result) == NEW | {"PixelData"}
    assert result.ImageType == ["DERIVED", "PRIMARY", "AXIAL"]
    values = np.frombuffer(result.PixelData, "i2").reshape(64, 64)
    assert np.array_equal(values == -2000, stored == -2000) and values.max() <= 2047
    assert (values - clean.numpy().clip(max=2047))[9:].std() < 125


@pytest.mark.parametrize(
    "name",
    [
        "examples_palette",
        "SC_ybr_full_422_uncompressed",
        "examples_ybr_color",
        "SC_rgb_rle_2frame",
        "ExplVR_BigEnd",
        "MR_small_bigendian",
        "MR_small_RLE",
    ],
)
def test_a_denoised_sample_shows_what_it_did(name):
    before = td.io.read(SAMPLES / f"{name}.dcm")
    td.io.write("out.dcm", result := td.denoise(before, 4, quality="realtime"))
    written = pydicom.dcmread("out.dcm").pixel_array
    expected = result.pixels.movedim(-3, -1).numpy().reshape(written.shape)
    assert np.abs(written - expected.astype(float)).mean() < 0.5
    assert not np.array_equal(result.pixels, before.pixels)


def test_a_palette_that_becomes_colours_gets_one_note(capsys):
    assert run(f"{SAMPLES / 'examples_palette.dcm'} -o b.dcm --sigma 900") == 0
    said = capsys.readouterr().err
    assert (said.count("note"), "PALETTE" in said, "the tag" in said) == (1, True, False)


def write_series(folder):
    """Write eight slices whose names and numbers are in another order than their positions."""
    volume = add_noise(4 * colour(40, 40 + 8)[1].unfold(1, 40, 1)[:, :8].transpose(0, 1) + 500, 40)
    volume, names = volume.numpy().astype("u2"), [f"IM{5 * index % 8}" for index in range(8)]
    Path(folder).mkdir()
    for index, name in enumerate(names):
        place = {
            "ImagePositionPatient": [2.5 * index, 0, 0],
            "ImageOrientationPatient": [0, 1, 0, 0, 0, 1],
        }
        write_dicom(f"{folder}/{name}", volume[index], InstanceNumber=int(name[2]), **place)
    return volume, names


def test_a_series_is_stacked_by_position_and_its_report_is_skipped(capsys):
    volume, names = write_series("study")
    shutil.copy(SAMPLES / "test-SR.dcm", "study/REPORT")
    assert run("study -o out --stack depth --sigma 40") == 0
    assert "8 written, 1 skipped" in capsys.readouterr().out
    result = np.stack([pydicom.dcmread(f"out/{name}").pixel_array for name in names])
    expected = td.denoise(volume, 40, depth_axis=0, quality="realtime")
    assert np.abs(result - expected.astype(float)).mean() < 0.5


@pytest.mark.parametrize("options", ["", "--stack depth"])
def test_a_resumed_series_has_one_new_uid_and_other_work_has_another(options):
    _, names = write_series("study")
    assert run(f"study -o out --sigma 40 {options}") == 0
    for name in names[:3]:
        Path("out", name).unlink()
    assert run(f"./study/ -o out --sigma 40 --quiet {options}") == 0
    assert run(f"study -o other --sigma 20 {options}") == 0
    scans = [
        pydicom.dcmread(Path(folder, name))
        for folder in ("study", "out", "other")
        for name in names
    ]
    assert len({scan.SeriesInstanceUID for scan in scans}) == 3
    assert len({scan.SOPInstanceUID for scan in scans}) == 24
