"""The convolutional network that tells grain from texture in an image's flattest cells."""

import itertools

import torch
import torch.nn.functional as F

from torchdenoise._core._devices import half_dtype
from torchdenoise.noise.estimation._networks import (
    CELL_FEATURES,
    CELLS,
    LARGEST_DETAIL,
    Networks,
    as_pictures,
    cell_detail,
    flattest_cells,
    judge_cells,
    normalised,
)

from ..synthetic.native import FOLDS
from .training import CPU, minimise, save

WIDTHS = (3, 16, 32, 32, 48)
# Cells are kept as bytes, with this many steps to a standard deviation.
STEPS = 127 / LARGEST_DETAIL
# Real crops are few, so they are drawn this many times as often as other examples.
REAL_WEIGHT = 2.5


def described_cells(sample, noise, examples):
    """Cut each picture's cells, and label them. `noise` is in the units of the sample's values."""
    pictures = as_pictures(sample.values)
    positions = flattest_cells(pictures)
    detail, of_noise = (cell_detail(x, positions) for x in (pictures, as_pictures(noise)))
    # The luminance is the channels' sum over √3.
    to_levels = sample.scale[:, :1, 0] / pictures.shape[1] ** 0.5
    total, grain, texture = (
        (x[:, :, 0].square().mean((2, 3)) * to_levels[:, 0].square()).clamp(1e-9, 1e9)
        for x in (detail, of_noise, detail - of_noise)
    )
    own_noise = torch.tensor([each.own_noise for each in examples]).float()[:, None]
    # A picture's own noise has no label, so a cell that may hold nothing else counts for less.
    unlabelled = texture.minimum(own_noise**2)
    return {
        "cells": (normalised(detail) * STEPS).round().to(torch.int8),
        "noise fraction": grain / (grain + texture),
        "certainty": (1 - unlabelled / (grain + texture)) * (total > 1e-6),
        "reduced": torch.tensor([each.processed for each in examples]).float(),
        "fold": torch.tensor([-1 if each.fold is None else each.fold for each in examples]),
    }


def new_network():
    layers = [torch.nn.Conv2d(*widths, 3) for widths in itertools.pairwise(WIDTHS)]
    layers.append(torch.nn.Linear(WIDTHS[-1], 2))
    parts = ((index, *x) for index, layer in enumerate(layers) for x in layer.named_parameters())
    return Networks({f"cells.{index}.{name}": weights for index, name, weights in parts})


def fitted(data, chances, steps):
    """Fit a network on pictures that are drawn by these chances."""
    network, totals = new_network(), chances.double().cumsum(0)

    def loss():
        rows = torch.searchsorted(totals, torch.rand(96, dtype=torch.float64) * totals[-1])
        which = torch.randint(CELLS, rows.shape)
        cells = (data["cells"][rows, which] / STEPS).contiguous(memory_format=torch.channels_last)
        # Where the CPU has bfloat16, it makes a step three times faster.
        with torch.autocast("cpu", torch.bfloat16, enabled=half_dtype(CPU) == torch.bfloat16):
            noise, reduced = network["cells"](cells).float().unbind(1)
        fraction, certainty = (data[x][rows, which] for x in ("noise fraction", "certainty"))
        odds = F.binary_cross_entropy_with_logits
        return odds(noise, fraction, certainty) + 0.3 * odds(
            reduced, data["reduced"][rows], fraction
        )

    minimise("cells", network, loss, steps, rate=5e-3, decay=0.1)
    return network


def fit(data, steps=28000):
    """Fit and save the network, and return the features `(pictures, CELL_FEATURES)` of the examples.

    Each example's features come from a network that has not seen its picture. Otherwise the spectrum's
    network would trust them more than it may on new pictures.
    """
    is_real = data["fold"] >= 0
    folds = data["fold"].where(is_real, torch.arange(len(is_real)) % FOLDS)
    chances = torch.where(is_real, REAL_WEIGHT, 1.0) * ~data["is plain picture"]
    features = torch.zeros(len(folds), CELL_FEATURES)
    for fold in range(FOLDS):
        network = fitted(data, chances * (folds != fold) + 1e-9, steps)
        unseen = ((folds == fold) & ~data["is plain picture"]).nonzero()[:, 0]
        with torch.no_grad():
            for rows in unseen.split(32) if len(unseen) else ():
                features[rows] = judge_cells(data["cells"][rows] / STEPS, network)
    save(fitted(data, chances + 1e-9, steps))
    return features
