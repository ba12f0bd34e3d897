"""Examples made from real texture and real grain, at a camera's own resolution.

The folder of photographs has a subfolder `native`, whose `index.json` lists crops in `texture/` and in
`grain/`. A texture's detail is real, but for noise of at most its `floor`. A grain crop is nearly flat.
"""

import functools
import json
import zlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from . import developed, noise, photographs
from .photographs import random_crop, resized
from .pictures import (
    PHOTOGRAPH_NOISE,
    ROUNDING_NOISE,
    any_picture,
    draw,
    fractal,
    log_uniform,
    random_colour,
    spots,
    stain,
)
from .web import any_crop

# A grain crop's own shading is its Gaussian blur of this width, in pixels.
SHADING = 5
# Grain that is amplified further would show its rounding.
MOST_GAIN = 3.5
# Pictures are dealt into this many folds, so that a network can be scored on those it has not seen.
FOLDS = 2


class Crop(NamedTuple):
    pixels: np.ndarray
    floor: float
    fold: int


@functools.cache
def crops(kind):
    """Read the crops of "texture" or of "grain"."""
    folder = Path(photographs.folder) / "native"
    return [
        Crop(
            np.asarray(Image.open(folder / entry["file"]).convert("RGB")),
            entry.get("floor", 0),
            zlib.crc32(entry["path"].encode()) % FOLDS,
        )
        for entry in json.loads((folder / "index.json").read_text("utf-8"))
        if entry["file"].startswith(kind)
    ]


def any_of(rng, kind):
    return crops(kind)[rng.integers(len(crops(kind)))]


def with_real_grain(rng, pixels, crop):
    """Lay a crop's grain over clean pixels. Its level follows their brightness a little."""
    flat = random_crop(rng, crop.pixels, len(pixels), (1,))
    grain = flat - developed.blurred(flat, SHADING)
    gain = min(log_uniform(rng, 1.5, 12) / (grain.mean(2).std() + 0.1), MOST_GAIN)
    tones = pixels.mean(2, keepdims=True) / 255
    level = (tones + 0.05) ** rng.uniform(-0.4, 0.4) * (1.1 - tones) ** rng.uniform(0, 0.5)
    noisy = np.float32(pixels + gain * level / level.mean() * grain).clip(0, 255)
    return noise.Example(pixels, noisy, noisy - pixels)


def finished(rng, example, channels, compressed, **labels):
    """Make an example grey if it is to be, store it as bytes, and compress this fraction again."""
    if channels == 1:
        example = developed.both(example, lambda pixels: pixels.mean(2, keepdims=True))
    elif rng.random() < 0.04:
        example = developed.monochrome(rng, example)
    example = noise.stored(rng, example)
    if rng.random() < compressed:
        example = noise.compressed(rng, example, lowest_quality=75)
    return replace(example, **labels)


def real_texture(rng, side, channels):
    """Return a real texture, in other colours and at another contrast, and often with noise added."""
    crop = any_of(rng, "texture")
    pixels = random_crop(rng, crop.pixels, side, (1, 1, 1, 1, 0.8, 0.6))
    if rng.random() < 0.3:
        pixels = pixels[..., rng.permutation(3)]
    contrast = rng.choice((1, log_uniform(rng, 0.5, 1.6)))
    mean = pixels.mean((0, 1)) * np.exp(rng.normal(0, 0.15))
    pixels = np.float32(mean + contrast * (pixels - pixels.mean((0, 1)))).clip(0, 255)

    def real_grain(rng, pixels):
        alike = [each for each in crops("grain") if each.fold == crop.fold] or crops("grain")
        return with_real_grain(rng, pixels, alike[rng.integers(len(alike))])

    sources = {noise.noiseless: 0.7, noise.white: 0.06, developed.raw_converter: 0.07}
    source = draw(rng, sources | {developed.camera_jpeg: 0.05, real_grain: 0.12})
    example = source(rng, pixels)
    labels = {"own_noise": max(contrast * crop.floor, 1.0), "fold": crop.fold}
    labels["processed"] = source not in (noise.noiseless, noise.white)
    return finished(rng, example, channels, 0.25, **labels)


def real_grain(rng, side, channels):
    """Return a crop of grain as it is, or its grain over a clean picture."""
    crop = any_of(rng, "grain")
    if rng.random() < 0.2:
        noisy = random_crop(rng, crop.pixels, side, (1,))
        clean = developed.blurred(noisy, SHADING)
        example, own_noise = noise.Example(clean, noisy, noisy - clean), 0.5
    else:
        picture = developed.scene(rng, side)
        example, own_noise = with_real_grain(rng, picture.pixels, crop), picture.own_noise
    if rng.random() < 0.2:
        example = developed.sharpened(rng, example)
    labels = {"own_noise": max(own_noise, 0.5), "fold": crop.fold, "processed": True}
    return finished(rng, example, channels, 0.35, **labels)


