"""Blind estimation of a mild Gaussian blur, from the gradients of an image's sharpest edges."""

import math

import torch
from torch import Tensor

from ..ops import mirror_pad
from ..ops._filters import box_sum, fast_fft_length

# Gradients are measured in 6 directions, twice as many as a covariance needs.
_DIRECTIONS = 6
# Polyblur (Delbracio et al., 2021) has, for an image from 0 to 1:
# width² = (0.352 / steepest gradient)² - 0.768².
_SLOPE_AT_UNIT_WIDTH = 0.352
# The second constant of that formula, which is the width of a sharp image's own edges.
_NATURAL_WIDTH = 0.768
# From scale 1 to scale 2, the gradients of a sharp image fall as if its edges had this width.
_NATURAL_EDGE = 0.6
# Tuned: the sharpest edges are this fraction of the pixels.
_STEEPEST_FRACTION = 0.002
# A narrower blur is a sharp image's own.
_SHARP = 0.65
# A wider one is not mild, and is not undone.
_MILD = 3.0
# No measured width exceeds this.
WIDEST = 3.5
# Camera shake draws a thin line, whose width is under this fraction of its length.
_STREAK = 0.5
# A blur that is shorter than this does not count as a streak.
_SHORTEST_STREAK = 1.05
REACH = math.ceil(3.5 * WIDEST)
# Edges within 8 pixels of a border or of padding are ignored.
_BORDER = 8


def blur_covariance(plane: Tensor, usable: Tensor) -> Tensor:
    """Estimate the blur of a denoised `(B, 1, H, W)` from the edges inside its `usable` pixels.

    Returns the variances across and down, and their covariance, `(B, 3)`. They are 0 if it is sharp.
    """
    if min(plane.shape[2:]) < 4 * _BORDER:
        return plane.new_zeros(len(plane), 3)
    ordered = plane[..., ::2, ::2].flatten(1).sort().values
    trimmed = ordered.shape[1] // 1000
    span = (ordered[:, -1 - trimmed] - ordered[:, trimmed]).clamp(min=1e-12)
    spacing = math.pi / _DIRECTIONS
    angles = torch.arange(_DIRECTIONS, device=plane.device, dtype=plane.dtype) * spacing
    inside = box_sum((~usable).to(plane.dtype), 2 * _BORDER + 1).flatten(2) == 0
    sharp, fine, coarse = (
        _slopes(plane, scale, angles) * inside / span[:, None, None] for scale in (0, 1, 2)
    )

    by_height = (_SLOPE_AT_UNIT_WIDTH / sharp.amax(2).clamp(min=1e-6)).square() - _NATURAL_WIDTH**2
    count = max(int(_STEEPEST_FRACTION * fine.shape[2]), 8)
    steepest, places = fine.topk(count, 2, sorted=False)
    # The slope of an edge of width w, seen at scale s, is in proportion to 1 / √(w² + s²).
    fall = (
        (steepest.sum(2) / coarse.gather(2, places).sum(2).clamp(min=1e-12)).square().clamp(1.05, 4)
    )
    by_fall = (4 - fall) / (fall - 1) - _NATURAL_EDGE**2
    widths = (by_height.clamp(0, WIDEST**2).sqrt() + by_fall.clamp(0, WIDEST**2).sqrt()) / 2

    variances = widths.square()
    mean = variances.mean(1)
    cosine, sine = (
        2 * (variances * wave).mean(1) for wave in ((2 * angles).cos(), (2 * angles).sin())
    )
    anisotropy = torch.hypot(cosine, sine).clamp(min=1e-12)
    kept = (0.9 * mean / anisotropy).clamp(max=1)
    covariance = torch.stack((mean + kept * cosine, mean - kept * cosine, kept * sine), 1)
    return covariance * ((mean > _SHARP**2) & (span > 1e-12))[:, None]


def principal_widths(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Convert a covariance to the two widths and the angle that `psf.gaussian` takes."""
    xx, yy, xy = covariance.unbind(1)
    mean, spread = (xx + yy) / 2, torch.hypot((xx - yy) / 2, xy)
    angle = torch.rad2deg(torch.atan2(-2 * xy, xx - yy)) / 2
    return (mean + spread).sqrt(), (mean - spread).clamp(min=0).sqrt(), angle


def is_not_mild(covariance: Tensor, fits_poorly: Tensor) -> Tensor:
    """Say whether a blur is too wide, too elongated or too poorly fitted to undo as a Gaussian."""
    long, short, _ = principal_widths(covariance)
    return (long > _MILD) | ((long > _SHORTEST_STREAK) & ((short < _STREAK * long) | fits_poorly))


def gaussian_of(covariance: Tensor) -> Tensor:
    """Build the Gaussian PSFs `(B, 1, k, k)` with the `(B, 3)` covariances of `blur_covariance`."""
    xx, yy, xy = covariance[:, :, None, None, None].unbind(1)
    xx, yy = xx + 0.01, yy + 0.01
    across = torch.arange(-REACH, REACH + 1, device=covariance.device, dtype=covariance.dtype)
    down = across[:, None]
    distance = (yy * across**2 - 2 * xy * across * down + xx * down**2) / (xx * yy - xy**2)
    psf = (-distance / 2).exp()
    return psf / psf.sum((2, 3), keepdim=True)


def _slopes(plane: Tensor, scale: float, angles: Tensor) -> Tensor:
    """Compute absolute Gaussian derivatives `(B, A, N)` in each direction, at this `scale`."""
    height, width = plane.shape[2:]
    size = [fast_fft_length(side + 2 * _BORDER) for side in (height, width)]
    padded = mirror_pad(plane, _BORDER, (size[0] - height - _BORDER, size[1] - width - _BORDER))
    down = 2 * math.pi * torch.fft.fftfreq(size[0], device=plane.device, dtype=plane.dtype)[:, None]
    across = 2 * math.pi * torch.fft.rfftfreq(size[1], device=plane.device, dtype=plane.dtype)
    spectrum = 1j * torch.fft.rfft2(padded) * (-(scale**2) / 2 * (down**2 + across**2)).exp()
    gradient = torch.fft.irfft2(torch.cat((spectrum * across, spectrum * down), 1), size)
    inside = gradient[..., 2 * _BORDER : height, 2 * _BORDER : width].flatten(2)
    return (torch.stack((angles.cos(), angles.sin()), 1) @ inside).abs_()
