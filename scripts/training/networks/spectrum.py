"""The networks that say how much of the measured power is noise, and whether the noise is biased."""

import functools
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F

from torchdenoise.noise._planes import BANDS, MIDDLE, band_table, mean_power
from torchdenoise.noise.estimation._levels import fit_levels
from torchdenoise.noise.estimation._networks import joined
from torchdenoise.noise.estimation._patch_features import cut_patches, describe_patches
from torchdenoise.noise.estimation._sample import take_sample
from torchdenoise.noise.estimation._spectrum import (
    describe_classes,
    find_planes,
    is_plain,
    predict_spectrum,
)

from ..synthetic.developed import developed_photograph
from ..synthetic.native import (
    dim_frame,
    distant_texture,
    lattice_frame,
    particle_field,
    pushed_photograph,
    real_grain,
    real_texture,
    scanned_film,
    texture_under_white_noise,
)
from ..synthetic.noise import any_example, noiseless
from ..synthetic.noise_reduction import finished_photograph
from ..synthetic.pictures import label_map
from ..synthetic.web import lawn, noisy_web_example, web_example
from . import cells
from .pins import bias_features
from .training import (
    CPU,
    OVERESTIMATE,
    all_rows,
    as_batch,
    earlier_networks,
    fit_classifier,
    fit_perceptron,
    level_error,
    synthetic_batches,
)

# A band with less than this share of the loudest one's amplitude need not be known exactly.
FAINT_BAND = 0.08
# At this level, of 255, the bias in the middle tones is under half a level.
HEAVY_NOISE = 6
# Noise reduction leaves more noise near detail than the mean level says, so there an overestimate is
# the lesser mistake.
OVERESTIMATE_IF_PROCESSED = 0.7
# In a processed picture, a patch with less than this share of the mean noise power is clipped.
CLIPPED_PATCH = 0.25
# Detail is plain to see if its middle bands are those of white noise of this level, of 255.
VISIBLE = 3.0
# The detail of the flattest patches counts as grain if noise has this fraction of its middle bands.
LEAST_NOISE_FRACTION = 0.3


def is_darkened(example):
    """Whether a tone curve has bent noise that is heavy enough for the bias to matter."""
    return example.tone_curved and example.noise.std() > HEAVY_NOISE


def clipped_ends(example):
    unclipped = example.clean + example.noise
    return [
        bool(example.clipped and beyond) for beyond in (unclipped.min() < -1, unclipped.max() > 256)
    ]


def make_batch(rng, side, channels, size):
    return described_batch(rng, [any_example(rng, side, channels) for _ in range(size)], channels)


def frames_batch(make, rng, side, channels, size):
    """Make and describe a batch of frames, which are never as small as a thumbnail."""
    examples = [make(rng, max(side, 96), channels) for _ in range(min(size, 10))]
    return described_batch(rng, examples, channels)


def photographs_batch(make, rng, side, channels, size):
    """Make a batch of frames that are mostly in colour."""
    return frames_batch(make, rng, side, channels if rng.random() < 0.3 else 3, size)


def make_finished_batch(*arguments):
    return photographs_batch(finished_photograph, *arguments)


def make_developed_batch(*arguments):
    return photographs_batch(developed_photograph, *arguments)


def make_web_batch(*arguments):
    return photographs_batch(web_example, *arguments)


def make_lawn_batch(*arguments):
    """Lawns and sand are the hardest to tell from noise."""
    return photographs_batch(functools.partial(web_example, picture=lawn), *arguments)


def make_texture_batch(*arguments):
    return photographs_batch(real_texture, *arguments)


def make_grain_batch(*arguments):
    return photographs_batch(real_grain, *arguments)


def make_pushed_batch(*arguments):
    return photographs_batch(pushed_photograph, *arguments)


def make_film_batch(*arguments):
    return frames_batch(scanned_film, *arguments)


def make_distant_batch(*arguments):
    return photographs_batch(distant_texture, *arguments)


def make_particle_batch(*arguments):
    return frames_batch(particle_field, *arguments)


def make_lattice_batch(*arguments):
    return frames_batch(lattice_frame, *arguments)


def make_noisy_texture_batch(*arguments):
    return frames_batch(texture_under_white_noise, *arguments)


def make_dim_batch(rng, side, channels, size):
    return frames_batch(dim_frame, rng, side, 1, size)


def make_label_batch(rng, side, channels, size):
    """Regions of one exact value have no noise, however small they are."""
    maps = (label_map(rng, side) * rng.uniform(0.3, 1, channels) for _ in range(size))
    examples = [replace(noiseless(rng, np.float32(each)), own_noise=0.05) for each in maps]
    return described_batch(rng, examples, channels)


def make_noisy_web_batch(rng, side, channels, size):
    examples = [noisy_web_example(rng, max(side, 128), channels) for _ in range(min(size, 8))]
    return described_batch(rng, examples, channels)


