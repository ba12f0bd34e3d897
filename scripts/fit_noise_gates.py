"""Fits torchdenoise/data/noise_gates.npz, the noise estimator's decisions, on made examples alone.

It needs the `test` extra and takes about half an hour on two cores. Each stage builds on
those before it, so after a change, refit from that stage on.
"""

import argparse
import random
from pathlib import Path

import torch
from gates import channels, defects, levels, spectrum, training

STAGES = {
    "defects": defects.fit,
    "channels": channels.fit,
    "levels": levels.fit,
    "spectrum": spectrum.fit,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STAGES, default=STAGES, metavar="STAGE")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the examples' features")
    arguments = parser.parse_args()
    training.cache = arguments.cache
    for stage in arguments.only:
        random.seed(0)
        torch.manual_seed(0)
        STAGES[stage]()
