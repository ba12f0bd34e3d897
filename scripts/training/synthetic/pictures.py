"""Noiseless pictures of every kind: `(side, side, 3)` floats on the 0-255 scale."""

from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import fft, ndimage, special

from . import photographs as stock
from .photographs import random_crop

FONTS = Path(matplotlib.get_data_path()) / "fonts" / "ttf"
FONT_NAMES = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSansMono", "DejaVuSerif", "STIXGeneral")
# A photograph has noise of its own of about this level, which cannot be labelled.
PHOTOGRAPH_NOISE = 1.6
ROUNDING_NOISE = 0.3


class Picture(NamedTuple):
    pixels: np.ndarray
    kind: str
    own_noise: float = ROUNDING_NOISE


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def fractal(rng, side, slope, stretch=1.0):
    """A random field of unit variance, whose amplitude falls as frequency to the power `-slope`."""
    down, across = fft.fftfreq(side)[:, None], fft.rfftfreq(side)
    angle = rng.uniform(0, np.pi)
    along = down * np.cos(angle) + across * np.sin(angle)
    beside = across * np.cos(angle) - down * np.sin(angle)
    amplitude = (np.hypot(along * stretch, beside) + 1 / side) ** -slope
    field = fft.irfft2(fft.rfft2(rng.standard_normal((side, side), np.float32)) * amplitude)
    return np.float32((field - field.mean()) / field.std())


def tinted(rng, grey):
    """Colour for `(H, W, 1)` values, which varies slowly as a photograph's does."""
    tints = [fractal(rng, len(grey), 2.2) * rng.uniform(0, 0.15) for _ in range(3)]
    return (grey * np.exp(np.dstack(tints) + rng.normal(0, 0.2, 3))).clip(0, 255)


def exposed(rng, pixels):
    """Another exposure and contrast."""
    pixels = 255 * (pixels / 255) ** log_uniform(rng, 0.7, 1.6)
    if rng.random() < 0.5:
        contrast = log_uniform(rng, 0.2, 1)
        pixels = pixels * contrast + rng.uniform(0, 255 * (1 - contrast)) * rng.random()
    return pixels


def photograph(rng, side):
    scales = (1, 1, 0.85, 0.7, 0.5, 0.35) if side > 64 else (1, 0.5, 0.25, 0.12)
    choices = stock.colour_photographs() + stock.grey_photographs()
    if stock.has_folder() and rng.random() < 0.75:
        choices = stock.folder_photographs()
    pixels = random_crop(rng, choices[rng.integers(len(choices))], side, scales)
    pixels = tinted(rng, pixels) if pixels.shape[2] == 1 else pixels[..., rng.permutation(3)]
    if rng.random() < 0.25:  # vivid
        pixels = (pixels + rng.uniform(0.5, 2) * (pixels - pixels.mean(2, keepdims=True))).clip(
            0, 255
        )
    if rng.random() < 0.25:  # sharpened, as by a camera
        pixels = pixels + rng.uniform(0.3, 1) * (
            pixels - ndimage.gaussian_filter(pixels, (1, 1, 0))
        )
    elif rng.random() < 0.2:  # out of focus
        pixels = ndimage.gaussian_filter(pixels, np.array((1, 1, 0)) * rng.uniform(0.6, 2.5))
    return Picture(exposed(rng, pixels.clip(0, 255)), "photograph", PHOTOGRAPH_NOISE)


def surface(rng, side):
    """`(side, side, 1)` texture of unit variance."""
    if rng.random() < 0.6:
        crop = random_crop(rng, stock.textures()[rng.integers(3)], side, (1, 0.8, 0.6, 0.45))
        return (crop - crop.mean()) / (crop.std() + 1)
    field = fractal(rng, side, rng.uniform(0.9, 1.8), log_uniform(rng, 1, 6))
    if rng.random() < 0.4:  # woven
        down, across = np.mgrid[:side, :side]
        waves = rng.uniform(-2, 2, 2)
        field += np.sin(waves[0] * down + waves[1] * across + 3 * fractal(rng, side, 2.5))
    field *= np.exp(rng.uniform(0.1, 0.6) * fractal(rng, side, 1.3))
    return (field / field.std())[..., None]


