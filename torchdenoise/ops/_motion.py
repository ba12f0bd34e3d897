"""Motion between frames: global shifts, and dense optical flow.

Global motion is estimated on `(N, 1, H, W)` frames with noise of about level 1, and motion that could
be chance counts as none. Frames are moved in ways that keep white noise white and can be undone.

Dense flow is estimated on frames that are nearly free of noise. A flow `(N, 2, h, w)` holds, for each
cell of 4 x 4 pixels, how far across and down the second frame shows what the first does.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._shipped import constant
from ._filters import at_pixels, box_mean, fast_fft_length, reduce
from ._linalg import solve_many

# A frame has moved if the cross-correlation's peak stands 5 standard deviations above no shift.
_SIGNIFICANT_PEAK = 5.0
# The peak must also explain this fraction of the detail's energy.
_LEAST_CORRELATION = 0.25
# The shift is sought on frames of half the size, or of a quarter if they are large.
_SHIFT_SCALE = 2
# Detail is a frame less its mean in a window of this side.
_DETAIL_WINDOW = 7
# It is compressed to 4 sigmas, so that a few strong edges do not decide.
_DETAIL_HEIGHT = 4.0
# Smaller frames are taken to be still.
_SMALLEST_SIDE = 24
# Frames that lie further apart than this fraction of their side have too little in common.
_FARTHEST = 0.35
# Lucas-Kanade takes one step on frames reduced by each of these factors.
_STEP_SCALES = (4, 2, 2)
# Its robust weights are shared by cells of this side.
_CELL = 8
# A fine motion counts if it explains this much energy, in units of the noise's. Chance gives 4.
_SIGNIFICANT_FIT = 25.0
# A shift by part of a pixel leaves the very highest frequencies alone, or it would ring far from an edge.
_PHASE_TAPER = 9
# Up to this length, a matrix product beats an FFT whose length has a large prime factor.
_LONGEST_PRODUCT = 400

# The side of a flow's cells, in pixels.
_FLOW_CELL = 4
# A flow is fitted on 3 x 3 cells. A smaller window would follow the remaining noise.
_FLOW_WINDOW = 3
# No level of the flow's pyramid has a shorter side.
_SMALLEST_LEVEL = 12
# Three halvings let the flow reach about 16 pixels.
_MOST_HALVINGS = 3
# Tuned: each level takes two steps.
_STEPS_A_LEVEL = 2
# Slopes with less energy than this, in units of the noise's, hardly move the flow.
_FAINT_SLOPE = 0.01


def whole_shift(first: Tensor, second: Tensor) -> Tensor:
    """Estimate how far down and across `second` shows what `first` does, as `(N, 2)` floats."""
    if min(first.shape[2:]) < _SMALLEST_SIDE:
        return first.new_zeros(len(first), 2)
    scale = _SHIFT_SCALE * (1 + (min(first.shape[2:]) >= 512))
    small = reduce(torch.cat((first, second), 1), scale)
    detail = (
        (small - box_mean(small, _DETAIL_WINDOW)).div_(_DETAIL_HEIGHT).tanh_().mul_(_DETAIL_HEIGHT)
    )
    height, width = detail.shape[2:]
    spectra = torch.fft.rfft2(detail)
    products = torch.fft.irfft2(spectra[:, 1] * spectra[:, 0].conj(), (height, width))
    products = products.flatten(1) / (height * width)

    peak, place = products.max(1, keepdim=True)
    energy = detail.square().mean((1, 2, 3))[:, None]
    chance = energy / (height * width) ** 0.5
    is_significant = peak - products[:, :1] > _SIGNIFICANT_PEAK * chance
    moved = is_significant & (peak > _LEAST_CORRELATION * (energy - 1))
    row, column = place // width, place % width

    def refined(index: Tensor, length: int, pitch: int, rest: Tensor) -> Tensor:
        before, after = (products.gather(1, (index + x) % length * pitch + rest) for x in (-1, 1))
        between = (after - before) / (4 * peak - 2 * before - 2 * after).clamp(min=1e-12)
        return (index + length // 2) % length - length // 2 + between

    shift = torch.cat(
        (refined(row, height, width, column), refined(column, width, 1, row * width)), 1
    )
    is_near = (shift[:, :1].abs() < _FARTHEST * height) & (shift[:, 1:].abs() < _FARTHEST * width)
    return shift * (scale * (moved & is_near))


def roll_frames(frames: Tensor, shifts: Tensor) -> Tensor:
    """Shift each of `(N, C, H, W)` back by `(N, 2)` integers. What leaves one side enters the other."""
    height, width = frames.shape[2:]
    rows, columns = (
        (torch.arange(length, device=frames.device) + shift[:, None]) % length
        for length, shift in zip((height, width), shifts.unbind(1), strict=True)
    )
    pixels = (rows[:, :, None] * width + columns[:, None]).flatten(1)[:, None]
    return frames.flatten(2).gather(2, pixels.expand(-1, frames.shape[1], -1)).view(frames.shape)


def fine_motion(first: Tensor, second: Tensor) -> Tensor:
    """Estimate the small motion that takes `second` onto `first`, as `(N, 4)` for `shear_frames`.

    It is a shift across, its change from the middle to the last row, a shift down, and its change to
    the last column. That holds any slight turn.
    """
    motion = first.new_zeros(len(first), 4)
    if min(first.shape[2:]) < _SMALLEST_SIDE:
        return motion
    pair = torch.cat((first, second), 1)
    levels = {2: _halve(pair)}
    levels[4] = _halve(levels[2])
    for scale in _STEP_SCALES:
        one, other = levels[scale].chunk(2, 1)
        if scale != _STEP_SCALES[0]:
            other = shear_frames(other, motion / scale)
        matrix, right = _normal_equations(one, other, _CELL // scale)
        ridge = 1 + 1e-4 * matrix.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        step = solve_many(matrix + ridge.expand(-1, 4).diag_embed(), right[..., None])[..., 0]
        motion = motion + scale * step.clamp(-1, 1)
    explained = (motion[:, None] @ matrix @ motion[..., None])[:, 0] / scale**2
    # The last step is small, so the frame that it started from stands for its result.
    helps = _misfit(one, other) < _misfit(one, levels[scale][:, 1:])
    return motion * ((explained > _SIGNIFICANT_FIT) & helps)


def _misfit(first: Tensor, second: Tensor) -> Tensor:
    """Score two frames' difference as `(N, 1)`, in logarithms so that moving objects count little."""
    return F.avg_pool2d((first - second).square_(), _CELL).log1p_().mean((2, 3))


