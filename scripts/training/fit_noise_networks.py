"""Fit noise_networks.npz, the networks of the noise estimator, on synthetic and real examples.

It needs the `test` extra. Each stage has its own seed. The maps refine the levels, the spectrum and the
biases build on both, and the margin builds on all. Any other stage can be fitted by itself.
"""

import argparse
import os
import random
from pathlib import Path

import torch

from torchdenoise._core._shipped import DATA_FOLDER

from .networks import channels, defects, levels, margin, pins, spectrum, training
from .synthetic.photographs import add_folder_argument

STAGES = {
    "levels": levels.fit,
    "maps": levels.refine_maps,
    "spectrum": spectrum.fit,
    "biases": spectrum.fit_biases,
    "defects": defects.fit,
    "channels": channels.fit,
    "margin": margin.fit,
}


def main(argv=None):
    shipped = DATA_FOLDER / "noise_networks.npz"
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_argument(parser)
    parser.add_argument("--only", nargs="+", choices=STAGES, default=STAGES, metavar="STAGE")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the examples' features")
    parser.add_argument("--share", type=float, default=1.0, help="of the examples and the steps")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("-o", "--output", type=Path, default=shipped)
    arguments = parser.parse_args(argv)
    training.output = arguments.output
    training.cache, training.share = arguments.cache, arguments.share
    training.workers = arguments.workers
    for stage in arguments.only:
        random.seed(0)
        torch.manual_seed(0)
        STAGES[stage]()
    if arguments.output == shipped:
        pins.write_pins(training.earlier_networks())


if __name__ == "__main__":
    main()
