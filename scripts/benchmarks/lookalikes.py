"""Pictures that resemble noise. Nothing was fitted or tuned on them, so keep it that way."""

import warnings

import numpy as np
from scipy import ndimage, spatial

import torchdenoise as td

SIDE, SIGMA = 256, 3
DOWN, ACROSS = np.mgrid[:SIDE, :SIDE]


def field(rng, blur):
    values = ndimage.gaussian_filter(rng.standard_normal((SIDE, SIDE)), blur, mode="wrap")
    return values / values.std()


def nearest(rng, count):
    """The distances to the two nearest of some random points, and which they are."""
    return spatial.KDTree(rng.uniform(0, SIDE, (count, 2))).query(np.dstack((DOWN, ACROSS)), 2)


def blocks(values, height, width):
    return np.kron(values, np.ones((height, width)))[:SIDE, :SIDE]


def points(rng, share):
    return np.float64(rng.random((SIDE, SIDE)) < share)


def automaton(rng):
    rows = [rng.integers(2, size=SIDE)]
    for _ in range(SIDE - 1):
        rows.append(np.roll(rows[-1], 1) ^ (rows[-1] | np.roll(rows[-1], -1)))
    return 40 + 170 * np.array(rows)


def maze(rng):
    tiles = np.stack((np.eye(4), np.eye(4)[::-1]))[rng.integers(2, size=(64, 64))]
    return 220 - 180 * ndimage.gaussian_filter(tiles.transpose(0, 2, 1, 3).reshape(SIDE, SIDE), 0.4)


def labyrinth(rng):
    return 128 + 70 * np.tanh(3 * (ndimage.gaussian_laplace(field(rng, 0.1), 1.2) / 0.12))


def escape_times(_):
    c = -0.7453 + 0.1127j + ((ACROSS - 128) + 1j * (DOWN - 128)) * 2e-5
    z, times = np.zeros_like(c), np.zeros(c.shape)
    for _ in range(300):
        inside = abs(z) < 2
        z, times = np.where(inside, z * z + c, z), times + inside
    return times * 0.8


KINDS = {
    "Small grains of a metal": lambda rng: rng.uniform(60, 200, 6000)[
        nearest(rng, 6000)[1][..., 0]
    ],
    "Foam": lambda rng: 60 + 130 * np.exp(-(np.diff(nearest(rng, 2500)[0])[..., 0] ** 2)),
    "Packed beads": lambda rng: 40 + 180 * np.exp(-(nearest(rng, 5000)[0][..., 0] ** 2) / 3),
    "A cellular automaton": automaton,
    "A maze": maze,
    "Magnetic domains": labyrinth,
    "A fractal": escape_times,
    "A zone plate": lambda _: 128 + 60 * np.cos(((DOWN - 128) ** 2 + (ACROSS - 128) ** 2) / 120),
    "A fingerprint": lambda rng: (
        128 + 50 * np.sin(1.3 * np.hypot(DOWN - 90, ACROSS) + 6 * field(rng, 14))
    ),
    "A bar code": lambda rng: np.broadcast_to(30 + 200 * rng.integers(2, size=SIDE), (SIDE, SIDE)),
    "A heat map": lambda rng: blocks(rng.uniform(0, 255, (86, 86)), 3, 3),
    "A raster of spikes": lambda rng: 240 - 220 * blocks(points(rng, 0.08), 3, 1),
    "A scatter plot": lambda rng: (
        250 - 200 * points(rng, 0.3 * np.exp(-((DOWN - ACROSS) ** 2) / 3000))
    ),
    "A spectrogram": lambda rng: 90 + 35 * field(rng, (0.4, 4)) * (1 + np.sin(DOWN / 5)),
    "A seismic section": lambda rng: 128 + 45 * np.gradient(field(rng, (0.9, 9)), axis=0) / 0.6,
    "Fur": lambda rng: (
        120 + 30 * ndimage.rotate(field(rng, (5, 0.5)), 30, reshape=False, mode="wrap")
    ),
    "Rain": lambda rng: 70 + 900 * ndimage.gaussian_filter(points(rng, 0.01), (3, 0.5)),
    "Ripples": lambda rng: 110 + 40 * np.abs(field(rng, (0.7, 2))) + 15 * field(rng, 20),
    "Granite": lambda rng: np.array((50, 130, 210))[np.digitize(field(rng, 0.8), (-0.6, 0.5))],
    "City lights": lambda rng: (
        10 + 900 * ndimage.gaussian_filter(points(rng, 0.06 * (field(rng, 9) > -0.5)), 0.6)
    ),
}


def harmed(images):
    rows = [["Picture", "Gain in dB", "Warns of a guess"]]
    for name, make in KINDS.items():
        rng = np.random.default_rng(0)
        truth = np.float32(make(rng))
        given = np.float32(truth + SIGMA * rng.standard_normal(truth.shape))
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", UserWarning)
            result = td.denoise(given)
        gain = 20 * np.log10(np.std(given - truth) / np.std(result - truth))
        rows.append([name, f"{gain:+.1f}", "yes" if said else ""])
    return rows
