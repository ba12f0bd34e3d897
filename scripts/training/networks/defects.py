"""The networks for impulses, stripes and a mosaic."""

import torch

from torchdenoise.noise.components import COMPONENTS
from torchdenoise.noise.estimation._networks import joined
from torchdenoise.noise.estimation._sample import take_sample

from ..synthetic.defects import example_with_defects
from .training import CPU, all_rows, as_batch, fit_classifier, synthetic_batches

FINDINGS = ("impulses", "row_stripes", "column_stripes", "mosaic")
BY_NAME = {each.name: each for each in COMPONENTS}


def make_batch(rng, side, channels, size):
    images, truths = zip(
        *(example_with_defects(rng, side, channels) for _ in range(size)), strict=True
    )
    values, batch = take_sample(as_batch(images), CPU).values, {}
    mosaics = torch.tensor([truth["mosaic"] for truth in truths])
    for name in FINDINGS:
        if name != "mosaic" or channels == 1:
            # The other findings are sought in a mosaic's planes, never in the mosaic.
            rows = slice(None) if name == "mosaic" else ~mosaics
            batch[name] = joined(BY_NAME[name].features(values))[rows]
            batch[f"{name} truth"] = torch.tensor([truth[name] for truth in truths])[rows]
    return batch


def fit():
    batches = synthetic_batches(make_batch, 2000, seed=1)
    for network in dict.fromkeys(BY_NAME[name].network for name in FINDINGS):
        names = [name for name in FINDINGS if BY_NAME[name].network == network]
        features = torch.cat([all_rows(batches, name) for name in names])
        fit_classifier(
            network, features, torch.cat([all_rows(batches, f"{x} truth") for x in names])
        )
