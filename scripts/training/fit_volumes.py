"""Fits torchdenoise/data/volumes.npz, the dictionaries and gains of a volume's first estimate.

It needs the `test` extra and takes about half an hour on one core. It sees no scan: only synthetic
volumes, and clips made from the photographs of fit_shrinkage.py.
"""

import argparse

import numpy as np
import torch

from torchdenoise._core._shipped import DATA_FOLDER
from torchdenoise.denoisers._network import VOLUME_SHIFTS, VolumeNetwork

from .fit_shrinkage import minimise, new_weights, save
from .synthetic.crops import KINDS, PictureBank, patterned
from .synthetic.stacks import synthetic_clip
from .synthetic.volumes import VolumeBank

SIDE = 27
WITH_MORE_PATTERNS = {k: 0.8 * share + 0.2 * (k is patterned) for k, share in KINDS.items()}


def clean_crops(volumes, pictures):
    """Mostly deep volumes; else stacks of a few slices, or moving photographs."""
    rng, luck = volumes.rng, volumes.rng.random()
    if luck < 0.12:
        clips = torch.stack([synthetic_clip(pictures, colour=False) for _ in range(4)])
        return clips[:, :, : rng.integers(4, 9), :SIDE, :SIDE]
    count, depth = (4, int(rng.integers(2, 9))) if luck < 0.22 else (2, int(rng.integers(14, 20)))
    side = SIDE - int(rng.integers(2))  # odd and even lengths have different margins
    return torch.stack([volumes.crop(depth, side) for _ in range(count)])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=11000)
    parser.add_argument("--rate", type=float, default=5e-3)
    parser.add_argument("--share", type=float, default=1.0, help="of the volumes and pictures")
    parser.add_argument("-o", "--output", default=DATA_FOLDER / "volumes.npz")
    arguments = parser.parse_args(argv)
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    count = max(int(1000 * arguments.share), 1)
    banks = VolumeBank(rng, count), PictureBank(rng, count, WITH_MORE_PATTERNS)
    weights = new_weights("", 1, VOLUME_SHIFTS)

    def errors():
        clean = clean_crops(*banks)
        estimate = VolumeNetwork(weights)(clean + torch.randn_like(clean))
        return (estimate - clean).square().flatten(1).mean(1)

    save(arguments.output, minimise(weights, errors, arguments.steps, arguments.rate))


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
