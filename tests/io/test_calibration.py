"""Sizes and calibrations after enlarging."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from PIL.TiffImagePlugin import IFDRational

import torchdenoise as td

PAGE = np.arange(12 * 16, dtype=np.uint8).reshape(12, 16)


def enlarge(path):
    """Make it twice as high and three times as wide."""
    td.io.write(
        path, td.io.read(path).map(lambda x: x.repeat_interleave(2, -2).repeat_interleave(3, -1))
    )


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_exif_and_xmp_follow_the_size(suffix, tmp_path):
    exif, path = Image.Exif(), tmp_path / f"a.{suffix}"
    exif[34665] = {
        40962: 16,
        40963: 12,
        41486: IFDRational(501, 2),
        41487: 100.0,
        37396: (4, 5, 6, 7),
    }
    xmp = b'<x exif:PixelXDimension="16"><exif:PixelYDimension>12</exif:PixelYDimension></x>'
    Image.fromarray(PAGE).convert("RGB").save(path, exif=exif, xmp=xmp)
    had_xmp = xmp in path.read_bytes()
    enlarge(path)
    with Image.open(path) as image:
        found = dict(image.getexif().get_ifd(34665))
    assert found == {40962: 48, 40963: 24, 41486: 751.5, 41487: 200, 37396: (12, 10, 18, 14)}
    assert (xmp.replace(b"16", b"48").replace(b"12", b"24") in path.read_bytes()) == had_xmp


@pytest.mark.parametrize("options", [{}, {"ome": True}, {"imagej": True}])
def test_a_tiff_keeps_its_axes(options, tmp_path):
    path, metadata = tmp_path / "a.tif", {"axes": "TZYX"}
    tifffile.imwrite(path, np.tile(PAGE, (2, 5, 1, 1)), metadata=metadata, **options)
    enlarge(path)
    with tifffile.TiffFile(path) as file:
        assert (file.series[0].axes, file.series[0].shape) == ("TZYX", (2, 5, 24, 48))


def test_an_electron_microscope_s_pixel_size_is_updated(tmp_path):
    header = "[Scan]\r\nPixelWidth=6e-009\r\nPixelHeight=6e-009\r\nHorFieldsize=1\r\n"
    header += "[Image]\r\nResolutionX=16\r\n"
    tifffile.imwrite(
        tmp_path / "a.tif", PAGE, metadata=None, extratags=[(34682, "s", 0, header, True)]
    )
    enlarge(tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        found = file.fei_metadata
    assert found["Scan"] == pytest.approx(
        {"PixelWidth": 2e-9, "PixelHeight": 3e-9, "HorFieldsize": 1}
    )
    assert found["Image"] == {"ResolutionX": 48}


@pytest.mark.parametrize(
    "options",
    [
        {"metadata": {"pixel_size": 0.123}},
        {"metadata": None, "description": "Aperio|MPP = 0.123"},
        {"metadata": None, "extratags": [(60000, "B", 5, b"0.123", True)]},
        {"imagej": True, "metadata": {"Info": "Scaling|Distance|Value #1 = 0.123"}},
        {"ome": True, "metadata": {"MapAnnotation": {"PixelSize": "0.123"}}},
    ],
)
def test_a_calibration_that_cannot_be_updated_is_left_out_with_a_note(options, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PAGE, **options)
    with pytest.warns(UserWarning, match="old size"):
        enlarge(tmp_path / "a.tif")
    content = (tmp_path / "a.tif").read_bytes().replace(b"\0", b"")
    assert b"0.123" not in content
    assert b"AnnotationRef" not in content


@pytest.mark.parametrize("byteorder", "<>")
def test_imagej_s_colour_tables_outlive_its_regions(byteorder, tmp_path):
    table = np.stack([np.arange(256, dtype=np.uint8)] * 3)
    metadata = {
        "LUTs": [table],
        "Ranges": (3.0, 90.0),
        "Info": "a mouse",
        "ROI": b"Iout" + bytes(60),
    }
    tifffile.imwrite(tmp_path / "a.tif", PAGE, imagej=True, metadata=metadata, byteorder=byteorder)
    with pytest.warns(UserWarning, match="ImageJ's ROI"):
        enlarge(tmp_path / "a.tif")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        found = file.imagej_metadata
    assert (found["Ranges"], found["Info"], "ROI" in found) == ((3, 90), "a mouse", False)
    assert np.array_equal(found["LUTs"], table)


def test_a_plain_tiff_is_read_and_written_in_silence(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "a.tif", PAGE)
    with caplog.at_level("DEBUG", "tifffile"):
        td.io.write(tmp_path / "b.tif", td.io.read(tmp_path / "a.tif"))
    assert not caplog.records


def test_each_series_of_an_ome_tiff_states_its_own_size(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif", ome=True) as file:
        for shape in ((40, 40), (21, 35)):
            file.write(np.zeros(shape, np.uint8), metadata={"PhysicalSizeX": 3.0})
    td.io.write(path, td.upscale(td.io.read(path), 1.5, 0, quality="realtime"))
    with tifffile.TiffFile(path) as file:
        images = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        for image, page, width in zip(images, file.pages, (40, 35), strict=True):
            stated = image["Pixels"]
            assert (stated["SizeY"], stated["SizeX"]) == page.shape
            assert stated["PhysicalSizeX"] * page.shape[1] == pytest.approx(3 * width, rel=1e-4)
