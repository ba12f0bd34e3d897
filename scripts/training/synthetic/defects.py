"""A sensor's defects and its mosaic, laid over an example of synthetic noise."""

import numpy as np
from scipy import ndimage

from .noise import any_example, bayer_masks, normal, photons, white
from .pictures import KINDS, log_uniform, photograph, point_sources, small_print, texture

# Full stops and stars are the hardest to tell from impulses.
LOOK_ALIKES = {small_print: 0.5, point_sources: 0.5}


def with_impulses(rng, noisy):
    """Salt and pepper, saturated or dead pixels, or hot ones of any height."""
    kind = rng.choice(("salt and pepper", "saturated", "dead", "hot"), p=(0.35, 0.25, 0.1, 0.3))
    fewest = max(4 / noisy[..., 0].size, 2e-4)
    share = log_uniform(rng, fewest, 0.2 if kind == "salt and pepper" else 0.02)
    hit = rng.random(noisy.shape if rng.random() < 0.6 else (*noisy.shape[:2], 1)) < share
    low, high = min(noisy.min(), 0), max(noisy.max(), 255)
    values = {
        "salt and pepper": np.where(rng.random(hit.shape) < 0.5, low, high),
        "saturated": high,
        "dead": low,
        "hot": noisy + (high - low) * rng.uniform(0.15, 1, hit.shape) * log_uniform(rng, 0.5, 4),
    }[kind]
    return np.float32(np.where(hit, values, noisy))


def with_stripes(rng, noisy, sigma, axis):
    """An offset for each row (`axis` 0) or column, now and then with a gain too, or clipped."""
    shape = [1, 1, rng.choice((1, noisy.shape[2]))]
    shape[axis] = noisy.shape[axis]
    offsets = ndimage.gaussian_filter1d(normal(rng, shape), rng.choice((0.1, 0.1, 0.6)), axis)
    offsets *= max(sigma, 2) * log_uniform(rng, 0.25, 4) / offsets.std()
    if rng.random() < 0.25:  # two amplifiers read the odd and the even lines
        turns = (np.arange(shape[axis]) % 2 * 2 - 1).reshape(*shape[:2], 1)
        offsets = offsets + offsets.std() * rng.normal(0, 1.5) * turns
    if rng.random() < 0.2:
        offsets = offsets * (0.5 + 0.5 * noisy.clip(0, 255) / (noisy.clip(0, 255).mean() + 1))
    striped = np.float32(noisy + offsets)
    return striped.clip(*np.quantile(striped, (0.1, 0.95))) if rng.random() < 0.15 else striped


def with_bars(rng, noisy):
    """Straight structure that is no stripe noise: a fence, a blind, a bar code or a table."""
    side = len(noisy)
    if rng.random() < 0.5:
        profile = np.sign(np.sin(np.arange(side) * rng.uniform(0.1, 1.5)) + rng.uniform(-0.8, 0.8))
    else:
        profile = np.repeat(rng.standard_normal(side), rng.integers(3, 16, side))[:side]
    bars = ndimage.gaussian_filter1d(profile, rng.uniform(0.1, 1)) * log_uniform(rng, 5, 50)
    cover = np.arange(side)[:, None] < side * rng.choice((1, rng.uniform(0.3, 1)))
    return np.float32(noisy + np.rot90(cover * bars, rng.integers(4))[..., None])


def raw_frame(rng, side):
    """One plane from behind a Bayer filter."""
    pixels = (photograph if rng.random() < 0.7 else texture)(rng, side).pixels
    response = (rng.uniform(0.35, 0.85), 1, rng.uniform(0.35, 0.85)) if rng.random() < 0.85 else 1
    light = 255 * (pixels / 255) ** rng.choice((1, 2.2)) * response
    clean = np.float32((light * bayer_masks(rng, side)).sum(2, keepdims=True))
    return (photons if rng.random() < 0.6 else white)(rng, clean).noisy


def example_with_defects(rng, side, channels):
    """`(H, W, C)` pixels, and which findings are true of them."""
    truth = dict.fromkeys(("impulses", "row_stripes", "column_stripes", "mosaic"), False)
    if channels == 1 and rng.random() < 0.12:
        return raw_frame(rng, side), truth | {"mosaic": True}
    kinds = LOOK_ALIKES if rng.random() < 0.3 else KINDS
    example = any_example(rng, side, channels, rng.random() < 0.5, kinds)
    noisy, sigma = example.noisy, example.noise.std()
    if rng.random() < 0.08:
        noisy = with_bars(rng, noisy)
    for axis, name in enumerate(("row_stripes", "column_stripes")):
        if rng.random() < 0.12:
            noisy, truth[name] = with_stripes(rng, noisy, sigma, axis), True
    if rng.random() < 0.25:
        noisy, truth["impulses"] = with_impulses(rng, noisy), True
    return noisy, truth
