"""Trains torchdenoise/data/photographs.npz, the dictionaries that the K-SVD denoisers start from.

The photographs ship with scikit-image, and are CC0 or in the public domain. None is in a benchmark.
"""

from pathlib import Path

import numpy as np
from skimage import data

import torchdenoise as td

# Credits: NASA; Stefan van der Walt; Rachel Michetti; SpaceX; CC0Textures (brick, gravel);
# linolafett (grass); Brooklyn Museum; Wikimedia Commons (text); CMMI (immunohistochemistry).
PHOTOGRAPHS = (
    data.astronaut,
    data.chelsea,
    data.coffee,
    data.rocket,
    data.brick,
    data.gravel,
    data.grass,
    data.coins,
    data.text,
    data.immunohistochemistry,
)


def main() -> None:
    greys = [np.atleast_3d(load()).mean(2, dtype=np.float32) for load in PHOTOGRAPHS]
    single = td.KSVD(dictionary="dct").learn(greys, sigma=10, iterations=120).single
    # Details are faint, so they need the lower level to have anything to learn from.
    bands = td.MultiScaleKSVD(dictionary="dct", levels=2).learn(greys, sigma=4, iterations=60).bands
    td.Dictionary(single, bands).save(Path(td.__file__).parent / "data" / "photographs.npz")


if __name__ == "__main__":
    main()
