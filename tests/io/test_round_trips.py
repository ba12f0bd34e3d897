"""Whatever is written is read back, and whatever is read raises nothing but `ImageFileError`."""

import contextlib
import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from files import PROFILE, random
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import torchdenoise as td

NUMBERS = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "int64", "float32", "float64")
# The dtypes, the channel counts and the most pages of each lossless format.
HOLDS = {
    ".png": (("uint8", "uint16"), (1, 2, 3, 4), 1),
    ".bmp": (("uint8",), (1, 3, 4), 1),
    ".webp": (("uint8",), (3,), 1),
    ".tif": ((*NUMBERS, "float16"), (1, 2, 3, 4, 6), 4),
    ".npy": ((*NUMBERS, "float16"), (1, 3), 4),
    ".fits": (NUMBERS, (1,), 4),
    ".fits.gz": (NUMBERS, (1,), 4),
    ".nii": (NUMBERS, (1,), 4),
    ".nii.gz": (NUMBERS, (1,), 4),
    ".mrc": (("int8", "int16", "uint16", "float16", "float32"), (1,), 4),
}


@pytest.mark.parametrize("suffix", HOLDS)
@settings(max_examples=25)
@given(choices=st.data())
@pytest.mark.filterwarnings("error")
def test_any_shape_and_dtype_comes_back(tmp_path_factory, suffix, choices):
    dtypes, channels, pages = HOLDS[suffix]
    # A .npy whose last axis is up to 4 long is read as channels.
    widths = st.integers(5 if suffix == ".npy" else 1, 12)
    sizes = (
        st.integers(1, pages),
        st.sampled_from(channels),
        st.sampled_from((1, 2, 7, 300)),
        widths,
    )
    shape, dtype = choices.draw(st.tuples(*sizes)), choices.draw(st.sampled_from(dtypes))
    image, folder = torch.from_numpy(random(shape, dtype)), tmp_path_factory.mktemp("any")
    td.io.write(folder / f"é b{suffix.upper()}", image)
    td.io.write(folder / f"again{suffix}", td.io.read(folder / f"é b{suffix.upper()}"))
    values = td.io.read(folder / f"again{suffix}")._series[0].values
    assert values.dtype.name == dtype
    assert np.array_equal(values, image.permute(0, 2, 3, 1).numpy())


def rich_file(path):
    """Little but metadata, so that most damage lands there."""
    exif = Image.Exif()
    exif[274], exif[271], exif[0x8769], exif[0x8825] = 6, "Maker", {34855: 3200}, {1: "N"}
    options = {"exif": exif.tobytes(), "dpi": (300, 300), "icc_profile": PROFILE[:40]}
    picture = Image.fromarray(random((4, 4, 3)))
    if path.name == "tags.tif":
        tags = [
            (33550, "d", 3, (1, 1, 0)),
            (42113, "s", 0, "-1"),
            (65000, "I", 1, 9),
            (700, "B", 2, b"<>"),
        ]
        tifffile.imwrite(path, random((2, 4, 5), "int16"), imagej=True, extratags=tags)
    elif path.suffix == ".jpg":
        picture.save(
            path, "MPO", save_all=True, append_images=[picture], comment="hello", **options
        )
    else:
        picture.save(path, **options)
    return path.read_bytes()


def with_true_checksums(content):
    start = 8
    while start + 12 <= len(content):
        end = start + 8 + struct.unpack_from(">I", content, start)[0]
        if end + 4 <= len(content):
            struct.pack_into(">I", content, end, zlib.crc32(content[start + 4 : end]))
        start = end + 4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tags.tif", "exif.tif", "a.png", "a.jpg"])
@pytest.mark.filterwarnings("ignore")
def test_damaged_metadata_raises_only_our_error(name, tmp_path):
    path, rng, written = tmp_path / name, np.random.default_rng(0), 0
    sound = rich_file(path)
    for _ in range(400):
        content = bytearray(sound)
        for place in rng.integers(4, min(len(content), 700), rng.integers(1, 4)):
            content[place] = rng.choice((0, 1, 2, 7, 255, rng.integers(256)))
        if path.suffix == ".png":
            with_true_checksums(content)
        path.write_bytes(content)
        for suffix in (".tif", ".png", ".jpg"):
            with contextlib.suppress(td.io.ImageFileError):
                td.io.write(tmp_path / f"out{suffix}", td.io.read(path, max_pixels=10_000))
                written += 1
    assert written > 50
