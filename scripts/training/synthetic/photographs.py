"""Freely licensed photographs: a folder of them, and those that the scientific libraries ship.

None is in a benchmark, and the demo's astronaut is left out.
"""

import functools
from pathlib import Path

import numpy as np
import pywt.data
from matplotlib import cbook
from PIL import Image
from skimage import data
from sklearn.datasets import load_sample_images

# Credits. CC0 or public domain: Stefan van der Walt (chelsea), Rachel Michetti (coffee), SpaceX
# (rocket), Lav Varshney (camera), CC0Textures (brick, gravel), linolafett (grass), the Brooklyn
# Museum (coins), Wikimedia Commons (text), CMMI (immunohistochemistry), NASA (Hubble deep field),
# the US Navy (Grace Hopper), public-domain-image.com (ascent). CC BY 2.0: danielbuechele (china)
# and vultilion (flower).


# The folder of photographs that the script was given.
folder = None
# One in 8 of the folder's photographs is kept for what is fitted on top of the others.
HELD_BACK = 8


def add_folder_argument(parser):
    def use(path):
        global folder
        if len(_files_in(path)) < HELD_BACK:
            parser.error(f"{path} has under {HELD_BACK} WebP or PNG files; pass more.")
        folder = path
        return path

    parser.add_argument(
        "photographs", type=use, help="a folder of clean photographs; see docs/contributing.md"
    )


def has_folder():
    return folder is not None


def _files_in(folder):
    return sorted(each for each in Path(folder).glob("*") if each.suffix in (".webp", ".png"))


@functools.cache
def folder_photographs(held_back=False):
    """`(H, W, 3)` bytes."""
    files = _files_in(folder)
    chosen = (x for at, x in enumerate(files) if (at % HELD_BACK == 0) == held_back)
    return [np.asarray(Image.open(each).convert("RGB")) for each in chosen]


@functools.cache
def colour_photographs():
    """`(H, W, 3)` bytes."""
    hopper = np.asarray(Image.open(cbook.get_sample_data("grace_hopper.jpg")))
    return [
        data.chelsea(),
        data.coffee(),
        data.rocket(),
        data.immunohistochemistry(),
        hopper,
        *load_sample_images().images,
    ]


@functools.cache
def grey_photographs():
    """`(H, W)` bytes."""
    return [data.camera(), data.coins(), data.text(), pywt.data.ascent()]


@functools.cache
def textures():
    """`(H, W)` bytes, with no flat part."""
    return [data.brick(), data.grass(), data.gravel()]


@functools.cache
def deep_field():
    return data.hubble_deep_field()


def random_crop(rng, pixels, side, scales):
    """A `(side, side, C)` float crop, shrunk by one of `scales`, turned and mirrored."""
    span = min(round(side / rng.choice(scales)), *pixels.shape[:2])
    top, left = (rng.integers(length - span + 1) for length in pixels.shape[:2])
    crop = np.atleast_3d(pixels[top : top + span, left : left + span]).astype(np.float32)
    if span > side:
        crop = resized(crop, side, Image.Resampling.LANCZOS)
    elif span < side:  # enlarging would blur it, so the photograph is mirrored instead
        crop = np.pad(crop, ((0, side - span), (0, side - span), (0, 0)), "symmetric")
    return np.rot90(crop, rng.integers(4))[:: rng.choice((1, -1))].clip(0, 255)


def resized(image, size, resample):
    """`(H, W, C)` floats at a side, or at a `(width, height)`."""
    size = (size, size) if np.isscalar(size) else size
    planes = np.float32(image).transpose(2, 0, 1)
    return np.dstack([Image.fromarray(plane.copy()).resize(size, resample) for plane in planes])
