"""Crops of clean pictures at unit noise, which the denoisers' numbers are fitted on."""

import numpy as np
import torch
from PIL import Image

from torchdenoise import ops

from . import photographs as stock
from . import pictures
from .pictures import draw, log_uniform

SIDE = 128
SHRINKINGS = (1, 1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4)


def natural(rng, side):
    """A photograph as it is, or shrunk and turned, which hides the traces of JPEG and demosaicing."""
    choices = stock.colour_photographs() + stock.grey_photographs()
    sizes = np.array([each.shape[0] * each.shape[1] for each in choices])
    chosen = choices[rng.choice(len(choices), p=sizes / sizes.sum())]
    if rng.random() < 0.5:
        pixels = stock.random_crop(rng, chosen, side, SHRINKINGS)
    else:
        wide = stock.random_crop(rng, chosen, side * 3 // 2, SHRINKINGS).transpose(2, 0, 1)
        angle, margin = rng.uniform(0, 90), side // 4
        turned = [
            Image.fromarray(each.copy()).rotate(angle, Image.Resampling.BICUBIC) for each in wide
        ]
        pixels = np.dstack(turned)[margin : margin + side, margin : margin + side]
    pixels = pictures.tinted(rng, pixels) if pixels.shape[2] == 1 else pixels
    return pictures.Picture(pixels, "photograph")


def from_folder(rng, side, held_back=False):
    choices = stock.folder_photographs(held_back)
    pixels = stock.random_crop(rng, choices[rng.integers(len(choices))], side, SHRINKINGS[:-1])
    return pictures.Picture(pixels, "photograph")


def periodic(rng, side):
    """Gratings, weaves and lattices, from exact to wavy, alone or over a photograph."""
    down, across = np.mgrid[:side, :side]
    angle, frequency = rng.uniform(0, np.pi), log_uniform(rng, 0.5, 2.8)
    count, bend = rng.choice((1, 1, 2, 3)), rng.choice((0, 1, 1)) * log_uniform(rng, 0.3, 6)
    waves = 0
    for turn in angle + np.arange(count) * np.pi / count:
        phase = frequency * (down * np.sin(turn) + across * np.cos(turn)) + rng.uniform(0, 7)
        waves = waves + np.sin(phase + bend * pictures.fractal(rng, side, 3.5))
    if rng.random() < 0.3:  # threads and bars have harmonics
        waves = np.tanh(rng.uniform(1, 3) * (waves + rng.uniform(-0.6, 0.6)))
    base = from_folder(rng, side).pixels
    if rng.random() < 0.4:
        base = base.mean((0, 1)) + rng.uniform(0, 0.3) * (base - base.mean((0, 1)))
    cover = pictures.fractal(rng, side, 3) > rng.uniform(-2.5, 0.3)
    pattern = log_uniform(rng, 8, 60) / count**0.5 * cover * waves
    return pictures.Picture((base + pattern[..., None]).clip(0, 255), "texture")


def held_back(rng, side):
    """A photograph that `Shrinkage` has not seen."""
    return from_folder(rng, side, held_back=True)


def patterned(rng, side):
    """Stripes and checks, as on cloth, over the shapes of a photograph."""
    pixels, (down, across) = natural(rng, side).pixels, np.mgrid[:side, :side]
    for _ in range(rng.integers(1, 3)):
        angle, frequency = rng.uniform(0, np.pi), log_uniform(rng, 0.5, 2.6)
        phase = frequency * (down * np.sin(angle) + across * np.cos(angle))
        waves = np.sin(phase + rng.uniform(0.5, 8) * pictures.fractal(rng, side, 3))
        cover = pictures.fractal(rng, side, 2.5) > rng.uniform(-1, 0.7)
        pixels = pixels * (1 + rng.uniform(0.05, 0.4) * cover * waves)[..., None]
    return pictures.Picture(pixels.clip(0, 255), "texture")


KINDS = {
    natural: 0.64,
    pictures.dead_leaves: 0.12,
    pictures.texture: 0.09,
    patterned: 0.06,
    pictures.stain: 0.03,
    pictures.point_sources: 0.02,
    pictures.text: 0.015,
    pictures.drawing: 0.01,
    pictures.body_slice: 0.015,
}
# For the denoisers of single images.
WITH_THE_FOLDER = {kind: 0.3 * share for kind, share in KINDS.items()}
WITH_THE_FOLDER |= {from_folder: 0.62, periodic: 0.08}


class PictureBank:
    def __init__(self, rng, count=3000, kinds=KINDS):
        self.rng = rng
        drawn = (draw(rng, kinds)(rng, SIDE).pixels for _ in range(count))
        self.pictures = torch.stack(
            [torch.from_numpy(np.float32(x).transpose(2, 0, 1).copy()) for x in drawn]
        )

    def any_shape(self):
        """How many crops, and their side. The larger ones show the coarse scale."""
        return (10, 57) if self.rng.random() < 0.7 else (3, 113)

    def crops(self, count, side, colour):
        """`(count, 1 or 3, side, side)`, each in units of a random noise level."""
        return torch.stack([self._crop(side, colour) for _ in range(count)])

    def _crop(self, side, colour):
        rng = self.rng
        top, left = rng.integers(SIDE - side + 1, size=2)
        crop = self.pictures[
            rng.integers(len(self.pictures)), :, top : top + side, left : left + side
        ]
        crop = crop.rot90(int(rng.integers(4)), (1, 2))[rng.permutation(3).tolist()]
        crop = crop.flip(2) if rng.random() < 0.5 else crop
        if colour:
            crop = ops.rgb_to_opponent(crop)
            # After whitening, a camera's chrominance can be stronger or weaker than its luminance.
            crop[1:] *= log_uniform(rng, 0.4, 1.6)
        else:
            crop = crop.mean(0, keepdim=True) if rng.random() < 0.5 else crop[:1]
        sigma = log_uniform(rng, *((8, 50) if rng.random() < 0.8 else (1.5, 110)))
        sign = -1 if rng.random() < 0.25 else 1
        return sign * (crop - crop.mean((1, 2), keepdim=True)) / sigma
