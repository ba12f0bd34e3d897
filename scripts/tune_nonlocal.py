"""Fits the numbers of one `NonLocal` recipe by gradient descent, and prints it for _recipes.py.

It starts from the recipe as it stands, so edit the searches there first. The photographs ship with
scikit-image and scikit-learn, and none is in a benchmark.
"""

import argparse
import random

import numpy as np
import torch
import torch.nn.functional as F
from skimage import data
from sklearn.datasets import load_sample_images

from torchdenoise import ops
from torchdenoise.denoisers._nonlocal import refine
from torchdenoise.denoisers._recipes import RECIPES, Pass, Recipe
from torchdenoise.ops import _groups, _linalg

# How fast each number moves. Those in BY_RATIO stay positive, and are fitted as logarithms.
RATES = {
    "feedback": 1,
    "momentum": 1,
    "pilot_noise": 0.7,
    "ridge": 2,
    "square": 3,
    "cube": 5,
    "taper": 3,
    "trust": 2,
    "gain": 0.5,
    "step": 1,
    "guidance": 2,
    "caution": 5,
}
BY_RATIO = ("ridge", "guidance", "caution")
SIGMAS = (8, 15, 15, 25, 25, 25, 35, 50)
# Keeps the nearly perfect results on empty crops from ruling a loss that is otherwise in dB.
ERROR_FLOOR = 0.08


class Inverse(torch.autograd.Function):
    """The package's inverse works in place, which autograd cannot follow."""

    @staticmethod
    def forward(context, matrices):
        inverse = _linalg.invert(matrices)
        context.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(context, gradient):
        (inverse,) = context.saved_tensors
        return -inverse @ gradient @ inverse


def photographs(colour: bool) -> list[torch.Tensor]:
    arrays = [data.astronaut(), data.chelsea(), data.coffee(), data.stereo_motorcycle()[0]]
    arrays += [data.rocket(), *load_sample_images().images]
    if not colour:
        arrays += [data.astronaut(), data.camera(), data.brick(), data.coins()]
    images = [torch.tensor(np.atleast_3d(each)).permute(2, 0, 1).float() for each in arrays]
    # Shrinking hides the traces of JPEG and of demosaicing.
    images += [F.interpolate(x[None], scale_factor=0.7, mode="bicubic")[0] for x in images]
    return [ops.rgb_to_opponent(x) if colour else x.mean(0, keepdim=True) for x in images]


def crops(images: list[torch.Tensor], count: int, side: int) -> torch.Tensor:
    """Random crops, each in units of a random noise level."""
    chosen = []
    for image in random.sample(images, count):
        top, left = (random.randrange(length - side) for length in image.shape[1:])
        crop = image[:, top : top + side, left : left + side]
        chosen.append((crop - crop.mean()) / random.choice(SIGMAS))
    return torch.stack(chosen)


def free_numbers(each: Pass) -> dict[str, torch.Tensor]:
    """A pass that does not use a feature has None or 0 there, and that stays."""
    optional = ("pilot_noise", "square", "cube", "guidance", "caution")
    names = [name for name in RATES if name not in optional or getattr(each, name)]
    values = {name: torch.tensor(float(getattr(each, name))) for name in names}
    return {k: (v.log() if k in BY_RATIO else v).requires_grad_() for k, v in values.items()}


def with_numbers(passes, numbers, convert=lambda value: value) -> tuple[Pass, ...]:
    return tuple(
        each._replace(**{k: convert(v.exp() if k in BY_RATIO else v) for k, v in own.items()})
        for each, own in zip(passes, numbers, strict=True)
    )


def tune(recipe: Recipe, part: str, steps: int, side: int = 96, rate: float = 0.03) -> Recipe:
    _groups.invert = Inverse.apply
    random.seed(0)
    torch.manual_seed(0)
    colour, passes = part == "chrominance", getattr(recipe, part)
    images, numbers = photographs(colour), [free_numbers(each) for each in passes]
    optimiser = torch.optim.Adam(
        [{"params": [v], "lr": rate * RATES[k]} for own in numbers for k, v in own.items()],
        betas=(0.85, 0.98),
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        clean = crops(images, 3, side)
        noisy = clean + torch.randn_like(clean)
        start, groups, guide = ops.sliding_dct(noisy, stride=recipe.dct_stride), {}, None
        if colour:
            guide = refine(recipe.luminance, noisy[:, :1], start[:, :1], groups)
            clean, noisy, start = clean[:, 1:], noisy[:, 1:], start[:, 1:]
        result = refine(with_numbers(passes, numbers), noisy, start, groups, guide)
        error = (result - clean)[..., 3:-3, 3:-3].square().mean((1, 2, 3))
        optimiser.zero_grad()
        (error / (error.detach() + ERROR_FLOOR)).mean().backward()
        optimiser.step()
        schedule.step()
    fitted = with_numbers(passes, numbers, lambda value: float(f"{value.item():.3g}"))
    return recipe._replace(**{part: fitted})


def source(quality: str, recipe: Recipe) -> str:
    def row(each: Pass) -> str:
        values = [value if value is None else round(value, 2) for value in each[1:]]
        return f"        Pass(Search{tuple(each.search)}, {', '.join(f'{v}' for v in values)}),\n"

    parts = ["".join(map(row, passes)) for passes in recipe[1:]]
    return f'    "{quality}": Recipe({recipe.dct_stride}, (\n{parts[0]}    ), (\n{parts[1]}    )),'


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quality", choices=RECIPES)
    parser.add_argument("--steps", type=int, default=300)
    arguments = parser.parse_args()
    tuned = tune(RECIPES[arguments.quality], "luminance", arguments.steps)
    print(source(arguments.quality, tune(tuned, "chrominance", arguments.steps)))
