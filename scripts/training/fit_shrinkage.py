"""Fits torchdenoise/data/shrinkage.npz, the dictionaries and gains of `Shrinkage`.

It needs the `test` extra and takes about 80 minutes on one core. The pictures are the freely
licensed ones of synthetic/photographs.py, and synthetic ones; none is in a benchmark or in the demo.
"""

import argparse
import functools
import math
import time

import numpy as np
import torch
import torch.nn.functional as F

from torchdenoise import ops
from torchdenoise._core._shipped import DATA_FOLDER
from torchdenoise.denoisers import _network as method
from torchdenoise.ops._shrinking import STRIDES

from .synthetic.crops import WITH_THE_FOLDER, PictureBank
from .synthetic.photographs import add_folder_argument

FEATURES = 32
# The share of the steps that run the whole cascade. The rest stop after half of it.
WHOLE_SHARE = 0.65
# Keeps the nearly perfect results on empty crops from ruling a loss that is otherwise in dB.
ERROR_FLOOR = 0.03


def new_stage(channels, coarse, first, axes):
    """The DCT, with a window on its way back, and gains near a Wiener filter's."""
    stride = STRIDES[axes]
    size, atoms = 2 * stride, (2 * stride) ** axes
    analysis = functools.reduce(torch.kron, [ops.dct_matrix(size, torch.ones(1))] * axes)
    analysis[0] = F.normalize(torch.randn(atoms), dim=0) * 0.3  # the mean is of no use
    window = torch.sin((torch.arange(size) + 0.5) * math.pi / size) ** 2
    windowed = analysis * functools.reduce(torch.kron, [window] * axes)
    # A cell's pixels, from the patch above and to the left, to the one that begins at the cell.
    halves, within = tuple(range(1, 2 * axes, 2)), range(2, 2 * axes + 1, 2)
    synthesis = windowed.view(atoms, *(2, stride) * axes).flip(halves).permute(*within, *halves, 0)
    neighbourhood = 3**axes * FEATURES
    width = channels * atoms
    weights = {
        "analysis": analysis,
        "synthesis": synthesis.reshape(stride**axes, -1),
        "reduce": torch.randn(FEATURES, width) * 0.5 / width**0.5,
        "reduce_bias": torch.zeros(FEATURES),
        "spread": torch.randn(FEATURES, neighbourhood) * 0.5 / neighbourhood**0.5,
        "remove": torch.zeros(width, FEATURES),
        "remove_bias": torch.full((width,), 2.5 if first else -2.0 if coarse else -1.5),
    }
    if not first:
        weights |= {
            "restore": torch.zeros(width, FEATURES),
            "restore_bias": torch.full((width,), -3.0),
        }
    return weights


def new_weights(prefix, channels, shifts):
    """The stages for the `shifts` of each scale. The first has no estimate to start from."""
    weights = {}
    for scale, own_shifts in shifts.items():
        for index, shift in enumerate(own_shifts):
            stage = new_stage(channels, scale == "coarse", first=not weights, axes=len(shift))
            weights |= {f"{prefix}{scale}{index}.{name}": value for name, value in stage.items()}
    return {name: value.contiguous() for name, value in weights.items()}


def new_chrominance():
    shifts = {"fine": method.CHROMINANCE_SHIFTS, "coarse": method.COARSE_SHIFTS}
    return new_weights("chrominance.", 2, shifts) | {"chrominance.guide": torch.eye(FEATURES) * 0.1}


