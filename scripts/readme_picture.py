"""Makes the README's before and after, from NASA's public-domain portrait of Eileen Collins."""

from pathlib import Path

import numpy as np
from skimage import data

import torchdenoise as td

if __name__ == "__main__":
    clean = data.astronaut()
    noisy = clean + 25 * np.random.default_rng(0).standard_normal(clean.shape)
    halves = [each[20:270, 30:430] for each in (noisy, td.denoise(noisy))]
    picture = np.hstack((halves[0], np.full((250, 6, 3), 255), halves[1]))
    target = Path(__file__).parents[1] / "docs" / "before-after.png"
    td.io.write(target, picture.clip(0, 255).round().astype(np.uint8))
