"""What the fits of all networks share: batches of synthetic examples, perceptrons and the optimiser."""

import contextlib
import functools
import itertools
import multiprocessing
from pathlib import Path

import numpy as np
import torch

from torchdenoise.noise.estimation._networks import Networks

from ..synthetic import photographs

# The file that is being fitted.
output = None
CPU = torch.device("cpu")
# Sides of the examples, and how many go into one batch.
SIDES = {32: 24, 48: 24, 64: 24, 96: 20, 128: 16, 160: 10, 200: 6, 256: 5}
# A folder in which the batches are kept, to try other losses on.
cache = None
# The share of the examples and of the steps that are run, and the processes that make examples.
share, workers = 1.0, 1
JITTER = 0.03
# What an overestimate of the level costs, against an underestimate.
OVERESTIMATE = 1.15


def synthetic_batches(make, count, seed):
    """`make(rng, side, channels, size)` for `count` batches."""
    kept = cache and cache / f"{make.__module__}.{make.__name__}.pt"
    if kept and kept.exists():
        return torch.load(kept)
    shapes = itertools.cycle(itertools.product(SIDES, (1, 3)))
    tasks = [(make, (seed, index), *next(shapes)) for index in range(max(int(share * count), 2))]
    with contextlib.ExitStack() as stack:
        drawn = map(_make_batch, tasks)
        if workers > 1:
            spawn = multiprocessing.get_context("spawn")
            pool = stack.enter_context(
                spawn.Pool(workers, _start_worker, (photographs.folder, output))
            )
            drawn = pool.imap(_make_batch, tasks, chunksize=4)
        batches = [{name: torch.from_numpy(x) for name, x in each.items()} for each in drawn]
    if kept:
        torch.save(batches, kept)
    return batches


def _start_worker(folder, fitted_file):
    global output
    photographs.folder, output = folder, fitted_file
    torch.set_num_threads(1)


def _make_batch(task):
    make, seed, side, channels = task
    with torch.no_grad():
        batch = make(np.random.default_rng(seed), side, channels, SIDES[side])
    return {name: values.numpy() for name, values in batch.items()}


def as_batch(arrays):
    """`(H, W, C)` arrays as one `(B, C, H, W)` tensor."""
    return torch.from_numpy(np.stack(arrays, dtype=np.float32)).permute(0, 3, 1, 2).contiguous()


def all_rows(batches, name):
    return torch.cat([each[name] for each in batches if name in each])


def new_networks(layouts):
    """Untrained networks, from the widths of each one's layers."""
    weights = {}
    for name, widths in layouts.items():
        for index, (before, after) in enumerate(itertools.pairwise(widths)):
            layer = torch.nn.Linear(before, after)
            weights[f"{name}.{index}.weight"] = layer.weight
            weights[f"{name}.{index}.bias"] = layer.bias
    return Networks(weights)


def minimise(label, networks, loss_of_a_batch, steps, rate=4e-3, decay=0.02):
    parameters, steps = list(networks.weights.values()), max(int(share * steps), 24)
    optimiser = torch.optim.AdamW(
        parameters, rate, betas=(0.9, 0.98), weight_decay=decay, fused=True
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, rate, total_steps=steps, pct_start=0.05, cycle_momentum=False
    )
    losses = []
    for step in range(1, steps + 1):
        loss = loss_of_a_batch()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0, error_if_nonfinite=True)
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        if step % (steps // 4) == 0:
            print(f"{label}, step {step}: loss {np.mean(losses):.4f}", flush=True)
            losses.clear()


def fit_perceptron(name, widths, features, loss_of_rows, steps, decay=0.05, members=1):
    """Fit one network on rows of `features`, of which the last twentieth is only scored.

    `loss_of_rows(networks, features[rows], rows)` gives a mean loss. The mean of several `members`
    depends less on the luck of one fit, which shows most on pictures unlike the synthetic ones.
    """
    held = len(features) * 19 // 20
    mean, spread = features.mean(0), features.std(0) + 0.2
    standard = (features - mean) / spread

    def loss(networks):
        rows = torch.randint(held, (384,))
        # The jitter keeps a network from knowing an example by its features' last digits.
        jitter = JITTER * torch.randn(len(rows), features.shape[1])
        return loss_of_rows(networks, standard[rows] + jitter, rows)

    fitted = [new_networks({name: (features.shape[1], *widths)}) for _ in range(members)]
    for each in fitted:
        minimise(name, each, functools.partial(loss, each), steps, decay=decay)
    with torch.no_grad():
        networks = as_one(name, fitted, len(widths))
        weight, bias = networks.weights[f"{name}.0.weight"], networks.weights[f"{name}.0.bias"]
        weight /= spread
        bias -= weight @ mean
        rows = torch.arange(held, len(features))
        print(f"{name}: loss {loss_of_rows(networks, features[rows], rows):.4f} on unseen examples")
    save(networks)


def as_one(name, members, layers):
    """One wide perceptron that gives the mean of the members' outputs."""
    weights = {}
    for layer in range(layers):
        keys = f"{name}.{layer}.weight", f"{name}.{layer}.bias"
        matrices, biases = ([each.weights[key] for each in members] for key in keys)
        if layer == layers - 1:
            joint = torch.cat(matrices, 1) / len(members), torch.stack(biases).mean(0)
        else:
            joint = torch.block_diag(*matrices) if layer else torch.cat(matrices), torch.cat(biases)
        weights |= dict(zip(keys, joint, strict=True))
    return Networks(weights)


def fit_classifier(name, features, labels, steps=4000, members=1):
    def loss(networks, inputs, rows):
        odds = networks[name](inputs)[:, 0]
        return torch.nn.functional.binary_cross_entropy_with_logits(odds, labels[rows].float())

    fit_perceptron(name, (48, 24, 1), features, loss, steps, members=members)


def fitted_so_far():
    path = Path(output)
    return dict(np.load(path)) if path.exists() else {}


@functools.cache
def earlier_networks():
    return Networks({name: torch.from_numpy(x).float() for name, x in fitted_so_far().items()})


def save(networks):
    """Replace these networks in the file, in half precision."""
    arrays = fitted_so_far()
    arrays |= {name: each.detach().half().numpy() for name, each in networks.weights.items()}
    np.savez_compressed(output, **dict(sorted(arrays.items())))
    earlier_networks.cache_clear()


def level_error(estimate, truth, floor, overestimate=OVERESTIMATE):
    """The cost of a log amplitude. Amplitudes under `floor` are alike."""
    error = (torch.logaddexp(2 * estimate, 2 * floor) - torch.logaddexp(2 * truth, 2 * floor)) / 2
    return ((error.square() + 0.1**2).sqrt() - 0.1) * torch.where(error > 0, overestimate, 1.0)
