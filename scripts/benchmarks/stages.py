"""Single stages beside their references."""

from functools import partial

import kornia
import numpy as np
import spams
import torch

import torchdenoise as td
from torchdenoise import ops
from torchdenoise.ops._linalg import invert, solve_planar

from .measuring import race
from .pipelines import import_seconds


def against_references(images):
    lena, barbara = (each[None] for each in images.timed)
    patches = ops.extract_patches(barbara, ops.patch_grid(barbara, 8), 8)[0, 0]
    patches = patches - patches.mean(1, keepdim=True)
    atoms, tolerance = ops.overcomplete_dct(8, 256, patches), 1.15 * 25 * 8
    signals, table = (np.asfortranarray(each.numpy().T) for each in (patches, atoms))
    peer = partial(spams.omp, signals, table, eps=tolerance**2, numThreads=2)
    ours = partial(ops.omp, patches, atoms, tolerance=tolerance)
    residuals = [(patches - ops.decode(*ours(), atoms)).numpy(), signals.T - peer().T @ table.T]
    norms = " against ".join(f"{np.linalg.norm(each, axis=1).mean():.3f}" for each in residuals)

    def definite(count, size):
        factors = torch.randn(count, size, 2 * size, generator=torch.Generator().manual_seed(0))
        return factors @ factors.mT

    small, groups, members = (
        definite(60_000, 6),
        definite(2_000, 32),
        patches[:64_000].view(16, -1, 64),
    )
    system = torch.cat((small, small[..., :1]), 2).permute(1, 2, 0).contiguous()
    pairs = {
        f"`ops.omp`, Barbara's patches (mean residual {norms})": ("`spams.omp`", ours, peer),
        "`Bilateral()`, 7 × 7": (
            "kornia's `bilateral_blur`",
            partial(td.Bilateral(), lena, 25),
            partial(kornia.filters.bilateral_blur, lena, 7, 65.0, (1.5, 1.5)),
        ),
        "Elimination, 60,000 systems of 6": (
            "`linalg.solve`",
            lambda: solve_planar(system.clone()),
            partial(torch.linalg.solve, small, small[..., :1]),
        ),
        "Inverse by halves, 2,000 of 32": (
            "`linalg.inv`",
            partial(invert, groups),
            partial(torch.linalg.inv, groups),
        ),
        "PCA by `eigh`, 16 clusters of 4,000": (
            "`linalg.svd`",
            lambda: torch.linalg.eigh(members.mT @ members),
            partial(torch.linalg.svd, members, full_matrices=False),
        ),
    }
    rows = [["Ours", "Seconds", "Reference", "Seconds", "Times faster"]]
    for name, (other, *calls) in pairs.items():
        own, its = race(dict(enumerate(calls)), 7).values()
        rows.append([name, f"{own:.3f}", other, f"{its:.3f}", f"{its / own:.1f}"])
    return [*rows, ["Importing, on top of torch", f"{import_seconds():.3f}", "", "", ""]]