def _halve(image: Tensor) -> Tensor:
    """Halve the size after smoothing, as aliasing makes the steps overshoot. Noise keeps its level."""
    return F.avg_pool2d(box_mean(image, 3), 2) * 3.4


def _normal_equations(first: Tensor, second: Tensor, cell: int) -> tuple[Tensor, Tensor]:
    """Set up the Lucas-Kanade normal equations. Cells that differ much get a low weight."""
    # The slopes of the mean are free of the noise in the difference.
    total, change = first + second, (first - second)[..., 1:-1, 1:-1]
    across = (total[..., 1:-1, 2:] - total[..., 1:-1, :-2]) / 4
    down = (total[..., 2:, 1:-1] - total[..., :-2, 1:-1]) / 4
    products = (across**2, across * down, down**2, across * change, down * change, change**2)
    cells = F.avg_pool2d(torch.cat(products, 1), cell)
    misfit = box_mean(cells[:, 5:], 3).clamp(min=2)
    xx, xy, yy, x, y = (cells[:, :5] * (2 * cell**2 / misfit**2)).flatten(2).unbind(1)
    rows, columns = torch.meshgrid(
        *(_from_middle(n, first) for n in cells.shape[2:]), indexing="ij"
    )
    ones = torch.ones_like(rows)
    terms = torch.stack((ones, rows, ones, columns)).flatten(1)
    slopes = torch.stack((xx, xy, xy, yy), 1).unflatten(1, (2, 1, 2, 1))
    matrix = (slopes * (terms[:, None] * terms).view(2, 2, 2, 2, -1)).sum(5).view(-1, 4, 4)
    return matrix, (torch.stack((x, x, y, y), 1) * terms).sum(2)


def shear_frames(frames: Tensor, motion: Tensor, back: bool = False) -> Tensor:
    """Shift the rows and then the columns of `(N, C, H, W)` by a `fine_motion`, or `back` again."""
    for axis in (2, 3) if back else (3, 2):
        shift, slope = motion[:, :2].unbind(1) if axis == 3 else motion[:, 2:].unbind(1)
        shifts = shift[:, None] + slope[:, None] * _from_middle(frames.shape[5 - axis], frames)
        lines = frames if axis == 3 else frames.mT.contiguous()
        slid = _shift_rows(lines, -shifts if back else shifts)
        frames = slid if axis == 3 else slid.mT
    return frames


