"""Scientists' and phones' formats open, and those that do not are refused by their true names."""

import importlib.util
import sys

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
from pictures import add_noise, colour, grey, psnr
from PIL import Image, ImageOps

import torchdenoise as td
from torchdenoise.io import ImageFileError

CLEAN = grey()[0].numpy()
NOISY = add_noise(grey(), 15)[0].numpy()

needs_avif = pytest.mark.skipif(
    importlib.util.find_spec("PIL.AvifImagePlugin") is None, reason="needs Pillow 11.3"
)
AVIF = pytest.param(".avif", marks=needs_avif)


def is_denoised(values):
    return np.nanstd(values - CLEAN) < 9


def test_fits_keeps_its_header_and_other_extensions(tmp_path):
    science = fits.ImageHDU(np.where(CLEAN > 230, np.nan, NOISY), name="SCI")
    science.header["EXPTIME"], science.header["HISTORY"] = (30.0, "seconds"), "flat-fielded"
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1.5, 2.5])])
    units = [fits.PrimaryHDU(), science, fits.ImageHDU(NOISY, name="ERR"), table, science.copy()]
    fits.HDUList(units).writeto(tmp_path / "in.fits", checksum=True)
    target, notes = notes_of(tmp_path / "in.fits", sigma=15)
    with fits.open(target) as after:
        assert [each.verify_checksum() for each in after] == [1] * 5
        assert [is_denoised(after[index].data) for index in (1, 2, 4)] == [True, False, True]
        assert np.array_equal(np.isnan(after[1].data), CLEAN > 230)
        assert (after[1].header.comments["EXPTIME"], after[1].header["HISTORY"][0]) == (
            "seconds",
            "flat-fielded",
        )
        assert after[3].data["flux"].tolist() == [1.5, 2.5]
    assert "ERR" in notes


def test_fits_keeps_its_scaling_and_blank_pixels(tmp_path):
    raw = ((NOISY - 100) / 0.05).round().astype("i2")
    raw[:5] = -32768
    unit = fits.PrimaryHDU(raw)
    unit.header.update(BSCALE=0.05, BZERO=100, BLANK=-32768)
    unit.writeto(tmp_path / "in.fits")
    assert np.array_equal(
        fits.getdata(convert(tmp_path / "in.fits"), do_not_scale_image_data=True), raw
    )
    target = convert(tmp_path / "in.fits", sigma=15)
    assert [fits.getheader(target)[key] for key in ("BITPIX", "BSCALE", "BZERO")] == [16, 0.05, 100]
    assert is_denoised(fits.getdata(target))
    assert np.isnan(fits.getdata(target)).sum() == raw[:5].size


def test_a_tile_compressed_fits_is_read(tmp_path):
    values = random((21, 23), "uint16")
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(values)]).writeto(tmp_path / "in.fits.fz")
    assert np.array_equal(fits.getdata(notes_of(tmp_path / "in.fits.fz", ".fits")[0]), values)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_keeps_its_affine_scaling_and_extensions(kind, tmp_path):
    affine = np.array([[0, 2, 0, -5], [-0.5, 0, 0, 7], [0, 0, 3, 9], [0, 0, 0, 1.0]])
    volume = kind(
        np.tile((NOISY.T * 10).round().astype("i2")[..., None, None], (1, 1, 3, 2)), affine
    )
    volume.header.set_slope_inter(0.1, 0)
    volume.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a phantom"))
    volume.to_filename(tmp_path / "in.nii.gz")
    after = nibabel.load(convert(tmp_path / "in.nii.gz", ".nii.gz", 15))
    assert (type(after), after.shape, after.get_data_dtype()) == (kind, volume.shape, "i2")
    assert np.array_equal(after.affine, affine)
    assert after.header.extensions[0].get_content() == b"a phantom"
    assert after.dataobj.slope == pytest.approx(0.1)
    assert is_denoised(after.get_fdata()[..., 2, 1].T)
    td.io.write(tmp_path / "large.nii", td.upscale(td.io.read(tmp_path / "in.nii.gz"), 2, 0))
    corner = nibabel.load(tmp_path / "large.nii").affine @ (0.5, 0.5, 0, 1)
    assert corner == pytest.approx(affine[:, 3])


