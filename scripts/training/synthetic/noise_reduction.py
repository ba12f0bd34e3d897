"""What a camera's own noise reduction leaves: little noise in flat parts, and more near detail."""

import itertools

import numpy as np
from scipy import ndimage

from . import noise
from .pictures import any_picture
from .web import any_crop

LUMA = np.array((0.3, 0.59, 0.11))
TO_LUMA_AND_CHROMA = np.float32([LUMA, (0, 0, 1) - LUMA, (1, 0, 0) - LUMA]).T
BLURS = (0.8, 1.8, 4)


def octaves(pixels):
    """The detail at three scales, in luma and chroma."""
    planes = pixels @ TO_LUMA_AND_CHROMA
    blurred = [planes, *(ndimage.gaussian_filter(planes, (blur, blur, 0)) for blur in BLURS)]
    return [finer - coarser for finer, coarser in itertools.pairwise(blurred)]


def reduced_in_camera(rng, example):
    """Each octave is shrunk where it is no stronger than its noise. The truth is the mean of many shots."""
    thresholds = rng.uniform(0.7, 2.5) * np.array((1, *[rng.uniform(1, 2)] * 2))
    least_gain = np.array((rng.uniform(0.08, 0.6), *[rng.uniform(0.05, 0.4)] * 2))
    # Coarse noise is the hardest to tell from the picture, so more of it is left.
    easing, sharpening = rng.uniform(0.3, 0.9), np.array((rng.uniform(1, 1.6), 1, 1))

    def local_energy(detail, side):
        return ndimage.uniform_filter(detail**2, (side, side, 1)).clip(min=0)

    changes = np.zeros((2, *example.clean.shape))
    for octave, (clean, noisy) in enumerate(
        zip(octaves(example.clean), octaves(example.noisy), strict=True)
    ):
        variance, side = local_energy(noisy - clean, 25) + 1e-6, 3 + 2 * octave
        energies = local_energy(clean, side) + variance, local_energy(noisy, side)
        for change, detail, energy in zip(changes, (clean, noisy), energies, strict=True):
            kept = energy**2 / (energy**2 + (thresholds**2 * variance) ** 2)
            gain = 1 - (1 - kept) * (1 - least_gain) * easing**octave
            change += detail * (gain * (sharpening if octave < 2 else 1) - 1)
    changes = changes @ np.linalg.inv(TO_LUMA_AND_CHROMA)
    clean, noisy = np.float32(np.stack((example.clean, example.noisy)) + changes).clip(0, 255)
    return noise.Example(clean, noisy, noisy - clean)


def finished_photograph(rng, side, channels=3):
    """As a camera saves it, at a high sensitivity."""
    while True:
        picture = any_picture(rng, side)
        if picture.kind in ("slice", "stars", "stain"):
            continue
        pixels = picture.pixels
        if rng.random() < 0.75:  # a camera has more pixels than its lens resolves
            pixels = ndimage.gaussian_filter(
                any_crop(rng, side), np.array((1, 1, 0)) * rng.uniform(0.5, 2)
            )
            picture = picture._replace(own_noise=0)
        example = noise.camera(rng, np.float32(pixels))
        if example.noise.std() > 3:
            break
    example = reduced_in_camera(rng, example)
    if channels == 1:
        planes = (example.clean, example.noisy, example.noise)
        example = noise.Example(*(each.mean(2, keepdims=True) for each in planes))
    example = noise.stored(rng, example)
    example = noise.compressed(rng, example) if rng.random() < 0.6 else example
    example.own_noise, example.processed = max(picture.own_noise, 0.7), True
    return example
