"""Trains torchdenoise/data/photographs.npz, the dictionaries that the K-SVD denoisers start from.

The photographs ship with scikit-image, and are CC0 or in the public domain. None is in a benchmark.
"""

import argparse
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


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--pictures", type=int, default=len(PHOTOGRAPHS))
    parser.add_argument(
        "-o", "--output", default=Path(td.__file__).parent / "data" / "photographs.npz"
    )
    arguments = parser.parse_args(argv)
    loaders = PHOTOGRAPHS[: arguments.pictures]
    greys = [np.atleast_3d(load()).mean(2, dtype=np.float32) for load in loaders]
    single = td.KSVD(dictionary="dct").learn(greys, sigma=10, iterations=arguments.steps).single
    # Details are faint, so they need the lower level to have anything to learn from.
    multiscale = td.MultiScaleKSVD(dictionary="dct", levels=2)
    bands = multiscale.learn(greys, sigma=4, iterations=arguments.steps // 2).bands
    td.Dictionary(single, bands).save(arguments.output)


if __name__ == "__main__":
    main()
