"""Noisy photographs as people have them: from a raw converter, a camera's own JPEG, or a film scanner.

All three smooth the colour noise far more than the luminance's, so their grain is nearly grey.
"""

from dataclasses import replace

import numpy as np
from PIL import Image
from scipy import ndimage

from . import noise
from .noise_reduction import TO_LUMA_AND_CHROMA, reduced_in_camera
from .photographs import resized
from .pictures import PHOTOGRAPH_NOISE, Picture, dead_leaves, draw, fractal, log_uniform
from .web import any_crop

LEAST_VARIANCE = 0.3
TO_RGB = np.linalg.inv(TO_LUMA_AND_CHROMA)


def blurred(pixels, width):
    return ndimage.gaussian_filter(pixels, (width, width, 0))


def smooth_surface(rng, side):
    """A sky or a wall, of any colour, with slow shading."""
    colour = rng.uniform(20, 230) * np.exp(rng.normal(0, rng.choice((0.1, 0.25, 0.6)), 3))
    shading = log_uniform(rng, 0.02, 0.3) * fractal(rng, side, rng.uniform(2.2, 3.5))[..., None]
    return (colour * np.exp(shading * rng.uniform(0.5, 1.5, 3))).clip(0, 255)


def scene(rng, side):
    """At full size a photograph is softer than its pixels, and much of it is smooth."""
    zoom = log_uniform(rng, 1.2, 4) if rng.random() < 0.65 else 1
    small = 2 * round(side / zoom / 2)
    pixels = any_crop(rng, small) if rng.random() < 0.9 else dead_leaves(rng, small).pixels
    pixels = resized(pixels, side, Image.Resampling.BICUBIC).clip(0, 255)
    if rng.random() < 0.45:
        cover = fractal(rng, side, rng.uniform(1.8, 3.5)) > rng.uniform(-1.2, 0.6)
        cover = blurred(np.float32(cover)[..., None], rng.uniform(0.5, 1) * zoom)
        # Against the light, the rest is a silhouette.
        pixels = pixels * rng.choice((1, 1, 1, log_uniform(rng, 0.05, 0.5)))
        pixels = cover * smooth_surface(rng, side) + (1 - cover) * pixels
    light = rng.choice((1, log_uniform(rng, 0.4, 1.8))) * np.exp(rng.normal(0, 0.1, 3))
    own_noise = PHOTOGRAPH_NOISE / zoom * min(light.mean(), 1)
    return Picture(np.float32(pixels * light).clip(0, 255), "photograph", own_noise)


def both(example, change):
    """The same change to the noisy picture and to its truth."""
    clean, noisy = (np.float32(change(x)).clip(0, 255) for x in (example.clean, example.noisy))
    return noise.Example(clean, noisy, noisy - clean)


def without_colour_noise(rng, example):
    planes = example.noise @ TO_LUMA_AND_CHROMA
    planes[..., 1:] = blurred(planes[..., 1:], log_uniform(rng, 0.8, 6)) * rng.uniform(0.2, 1)
    noisy = np.float32(example.clean + planes @ TO_RGB).clip(0, 255)
    return noise.Example(example.clean, noisy, noisy - example.clean)


def graded(rng, example):
    """More contrast crushes the noise in the shadows and the highlights, and raises it between."""
    black, white = rng.choice((0, rng.uniform(0, 0.12))), rng.choice((1, rng.uniform(0.7, 1)))
    contrast, saturation = rng.uniform(0, 1), rng.uniform(0.8, 1.5)

    def grade(pixels):
        grey = pixels.mean(2, keepdims=True)
        tones = (((grey + saturation * (pixels - grey)) / 255 - black) / (white - black)).clip(0, 1)
        return 255 * (tones + contrast * (tones**2 * (3 - 2 * tones) - tones))

    return both(example, grade)


