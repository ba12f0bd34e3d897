"""Test pictures on the 0-255 scale, `(C, H, W)`: odd-sized and not square."""

import functools

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from skimage import data as photographs


def as_tensor(array):
    return torch.from_numpy(np.atleast_3d(array).transpose(2, 0, 1).astype(np.float32))


def load(path):
    return as_tensor(np.asarray(Image.open(path)))


@functools.cache
def motorcycle():
    """From the Middlebury stereo set (Scharstein et al., 2014). No network has been fitted on it."""
    return as_tensor(photographs.stereo_motorcycle()[0])


def grey(height=61, width=75):
    return motorcycle()[1:2, 120 : 120 + height, 220 : 220 + width].clone()


def colour(height=61, width=75):
    return motorcycle()[:, 130 : 130 + height, 330 : 330 + width].clone()


def text_page(size=13, paper="white", ink="black"):
    page = Image.new("RGB", (230, 190), paper)
    line = "Sphinx of black quartz, judge my vow; it is 10.45: fill in this jiffy. " * 2
    for row, top in enumerate(range(0, page.height, size + 3)):
        ImageDraw.Draw(page).text((3, top), line[5 * row :], ink, ImageFont.load_default(size))
    return as_tensor(np.asarray(page))


def normal(shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(tuple(shape)))


def add_noise(image, sigma=25, seed=0):
    return (image + sigma * normal(image.shape, seed).to(image.dtype).to(image.device)).to(image)


def rms(values):
    return float(values.cpu().double().square().mean().sqrt())


def psnr(image, reference):
    return 20 * np.log10(255 / rms(image.cpu().float().clamp(0, 255) - reference.cpu()))


def repeatable(device):
    """Bound the RMS between two runs. A GPU adds in no fixed order, which can swap a patch or an atom."""
    return 0 if torch.device(device).type == "cpu" else 0.2
