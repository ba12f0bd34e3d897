"""Peaks in the Fourier spectrum. Noise has none, and a lattice, a weave or a halftone is made of them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import as_table, constant
from ...ops import mirror_pad
from ...ops._filters import box_sum
from ._sample import STRIP

_NEIGHBOURHOOD = 13
# The power of noise in one bin is exponential, so its mean is e ** γ times its geometric mean.
_LOG_MEAN_OVER_GEOMETRIC = 0.5772
# Noise exceeds its mean power so many times once in a million bins, and once in 400.
_PEAK, _SHOULDER = 14.0, 6.0


def peak_share(plane: Tensor) -> Tensor:
    """The share of the power of `(B, 1, H, W)` that lies in peaks, `(B,)`, taken cell by cell."""
    tall, wide = (min(side, STRIP) for side in plane.shape[2:])
    cells = plane[:, 0].unfold(1, tall, tall).unfold(2, wide, wide)
    power = _power(torch.fft.rfft2(cells * _hann_window(plane, tall, wide)))
    in_peaks = _background(power).mul_(_PEAK).lt_(power).mul_(power)
    return in_peaks.sum((1, 2, 3, 4)) / power.sum((1, 2, 3, 4))


def without_peaks(image: Tensor) -> Tensor:
    """`(B, C, H, W)` with each peak lowered to the spectrum around it, in cells that overlap by half."""
    height, width = image.shape[2:]
    half = STRIP // 2
    padded = mirror_pad(image, half, (half + -height % half, half + -width % half))
    cells = padded.unfold(2, STRIP, half).unfold(3, STRIP, half)
    window = _sine_window(image, STRIP, STRIP)
    spectra = torch.fft.rfft2((cells - cells.mean((4, 5), keepdim=True)) * window)
    power = _power(spectra)
    background = _background(power)
    # A peak's own skirts raise the first estimate.
    background = _background(torch.minimum(power, 2 * background))
    excess = (1 - (background / power).sqrt()) * (power > _SHOULDER * background)
    patterns = torch.fft.irfft2(spectra * excess, (STRIP, STRIP)) * window
    columns = patterns.flatten(4).flatten(2, 3).flatten(0, 1).mT
    pattern = F.fold(columns, padded.shape[2:], STRIP, stride=half).view_as(padded)
    return image - pattern[..., half : half + height, half : half + width]


@constant
def _sine_window(height: int, width: int) -> Tensor:
    down, across = (
        ((torch.arange(x).double() + 0.5) * (math.pi / x)).sin() for x in (height, width)
    )
    return down[:, None] * across


@constant
def _hann_window(height: int, width: int) -> Tensor:
    return _sine_window(torch.zeros((), dtype=torch.float64), height, width).square()


def _power(spectra: Tensor) -> Tensor:
    real, imaginary = torch.view_as_real(spectra).unbind(-1)
    return torch.addcmul(as_table(real, 1e-20), real, real).addcmul_(imaginary, imaginary)


def _background(power: Tensor) -> Tensor:
    """The mean power that noise would have, from the bins around each."""
    reach = _NEIGHBOURHOOD // 2
    logs = power.log().flatten(0, -3)[:, None]
    logs = F.pad(F.pad(logs, (0, 0, reach, reach), "circular"), (reach, reach, 0, 0), "reflect")
    means = box_sum(logs, _NEIGHBOURHOOD, divisor=_NEIGHBOURHOOD**2)
    return means.add_(_LOG_MEAN_OVER_GEOMETRIC).exp_().view_as(power)