def pushed_photograph(rng, side, channels):
    """Return a noisy photograph with burnt-out highlights, or a dark one that was brightened.

    Its noise vanishes on some surfaces, as it otherwise does only beside a texture.
    """
    crop, picture = any_of(rng, "grain"), developed.scene(rng, side)
    sources = developed.SOURCES | {functools.partial(with_real_grain, crop=crop): 0.5}
    source = list(sources)[rng.choice(4, p=np.divide(list(sources.values()), 1.5))]
    if rng.random() < 0.6:
        example = source(rng, picture.pixels)
        white = max(np.quantile(example.clean.mean(2), rng.uniform(0.25, 0.8)), 70)
        knee, black = rng.uniform(2, 8), rng.choice((0, rng.uniform(0, 0.4)))

        def develop(pixels):
            tones = ((pixels / white - black) / (1 - black)).clip(min=0)
            return 257 * tones / (1 + tones**knee) ** (1 / knee)
    else:
        exposure = log_uniform(rng, 0.05, 0.3)
        example = noise.camera(rng, picture.pixels * exposure, (1e-5, 1e-4))
        example = noise.stored(rng, example)
        gain = rng.uniform(60, 130) / (example.clean.mean() + 2)
        saturation, black = rng.uniform(1, 1.8), rng.uniform(0, 25)

        def develop(pixels):
            grey = pixels.mean(2, keepdims=True)
            return gain * (grey + saturation * (pixels - grey)) - black

    example = developed.both(example, develop)
    labels = {"own_noise": max(picture.own_noise, 0.5), "fold": crop.fold, "processed": True}
    return finished(rng, example, channels, 0.55, **labels)


def scanned_film(rng, side, channels):
    """Return a black-and-white photograph as an archive scans it: dusty, graded and sharpened."""
    picture = developed.scene(rng, side)
    pixels = picture.pixels.mean(2, keepdims=True).repeat(3, 2)
    specks = int(side**2 * rng.choice((0, log_uniform(rng, 1e-4, 2e-3))))
    if specks:
        dust = spots(rng, side, specks, rng.normal(0, 40, specks), rng.uniform(1.2, 2.5))
        pixels = np.float32(pixels + dust[..., None]).clip(0, 255)
    example = developed.grain(rng, pixels)
    for step, chance in ((developed.graded, 0.6), *((developed.sharpened, 0.55),) * 2):
        example = step(rng, example) if rng.random() < chance else example
    example = developed.monochrome(rng, example)
    return finished(
        rng, example, channels, 0.7, own_noise=max(picture.own_noise, 0.5), processed=True
    )


def texture_under_white_noise(rng, side, channels):
    """Return a real texture under weak white noise, as one site of a raw mosaic shows it."""
    crop, step = any_of(rng, "texture"), rng.choice((1, 2))
    sites = np.pad(crop.pixels[::step, ::step], ((0, side), (0, side), (0, 0)), "symmetric")
    pixels = np.float32(random_crop(rng, sites, side, (1,)))
    pixels = pixels if channels == 3 else pixels[..., rng.integers(3), None]
    level = log_uniform(rng, 2, 15) * (pixels / pixels.mean() + 0.05) ** rng.choice((0, 0.5))
    example = noise.added(pixels, level * noise.normal(rng, pixels.shape), white=True)
    return replace(example, own_noise=max(crop.floor, 1.0), fold=crop.fold)


def distant_texture(rng, side, channels):
    """Return a real texture as a small web picture shows it: much reduced, and around a subject."""
    crop, factor = any_of(rng, "texture"), log_uniform(rng, 1.6, 4)
    resample = rng.choice(
        (Image.Resampling.LANCZOS, Image.Resampling.BICUBIC, Image.Resampling.NEAREST)
    )
    small = resized(crop.pixels, round(len(crop.pixels) / factor), int(resample))
    ground = random_crop(
        rng, np.pad(small, ((0, side), (0, side), (0, 0)), "symmetric"), side, (1,)
    )
    ground = developed.blurred(ground, 12) + rng.uniform(0.7, 1.6) * (
        ground - developed.blurred(ground, 12)
    )
    subject = fractal(rng, side, 3) > rng.uniform(0.2, 2)
    cover = ndimage.gaussian_filter(np.float32(subject), 0.7)[..., None]
    pixels = np.float32(cover * any_crop(rng, side) + (1 - cover) * ground).clip(0, 255)
    example = noise.noiseless(rng, pixels)
    example = developed.sharpened(rng, example) if rng.random() < 0.3 else example
    return finished(rng, example, channels, 0.7, own_noise=PHOTOGRAPH_NOISE, fold=crop.fold)