def described_batch(rng, examples, channels):
    sample = take_sample(as_batch([each.noisy for each in examples]), CPU)
    patches = cut_patches(sample)
    described = describe_patches(patches)
    levels = fit_levels(patches, described, earlier_networks())
    planes = find_planes(patches, levels, torch.tensor([each.unrelated for each in examples]))
    flattest, features = describe_classes(patches, described, levels, planes)
    ends, overall = map(joined, bias_features(patches, levels, planes, flattest, features))
    plain, features = is_plain(flattest, features), joined(features)

    def label(values):
        return torch.tensor(values).float()[:, None, None].expand(-1, channels, 1)

    def mean_of(squares, counted):
        counted = counted.float()[..., None]
        return (squares * counted).sum(2) / (counted.sum(2) + 1e-6)

    def squares_of(coefficients):
        return planes.of(coefficients).square().mean(3)

    processed = label([each.processed for each in examples])
    noise = (as_batch([each.noise for each in examples]) / sample.scale).clamp(-1e6, 1e6)
    squares = squares_of(cut_patches(sample.with_values(noise)).coefficients)
    by_patch = squares[..., 1:].mean(3)
    noisy = by_patch >= processed * CLIPPED_PATCH * by_patch.mean(2, keepdim=True)
    power, anisotropy = (
        mean_of(squares, described.nonconstant & noisy) @ band_table(squares)
    ).split(BANDS, 2)
    # The power, in each plane, of white noise of one level.
    draws = torch.from_numpy(rng.standard_normal((*described.nonconstant.shape, 4, 1), np.float32))
    one_level = draws / sample.scale[..., None].clamp(min=1e-6)
    unit = mean_of(squares_of(one_level), described.nonconstant)
    floor = unit * label([each.own_noise for each in examples]).square()
    floor[:, 1:] *= torch.where(planes.unrelated, 1, 0.25)[:, None, None]  # less of it is colour

    silent = label([not each.noise.any() for each in examples])
    # A photograph has noise of its own, so one with none added says nothing about silence.
    sure = 1 - silent * label([each.own_noise >= 1 for each in examples])
    batch = {
        "flattest": flattest,
        "features": features,
        "power": power,
        "floor": floor,
        "unit": unit,
    }
    batch |= {"overestimate": torch.where(processed > 0, OVERESTIMATE_IF_PROCESSED, OVERESTIMATE)}
    batch |= {"anisotropy": anisotropy / (power + floor + 1e-12), "silent": silent, "sure": sure}
    batch |= {"white": label([each.white for each in examples])}
    batch |= {"picture": torch.arange(len(examples))[:, None].expand(-1, channels)}
    batch |= {"is luminance": (torch.arange(channels) == 0).expand(len(examples), -1)}
    shows_something = (flattest.amax(2) > 1e-9) & (power.amax(2) < 1e6)
    return {name: values[shows_something] for name, values in batch.items()} | {
        **cells.described_cells(sample, noise, examples),
        "is plain picture": plain,
        "ends": ends.flatten(0, 1),
        "clipped": torch.tensor([clipped_ends(each) for each in examples]).flatten(),
        "overall": overall,
        "tone": torch.tensor([bool(is_darkened(each)) for each in examples]),
    }


def spectrum_loss(data, networks, inputs, rows):
    flattest, power, floor, is_white, silent, sure = (
        data[name][rows] for name in ("flattest", "power", "floor", "white", "silent", "sure")
    )
    predicted = predict_spectrum(flattest, inputs, networks)
    faint = (floor + FAINT_BAND**2 * power.amax(1, keepdim=True) + 1e-12).log() / 2
    bands = level_error(
        predicted.log_power / 2, (power + 1e-12).log() / 2, faint, data["overestimate"][rows]
    )
    level = level_error(predicted.log_white / 2, (mean_power(power) + 1e-12).log() / 2, faint)
    odds = F.binary_cross_entropy_with_logits
    is_luminance = data["is luminance"][rows, None].float()
    detail, grain = (each[:, MIDDLE].mean(1, keepdim=True) for each in (flattest, power))
    is_visible = detail > floor + VISIBLE**2 * data["unit"][rows]
    is_texture = is_visible & (grain + floor < LEAST_NOISE_FRACTION * detail)
    is_grain = is_visible & (grain > LEAST_NOISE_FRACTION * detail)
    return (
        bands.mean()
        + 2 * (level * is_white).mean()
        + F.smooth_l1_loss(predicted.anisotropy, data["anisotropy"][rows], beta=0.1)
        + 0.1 * odds(predicted.white, is_white, 1 - silent)
        + 0.2 * odds(predicted.noiseless, silent, sure)
        + 0.2 * odds(predicted.texture, is_texture.float(), is_luminance)
        + 0.2 * odds(predicted.grain, is_grain.float(), is_luminance)
    )


# The number of batches of each kind, and their seed. The last rows are only scored.
BATCHES = {
    make_texture_batch: (1500, 12),
    make_grain_batch: (1200, 13),
    make_pushed_batch: (800, 17),
    make_film_batch: (450, 22),
    make_distant_batch: (350, 18),
    make_dim_batch: (1500, 19),
    make_particle_batch: (250, 14),
    make_lattice_batch: (200, 20),
    make_noisy_texture_batch: (350, 21),
    make_label_batch: (130, 15),
    make_developed_batch: (2400, 10),
    make_noisy_web_batch: (600, 7),
    make_lawn_batch: (320, 9),
    make_web_batch: (1150, 6),
    make_finished_batch: (1100, 5),
    make_batch: (4400, 3),
}


@functools.cache
def examples():
    """Make all examples. Each row of a plane has the number of its "picture"."""
    batches = [x for make, sizes in BATCHES.items() for x in synthetic_batches(make, *sizes)]
    first = 0
    for batch in batches:
        batch["picture"] += first
        first += len(batch["fold"])
    return {name: all_rows(batches, name) for name in batches[0]}


def fit():
    data = examples()
    inputs = joined({"classes": data["features"], "cells": cells.fit(data)[data["picture"]]})
    widths, loss = (128, 96, 2 * BANDS + 5), functools.partial(spectrum_loss, data)
    fit_perceptron("spectrum", widths, inputs, loss, 24000, decay=0.3, members=4)


def fit_biases():
    data = examples()
    fit_classifier("clipping", data["ends"], data["clipped"])
    fit_classifier("tone", data["overall"], data["tone"], members=4)
