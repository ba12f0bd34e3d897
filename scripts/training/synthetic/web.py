"""Pictures as the web has them: sharp, reduced, compressed, and mostly free of noise."""

import numpy as np
from scipy import ndimage

from . import noise, pictures
from . import photographs as stock
from .pictures import fractal, log_uniform

SCALES = (1, 1, 0.85, 0.7, 0.55, 0.45)


def any_crop(rng, side):
    choices = stock.folder_photographs()
    return stock.random_crop(rng, choices[rng.integers(len(choices))], side, SCALES)


def grainy_crop(rng, side):
    """Of several crops, the one whose smoothest part is the roughest."""

    def roughness(pixels):
        energy = np.abs(ndimage.laplace(pixels.mean(2)))
        return np.quantile(ndimage.uniform_filter(energy, 12)[::6, ::6], 0.2)

    return max((any_crop(rng, side) for _ in range(rng.choice((1, 3, 8)))), key=roughness)


def lawn(rng, side):
    """A rough surface of one colour, such as grass, sand or carpet, around part of a photograph."""
    colour = np.float32(pictures.random_colour(rng)).clip(35, 220)
    if rng.random() < 0.6:  # leaves and earth have little blue
        colour = rng.uniform(70, 190) * np.array((rng.uniform(0.7, 1.2), 1, rng.uniform(0.35, 0.8)))
    colour = colour * np.exp(rng.uniform(0.02, 0.2) * fractal(rng, side, 2.5))[..., None]
    if rng.random() < 0.5:  # from so far away that its grain is nearly white
        grain = fractal(rng, side, rng.uniform(0.1, 0.9), log_uniform(rng, 1, 2.5))
        grain = ndimage.gaussian_filter(grain, rng.uniform(0.3, 0.7))
        grain = grain * np.exp(rng.uniform(0.1, 0.35) * fractal(rng, side, 1.5))
        grain = (grain / grain.std())[..., None]
    else:
        grain = pictures.surface(rng, side)
    # The grain is coarser and stronger in the foreground.
    nearness = np.linspace(rng.uniform(0.3, 1), 1, side)[:, None, None]
    ground = colour * np.exp(log_uniform(rng, 0.04, 0.3) * nearness * grain)
    if rng.random() < 0.7:  # straw among the blades, or grains of other minerals
        patches = fractal(rng, side, rng.uniform(0.3, 1.3), log_uniform(rng, 1, 2))[..., None]
        flecks = patches + rng.uniform(-1, 1) * grain
        ground = ground * np.exp(log_uniform(rng, 0.01, 0.07) * rng.normal(0, 1, 3) * flecks)
    subject = fractal(rng, side, 3) > rng.uniform(-0.2, 1.3)
    cover = ndimage.gaussian_filter(np.float32(subject), 0.7)[..., None]
    return (cover * any_crop(rng, side) + (1 - cover) * ground).clip(0, 255)


def web_example(rng, side, channels, picture=grainy_crop):
    pixels = picture(rng, side)
    if rng.random() < 0.35:  # sharpened after it was reduced
        blurred = ndimage.gaussian_filter(pixels, (0.8, 0.8, 0))
        pixels = (pixels + rng.uniform(0.3, 1.2) * (pixels - blurred)).clip(0, 255)
    pixels = np.float32(pixels if channels == 3 else pixels.mean(2, keepdims=True))
    source = pictures.draw(rng, {noise.noiseless: 0.7, noise.white: 0.12, noise.camera: 0.18})
    example = noise.stored(rng, source(rng, pixels))
    if rng.random() < (0.75 if source is noise.noiseless else 0.5):
        example = noise.compressed(rng, example)
    example.own_noise = pictures.PHOTOGRAPH_NOISE
    return example


def noisy_web_example(rng, side, channels):
    """Light noise that JPEG has made blotchy, which the clean examples would else teach to leave."""
    pixels = grainy_crop(rng, side) if rng.random() < 0.3 else any_crop(rng, side)
    pixels = np.float32(pixels if channels == 3 else pixels.mean(2, keepdims=True))
    if rng.random() < 0.5:
        example = noise.added(pixels, log_uniform(rng, 5, 20) * noise.normal(rng, pixels.shape))
    else:
        example = noise.camera(
            rng, ndimage.gaussian_filter(pixels, np.array((1, 1, 0)) * rng.uniform(0, 1.2))
        )
    example = noise.stored(rng, example)
    example = noise.compressed(rng, example) if rng.random() < 0.75 else example
    example.own_noise = 1.0
    return example