def particles(rng, side):
    """Return `(side, side)` of unit variance: tracers in a flow, glints, sprayed paint or a halftone."""
    kind = rng.choice(("tracers", "paint", "halftone"), p=(0.45, 0.35, 0.2))
    if kind == "tracers":
        count = int(side**2 * log_uniform(rng, 0.01, 0.25))
        field = spots(rng, side, count, rng.lognormal(0, 0.6, count), rng.uniform(1.3, 4))
    elif kind == "paint":
        field = ndimage.gaussian_filter(noise.normal(rng, (side, side)), rng.uniform(0.7, 2.2))
        # With a gentler threshold it would be Gaussian, and nothing could tell it from noise.
        field = np.tanh(rng.uniform(1.2, 4) * (field / field.std() - rng.uniform(-0.6, 0.6)))
    else:
        down, across = np.mgrid[:side, :side] * 2 * np.pi / rng.uniform(2.5, 8)
        angle = rng.uniform(0, np.pi / 2)
        screen = np.cos(down * np.cos(angle) + across * np.sin(angle))
        screen += np.cos(across * np.cos(angle) - down * np.sin(angle))
        field = np.tanh(2 * (screen - 0.8 * fractal(rng, side, 2.2)))
    field = ndimage.gaussian_filter(field, rng.uniform(0.3, 0.7))
    return (field - field.mean()) / field.std()


def particle_field(rng, side, channels):
    """Return dense particles that fill the frame, with the little noise of a well-lit camera."""
    colour = np.float32(random_colour(rng)).clip(30, 200)
    light = np.exp(rng.uniform(0, 0.3) * fractal(rng, side, 2.5))[..., None]
    pixels = colour * light * (1 + log_uniform(rng, 0.12, 0.7) * particles(rng, side)[..., None])
    pixels = np.float32(pixels).clip(0, 255)
    level = rng.choice((0, log_uniform(rng, 0.7, 4)))
    example = noise.added(pixels, level * noise.normal(rng, pixels.shape))
    return finished(rng, example, channels, 0.25, own_noise=PHOTOGRAPH_NOISE)


def lattice_frame(rng, side, channels):
    """Return a crystal, a weave or a grating that fills the frame, with white noise or none."""
    down, across = np.mgrid[:side, :side]
    period, count = log_uniform(rng, 2.6, 12), rng.integers(1, 5)
    angles = rng.uniform(0, np.pi) + np.arange(count) * np.pi / count
    waves = sum(
        np.cos(
            2 * np.pi / period * (across * np.cos(angle) + down * np.sin(angle))
            + rng.uniform(0, 2 * np.pi)
            + rng.choice((0, rng.uniform(0, 2))) * fractal(rng, side, 3)
        )
        for angle in angles
    )
    light = np.exp(rng.choice((0, rng.uniform(0, 0.2))) * fractal(rng, side, 2.5))
    grey = light * (rng.uniform(80, 150) + log_uniform(rng, 4, 25) * waves)
    pixels = np.float32(grey[..., None] * rng.uniform(0.7, 1, channels))
    if rng.random() < 0.2:
        return replace(noise.stored(rng, noise.noiseless(rng, pixels)), own_noise=ROUNDING_NOISE)
    grain = log_uniform(rng, 1, 20) * noise.normal(rng, pixels.shape)
    return replace(noise.added(pixels, grain, white=True), own_noise=ROUNDING_NOISE)


def dim_frame(rng, side, channels):
    """Return a dim microscope frame whose noise is spread by demosaicing or by an intensifier.

    That noise is correlated, and with few photons skewed, as particles are. But the specimen is smooth.
    """
    specimen = any_picture(rng, side, {stain: 1}).pixels.mean(2)
    specimen = ndimage.gaussian_filter(specimen, rng.uniform(0.7, 3)).clip(min=0)
    light = specimen / (specimen.max() + 1) * log_uniform(rng, 3, 40) + log_uniform(rng, 0.2, 6)
    read_noise = log_uniform(rng, 0.2, 8)
    counts = rng.poisson(light) + read_noise * rng.standard_normal(light.shape)
    counts += rng.choice((0, rng.uniform(0, 0.15))) * read_noise * rng.standard_normal((side, 1))
    spreading = rng.random()
    if spreading < 0.4:
        kind = "bilinear" if rng.random() < 0.5 else None
        demosaic = noise.demosaicer(rng, noise.bayer_masks(rng, side), kind)
        colours = rng.dirichlet((rng.choice((0.4, 4)),) * 3)
        clean, noisy = (demosaic(np.float32(x)) @ colours for x in (light, counts))
    elif spreading < 0.7:  # The sites of one colour are interpolated, with a sharper cut-off.
        resample = noise.RESAMPLERS[rng.integers(3)]
        sites = (np.float32(x[::2, ::2, None]) for x in (light, counts))
        clean, noisy = (resized(x, side, resample)[..., 0] for x in sites)
    else:
        width = rng.uniform(0.45, 1.2)
        clean, noisy = (ndimage.gaussian_filter(x, width) for x in (light, counts))
    if rng.random() < 0.6:  # Noise that arises after the spreading stays white.
        floor = log_uniform(rng, 0.1, 0.6) * (noisy - clean).std()
        noisy = noisy + floor * rng.standard_normal(noisy.shape)
    black, gain = (
        rng.uniform(0, 0.5) * light.min() - rng.uniform(1, 3) * read_noise,
        log_uniform(rng, 3, 20) / (noisy - clean).std(),
    )
    gain = min(gain, 300 / (clean.max() - black))
    clean, noisy = (np.float32(gain * (x - black))[..., None] for x in (clean, noisy))
    return finished(rng, noise.Example(clean, noisy, noisy - clean), channels, 0.05, own_noise=0.3)
