"""The noise that two frames of one scene show: their difference, once they are aligned."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...ops import mirror_pad
from ...ops._linalg import solve_many
from ...ops._motion import fine_motion, rolled, sheared, whole_shift
from ..estimators._sample import cut_strips

# Motion is taken to be uniform within a cell of this side.
CELL = 16
# The offsets, down and across, of the taps of the odd filters that stand for a small shift.
_TAPS = ((0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (0, 3), (3, 0))
_REACH = 3
# Scratch elements for each pixel.
DIFFERENCE_COST = 2 * len(_TAPS)
_LARGEST_VALUE = 1e4


def frame_noise(frames: Tensor, partners: Tensor, unit: Tensor) -> Tensor:
    """The strips of noise in float `(N, C, H, W)` frames. `unit` `(N,)` is roughly its level."""
    centre = frames.mean((2, 3), keepdim=True)
    unit = unit.to(frames).view(-1, 1, 1, 1).clamp(min=torch.finfo(frames.dtype).tiny)
    first, second = (
        ((each - centre) / unit).clamp_(-_LARGEST_VALUE, _LARGEST_VALUE).float()
        for each in (frames, partners)
    )
    second = _aligned(first, second)
    return _without_local_motion(first - second, first + second).to(unit) * (unit / math.sqrt(2))


def _aligned(first: Tensor, second: Tensor) -> Tensor:
    """`second`, after the shift and the slight turn of the whole frame."""
    plane = first.mean(1, keepdim=True)
    second = rolled(second, whole_shift(plane, second.mean(1, keepdim=True)).round().long())
    motion = fine_motion(plane, second.mean(1, keepdim=True))
    return sheared(second, motion).where((motion != 0).any(1).view(-1, 1, 1, 1), second)


def _without_local_motion(difference: Tensor, total: Tensor) -> Tensor:
    """The strips of `difference`, less what a small shift or a change of light explains in each cell.

    If two frames lie δ apart, their difference is their sum under the odd filter i tan(ω δ / 2). So
    the difference is regressed on odd filters of the sum. The noise in a sum is independent of that
    in the difference, so the regression takes only one degree of freedom for each term.
    """
    padded = mirror_pad(total, _REACH)

    def shifted(down: int, across: int) -> Tensor:
        rows = padded.narrow(2, _REACH + down, total.shape[2])
        return cut_strips(rows.narrow(3, _REACH + across, total.shape[3]))

    terms = [shifted(down, across) - shifted(-down, -across) for down, across in _TAPS]
    stacked = torch.stack([*terms, cut_strips(total), cut_strips(difference)], 2)
    height, width = stacked.shape[3:]
    whole_cells = mirror_pad(stacked, 0, (-height % CELL, -width % CELL))
    cells = F.pixel_unshuffle(whole_cells.unsqueeze(3), CELL).permute(0, 1, 4, 5, 2, 3)
    design, observed = cells[..., :-1, :], cells[..., -1:, :]
    design = design - design.mean(5, keepdim=True)

    matrix = design @ design.mT
    diagonal = matrix.diagonal(dim1=4, dim2=5)
    diagonal.mul_(1 + 1e-5).add_(1e-3)
    residual = observed - solve_many(matrix, design @ observed.mT).mT @ design
    residual = F.pixel_shuffle(residual[..., 0, :].movedim(4, 2), CELL)[:, :, 0, :height, :width]
    return residual / math.sqrt(1 - design.shape[4] / CELL**2)