def texture(rng, side):
    """All texture, or a photograph whose surfaces are rough."""
    base = photograph(rng, side).pixels if rng.random() < 0.6 else rng.uniform(70, 170)
    cover = 1.0
    if rng.random() < 0.5:
        cover = 1 / (1 + np.exp(-8 * (fractal(rng, side, 2.2)[..., None] + rng.uniform(-0.5, 1))))
    pixels = base * (1 + log_uniform(rng, 0.04, 0.35) * cover * surface(rng, side))
    pixels = tinted(rng, pixels) if pixels.shape[2] == 1 else pixels
    return Picture(pixels.clip(0, 255), "texture", PHOTOGRAPH_NOISE)


def aliased(rng, side):
    """Every second pixel, as in one plane of a mosaic. Its texture is nearly as white as noise."""
    picture = (photograph if rng.random() < 0.4 else texture)(rng, 2 * side)
    return picture._replace(pixels=picture.pixels[::2, ::2])


def random_colour(rng):
    grey = rng.uniform(10, 245)
    return tuple(
        int(each)
        for each in (grey * np.exp(rng.normal(0, rng.choice((0.2, 0.2, 0.7)), 3))).clip(0, 255)
    )


def dead_leaves(rng, side):
    """Overlapping shapes of all sizes, which have the statistics of a scene."""
    large = 2 * side
    image = Image.new("RGB", (large, large), random_colour(rng))
    pen, smallest = ImageDraw.Draw(image), log_uniform(rng, 2, 40)
    count = int(min(2 * (large / smallest) ** 2 / 12 * rng.random() + 4, 1500))
    for radius in np.minimum(smallest / np.sqrt(rng.random(count)), large / 2):
        centre = rng.uniform(0, large, 2)
        if rng.random() < 0.5:
            reach = radius * np.exp(rng.normal(0, 0.3, 2))
            pen.ellipse([*(centre - reach), *(centre + reach)], random_colour(rng))
        else:
            corners = centre + rng.normal(0, radius, (rng.integers(3, 5), 2))
            pen.polygon(corners.ravel().tolist(), random_colour(rng))
    pixels = np.float32(image.resize((side, side), Image.Resampling.BOX))
    pixels = ndimage.gaussian_filter(pixels, np.array((1, 1, 0)) * rng.uniform(0.2, 1))
    pixels *= np.exp(rng.uniform(0, 0.25) * fractal(rng, side, rng.uniform(1.5, 2.5)))[..., None]
    return Picture(exposed(rng, pixels.clip(0, 255)), "leaves")


def paper_and_ink(rng):
    paper, ink = ((255,) * 3, (0,) * 3) if rng.random() < 0.4 else (random_colour(rng),) * 2
    if paper == ink:
        ink = tuple((each + rng.integers(90, 166)) % 256 for each in paper)
    return (ink, paper) if rng.random() < 0.25 else (paper, ink)


