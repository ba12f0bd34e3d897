"""Files keep their pixels, depth, alpha, pages and metadata."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from files import PROFILE, convert, random
from PIL import Image, ImageOps

import torchdenoise as td
from torchdenoise.io import ImageFileError


@pytest.mark.filterwarnings("ignore:.*left out")
def test_all_of_pngsuite_keeps_its_pixels(data, tmp_path):
    paths = sorted((data / "pngsuite").glob("*.png"))
    assert len(paths) == 161
    for path in paths:
        before = imagecodecs.png_decode(path.read_bytes())
        for sigma in (0, None):
            td.io.write(tmp_path / "out.png", td.denoise(td.io.read(path), sigma, quality="fast"))
            after = imagecodecs.png_decode((tmp_path / "out.png").read_bytes())
            assert (after.shape, after.dtype) == (before.shape, before.dtype), path.name
            assert sigma is None or np.array_equal(after, before), path.name
        assert Image.open(tmp_path / "out.png").info.get("gamma") == Image.open(path).info.get(
            "gamma"
        )


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png_keeps_its_depth_and_alpha(channels, tmp_path):
    values = random((21, 23, channels), "uint16")
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(values.squeeze()))
    after = imagecodecs.png_decode(convert(tmp_path / "in.png", sigma=9000).read_bytes())
    after, colours = after.reshape(values.shape), 1 if channels < 3 else 3
    assert after.dtype == np.uint16
    assert after[..., :colours].std() < values[..., :colours].std()
    assert np.array_equal(after[..., colours:], values[..., colours:])


TIFFS = {
    "float": (random((21, 23), "float32"), {}),
    "double": (random((21, 23), "float64"), {}),
    "half": (random((21, 23), "float16"), {}),
    "signed": (random((21, 23), "int16"), {}),
    "32-bit": (random((21, 23), "uint32"), {}),
    "bits": (random((21, 23)) > 128, {}),
    "big-endian": (random((21, 23, 3), "uint16"), {"byteorder": ">", "photometric": "rgb"}),
    "planar": (random((3, 21, 23), "uint16"), {"planarconfig": "separate", "photometric": "rgb"}),
    "lzw": (random((21, 23, 4), "uint16"), {"compression": "lzw", "predictor": True}),
    "tiled": (random((40, 50)), {"tile": (16, 16), "bigtiff": True}),
    "cmyk": (random((21, 23, 4)), {"photometric": "separated"}),
    "inverted": (random((21, 23)), {"photometric": "miniswhite"}),
    "three pages": (random((3, 21, 23)), {"photometric": "minisblack"}),
    "bands": (random((21, 23, 6)), {"photometric": "minisblack", "planarconfig": "contig"}),
    "five axes": (random((2, 2, 5, 21, 23)), {}),
    "truncated": (random((5, 21, 23)), {"truncate": True}),
    "imagej rgb": (random((2, 21, 23, 3)), {"imagej": True}),
    "imagej in one directory": (random((5, 21, 23), "uint16"), {"imagej": True, "truncate": True}),
}


@pytest.mark.parametrize("name", TIFFS)
def test_a_tiff_comes_out_as_it_went_in(name, tmp_path):
    values, options = TIFFS[name]
    tifffile.imwrite(tmp_path / "in.tif", values, **options)
    with (
        tifffile.TiffFile(tmp_path / "in.tif") as before,
        tifffile.TiffFile(convert(tmp_path / "in.tif")) as after,
    ):
        assert after.asarray().dtype == values.dtype
        assert np.array_equal(after.asarray(), values)
        assert (after.byteorder, after.series[0].axes) == (before.byteorder, before.series[0].axes)
        for field in ("photometric", "planarconfig", "extrasamples", "compression"):
            assert getattr(after.pages[0], field) == getattr(before.pages[0], field)


def test_grey_pages_and_inks_are_each_denoised(tmp_path):
    for name, shape in (("three pages", (3, 1, 21, 23)), ("cmyk", (4, 21, 23))):
        tifffile.imwrite(tmp_path / "in.tif", TIFFS[name][0], **TIFFS[name][1])
        file = td.io.read(tmp_path / "in.tif")
        assert (file.pixels.shape, file.alpha) == (shape, None)
        assert torch.equal(td.denoise(file, 60).pixels, td.denoise(file.pixels, 60))


def test_unlike_pages_are_all_kept_with_their_descriptions(tmp_path):
    pages = [random((21, 23)), random((21, 23))[::-1], random((9, 11, 3), "uint16")]
    with tifffile.TiffWriter(tmp_path / "in.tif") as writer:
        for index, page in enumerate(pages):
            writer.write(page, description=f"page {index}", metadata=None)
    with tifffile.TiffFile(convert(tmp_path / "in.tif")) as after:
        assert [page.description for page in after.pages] == ["page 0", "page 1", "page 2"]
        assert all(map(np.array_equal, (page.asarray() for page in after.pages), pages))


def test_imagej_keeps_its_axes_pixel_size_and_labels(tmp_path):
    metadata = {"axes": "TZCYX", "spacing": 0.7, "unit": "um", "Labels": list("abcdefghijkl")}
    values = random((2, 3, 2, 21, 23), "uint16")
    tifffile.imwrite(
        tmp_path / "in.tif", values, imagej=True, resolution=(4.5, 4.5), metadata=metadata
    )
    with tifffile.TiffFile(convert(tmp_path / "in.tif", sigma=5000)) as after:
        assert (after.series[0].axes, after.series[0].shape) == ("TZCYX", values.shape)
        assert after.series[0].dataoffset is not None
        assert after.pages[0].resolution == (4.5, 4.5)
        assert all(
            after.imagej_metadata[key] == metadata[key] for key in ("spacing", "unit", "Labels")
        )


def test_ome_keeps_its_axes_and_pixel_size_also_when_enlarged(tmp_path):
    metadata = {"axes": "ZCYX", "PhysicalSizeX": 0.25, "PhysicalSizeXUnit": "µm"}
    tifffile.imwrite(
        tmp_path / "in.ome.tif", random((2, 3, 21, 23)), photometric="minisblack", metadata=metadata
    )
    with tifffile.TiffFile(convert(tmp_path / "in.ome.tif", sigma=30)) as after:
        assert after.ome_metadata == tifffile.tiffcomment(tmp_path / "in.ome.tif")
        assert after.series[0].axes == "ZCYX"
    td.io.write(
        tmp_path / "large.tif",
        td.io.read(tmp_path / "in.ome.tif").map(lambda x: td.upscale(x, 2, 0)),
    )
    with tifffile.TiffFile(tmp_path / "large.tif") as after:
        assert after.series[0].shape == (2, 3, 42, 46)
        assert 'PhysicalSizeX="0.125"' in after.ome_metadata


@pytest.mark.parametrize("shape", [(21, 23), (21, 23, 1), (21, 23, 3), (5, 21, 23), (2, 21, 23, 4)])
def test_npy_keeps_its_shape_and_dtype(shape, tmp_path):
    values = np.asfortranarray(random(shape, ">f4"))
    np.save(tmp_path / "in.npy", values)
    after = np.load(convert(tmp_path / "in.npy"))
    assert after.dtype == values.dtype
    assert np.array_equal(after, values)


@pytest.mark.parametrize("suffix", [".webp", ".bmp", ".tif"])
@pytest.mark.parametrize("channels", [3, 4])
def test_8_bit_formats_are_lossless(suffix, channels, tmp_path):
    values = random((21, 23, channels))
    values[:5, :, -1] = 0
    td.io.write(tmp_path / f"in{suffix}", values)
    assert np.array_equal(Image.open(convert(tmp_path / f"in{suffix}")), values)


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif"])
def test_a_palette_becomes_its_colours(suffix, tmp_path):
    picture = Image.fromarray(random((21, 23, 3))).quantize(17)
    picture.save(tmp_path / f"in{suffix}", transparency=bytes(range(0, 255, 15)))
    expected = Image.open(tmp_path / f"in{suffix}").convert("RGBA")
    assert np.array_equal(Image.open(convert(tmp_path / f"in{suffix}")).convert("RGBA"), expected)


def test_a_cmyk_jpeg_stays_cmyk_at_high_quality(tmp_path):
    Image.fromarray(random((6, 6, 3))).resize((48, 48)).convert("CMYK").save(tmp_path / "in.jpg")
    before, after = Image.open(tmp_path / "in.jpg"), Image.open(convert(tmp_path / "in.jpg"))
    assert after.mode == "CMYK"
    assert td.metrics.psnr(after, before) > 45


@pytest.mark.parametrize("source", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("target", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.filterwarnings("ignore:.*WebP does not keep the resolution")
def test_profile_resolution_and_exif_survive(source, target, tmp_path):
    exif = Image.Exif()
    exif[274], exif[271] = 3, "A maker"
    exif[0x8769], exif[0x8825] = {34855: 3200}, {1: "N"}
    Image.fromarray(random((21, 23, 3))).save(
        tmp_path / f"in{source}", icc_profile=PROFILE, dpi=(300, 150), exif=exif.tobytes()
    )
    after = Image.open(convert(tmp_path / f"in{source}", target))
    assert after.info["icc_profile"] == PROFILE
    assert target == ".webp" or tuple(after.info["dpi"]) == pytest.approx((300, 150), abs=0.1)
    kept = after.getexif()
    assert (kept[274], kept[271]) == (3, "A maker")
    assert (kept.get_ifd(0x8769)[34855], kept.get_ifd(0x8825)[1]) == (3200, "N")


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".bmp"])
@pytest.mark.filterwarnings("ignore:.*(left out|does not keep)")
def test_each_orientation_displays_as_it_did(suffix, data, tmp_path):
    paths = sorted((data / "exif").glob("*.jpg"))
    assert len(paths) == 8
    for path in paths:
        td.io.write(tmp_path / f"out{suffix}", td.io.read(path))
        shown = [ImageOps.exif_transpose(Image.open(x)) for x in (tmp_path / f"out{suffix}", path)]
        assert td.metrics.psnr(*shown) > 40


def test_deep_data_is_scaled_with_a_notice(tmp_path):
    with pytest.warns(UserWarning, match="scaled to 8 bits"):
        td.io.write(tmp_path / "out.bmp", np.array([[0, 257, 32896, 65535]], np.uint16))
    assert np.asarray(Image.open(tmp_path / "out.bmp")).tolist() == [[0, 1, 128, 255]]


@pytest.mark.parametrize(
    ("name", "suffix", "message"),
    [
        ("float", ".png", "float32"),
        ("signed", ".png", "int16"),
        ("cmyk", ".png", "CMYK"),
        ("three pages", ".png", "3 pages"),
        ("lzw", ".jpg", "transparency"),
        ("bands", ".webp", "6 channels"),
        ("float", ".xyz", "extension"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(name, suffix, message, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", TIFFS[name][0], **TIFFS[name][1])
    with pytest.raises(ImageFileError, match=message):
        convert(tmp_path / "in.tif", suffix)
    assert [path.name for path in tmp_path.iterdir()] == ["in.tif"]


def test_an_inverted_tiff_looks_the_same_as_png(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", TIFFS["inverted"][0], **TIFFS["inverted"][1])
    assert np.array_equal(
        Image.open(convert(tmp_path / "in.tif", ".png")), 255 - TIFFS["inverted"][0]
    )


@pytest.mark.parametrize("suffix", [".png", ".webp", ".gif"])
def test_an_animation_is_refused(suffix, tmp_path):
    frames = [Image.fromarray(each) for each in random((3, 9, 9, 3))]
    frames[0].save(tmp_path / f"in{suffix}", save_all=True, append_images=frames[1:])
    with pytest.raises(ImageFileError, match=r"animation|GIF"):
        td.io.read(tmp_path / f"in{suffix}")


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".bmp", ".npy"])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.97])
def test_a_truncated_file_is_named(suffix, share, tmp_path):
    path = tmp_path / f"in{suffix}"
    td.io.write(path, random((40, 40, 3)))
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(ImageFileError, match=path.name):
        td.io.read(path)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"compression": "zlib"}])
@pytest.mark.parametrize("share", [0.3, 0.6, 0.9, 0.97])
def test_a_truncated_stack_never_passes_for_a_shorter_one(options, share, tmp_path):
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, random((6, 30, 30)), **options)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(ImageFileError, match="truncated"):
        td.io.read(path)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".bmp", ".npy"])
def test_the_limit_is_ours_and_not_pillow_s(suffix, tmp_path, monkeypatch):
    td.io.write(tmp_path / f"in{suffix}", random((40, 40, 3)))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert td.io.read(tmp_path / f"in{suffix}", max_pixels=1600).pixels.shape == (3, 40, 40)
    with pytest.raises(ImageFileError, match=r"1,600 pixels.*--max-pixels"):
        td.io.read(tmp_path / f"in{suffix}", max_pixels=1599)


def test_a_huge_header_is_refused_before_decoding(tmp_path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 30_000, 30_000, 8, 0, 0, 0, 0)
    start = b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))
    (tmp_path / "in.png").write_bytes(start)
    with pytest.raises(ImageFileError, match="900,000,000 pixels"):
        td.io.read(tmp_path / "in.png")
