"""Each new file is opened again, so a loss that no writer foresaw is still found."""

import gzip
import struct
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from astropy.io import fits
from files import PROFILE, convert, notes_of, random
from PIL import Image, PngImagePlugin

import torchdenoise as td
from torchdenoise.io import ImageFileError, _files, _web_formats


def replace_writer(monkeypatch, name, writer):
    codec = _files._codec(name)._replace(write=writer)
    monkeypatch.setattr(_files, "_codec", lambda name: codec)


def break_writer(monkeypatch, name, change):
    write = _files._codec(name).write
    replace_writer(monkeypatch, name, lambda file, image: write(file, change(image)))


@pytest.mark.parametrize("suffix", [".tif", ".npy", ".fits", ".nii.gz", ".mrc"])
def test_a_lost_page_is_an_error_and_the_original_stays(suffix, tmp_path, monkeypatch):
    td.io.write(path := tmp_path / f"in{suffix}", torch.from_numpy(random((5, 1, 9, 11), "i2")))
    content, file = path.read_bytes(), td.io.read(path)

    def shortened(image):
        (stack,) = image._series
        return replace(image, _series=(replace(stack, values=stack.values[1:], axes=()),))

    break_writer(monkeypatch, file.format, shortened)
    with pytest.raises(ImageFileError, match="only 4 of 5 pages"):
        td.io.write(path, file)
    assert (path.read_bytes(), len(list(tmp_path.iterdir()))) == (content, 1)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.webp", "a.bmp", "a.tif", "a.fits", "a.nii"])
def test_a_short_write_replaces_nothing(name, tmp_path, monkeypatch):
    td.io.write(path := tmp_path / name, random((70, 90)))
    content, file = path.read_bytes(), td.io.read(path)
    write = _files._codec(file.format).write

    def short(target, image):
        write(target, image)
        target.truncate(target.seek(0, 2) * 2 // 3)

    replace_writer(monkeypatch, file.format, short)
    with pytest.raises(ImageFileError, match="cannot be read again"):
        td.io.write(path, file)
    assert path.read_bytes() == content


def test_forgotten_metadata_is_named(tmp_path, monkeypatch):
    info = PngImagePlugin.PngInfo()
    info.add_text("Lens", "50 mm")
    Image.fromarray(random((9, 9, 3))).save(tmp_path / "in.png", pnginfo=info, icc_profile=PROFILE)
    assert notes_of(tmp_path / "in.png")[1] == ""
    break_writer(monkeypatch, "PNG", lambda image: replace(image, _native=None, icc_profile=None))
    assert "the ICC profile and the chunk tEXt" in notes_of(tmp_path / "in.png")[1]


@pytest.mark.slow
def test_a_repeated_tiff_tag_is_kept(tmp_path):
    texts = [(270, "s", 0, each, True) for each in ("the first", "the second")]
    tifffile.imwrite(tmp_path / "in.tif", random((9, 9)), extratags=texts, metadata=None)
    target, notes = notes_of(tmp_path / "in.tif")
    with tifffile.TiffFile(target) as after:
        page = after.pages.first
        assert (page.description, page.description1, notes) == ("the first", "the second", "")


@pytest.mark.parametrize("suffix", [".nii", ".mrc", ".fits"])
def test_a_packed_file_that_fails_its_checksum_is_refused(suffix, tmp_path):
    td.io.write(plain := tmp_path / f"in{suffix}", torch.from_numpy(random((4, 1, 40, 36), "i2")))
    content = bytearray(gzip.compress(plain.read_bytes(), 0))
    content[5000:5010] = bytes(10)
    (tmp_path / f"in{suffix}.gz").write_bytes(content)
    with pytest.raises(ImageFileError, match="damaged"):
        td.io.read(tmp_path / f"in{suffix}.gz")


def test_fits_data_that_fail_their_checksum_are_named(tmp_path):
    fits.writeto(path := tmp_path / "in.fits", random((20, 20), "i2"), checksum=True)
    assert notes_of(path)[1] == ""
    path.write_bytes(path.read_bytes()[:2900] + bytes(8) + path.read_bytes()[2908:])
    assert "DATASUM" in notes_of(path)[1]


@pytest.mark.parametrize("unit", [0, 1])
def test_a_fits_header_that_claims_too_many_axes_is_refused(unit, tmp_path):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(random((9, 9)))]).writeto(
        path := tmp_path / "a.fits"
    )
    content = path.read_bytes()
    at = content.index(b"NAXIS   =", 2880 * unit) + 10
    path.write_bytes(content[:at] + b"%20d" % 10**9 + content[at + 20 :])
    with pytest.raises(ImageFileError, match="NAXIS is 1,000,000,000"):
        td.io.read(path)


