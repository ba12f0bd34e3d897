"""Plug-and-play restoration by half-quadratic splitting, as in DPIR (Zhang et al., 2021).

To minimise f(x) + λ R(x), with a data term f and an implicit prior R, it alternates two proximal steps:

    zₖ = argmin f(z) + λ ‖z - vₖ‖² / 2σₖ²    (`data_prox`)
    xₖ = D(zₖ, σₖ)                           (a denoiser, as the proximal operator of σₖ² R)
    vₖ₊₁ = xₖ + momentum (xₖ - xₖ₋₁)

The levels σₖ fall geometrically. The image is flipped or transposed another way for each denoising.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..denoisers._pipeline import Denoise, denoised_at

# The first steps change so much that momentum would overshoot.
_STEPS_AT_REST = 2


class Schedule(NamedTuple):
    """So many `steps`, at levels that fall evenly in ratio from `first` to `last`."""

    first: Tensor
    last: Tensor
    steps: int
    momentum: float


class Problem(ABC):
    """A data term. Its estimates are `(B, C, H, W)`, or volumes `(B, C, D, H, W)`."""

    # For colours, `(B, 3)` factors on the prior's level in the luminance and the chrominances.
    chroma: Tensor | None = None

    @abstractmethod
    def data_prox(self, estimate: Tensor, level: Tensor) -> Tensor:
        """The proximal step of the data term, from an `estimate` whose errors have this `level`."""

    def denoised(self, denoise: Denoise, estimate: Tensor, level: Tensor, turn: int) -> Tensor:
        return denoised_at(denoise, estimate, level, turn, self.chroma)


def restore(
    problem: Problem,
    start: Tensor,
    schedule: Schedule,
    prior: Denoise,
    finish: Denoise | None = None,
) -> Tensor:
    """The last denoised estimate. `finish` stands in for the `prior` in the last two steps."""
    estimate = before = start
    for step in range(schedule.steps):
        level = schedule.first * (schedule.last / schedule.first) ** (step / (schedule.steps - 1))
        ahead = estimate
        if step >= _STEPS_AT_REST:
            ahead = torch.lerp(before, estimate, 1 + schedule.momentum)
        denoise = finish if finish and step >= schedule.steps - 2 else prior
        before = estimate
        estimate = problem.denoised(denoise, problem.data_prox(ahead, level), level, step)
    return estimate
