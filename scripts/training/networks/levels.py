"""The networks that give the level by brightness and position."""

import random

import numpy as np
import torch

from torchdenoise.noise._planes import BANDS
from torchdenoise.noise.estimation._levels import (
    GROUPS,
    LevelProblem,
    pose_problem,
    solve_regression,
    weigh_patches,
)
from torchdenoise.noise.estimation._networks import Networks
from torchdenoise.noise.estimation._patch_features import cut_patches, describe_patches
from torchdenoise.noise.estimation._sample import block_patches, take_sample

from ..synthetic.developed import developed_photograph
from ..synthetic.noise import added, any_example, normal, uneven
from ..synthetic.pictures import PHOTOGRAPH_NOISE, log_uniform
from ..synthetic.web import any_crop, grainy_crop
from .training import (
    CPU,
    as_batch,
    earlier_networks,
    level_error,
    minimise,
    new_networks,
    save,
    synthetic_batches,
)

WIDTH, HEADS = 32, 3


def make_batch(rng, side, channels, size):
    """Each channel is an example of its own, so colour needs fewer images."""
    count = size // (1 + (channels > 1))
    return described_batch([any_example(rng, side, channels) for _ in range(count)])


def make_developed_batch(rng, side, channels, size):
    """Photographs are mostly in colour, and never as small as a thumbnail."""
    side, channels = max(side, 96), channels if rng.random() < 0.3 else 3
    return described_batch([developed_photograph(rng, side, channels) for _ in range(min(size, 6))])


def make_uneven_batch(rng, side, channels, size):
    """Busy photographs with a map and without, as their detail is the easiest to take for one."""
    side, examples = max(side, 128), []
    for _ in range(min(size, 6)):
        pixels = grainy_crop(rng, side) if rng.random() < 0.6 else any_crop(rng, side)
        pixels = np.float32(pixels if channels == 3 else pixels.mean(2, keepdims=True))
        level = log_uniform(rng, 3, 30) * np.ones_like(pixels)
        if rng.random() < 0.35:
            level *= uneven(rng, side)
        elif rng.random() < 0.4:  # photons
            level *= np.sqrt((pixels + 5) / (pixels + 5).mean())
        values = level * normal(rng, pixels.shape)
        examples.append(added(pixels, values, variance=level**2, own_noise=PHOTOGRAPH_NOISE))
    return described_batch(examples)


def described_batch(examples):
    sample = take_sample(as_batch([each.noisy for each in examples]), CPU)
    patches = cut_patches(sample)
    described = describe_patches(patches)
    _, problem = pose_problem(patches, described)
    unit = (sample.scale[..., 0] * described.reference).clamp(min=1e-6)
    variances = [each.noise**2 if each.variance is None else each.variance for each in examples]
    variance = block_patches(sample.with_values(as_batch(variances)))[0].mean((3, 4))
    own_noise = torch.tensor([each.own_noise for each in examples])[:, None, None]
    return {
        **{name: values.half() for name, values in problem._asdict().items()},
        "truth": (variance + 1e-6).log() / 2 - unit.log(),
        "floor": (own_noise / unit).log(),
    }


def loss_of(networks, batch):
    problem = LevelProblem(*(batch[name].float() for name in LevelProblem._fields))
    regression = weigh_patches(problem, networks)
    fitted = (regression.design * solve_regression(regression)[:, :, None]).sum(3)
    weights = problem.nonconstant / (problem.nonconstant.sum(2, keepdim=True) + 1)
    truth, floor = batch["truth"], batch["floor"]
    # The shape matters most: the spectrum's network has the last word on the overall level.
    audible = torch.logaddexp(2 * truth, 2 * floor - 2) / 2
    shifted = fitted + ((audible - fitted) * weights).sum(2, keepdim=True)
    shape = level_error(shifted, audible, floor - 9)
    return ((shape + 0.3 * level_error(fitted, truth, floor)) * weights).sum(2).mean()


def usual_batches():
    return synthetic_batches(make_batch, 2400, seed=2) + synthetic_batches(
        make_developed_batch, 800, seed=8
    )


def fit(steps=24000):
    batches = usual_batches()
    networks = new_networks(
        {
            "level.patch": (batches[0]["features"].shape[3], 48, WIDTH),
            "level.attention": (WIDTH, HEADS),
            "level.context": ((HEADS + 1) * WIDTH, 64, WIDTH),
            "level.hint": (WIDTH, WIDTH),
            "level.bands": (WIDTH, BANDS),
            "level.verdict": (WIDTH, 24, 2),
            "level.ridges": (WIDTH + len(GROUPS), 32, len(GROUPS) - 1),
        }
    )
    minimise("level", networks, lambda: loss_of(networks, random.choice(batches)), steps, rate=3e-3)
    save(networks)


def refine_maps(steps=300, rate=3e-5):
    """Take a few small steps on the hardest maps."""
    batches = usual_batches() + synthetic_batches(make_uneven_batch, 800, seed=11)
    fitted = earlier_networks().weights.items()
    networks = Networks(
        {k: x.clone().requires_grad_() for k, x in fitted if k.startswith("level.")}
    )
    minimise("maps", networks, lambda: loss_of(networks, random.choice(batches)), steps, rate=rate)
    save(networks)