def test_mrc_keeps_its_voxel_size_and_extended_header(tmp_path):
    with mrcfile.new(tmp_path / "in.mrc", np.stack([NOISY] * 3)) as file:
        file.voxel_size = 1.7
        file.set_extended_header(np.frombuffer(b"tilt angles!" * 4, "V1"))
        file.header.exttyp = b"SERI"
    target = convert(tmp_path / "in.mrc", sigma=15)
    assert mrcfile.validate(target)
    with mrcfile.open(target) as after:
        assert float(after.voxel_size.x) == pytest.approx(1.7)
        assert after.extended_header.tobytes() == b"tilt angles!" * 4
        assert is_denoised(after.data[1])
    td.io.write(tmp_path / "new.mrc", NOISY)
    assert mrcfile.validate(tmp_path / "new.mrc")


def picture():
    return Image.fromarray(colour(64, 80).byte().permute(1, 2, 0).numpy())


def save_phone_file(path, **options):
    if path.suffix == ".heic":
        pillow_heif.from_pillow(picture()).save(path, quality=95, chroma=444, **options)
    elif path.suffix == ".jxl":
        path.write_bytes(imagecodecs.jpegxl_encode(np.asarray(picture()), lossless=True, **options))
    else:
        picture().save(path, quality=95, subsampling="4:4:4", **options)


@pytest.mark.parametrize("suffix", [".heic", AVIF])
def test_a_phone_s_photograph_shows_as_it_did(suffix, tmp_path):
    exif = Image.Exif()
    exif[274], exif[271] = 6, "A maker"
    save_phone_file(tmp_path / f"in{suffix}", exif=exif.tobytes(), icc_profile=PROFILE)
    after = Image.open(convert(tmp_path / f"in{suffix}", ".png"))
    assert (after.info["icc_profile"], after.getexif()[271]) == (PROFILE, "A maker")
    assert td.metrics.psnr(ImageOps.exif_transpose(after), picture().rotate(-90, expand=True)) > 35
    with pytest.raises(ImageFileError, match=r"read but not written; use \.png"):
        convert(tmp_path / f"in{suffix}")


@needs_avif
def test_deep_avif_keeps_its_depth(tmp_path):
    values = (np.asarray(picture()).astype("u2")) * 4
    (tmp_path / "in.avif").write_bytes(imagecodecs.avif_encode(values, 100, bitspersample=10))
    pixels = td.io.read(tmp_path / "in.avif").pixels
    assert pixels.dtype == torch.uint16
    assert psnr(pixels.float() / 257, colour(64, 80)) > 45


@pytest.mark.parametrize("container", [False, True])
def test_jpeg_xl(container, tmp_path):
    save_phone_file(tmp_path / "in.jxl", usecontainer=container)
    assert torch.equal(td.io.read(tmp_path / "in.jxl").pixels.float(), colour(64, 80))
    (tmp_path / "in.jxl").write_bytes(
        imagecodecs.jpegxl_encode(random((3, 9, 9, 3)), usecontainer=container)
    )
    with pytest.raises(ImageFileError, match="animation"):
        td.io.read(tmp_path / "in.jxl")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P1 3 1 0 1 0", [[[255, 0, 255]]]),
        (b"P4 3 1\n\x40", [[[255, 0, 255]]]),
        (b"P2\n# a comment\n2 1 4095\n7 4000\n", [[[7, 4000]]]),
        (b"P5 2 1 255\n\x0a\x20", [[[10, 32]]]),
        (b"P6 1 1 65535\n\1\2\3\4\5\6", [[[258]], [[772]], [[1286]]]),
        (b"Pf 1 2 -1.0\n" + np.array([1.5, 2.5], "<f4").tobytes(), [[[2.5], [1.5]]]),
    ],
)
def test_pnm(content, expected, tmp_path):
    (tmp_path / "in.pnm").write_bytes(content)
    assert td.io.read(tmp_path / "in.pnm").pixels.tolist() == expected


