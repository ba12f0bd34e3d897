"""Prints the figures from which two constants of torchdenoise/denoisers/_error.py are chosen.

`_MARGIN` is the largest factor at which 1.96 errors hold 95% of the pixels, rounded.
`_CORRELATED_MARGIN` is the largest slope at which no correlated noise is covered more than 98%.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

import torchdenoise as td
from torchdenoise.denoisers import _error

SIDE, PICTURES = 192, 16
NOISES = {f"white {sigma}": td.NoiseModel.white(sigma) for sigma in (10, 25, 50)}
NOISES |= {f"photons of {gain}": td.NoiseModel.poisson_gaussian(gain) for gain in (1, 8)}
# Correlated noise is white noise under a Gaussian blur of these widths, at this level.
WIDTHS, LEVEL, SLOPES = (0.5, 0.8, 1.3), 12, (0, 1, 2, 3, 4)


def training_crops(folder):
    paths = sorted(x for x in folder.rglob("*") if x.suffix in (".png", ".webp"))
    crops = [
        td.io.read(x).pixels[:, 160 : 160 + SIDE, 160 : 160 + SIDE]
        for x in paths[:: len(paths) // PICTURES]
    ]
    return torch.stack([x for x in crops if x.shape == (3, SIDE, SIDE)]).float()


def print_factors(clean):
    for name, model in NOISES.items():
        noisy = model.sample(clean, generator=torch.Generator().manual_seed(0))
        for quality in ("realtime", "balanced"):
            errors = td.estimate_error(noisy, quality=quality) / _error._MARGIN
            misses = (td.denoise(noisy, quality=quality) - clean).abs() / errors
            print(f"{name}, {quality}: {misses.nan_to_num(0).quantile(0.95) / 1.96:.2f}")


def print_coverage_by_slope(clean):
    """The model is measured on the noise alone, so that only the map's own error shows."""
    for width in WIDTHS:
        white = np.random.default_rng(0).standard_normal(clean.shape)
        noise = torch.from_numpy(ndimage.gaussian_filter(white, (0, 0, width, width))).float()
        noise *= LEVEL / noise.std()
        model = td.estimate_noise(noise[0], flat=(0, 0, SIDE, SIDE))
        misses = (td.denoise(clean + noise, model, quality="realtime") - clean).abs()
        shares = []
        for slope in SLOPES:
            _error._CORRELATED_MARGIN = slope
            errors = td.estimate_error(clean + noise, model, quality="realtime")
            shares.append(f"{(misses <= 1.96 * errors).float().mean():.1%} at {slope}")
        print(f"{clean.shape[1]} channels, width {width}:", ", ".join(shares))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--training", type=Path, required=True, help="a folder of clean photographs"
    )
    colours = training_crops(parser.parse_args().training)
    warnings.simplefilter("ignore")
    print_factors(colours[:, 1:2])
    for pictures in (colours[:, 1:2], colours):
        print_coverage_by_slope(pictures)