def text(rng, side, largest=30, widest_spacing=1.7):
    paper, ink = paper_and_ink(rng)
    image, size = Image.new("RGB", (side, side), paper), int(log_uniform(rng, 7, largest))
    font = ImageFont.truetype(FONTS / f"{rng.choice(FONT_NAMES)}.ttf", size)
    pen = ImageDraw.Draw(image)
    pen.fontmode = "L" if rng.random() < 0.8 else "1"
    letters = list("abcdefghijklmnopqrstuvwxyzeeiiAEHT0123.,:;-" + " " * rng.integers(2, 14))
    for top in range(-rng.integers(size), side, int(size * rng.uniform(1, widest_spacing))):
        pen.text(
            (-rng.integers(size), top), "".join(rng.choice(letters, 3 * side // size)), ink, font
        )
    return Picture(np.float32(image), "text")


def small_print(rng, side):
    """Text that leaves no block flat, as sharp as on a screen or as soft as in a scan."""
    pixels = text(rng, side, largest=15, widest_spacing=1.4).pixels
    blur = rng.choice((0, rng.uniform(0.3, 0.7)))
    return Picture(ndimage.gaussian_filter(pixels, (blur, blur, 0)), "print")


def drawing(rng, side):
    """Lines, boxes, grids and dots, as in a chart."""
    (paper, ink), fineness = paper_and_ink(rng), int(rng.choice((1, 1, 2, 4)))
    large = side * fineness
    image = Image.new("RGB", (large, large), paper)
    pen = ImageDraw.Draw(image)
    if rng.random() < 0.3:
        for place in range(0, large, fineness * rng.integers(4, 30)):
            pen.line((place, 0, place, large), ink, fineness)
            pen.line((0, place, large, place), ink if rng.random() < 0.7 else paper, fineness)
    for _ in range(int(log_uniform(rng, 0.02, 0.5) * side) + 1):
        (left, right), (top, bottom) = np.sort(rng.uniform(-0.1, 1.1, (2, 2)) * large).tolist()
        width, shape = fineness * int(rng.choice((1, 1, 1, 2, 3))), rng.random()
        colour = ink if rng.random() < 0.7 else random_colour(rng)
        if shape < 0.7:
            pen.line((rng.random(4) * large).tolist(), colour, width)
        elif shape < 0.8:
            pen.ellipse((left, top, right, bottom), None, colour, width)
        elif shape < 0.9:
            fill = random_colour(rng) if rng.random() < 0.5 else None
            pen.rectangle((left, top, right, bottom), fill, colour, width)
        else:
            for x, y in rng.random((8, 2)) * large:
                pen.ellipse((x, y, x + 2 * width, y + 2 * width), colour)
    return Picture(np.float32(image.resize((side, side), Image.Resampling.BOX)), "drawing")


def spots(rng, side, count, heights, width):
    """Gaussian points of this full width at half maximum, drawn on a finer grid and binned."""
    fine = np.zeros((2 * side, 2 * side), np.float32)
    np.add.at(fine, tuple(rng.integers(2 * side, size=(2, count))), heights)
    blur = 2 * np.sqrt(max((width / 2.355) ** 2 - 1 / 12, 0.15))
    fine = ndimage.gaussian_filter(fine, blur) * 2 * np.pi * blur**2
    return fine.reshape(side, 2, side, 2).mean((1, 3))


def point_sources(rng, side):
    """Stars or fluorescent beads, sparse to crowded. The brightest pass 255, as floats can."""
    if rng.random() < 0.1:
        return Picture(random_crop(rng, stock.deep_field(), side, (0.7, 0.5)), "photograph", 3.0)
    count = int(side**2 * log_uniform(rng, 0.001, 0.12)) + 1
    heights = log_uniform(rng, 2, 60) * rng.random(count) ** -rng.uniform(0.4, 1.2)
    field = spots(rng, side, count, heights.clip(max=2e4), rng.uniform(1.4, 4))
    field *= np.exp(rng.uniform(0, 0.7) * fractal(rng, side, 2.5))
    sky = log_uniform(rng, 3, 60) * np.exp(rng.uniform(0, 0.4) * fractal(rng, side, 2))
    return Picture(
        tinted(rng, np.full((side, side, 1), 100)) / 100 * (sky + field)[..., None], "stars"
    )


def cells(rng, side):
    """One fluorescent stain, `(side, side)`: blobs, filaments and spots on a dark field."""
    outline = fractal(rng, side, rng.uniform(1.8, 3))
    body = special.expit((outline - rng.uniform(-0.8, 1.3)) * rng.uniform(3, 20))
    inside = np.exp(rng.uniform(0.1, 0.6) * fractal(rng, side, rng.uniform(0.8, 1.6)))
    if rng.random() < 0.5:
        ridges = fractal(rng, side, rng.uniform(1.5, 2.5), log_uniform(rng, 1, 5))
        inside += rng.uniform(1, 4) * np.exp(-((ridges / rng.uniform(0.05, 0.2)) ** 2))
    if rng.random() < 0.5:
        inside += spots(rng, side, side**2 // 150, rng.uniform(1, 6), rng.uniform(2, 5))
    light = ndimage.gaussian_filter(body * inside, rng.uniform(0.7, 2))
    return light / (light.max() + 0.1) * log_uniform(rng, 60, 250) + log_uniform(rng, 0.1, 15)


def stain(rng, side):
    colour = rng.uniform(0.3, 1, 3)
    return Picture(np.float32(cells(rng, side)[..., None] * colour), "stain")


def body_slice(rng, side):
    """A few tissues with sharp borders, as in CT or MRI: soft ones that differ little, bone and air."""
    down, across = np.mgrid[-1 : 1 : 1j * side, -1 : 1 : 1j * side]
    pixels = np.full((side, side), rng.uniform(85, 100), np.float32)
    for _ in range(rng.integers(2, 6)):
        soft = rng.random() < 0.6
        inside = fractal(rng, side, rng.uniform(1.6, 3)) > rng.uniform(
            *((-0.5, 1) if soft else (1, 2.2))
        )
        pixels[inside] = rng.uniform(78, 110) if soft else rng.uniform(5, 250)
    pixels *= np.exp(rng.uniform(0, 0.02) * fractal(rng, side, 1.4))
    if rng.random() < 0.75:
        width = rng.uniform(0.5, 1.1)
        outline = np.hypot((down - rng.normal(0, 0.15)) / rng.uniform(0.45, 1), across) / width
        pixels[outline + 0.06 * fractal(rng, side, 2.5) > 1] = 2.2
    pixels = ndimage.gaussian_filter(pixels, rng.uniform(0.6, 1.3)).clip(0, 255)
    return Picture(np.dstack([pixels] * 3), "slice")


def blank(rng, side):
    """A dark frame, a wall or a sky."""
    shading = rng.choice((0, 0.02, 0.3)) * fractal(rng, side, 3)[..., None]
    return Picture((np.float32(random_colour(rng)) * np.exp(shading)).clip(0, 255), "blank")


KINDS = {
    photograph: 0.28,
    texture: 0.16,
    aliased: 0.08,
    dead_leaves: 0.08,
    text: 0.04,
    small_print: 0.04,
    drawing: 0.05,
    point_sources: 0.09,
    stain: 0.07,
    body_slice: 0.07,
    blank: 0.04,
}


def draw(rng, choices):
    """One key of a dictionary of probabilities."""
    return list(choices)[rng.choice(len(choices), p=list(choices.values()))]


def any_picture(rng, side, kinds=KINDS):
    return draw(rng, kinds)(rng, side)


def unrelated_channels(rng, side):
    """Three stains, or three other pictures, some of which bleed into each other a little."""
    if rng.random() < 0.5:
        pixels = np.dstack([cells(rng, side) for _ in range(3)])
    else:
        pixels = np.dstack([photograph(rng, side).pixels.mean(2) for _ in range(3)])
    pixels[..., rng.integers(3)] *= rng.choice((1, 1, 0.02))
    bleed = rng.choice((0, 0.1)) * rng.random((3, 3))
    return Picture(
        np.float32(pixels @ (np.eye(3) + bleed)).clip(0, 255), "stains", PHOTOGRAPH_NOISE
    )


def label_map(rng, side):
    """Return `(side, side, 1)` numbers of regions, as a segmentation has, often on a background of 0."""
    count = int(log_uniform(rng, 3, side**2 / 40))
    seeds = np.zeros((side, side), np.float32)
    seeds[tuple(rng.integers(side, size=(2, count)))] = rng.integers(1, 256, count)
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    labels = seeds[tuple(nearest)]
    reach = log_uniform(rng, 2, 25) * rng.uniform(0.1, 1, 256)[labels.astype(int)]
    outline = np.exp(rng.choice((0, 0.3)) * fractal(rng, side, 1.5))
    return np.where(distance * outline < reach, labels, 0)[..., None]
