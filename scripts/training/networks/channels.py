"""The network that tells three unrelated pictures, such as stains, from red, green and blue."""

import numpy as np
import torch

from torchdenoise.noise.components import Colour
from torchdenoise.noise.estimation._networks import joined
from torchdenoise.noise.estimation._sample import take_sample

from ..synthetic import noise
from ..synthetic.pictures import draw, unrelated_channels
from .training import CPU, all_rows, as_batch, fit_classifier, synthetic_batches

DETECTORS = {noise.noiseless: 0.05, noise.white: 0.5, noise.photons: 0.35, noise.correlated: 0.1}


def stains(rng, side):
    """Each has a detector, and so noise, of its own. Half of the time the detectors are alike."""
    pixels, detector = unrelated_channels(rng, side).pixels, draw(rng, DETECTORS)
    if detector in (noise.white, noise.photons) and rng.random() < 0.5:
        noisy = detector(rng, pixels).noisy
    else:
        noisy = np.dstack([detector(rng, pixels[..., [c]]).noisy for c in range(3)])
    return noisy.round().clip(0, 255) if rng.random() < 0.6 else noisy


def colours(rng, side):
    example = noise.any_example(rng, side, 3, plain=rng.random() < 0.5)
    return colours(rng, side) if example.unrelated else example.noisy


def make_batch(rng, side, _channels, size):
    unrelated = rng.random(size) < 0.4
    images = [(stains if each else colours)(rng, side) for each in unrelated]
    features = joined(Colour().features(take_sample(as_batch(images), CPU).values))
    return {"features": features, "truth": torch.from_numpy(unrelated)}


def fit():
    batches = synthetic_batches(make_batch, 600, seed=4)
    fit_classifier("unrelated_channels", all_rows(batches, "features"), all_rows(batches, "truth"))
