"""Test pictures on the 0-255 scale, `(C, H, W)`: odd-sized and not square."""

import functools

import numpy as np
import torch
from PIL import Image
from skimage import data as photographs


def as_tensor(array):
    return torch.from_numpy(np.atleast_3d(array).transpose(2, 0, 1).astype(np.float32))


def load(path):
    return as_tensor(np.asarray(Image.open(path)))


def grey(height=61, width=75):
    return as_tensor(photographs.camera())[:, 110 : 110 + height, 190 : 190 + width].clone()


@functools.cache
def _motorcycle():
    return as_tensor(photographs.stereo_motorcycle()[0])


def colour(height=61, width=75):
    return _motorcycle()[:, 130 : 130 + height, 330 : 330 + width].clone()


def normal(shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(tuple(shape)))


def add_noise(image, sigma=25, seed=0):
    return (image + sigma * normal(image.shape, seed).to(image.dtype).to(image.device)).to(image)


def rms(values):
    return float(values.cpu().double().square().mean().sqrt())


def psnr(image, reference):
    return 20 * np.log10(255 / rms(image.cpu().float().clamp(0, 255) - reference.cpu()))
