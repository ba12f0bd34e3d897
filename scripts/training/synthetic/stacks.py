"""Synthetic clips, volumes and cubes, `(C, D, H, W)` in units of a random noise level."""

import numpy as np
import torch
import torch.nn.functional as F
from scipy import fft, ndimage, special

from .crops import SIDE
from .pictures import fractal, log_uniform

FRAMES, FRAME_SIDE = 8, 48


def moving(rng, picture, speed, warp=1, shake=0):
    """Frames of a `(C, SIDE, SIDE)` picture under a pan, with a little zoom, turn and ripple."""
    steps = (torch.arange(FRAME_SIDE) - FRAME_SIDE / 2) * rng.uniform(1, 1.3)
    places = torch.stack(torch.meshgrid(steps, steps, indexing="xy"), 2)
    velocity = torch.tensor(rng.normal(0, speed, 2) * (1, 0.5)).float()
    flow = places @ torch.tensor(rng.normal(0, 0.006, (2, 2))).float()
    ripple = np.stack([fractal(rng, FRAME_SIDE, 2.5) for _ in range(2)], 2)
    flow = velocity + warp * (flow + rng.choice((0, 0.25)) * torch.from_numpy(ripple))
    grid = places + (torch.arange(FRAMES) - FRAMES / 2)[:, None, None, None] * flow
    if shake:
        grid = grid + torch.tensor(rng.uniform(-shake, shake, (FRAMES, 1, 1, 2))).float()
    pictures = picture.expand(FRAMES, -1, -1, -1)
    frames = F.grid_sample(
        pictures, grid / (SIDE / 2), "bicubic", "reflection", align_corners=False
    )
    return frames.transpose(0, 1)


def synthetic_clip(bank, colour):
    """A background and now and then a foreground, slow or too fast to follow, or with a cut."""
    rng, luck = bank.rng, bank.rng.random()
    background, other = bank.crops(2, SIDE, colour)
    other = other * (background.std() / (other.std() + 1e-3)).clamp(0.3, 3)
    clip = moving(rng, background, 25 if luck < 0.12 else log_uniform(rng, 0.1, 3))
    if luck > 0.92:
        cut = rng.integers(1, FRAMES)
        clip[:, cut:] = moving(rng, other, 1)[:, cut:]
    elif luck > 0.55:
        cover = torch.from_numpy(fractal(rng, SIDE, 2) > 0.3).float()[None]
        layer = moving(rng, torch.cat((other, cover)), 2)
        clip = torch.lerp(clip, layer[:-1], layer[-1:].clamp(0, 1))
    return clip


def any_clip(bank, colour):
    """Now and then from a tripod, or from a hand that shakes."""
    if (luck := bank.rng.random()) > 0.4:
        return synthetic_clip(bank, colour)
    return moving(bank.rng, bank.crops(1, SIDE, colour)[0], 0.02, 0.1, shake=3 * (luck < 0.33))


def solid_fractal(rng, shape, slope):
    frequencies = np.meshgrid(*map(fft.fftfreq, shape[:2]), fft.rfftfreq(shape[2]), indexing="ij")
    amplitude = (np.linalg.norm(frequencies, axis=0) + 1 / shape[1]) ** -slope
    field = fft.irfftn(fft.rfftn(rng.standard_normal(shape)) * amplitude, shape)
    return (field - field.mean()) / field.std()


def synthetic_volume(bank, colour):
    """Tissues, walls and texture, in slices that are as fine as the pixels, or up to six times thicker.

    They are made in another way than those of volumes.py, so the first estimate has not seen their like.
    """
    rng = bank.rng
    if colour or rng.random() < 0.15:
        return synthetic_clip(bank, colour)
    if rng.random() < 0.2:  # a part that hardly changes along its axis, as a pipe or a bone
        return moving(rng, bank.crops(1, SIDE, colour)[0], 0.05, 0.1)
    spacing = rng.choice((1, 1, 1, 1, 2, 3, 6))
    shape = (max(FRAMES * spacing, 24), FRAME_SIDE, FRAME_SIDE)
    volume = np.zeros(shape)
    for _ in range(rng.integers(1, 4)):
        field = ndimage.gaussian_filter(solid_fractal(rng, shape, rng.uniform(2, 3.5)), 1)
        level = rng.normal(0, 0.6)
        inside = field > level if rng.random() < 0.7 else abs(field - level) < rng.uniform(0.1, 0.3)
        grain = rng.choice((0, 0.1, 0.3)) * solid_fractal(rng, shape, rng.uniform(1, 2))
        volume = np.where(inside, rng.uniform(20, 200) * (1 + grain), volume)
    volume = ndimage.gaussian_filter(volume, log_uniform(rng, 0.5, 1.8))[
        : FRAMES * spacing : spacing
    ]
    return torch.from_numpy((volume - volume.mean()) / log_uniform(rng, 8, 40)).float()[None]


def synthetic_cube(bank, side):
    """`(1, bands, side, side)`: a picture's colours pick among smooth spectra, and its light scales them.

    Faint other pictures and a sensor's own noise add what no material explains.
    """
    rng, bands = bank.rng, int(bank.rng.choice((4, 8, 16, 31, 31, 64, 128)))

    def spectra(count):
        waves = ndimage.gaussian_filter1d(rng.standard_normal((count, bands)), bands / 10)
        return waves / waves.std()

    top, left = rng.integers(SIDE - side + 1, size=2)
    picture = bank.pictures[rng.integers(len(bank.pictures))]
    colours = picture[:, top : top + side, left : left + side].flatten(1).T.numpy().clip(0) + 8
    light = colours.mean(1, keepdims=True)
    traits = np.hstack((colours / light, 0.3 * np.log(light)))
    materials = traits[rng.integers(len(traits), size=rng.integers(4, 12))]
    distances = np.square(traits[:, None] - materials).sum(2)
    shares = special.softmax(-distances / (np.median(distances) + 1e-6) * log_uniform(rng, 1, 8), 1)
    cube = light * (shares @ np.exp(rng.uniform(0.2, 0.8) * spectra(len(materials))))
    others = bank.crops(3, side, colour=False).flatten(1).numpy()
    cube *= 1 + log_uniform(rng, 0.005, 0.1) * (others.T / (others.std(1) + 0.1)) @ spectra(3)
    cube = cube * (255 / cube.max()) + rng.normal(0, log_uniform(rng, 0.2, 2), cube.shape)
    return torch.from_numpy(cube.T / log_uniform(rng, 8, 50)).float().view(1, bands, side, side)