def minimise(weights, next_errors, steps, rate):
    """Muon for the matrices, which converges several times faster here, and Adam for the biases."""
    for each in weights.values():
        each.requires_grad_()
    atoms = [x for name, x in weights.items() if name.endswith(("analysis", "synthesis"))]
    gains = [x for x in weights.values() if x.ndim == 2 and not any(x is each for each in atoms)]
    groups = [{"params": gains, "lr": rate}, {"params": atoms, "lr": rate / 3}]
    optimisers = [
        torch.optim.Muon(groups, weight_decay=0.01, momentum=0.9, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam([x for x in weights.values() if x.ndim == 1], 2 * rate, fused=True),
    ]

    def share_of_rate(step):
        return min((step + 1) / 50, 1, 1.4 * (1 - step / steps) + 0.005)

    schedules = [torch.optim.lr_scheduler.LambdaLR(each, share_of_rate) for each in optimisers]
    losses, start = [], time.perf_counter()
    for step in range(1, steps + 1):
        loss = (next_errors() + ERROR_FLOOR).log().mean()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1.0, error_if_nonfinite=True)
        for optimiser, schedule in zip(optimisers, schedules, strict=True):
            optimiser.step()
            optimiser.zero_grad()
            schedule.step()
        losses.append(loss.item())
        if step % max(steps // 10, 1) == 0:
            print(
                f"step {step}: {np.mean(losses):.4f}, {time.perf_counter() - start:.0f} s",
                flush=True,
            )
            losses.clear()
    return {name: value.detach() for name, value in weights.items()}


def errors_of(bank, weights, colour, length=None):
    """A function that gives the errors on new crops: of the chrominance if they are in `colour`."""
    unfitted = new_chrominance()
    unfitted |= {method.DEPTHS["realtime"].prefix + name: x for name, x in unfitted.items()}

    def errors():
        clean = bank.crops(*bank.any_shape(), colour=colour)
        chosen = length or ("whole" if bank.rng.random() < WHOLE_SHARE else "half")
        # The luminance is fitted before there are weights for the chrominance, which it does not use.
        network = method.ImageNetwork(unfitted | weights, chosen)
        estimate = network(clean + torch.randn_like(clean))
        return (estimate - clean)[:, colour:].square().mean((1, 2, 3))

    return errors


def fit_cascade(bank, steps, rate):
    coarse = {"coarse": method.COARSE_SHIFTS}
    luminance = new_weights("luminance.", 1, {"fine": method.LUMINANCE_SHIFTS} | coarse)
    luminance = minimise(luminance, errors_of(bank, luminance, False), steps, rate)
    weights = new_chrominance()
    errors = errors_of(bank, luminance | weights, True)
    return luminance | minimise(weights, errors, steps // 4, 0.75 * rate)


def fit_realtime(bank, whole, steps, rate):
    """The short cascade, which starts from a copy of the whole one's first stages."""
    cascade, fitted = method.DEPTHS["realtime"], {}
    for part, share in (("luminance", 1), ("chrominance", 0.4)):
        stages = [f"{part}.fine{index}." for index in range(getattr(cascade, part))]
        stages += [f"{part}.coarse{index}." for index in range(cascade.coarse)] + [f"{part}.guide"]
        weights = {
            cascade.prefix + k: x.clone() for k, x in whole.items() if k.startswith(tuple(stages))
        }
        errors = errors_of(bank, fitted | weights, part == "chrominance", "realtime")
        fitted |= minimise(weights, errors, int(share * steps), rate)
    return fitted


def save(path, weights):
    np.savez_compressed(path, **{name: value.half().numpy() for name, value in weights.items()})


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_argument(parser)
    parser.add_argument("--steps", type=int, default=22000, help="for the long cascade's luminance")
    parser.add_argument("--rate", type=float, default=6e-3)
    parser.add_argument("--pictures", type=int, default=8000, help="how many crops to draw from")
    parser.add_argument("-o", "--output", default=DATA_FOLDER / "shrinkage.npz")
    arguments = parser.parse_args(argv)
    torch.manual_seed(0)
    bank = PictureBank(np.random.default_rng(0), arguments.pictures, WITH_THE_FOLDER)
    fitted = fit_cascade(bank, arguments.steps, arguments.rate)
    fitted |= fit_realtime(bank, fitted, arguments.steps // 2, arguments.rate / 2)
    save(arguments.output, fitted)


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    main()