@pytest.mark.parametrize("suffix", [".fits", ".nii.gz", ".mrc", ".heic", AVIF, ".jxl", ".ppm"])
def test_each_keeps_to_the_limit_and_notices_truncation(suffix, tmp_path):
    path = tmp_path / f"in{suffix}"
    if suffix in (".fits", ".nii.gz", ".mrc"):
        td.io.write(path, random((64, 80), "int16"))
    else:
        save_phone_file(path)
    assert td.io.read(path, max_pixels=5120).pixels.shape[1:] == (64, 80)
    with pytest.raises(ImageFileError, match="5,120 pixels"):
        td.io.read(path, max_pixels=5119)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ImageFileError, match="truncated"):
        td.io.read(path)


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [
        (".fits", "astropy.io.fits", "fits"),
        (".nii", "nibabel", "nifti"),
        (".mrc", "mrcfile", "mrc"),
    ],
)
def test_a_missing_library_gives_its_install_command(suffix, module, extra, tmp_path, monkeypatch):
    td.io.write(tmp_path / f"in{suffix}", NOISY)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        td.io.read(tmp_path / f"in{suffix}")


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"II*\0\x10\0\0\0CR\2\0", "camera raw.*rawpy"),
        (b"\0\0\0\x18ftypcrx ", "camera raw"),
        (b"FUJIFILMCCD-RAW", "camera raw"),
        (b"ZISRAWFILE", "CZI.*docs"),
        (b"\xda\xce\xbe\x0a", "ND2.*docs"),
        (b"\x70\0\0\0\x10\0\0\0\x2a", "LIF.*docs"),
        (b"8BPS", "Photoshop"),
    ],
)
def test_other_formats_are_refused_by_name(start, message, tmp_path):
    (tmp_path / "in.tif").write_bytes(start + bytes(600))
    with pytest.raises(ImageFileError, match=message):
        td.io.read(tmp_path / "in.tif")


@pytest.mark.parametrize(
    ("photometric", "message"), [("cfa", "camera raw"), ("minisblack", "preview")]
)
def test_a_preview_is_never_taken_for_the_picture(photometric, message, tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        writer.write(random((8, 12, 3)), subfiletype=1, subifds=1, metadata=None)
        writer.write(random((64, 96), "uint16"), photometric=photometric, metadata=None)
    with pytest.raises(ImageFileError, match=message):
        td.io.read(tmp_path / "in.tif")


def test_subsampled_ycbcr_is_read_as_rgb(tmp_path):
    path, pairs = tmp_path / "a.tif", np.tile(np.uint8([90, 90, 128, 178]), (8, 6))
    tifffile.imwrite(
        path, pairs.reshape(8, 8, 3), photometric="ycbcr", subsampling=(1, 1), metadata=None
    )
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["ImageWidth"].overwrite(12)
        file.pages[0].tags["YCbCrSubSampling"].overwrite((2, 1))
    td.io.write(tmp_path / "b.tif", td.io.read(path))
    written = tifffile.imread(tmp_path / "b.tif")
    assert written.shape == (8, 12, 3)
    assert np.abs(written - (90 + 1.402 * 50, 90 - 0.714 * 50, 90)).max() < 1.5


def test_peaks_beyond_a_nifti_s_scaling_get_a_warning(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    scan = nibabel.Nifti1Image(np.eye(32, dtype="f4")[..., None] * 900.5, np.eye(4))
    scan.set_data_dtype("int16")
    nibabel.save(scan, tmp_path / "a.nii")
    with pytest.warns(td.DenoiseWarning, match="its scaling"):
        td.io.write(tmp_path / "b.nii", td.io.read(tmp_path / "a.nii").map(lambda x: 2 * x))
