"""Scores the restoration loop on held-back photographs, as it stands and with constants changed.

Each trial is a list of changes, such as `_interpolation._FILLING_STEPS=12,_interpolation._FINEST=3`.
"""

import argparse
import ast
import contextlib
import sys
from unittest import mock

import numpy as np
import torch
from PIL import Image
from scipy import signal

import torchdenoise as td

from .synthetic.photographs import add_folder_argument, folder_photographs, random_crop, resized
from .synthetic.stacks import moving

SIDE = 144


def planes(pixels):
    return torch.from_numpy(np.float32(pixels).transpose(2, 0, 1).copy())


def noisy(clean, sigma):
    return clean + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))


def enlarging(factor, resample, **options):
    def problem(crop):
        small = planes(resized(crop, round(SIDE / factor), resample))
        return td.upscale(small, factor, 0, **options), planes(crop)

    return problem


def filling(crop):
    missing = np.random.default_rng(0).random((SIDE, SIDE)) < 0.85
    return td.inpaint(planes(crop), missing, 0), planes(crop)


def deblurring(psf, sigma):
    def problem(crop):
        blurred, reach = (
            signal.fftconvolve(crop, psf.numpy()[..., None], "valid", (0, 1)),
            len(psf) // 2,
        )
        truth = planes(crop)[:, reach:-reach, reach:-reach]
        return td.deblur(noisy(planes(blurred), sigma), psf), truth

    return problem


def panning(crop):
    clip = moving(np.random.default_rng(0), planes(crop[:128, :128]), 1.5).transpose(0, 1)
    return td.denoise(noisy(clip, 20), 20, quality="realtime", time_axis=0), clip


BOX, LANCZOS = Image.Resampling.BOX, Image.Resampling.LANCZOS
PROBLEMS = {
    "upscale": {
        "means 2x": enlarging(2, BOX),
        "Lanczos 1.5x": enlarging(1.5, LANCZOS),
        "Lanczos 2x": enlarging(2, LANCZOS),
        "Lanczos 3x": enlarging(3, LANCZOS),
    },
    "steering": {
        f"{name} {factor}x": enlarging(factor, resample, method="steering")
        for name, factor, resample in (
            ("means", 2, BOX),
            *(("Lanczos", x, LANCZOS) for x in (1.5, 2, 3)),
        )
    },
    "inpaint": {"85% missing": filling},
    "deblur": {
        "motion": deblurring(td.psf.motion(11, 30), 2.5),
        "Gaussian": deblurring(td.psf.gaussian(1.6), 2.5),
        "disc": deblurring(td.psf.disc(3), 7.5),
    },
    "clips": {"pan": panning},
}


@contextlib.contextmanager
def changed(trial):
    modules = {
        name.rpartition(".")[2]: x for name, x in sys.modules.items() if "torchdenoise" in name
    }
    with contextlib.ExitStack() as stack:
        for change in filter(None, trial.split(",")):
            target, value = change.split("=")
            module, name = target.split(".")
            stack.enter_context(mock.patch.object(modules[module], name, ast.literal_eval(value)))
        yield


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_argument(parser)
    parser.add_argument("task", choices=PROBLEMS)
    parser.add_argument("trials", nargs="*", metavar="TRIAL")
    parser.add_argument("--pictures", type=int, default=12)
    arguments = parser.parse_args(argv)
    rng, chosen = np.random.default_rng(0), folder_photographs(held_back=True)[: arguments.pictures]
    crops = [random_crop(rng, each, SIDE, (1,)).mean(2, keepdims=True) for each in chosen]
    for trial in ("", *arguments.trials):
        scores = {}
        with changed(trial):
            for name, problem in PROBLEMS[arguments.task].items():
                errors = [td.metrics.mse(x.clamp(0, 255), y).mean() for x, y in map(problem, crops)]
                # The floor keeps a nearly empty crop from ruling the mean.
                scores[name] = np.mean(
                    [10 * np.log10(255**2 / (float(each) + 2)) for each in errors]
                )
        print(", ".join(f"{name} {x:.2f}" for name, x in scores.items()), trial or "as it stands")


if __name__ == "__main__":
    main()
