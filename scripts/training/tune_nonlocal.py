"""Fits the parameters of `NonLocal`'s recipes by gradient descent, into torchdenoise/data/recipes.json.

It starts from each recipe as it stands, so edit the searches in that file first. Half of the crops
are of photographs that `Shrinkage` has not seen, or it would be trusted too much. None of the
pictures is in a benchmark or a test.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import torch

from torchdenoise.denoisers._passes import RECIPES_FILE, Recipe, first_estimate, recipes, run_passes
from torchdenoise.denoisers._stacks import denoise_bands, estimate_by_lifting, refined
from torchdenoise.denoisers._video import common_shifts, shifted

from .synthetic.crops import WITH_THE_FOLDER, PictureBank, held_back, periodic
from .synthetic.photographs import add_folder_argument
from .synthetic.stacks import any_clip, synthetic_cube, synthetic_volume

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
    "detail_penalty": 5,
    "tolerance": 3,
    "doubt": 3,
    "level": 1,
    "bias": 3,
    "by_difference": 1,
    "by_detail": 0.7,
    "by_residual": 10,
    "by_change": 1,
    "by_support": 3,
}
BY_RATIO = ("ridge", "guidance", "detail_penalty", "tolerance", "doubt")
# A pass that does not use one of these has None or 0 there, and that stays.
OPTIONAL = (
    "pilot_noise",
    "square",
    "cube",
    "guidance",
    "detail_penalty",
    "by_residual",
    "by_change",
    "by_support",
)
# Keeps the nearly perfect results on empty crops from ruling a loss that is otherwise in dB.
ERROR_FLOOR = 0.08


def free_parameters(row):
    """Tensors for the parameters of a `Pass`, a `Recipe` or a `Blend`, and of the blend within it."""
    names = [x for x in row._fields if x in RATES and (x not in OPTIONAL or getattr(row, x))]
    values = {name: torch.tensor(float(getattr(row, name))) for name in names}
    own = {k: (v.log() if k in BY_RATIO else v).requires_grad_() for k, v in values.items()}
    return own | (free_parameters(row.blend) if getattr(row, "blend", None) else {})


def with_parameters(recipe, part, parameters, convert=lambda value: value):
    def filled(row, own):
        values = {
            k: convert(v.exp() if k in BY_RATIO else v) for k, v in own.items() if k in row._fields
        }
        blend = {"blend": filled(row.blend, own)} if getattr(row, "blend", None) else {}
        return row._replace(**values, **blend)

    if part == "luminance":
        for name in ("across", "fusion"):  # no recipe has both
            if row := getattr(recipe, name):
                recipe = recipe._replace(**{name: filled(row, parameters[-2])})
        recipe = filled(recipe, parameters[-1])
    return recipe._replace(**{part: tuple(map(filled, getattr(recipe, part), parameters))})


def before_and_after(recipe, noisy):
    start = first_estimate(recipe, noisy)
    return start, run_passes(recipe, noisy, start)


def before_and_after_in_clips(recipe, noisy):
    shifts = common_shifts(noisy)
    aligned = shifted(noisy, shifts)
    lifted = estimate_by_lifting(recipe, aligned, shifts)
    return shifted(lifted.estimate, -shifts), refined(recipe, aligned, lifted, shifts)


def before_and_after_in_cubes(recipe, noisy):
    single = recipes()["balanced"]
    return [denoise_bands(single, each, noisy) for each in (Recipe(), recipe)]


def tune(recipe, part, next_clean, run, steps, rate=0.03):
    """Fit the passes of the luminance with the blends, or those of the chrominance."""
    colour = part == "chrominance"
    parameters = [free_parameters(each) for each in getattr(recipe, part)]
    if not colour:
        parameters += [
            free_parameters(each) for each in (recipe.across, recipe.fusion, recipe) if each
        ]
    groups = [{"params": [v], "lr": rate * RATES[k]} for own in parameters for k, v in own.items()]
    optimiser = torch.optim.Adam(groups, betas=(0.85, 0.98))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    gains = []
    for _ in range(steps):
        clean = next_clean(colour)
        noisy = clean + torch.randn_like(clean)
        start, result = run(with_parameters(recipe, part, parameters), noisy)
        error, before = (
            (x - clean)[:, colour:].square().flatten(1).mean(1) for x in (result, start)
        )
        optimiser.zero_grad()
        if error.requires_grad:  # a cube of unrelated bands gets no joint pass
            (error / (error.detach() + ERROR_FLOOR)).mean().backward()
        optimiser.step()
        schedule.step()
        gains.append(float(10 * (before / error.detach()).log10().mean()))
    print(f"{part}: {np.mean(gains[steps // 2 :]):+.3f} dB over the first estimate", flush=True)
    return with_parameters(recipe, part, parameters, lambda value: float(f"{value.item():.3g}"))


def fields(row):
    """What differs from the defaults, ready for JSON."""
    if not hasattr(row, "_fields"):
        return [fields(each) for each in row] if isinstance(row, tuple) else row
    defaults = row._field_defaults
    return {k: fields(v) for k, v in row._asdict().items() if k not in defaults or v != defaults[k]}


def save(name, recipe, path):
    everything = json.loads((path if path.exists() else RECIPES_FILE).read_text("utf-8"))
    path.write_text(json.dumps(everything | {name: fields(recipe)}, indent=1) + "\n", "utf-8")


def source_of_crops(name, pictures):
    """A function from whether colour is wanted to clean images, or stacks, in units of the noise."""
    rng = np.random.default_rng(0)
    banks = [
        PictureBank(rng, pictures, x) for x in (WITH_THE_FOLDER, {held_back: 0.9, periodic: 0.1})
    ]
    if name == "bands":
        return lambda colour: synthetic_cube(banks[rng.integers(2)], 80)[None]
    make = any_clip if "time" in name.split(", ") else synthetic_volume if "depth" in name else None
    if make is None:
        return lambda colour: torch.cat([each.crops(2, 96, colour) for each in banks])
    return lambda colour: torch.stack([make(each, colour) for each in banks])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_argument(parser)
    parser.add_argument("names", nargs="+", choices=recipes(), metavar="RECIPE")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument(
        "--pictures", type=int, default=400, help="of each half, to draw crops from"
    )
    parser.add_argument("--only", choices=("luminance", "chrominance"))
    parser.add_argument("-o", "--output", type=Path, default=RECIPES_FILE)
    arguments = parser.parse_args(argv)
    for name in arguments.names:
        torch.manual_seed(0)
        recipe, next_clean = recipes()[name], source_of_crops(name, arguments.pictures)
        if name.endswith("depth, unlearned"):
            recipe = recipe._replace(base=recipes()[name.replace(", depth", "")])
        run = before_and_after_in_clips if name.endswith("time") else before_and_after
        run = before_and_after_in_cubes if name == "bands" else run
        for part, steps in (("luminance", arguments.steps), ("chrominance", arguments.steps // 3)):
            if getattr(recipe, part) and arguments.only in (None, part):
                recipe = tune(recipe, part, next_clean, run, steps)
        save(name, recipe._replace(base=None), arguments.output)


if __name__ == "__main__":
    main()