def _shift_rows(lines: Tensor, shifts: Tensor) -> Tensor:
    """Shift each row by `(N, H)` pixels, as a change of phase alone."""
    length, whole = lines.shape[3], shifts.round()[:, None, :, None]
    frequency = torch.arange(length // 2 + 1, device=lines.device, dtype=lines.dtype) * (2 / length)
    part = shifts[:, None, :, None] - whole
    phase = torch.addcmul(
        whole * (math.pi * frequency), part, math.pi * (frequency - frequency**_PHASE_TAPER)
    )
    turn = torch.complex(phase.cos(), phase.sin())
    if length > _LONGEST_PRODUCT or fast_fft_length(length) == length:
        return torch.fft.irfft(torch.fft.rfft(lines).mul_(turn), length)
    # An FFT is slow at lengths with a large prime factor, and padding could not be undone.
    forward, back = _fourier_matrices(lines, length)
    spectra = torch.view_as_complex((lines @ forward.T).unflatten(3, (-1, 2))).mul_(turn)
    return torch.view_as_real(spectra).flatten(3) @ back


@constant
def _fourier_matrices(length: int) -> Tensor:
    """Build `rfft` and `irfft` as matrices, with a row for each real and each imaginary part."""
    forward = torch.view_as_real(torch.fft.rfft(torch.eye(length, dtype=torch.float64))).flatten(1)
    parts = torch.eye(forward.shape[1], dtype=torch.float64).unflatten(1, (-1, 2))
    return torch.stack((forward.T, torch.fft.irfft(torch.view_as_complex(parts), length)))


def _from_middle(length: int, like: Tensor) -> Tensor:
    return (torch.arange(length, device=like.device, dtype=like.dtype) + 0.5) * (2 / length) - 1


def rough_flow(first: Tensor, second: Tensor, shifts: Tensor) -> Tensor:
    """Estimate a first optical flow between `(N, 1, H, W)` frames that lie about `(N, 2)` pixels apart.

    It takes Lucas-Kanade steps from coarse to fine, and leaves the finest level to `refine_flow`.
    """
    pyramid = [torch.cat((first, second), 1)]
    while len(pyramid) <= _MOST_HALVINGS and min(pyramid[-1].shape[2:]) >= 2 * _SMALLEST_LEVEL:
        pyramid.append(F.avg_pool2d(box_mean(pyramid[-1], 3), 2, ceil_mode=True))
    start = shifts.flip(1).to(first.dtype)[..., None, None] / 2 ** (len(pyramid) - 1)
    flow = start.expand(-1, -1, *_cells_of(pyramid[-1]))
    for finer, pair in zip(pyramid[-2::-1], pyramid[:0:-1], strict=True):
        for _ in range(_STEPS_A_LEVEL):
            flow = refine_flow(pair[:, :1], pair[:, 1:], flow)
        flow = 2 * at_pixels(flow, 2, _cells_of(finer))
    return flow


def refine_flow(first: Tensor, second: Tensor, flow: Tensor) -> Tensor:
    """Take one step, of at most a pixel, towards the flow that fits each window best."""
    dense = at_pixels(flow, _FLOW_CELL, first.shape[2:])
    moved, inside = _resample(second, dense, "bilinear")
    mean = F.pad((first + moved) / 4, (1, 1, 1, 1), "replicate")
    across = (mean[..., 1:-1, 2:] - mean[..., 1:-1, :-2]).mul_(inside)
    down = (mean[..., 2:, 1:-1] - mean[..., :-2, 1:-1]).mul_(inside)
    change = (first - moved).addcmul_(across, dense[:, :1]).addcmul_(down, dense[:, 1:])
    products = (across**2, down**2, across * down, across * change, down * change)
    cells = F.avg_pool2d(torch.cat(products, 1), _FLOW_CELL, ceil_mode=True)
    xx, yy, xy, x, y, old_x, old_y = box_mean(torch.cat((cells, flow), 1), _FLOW_WINDOW).unbind(1)
    # Along an edge, and where there is none, a cell takes the flow of those around it.
    ridge = _FAINT_SLOPE + 0.01 * (xx + yy)
    unit = xx + yy + 2 * ridge
    xx, yy, xy = (xx + ridge) / unit, (yy + ridge) / unit, xy / unit
    x, y = (x + ridge * old_x) / unit, (y + ridge * old_y) / unit
    fitted = torch.stack((yy * x - xy * y, xx * y - xy * x), 1) / (xx * yy - xy * xy)[:, None]
    return flow + (fitted - flow).clamp_(-1, 1)


def compose_flows(first: Tensor, then: Tensor) -> Tensor:
    """Compose the flow from a first frame to a second with that from the second to a third."""
    return first + _resample(then, first / _FLOW_CELL, "bilinear")[0]


def warp_frames(frames: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
    """Warp `(N, C, H, W)` onto the frames that the `flow` starts from.

    Also return a mask of valid pixels.
    """
    # MPS has long lacked bicubic sampling.
    mode = "bilinear" if frames.device.type == "mps" else "bicubic"
    return _resample(frames, at_pixels(flow, _FLOW_CELL, frames.shape[2:]), mode)


def _resample(frames: Tensor, moves: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    height, width = moves.shape[2:]
    rows, columns = (
        torch.arange(side, device=moves.device, dtype=moves.dtype) + (1 - side) / 2
        for side in (height, width)
    )
    across = (moves[:, 0] + columns) * (2 / width)
    down = (moves[:, 1] + rows[:, None]) * (2 / height)
    values = F.grid_sample(frames, torch.stack((across, down), 3), mode, "reflection", False)
    inside = (1 - across.abs().maximum(down.abs())).sign_().clamp_(min=0)
    return values, inside[:, None]


def _cells_of(frames: Tensor) -> list[int]:
    return [-(-side // _FLOW_CELL) for side in frames.shape[2:]]