def sharpened(rng, example):
    """An unsharp mask on the luminance."""
    amount, width = rng.uniform(0.3, 1.5), rng.uniform(0.6, 1.8)

    def sharpen(pixels):
        luminance = pixels.mean(2, keepdims=True)
        return pixels + amount * (luminance - blurred(luminance, width))

    return both(example, sharpen)


def raw_converter(rng, pixels):
    example = noise.camera(rng, pixels, (8e-5, 6e-3))
    return without_colour_noise(rng, example) if rng.random() < 0.7 else example


def camera_jpeg(rng, pixels):
    example = noise.camera(rng, pixels, (8e-5, 1.5e-3))
    example = without_colour_noise(rng, example) if rng.random() < 0.4 else example
    return reduced_in_camera(rng, example)


def grain(rng, pixels):
    """That of film, or of any picture that was reduced until its noise is nearly white."""
    side = len(pixels)
    radius = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    amplitude = np.exp(-2 * (np.pi * log_uniform(rng, 0.15, 1.2) * radius) ** 2)
    amplitude += rng.choice((0, rng.uniform(0, 0.3)))
    values = noise.filtered_noise(rng, (side, side, 1), amplitude)
    if rng.random() < 0.3:  # clumps of grains have heavy tails
        values = np.sinh(rng.uniform(0.2, 0.6) * values)
        values /= values.std()
    colour = np.exp(-2 * (np.pi * log_uniform(rng, 0.5, 3) * radius) ** 2)
    values = values + log_uniform(rng, 0.02, 0.5) * noise.filtered_noise(rng, pixels.shape, colour)
    # The level follows the luminance, or each channel's own value.
    tones = (pixels if rng.random() < 0.4 else pixels.mean(2, keepdims=True)) / 255
    level = (tones + 0.03) ** rng.uniform(-0.3, 0.8) * (1.05 - tones) ** rng.uniform(0, 0.7)
    level *= log_uniform(rng, 1.5, 14) / level.mean()
    noisy = np.float32(pixels + level * values).clip(0, 255)
    return noise.Example(pixels, noisy, noisy - pixels)


SOURCES = {raw_converter: 0.3, camera_jpeg: 0.42, grain: 0.28}


def monochrome(rng, example):
    """Black and white, stored in colour with a faint cast or a sepia tone."""
    tint = rng.normal(0, log_uniform(rng, 0.005, 0.15), 3)
    cast = rng.choice((0, 1)) * rng.normal(0, 3, 3)

    def toned(pixels):
        tones = pixels.mean(2, keepdims=True).clip(min=0) / 255
        return 255 * tones ** np.exp(tint) + cast

    return both(example, toned)


def developed_photograph(rng, side, channels=3):
    # Some are published at another size.
    factor = rng.choice((0.7, 0.8, 1.3, 1.6)) if rng.random() < 0.15 else 1
    picture = scene(rng, 2 * round(side / factor / 2))
    source = draw(rng, SOURCES)
    example = source(rng, picture.pixels)
    example = graded(rng, example) if rng.random() < 0.35 else example
    example = noise.resampled(rng, example, side) if factor != 1 else example
    example = sharpened(rng, example) if rng.random() < 0.3 else example
    if channels == 1:
        example = both(example, lambda pixels: pixels.mean(2, keepdims=True))
    elif rng.random() < (0.25 if source is grain else 0.03):
        example = monochrome(rng, example)
    example = noise.stored(rng, example)
    if rng.random() < (0.9 if source is camera_jpeg else 0.6):
        example = noise.compressed(rng, example, lowest_quality=70)
    # The level is not followed down to nothing where a channel is clipped. Evening that out would
    # magnify the channel, and spoil the planes that the colours are mixed into.
    variance = np.maximum(
        ndimage.uniform_filter(example.noise**2, (9, 9, 1)),
        LEAST_VARIANCE * example.noise.var((0, 1)),
    )
    own_noise = max(picture.own_noise, 0.5)
    return replace(
        example, variance=variance, own_noise=own_noise, processed=True, kind=source.__name__
    )
