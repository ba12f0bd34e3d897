"""The network that says how far above the measured level a denoiser should aim.

Each example is measured with the networks that have been fitted so far, and denoised with three margins.
A prediction then costs what it would lose in decibels, on the parabola through those results.
"""

import functools
import warnings
from unittest.mock import patch

import numpy as np
import torch

import torchdenoise as td
from torchdenoise.noise import _sigma
from torchdenoise.noise._planes import BANDS
from torchdenoise.noise.components import _correlation
from torchdenoise.noise.components._correlation import LARGEST_MARGIN, predict_margin
from torchdenoise.noise.estimation import _images

from ..synthetic.developed import TO_RGB, blurred, both, developed_photograph, scene
from ..synthetic.native import SHADING, any_of, dim_frame, finished
from ..synthetic.noise import added, any_example, camera, stored
from ..synthetic.noise_reduction import TO_LUMA_AND_CHROMA, reduced_in_camera
from ..synthetic.photographs import random_crop
from ..synthetic.pictures import draw, log_uniform
from .training import all_rows, as_batch, earlier_networks, fit_perceptron, synthetic_batches

# One example's loss is limited to this many decibels, so that a few do not decide the fit.
LARGEST_LOSS = 3.0
# A real truth has less fine detail to lose than these pictures, so the largest margin gets a credit. It is
# in decibels for each unit of the spectrum's peak over 1, to which a margin's effect is proportional. It
# was chosen with the camera pairs of the benchmark in view.
CREDIT = 0.35


def sensor_photograph(rng, side, channels):
    """Return a photograph at full size, which may be straight from the sensor."""
    picture = scene(rng, side).pixels
    return stored(rng, camera(rng, picture if channels == 3 else picture.mean(2, keepdims=True)))


def with_soft_colours(pixels, width):
    planes = pixels @ TO_LUMA_AND_CHROMA
    planes[..., 1:] = blurred(planes[..., 1:], width)
    return np.float32(planes @ TO_RGB).clip(0, 255)


def camera_photograph(rng, side, channels):
    """Return a photograph whose camera has smoothed the colours of the signal as well as of the noise."""
    width = log_uniform(rng, 1.5, 6)
    pixels = with_soft_colours(scene(rng, side).pixels, 2 * width)
    if rng.random() < 0.5:
        example = reduced_in_camera(rng, camera(rng, pixels, (3e-4, 1e-2)))
        example = both(example, lambda pixels: with_soft_colours(pixels, width))
    else:  # Real grain, with the slow blotches of its colours.
        flat = random_crop(rng, any_of(rng, "grain").pixels, side, (1,))
        grain = (flat - blurred(flat, SHADING)) @ TO_LUMA_AND_CHROMA
        grain[..., 1:] = ((flat - blurred(flat, 4 * SHADING)) @ TO_LUMA_AND_CHROMA)[..., 1:]
        example = added(pixels, rng.uniform(1, 2) * np.float32(grain @ TO_RGB))
    return finished(rng, example, channels, 0.3)


SOURCES = {
    camera_photograph: 0.4,
    sensor_photograph: 0.3,
    developed_photograph: 0.07,
    any_example: 0.11,
    dim_frame: 0.12,
}


def measured(noisy):
    """Measure one image. Also return the last inputs of the margin's network, if it was asked."""
    asked = []

    def remember(inputs, networks):
        asked.append(inputs[0, 0])
        return torch.ones_like(inputs[..., 0])

    with (
        patch.object(_images, "shipped_networks", lambda device: earlier_networks()),
        patch.object(_correlation, "predict_margin", remember),
    ):
        return td.estimate_noise(noisy), asked[-1:]


def make_batch(rng, side, channels, size):
    side, channels = min(max(side, 128), 200), channels if rng.random() < 0.5 else 3
    inputs, losses = [], []
    while len(inputs) < 4:
        example = draw(rng, SOURCES)(rng, side, channels)
        noisy, clean = as_batch([example.noisy]), as_batch([example.clean])
        model, asked = measured(noisy)
        if not asked or example.noise.std() < 1 or (model.spectrum == 1).all():
            continue
        margins = torch.linspace(0, LARGEST_MARGIN, 3)
        # The test of a given model's fit would measure again, with the networks that are being replaced.
        with warnings.catch_warnings(), patch.object(_sigma, "warn_of_misfit"):
            warnings.simplefilter("ignore")
            results = td.Shrinkage()(noisy.expand(3, -1, -1, -1), model.replace(margin=margins))
        decibels = 10 * (results - clean).square().mean((1, 2, 3)).log10()
        inputs += asked
        losses.append((decibels - decibels.min()).clamp(max=LARGEST_LOSS))
    return {"inputs": torch.stack(inputs), "losses": torch.stack(losses)}


def margin_loss(losses, networks, inputs, rows):
    offset = 2 * predict_margin(inputs, networks) / LARGEST_MARGIN - 1
    low, middle, high = losses[rows].unbind(1)
    curvature = ((high + low) / 2 - middle).clamp(min=0.02)
    return (middle + (high - low) / 2 * offset + curvature * offset.square()).mean()


def fit():
    batches = synthetic_batches(make_batch, 800, seed=16)
    inputs, losses = all_rows(batches, "inputs"), all_rows(batches, "losses")
    # The first inputs are the logarithms of the luminance's relative power.
    peaks = (inputs[:, :BANDS].amax(1, keepdim=True) / 2).exp()
    credited = losses - CREDIT * (peaks - 1) * torch.linspace(-0.5, 0.5, 3)
    loss = functools.partial(margin_loss, credited)
    fit_perceptron("margin", (16, 1), inputs, loss, 800, decay=0.5, members=4)