def test_no_fits_pixel_becomes_blank_and_padding_may_lack(tmp_path):
    raw = np.random.default_rng(0).choice(np.int16([-3, -2, 2, 3]), (40, 40))
    raw[0, 0] = 0
    fits.writeto(path := tmp_path / "in.fits", raw, fits.Header({"BLANK": 0}))
    path.write_bytes(path.read_bytes()[: 2880 + raw.nbytes])
    assert np.isnan(fits.getdata(convert(path, sigma=3))).sum() == 1


def test_reading_in_threads_leaves_the_warning_filters_alone(tmp_path):
    fits.writeto(tmp_path / "in.fits", random((9, 9)))
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(td.io.read, [tmp_path / "in.fits"] * 100))
    assert warnings.filters == before


def test_labels_are_left_alone(tmp_path):
    scan = nibabel.Nifti1Image(labels := random((20, 20, 3), "i2") // 9000, np.eye(4))
    scan.header.set_intent("label")
    scan.to_filename(tmp_path / "in.nii")
    target, notes = notes_of(tmp_path / "in.nii", sigma=3)
    assert np.array_equal(nibabel.load(target).get_fdata(), labels)
    assert "labels" in notes
    with pytest.raises(ValueError, match="labels"):
        td.upscale(td.io.read(tmp_path / "in.nii"), 2)


@pytest.mark.parametrize(("flags", "value"), [(0, 200), (1, -56)])
def test_imod_s_flag_says_whether_bytes_are_signed(flags, value, tmp_path):
    mrcfile.write(path := tmp_path / "in.rec", np.full((2, 9, 9), -56, "i1"))
    content = bytearray(path.read_bytes())
    struct.pack_into("=4si", content, 152, b"IMOD", flags)
    path.write_bytes(content)
    assert td.io.read(path).pixels.unique().tolist() == [value]
    assert convert(path).read_bytes()[1024:] == content[1024:]


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
@pytest.mark.parametrize("samples", [1, 3, 4])
@pytest.mark.skipif(imagecodecs.__version__ < "2025", reason="its encoder writes 16 bits")
def test_white_is_white_at_any_depth_of_jpeg_xl(bits, samples, tmp_path):
    white = np.full((9, 11, samples), 2**bits - 1, "u2").squeeze()
    content = imagecodecs.jpegxl_encode(white, lossless=True, bitspersample=bits)
    (tmp_path / "in.jxl").write_bytes(content)
    assert td.io.read(tmp_path / "in.jxl").pixels.numpy().min() == 65535


def test_premultiplied_colours_are_divided_by_alpha(tmp_path):
    pixels = np.full((32, 32, 4), (30, 30, 30, 51), "u1")
    pillow_heif.from_bytes("RGBa", (32, 32), pixels.tobytes()).save(tmp_path / "a.heic", quality=-1)
    assert td.io.read(tmp_path / "a.heic").pixels.float().mean() == pytest.approx(150, abs=6)


def test_an_avif_s_crop_is_measured_from_its_centre():
    values = np.arange(80).reshape(8, 10)
    cropped = _web_formats._cropped(values, (4, 1, 6, 2, -2, 1, 3, 2))
    assert np.array_equal(cropped, values[4:7, 1:5])
