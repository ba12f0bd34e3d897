"""A user's PSF: checking and cleaning it, and testing how well it explains an image.

A scene's power spectrum is close to a power law. So the periodogram of a blurred image is fitted, on a
logarithmic scale, by

    P(f) = |H(f)|² a(θ) |f|^-b + N(f),

with the PSF's transfer function H, an amplitude a for each direction θ, and a smooth spectrum N of
noise. The misfit is the root mean square of what remains, in dB. It is lowest where the dips of H are
those of the image, so unlike the residual of a deconvolution it does not favour a narrow PSF.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from .._core._containers import unpack
from .._core._memory import chunks
from .._core._messages import advice, warn
from .._core._shipped import as_table, constant
from .._core._tensors import from_array, plain_tensor
from ..noise._planes import FREQUENCIES
from ..noise.estimation._sample import MEDIAN_DEVIATION
from ..ops._filters import box_mean

# Subtracting a background leaves negative values. An array with more than this fraction of negative
# flux is refused.
_MOST_NEGATIVE = 0.35
# A PSF is off-centre if its centre of mass is off by over a pixel and this fraction of its side.
_OFF_CENTRE = 0.12
# That distance must also exceed 1.5 of the PSF's widths.
_OFF_IN_WIDTHS = 1.5
# A level that the whole rim shares is a background, if it holds this fraction of the flux.
_BACKGROUND = 0.1
# The noise on the rim is cleared if its upper quartile would hold this fraction of the flux.
_NOISE = 0.03
# To tell signal from noise, a PSF is averaged in windows of this side.
_SIGNAL_WINDOW = 3
# A pixel is signal if that mean exceeds 1.3 σ. The mean of clipped noise is 0.4 σ.
_LEAST_SIGNAL = 1.3
# Rows and columns at the rim that hold less than this fraction of the flux are cut off.
_NEGLIGIBLE = 1e-6
# A PSF is refused if the middle half of its flux spans more than the image, and more than 32 pixels.
_ALWAYS_ACCEPTED = 32

# Each hypothesis scales the PSF's width by one of these factors. A PSF is rejected if another
# hypothesis fits clearly better.
_SCALES = (1, 1, 0.85, 0.85, 0.7, 0.7, 1, 1)
# Each also fills this fraction of the dips of its transfer function.
_FILLED = (0, 0.03, 0, 0.03, 0, 0.03, 0.3, 1)
# The first two hypotheses are the PSF itself, as exact as a real one can be.
_OWN = 2
# A clearly better fit has a squared misfit that is lower by this, in dB².
_CLEAR_GAIN = 0.5
# It must also be lower by 1.5 standard errors.
_CLEAR_ERRORS = 1.5
# Under its own PSF, a picture's misfit is mostly below this.
_HIGH_MISFIT = 2.65
# The exponent b is about 2.5 in photographs, and 0 in a field of points.
_USUAL_EXPONENT = 2.5
# A photograph's fitted exponent is at least this.
_LOWEST_EXPONENT = 1.5
# It is at most this.
_HIGHEST_EXPONENT = 3.5
# The amplitude a is fitted in 8 sectors of direction.
_SECTORS = 8
# The noise's log spectrum is a parabola.
_NOISE_TERMS = 3
# The number of Gauss-Newton steps.
_STEPS = 10
# The ridges that hold the sectors together, the exponent, and the noise's level, slope and curvature.
_RIDGES = (1e-5,) * _SECTORS + (1e-4, 0.002, 0.002, 0.002)
# The noise level is read at this frequency, in cycles per pixel.
_MIDDLE_FREQUENCY = 0.2
# That is only possible if the PSF passes less than this fraction of the power there.
_MOST_PASSED = 0.2
_DECIBELS = 10 / math.log(10)


def checked_psf(psf: Any, has_depth: bool) -> Tensor:
    """Check and clean any PSF, and normalise each of its channels.

    The result is float32 `(C or 1, h, w)` or `(C or 1, d, h, w)`, on the CPU.
    """
    values = _as_tensor(psf)
    if not has_depth and values.ndim == 3 and values.shape[2] <= 4 < min(values.shape[:2]) // 2:
        values = _as_planes(values.movedim(2, 0))
    axes = 3 if has_depth and values.ndim > 2 else 2
    if values.ndim not in (axes, axes + 1) or values.numel() == 0:
        raise ValueError(
            advice(
                f"the PSF has shape {tuple(values.shape)}; pass (h, w), (C, h, w) for one in each "
                "channel, or (d, h, w) or (C, d, h, w) with ",
                "depth_axis.",
                "--stack depth.",
            )
        )
    values = values.reshape(-1, *values.shape[-axes:])
    lowest, peaks = values.flatten(1).aminmax(dim=1)
    if not (lowest.isfinite() & peaks.isfinite()).all():
        raise ValueError("the PSF holds NaN or infinity; pass finite values.")
    if (lowest < 0).any():
        negative, positive = (x.clamp(min=0).flatten(1).sum(1) for x in (-values, values))
        if (negative > _MOST_NEGATIVE * positive).any():
            raise ValueError(
                "the PSF holds large negative values, which light cannot; crop it around its light, "
                "and subtract no more than its background."
            )
    if (peaks <= 0).any():
        raise ValueError("the PSF is zero everywhere; pass one that holds some light.")
    values = (values / peaks.view(-1, *[1] * axes)).float()
    values = _unwrapped(_without_background(values).clamp_(min=0))
    _warn_if_off_centre(values)
    return _trimmed(_normalised(values))


def subsampled_psf(psf: Tensor, down: int, across: int) -> Tensor:
    """Convert a checked `(C, h, w)` PSF to a grid whose pixels are larger by these factors.

    Each value is shared between the two nearest new pixels, which keeps the sum and the centre.
    """
    for axis, step in ((1, down), (2, across)):
        places = (
            torch.arange(psf.shape[axis], dtype=psf.dtype, device="cpu") - psf.shape[axis] // 2
        ) / step
        reach = math.ceil(psf.shape[axis] // 2 / step)
        pixels = torch.arange(-reach, reach + 1, dtype=psf.dtype, device="cpu")
        tents = (1 - (places[:, None] - pixels).abs()).relu()
        psf = (psf.movedim(axis, 2) @ tents).movedim(2, axis)
    return psf


def psf_for(psf: Tensor, size: Sequence[int]) -> Tensor:
    """Cut out the part of a checked PSF that matters to an image or a volume of this `(D, H, W)` size."""
    sides = size[1 - psf.ndim :]
    if all(
        reach <= max(side, _ALWAYS_ACCEPTED)
        for reach, side in zip(psf.shape[1:], sides, strict=True)
    ):
        return psf
    # A widefield PSF has the same light in every slice, so only the plane of focus is judged.
    focus = psf.mean(0) if psf.ndim == 3 else psf.mean(0)[psf.amax((0, 2, 3)).argmax()]
    for profile, side in zip(_profiles(focus), sides[-2:], strict=True):
        cumulative = profile.cumsum(0) / profile.sum()
        span = int(((cumulative > 0.25) & (cumulative < 0.75)).sum())
        if span > max(side, _ALWAYS_ACCEPTED):
            raise ValueError(
                f"the PSF is far larger than the image: half of its light spans {span} pixels, and the "
                f"image has {side}. Its lengths are in pixels; pass a smaller one."
            )
    for axis, side in enumerate(sides, 1):
        # Beyond this reach, it only brings in light from outside the image.
        reach = max(side, _ALWAYS_ACCEPTED)
        if psf.shape[axis] > 2 * reach + 1:
            psf = psf.narrow(axis, psf.shape[axis] // 2 - reach, 2 * reach + 1)
    return _normalised(psf)


def _as_tensor(psf: Any) -> Tensor:
    if isinstance(psf, Image.Image):
        pixels = _as_tensor(unpack(psf.convert("L") if psf.mode == "1" else psf).tensor)
        return _as_planes(pixels) if pixels.ndim == 3 else pixels
    if isinstance(psf, Tensor) and not psf.is_complex():
        values = plain_tensor(psf).cpu()
    else:
        array = np.asarray(psf) if not isinstance(psf, Tensor) else None
        if array is None or array.dtype.kind not in "buif":
            raise TypeError(
                f"psf is a {type(psf).__name__}; pass real numbers, such as td.psf.gaussian(2)."
            )
        values = from_array(array)
    return values if values.dtype == torch.float32 else values.double()


def _as_planes(channels: Tensor) -> Tensor:
    """Drop an opaque alpha from a PSF's `(C, h, w)` channels, and merge them if they are all equal."""
    if len(channels) in (2, 4) and (channels[-1] == channels[-1, 0, 0]).all():
        channels = channels[:-1]
    return channels[0] if (channels == channels[:1]).all() else channels


def _normalised(psf: Tensor) -> Tensor:
    return psf / psf.sum(tuple(range(1, psf.ndim)), keepdim=True)


def _profiles(psf: Tensor) -> list[Tensor]:
    """Sum the flux along each axis."""
    return [psf.sum([x for x in range(psf.ndim) if x != axis]).double() for axis in range(psf.ndim)]


def _without_background(psf: Tensor) -> Tensor:
    """Subtract a camera's offset, and clear the noise around the light, which would count as a haze.

    Both show on the rim. In a volume, that is the rim of the plane of focus.
    """
    planes = psf if psf.ndim == 3 else psf[:, psf.amax((0, 2, 3)).argmax()]
    rim = torch.cat((planes[:, 0], planes[:, -1], planes[..., 0], planes[..., -1]), 1).sort().values
    low, median, high = (rim[:, rim.shape[1] * quarter // 4] for quarter in (1, 2, 3))
    # This turns a level into the share of the light that it would hold.
    to_share = psf[0].numel() / psf.clamp(min=0).flatten(1).sum(1)
    # A box, or the wings of a PSF that was cut short, are no background.
    is_faint = (high - low < 0.05 * (1 - low)) & (low < 0.9)
    has_offset = (low * to_share > _BACKGROUND) & is_faint & (high - low < 0.5 * low)
    has_offset &= planes[:, 0, 0] + planes[:, -1, -1] > low
    # Noise about zero is what remains where the offset has been subtracted already.
    has_noise = (low <= 0) & (high * to_share > _NOISE) & is_faint
    if has_offset.any():
        warn(
            f"the PSF has a background, which holds {float((low * to_share).max()):.0%} of its light. It "
            "was taken for a camera's offset, and subtracted."
        )
    elif not has_noise.any():
        return psf

    offset, noise, is_cleaned = (
        each.view(-1, *[1] * (psf.ndim - 1))
        for each in (
            median * has_offset,
            (high - median) / MEDIAN_DEVIATION,
            has_offset | has_noise,
        )
    )
    psf = psf - offset
    is_light = box_mean(psf.clamp(min=0), _SIGNAL_WINDOW) > _LEAST_SIGNAL * noise
    return psf * (is_light | ~is_cleaned)


def _unwrapped(psf: Tensor) -> Tensor:
    """Move the centre from the corner, where an FFT wants it, to the middle."""
    for axis, profile in enumerate(_profiles(psf.mean(0)), 1):
        length = len(profile)
        if length >= 7 and profile.argmax() == 0 and profile[-1] > 20 * profile[length // 2]:
            psf = psf.roll(length // 2, axis)
    return psf


def _warn_if_off_centre(psf: Tensor) -> None:
    offsets, is_off = [], False
    for profile in _profiles(psf.mean(0)):
        profile = profile / profile.sum()
        places = torch.arange(len(profile), dtype=torch.float64, device="cpu") - len(profile) // 2
        offset = float(profile @ places)
        width = float(profile @ (places - offset).square()) ** 0.5
        limit = min(_OFF_CENTRE * len(profile) + width / 2, _OFF_IN_WIDTHS * width + 1)
        is_off |= abs(offset) > max(1, limit)
        offsets.append(f"{offset:+.1f}")
    if is_off:
        warn(
            f"the PSF's light lies ({', '.join(offsets)}) pixels off its centre, which is at size // 2, so "
            "the result will be shifted; crop the PSF around its light."
        )


def _trimmed(psf: Tensor) -> Tensor:
    """Cut off a PSF's empty rim, and keep its centre in the middle."""
    for axis, profile in enumerate(_profiles(psf.amax(0)), 1):
        centre = len(profile) // 2
        distances = (torch.arange(len(profile), device="cpu") - centre).abs()
        reach = int(distances[profile > _NEGLIGIBLE].max())
        if centre + reach < len(profile):
            psf = psf.narrow(axis, centre - reach, 2 * reach + 1)
    return _normalised(psf)


class PsfFit(NamedTuple):
    """The fit of a PSF to each image.

    Attributes:
        misfit: `(B,)` the root mean square error of the fit, in dB.
        fits_better: `(B,)` whether another PSF fits clearly better.
        is_poor: `(B,)` whether the misfit is high, and hardly lower than that of the other PSFs.
        noise_ratio: `(B, C)` the fitted noise's amplitude over the given one's, at a middle frequency.
            It is 0 if the PSF passes too much there to tell the noise from the picture.
    """

    misfit: Tensor
    fits_better: Tensor
    is_poor: Tensor
    noise_ratio: Tensor


def periodogram(cells: Tensor, weights: Tensor) -> Tensor:
    """Welch's estimate `(B, C, bins)` from `(B, C, K, n, n)` cells with `(B, 1 or C, K)` weights."""
    side = cells.shape[-1]
    window = _window(cells, side)
    centred = cells - (cells * window).sum((3, 4), keepdim=True) / window.sum()
    power = torch.view_as_real(torch.fft.rfft2(centred * window)).square().sum(-1).flatten(3)
    shares = weights / weights.sum(2, keepdim=True)
    return (shares[..., None] * power).sum(2).index_select(2, _bins(cells, side))


def fit_psf(power: Tensor, side: int, psf: Tensor, noise: Tensor, of_points: Tensor) -> PsfFit:
    """Fit a `periodogram` of cells of this `side`, under a `(B, C, h, w)` PSF.

    `noise` `(B, C, 7)` is the amplitude in each band. `of_points` `(B, C)` marks fields of point sources.
    """
    count, channels, bins = power.shape
    rows = [
        each.expand(count, channels, *each.shape[2:]).flatten(0, 1) for each in (power, psf, noise)
    ]
    lowest = _LOWEST_EXPONENT * (~of_points).flatten().to(power.dtype)
    cost = len(_SCALES) * max(bins * len(_RIDGES), (2 * side) ** 2)
    runs = chunks(count * channels, cost, power.device)
    fits = [_fitted(side, *(x[run] for x in (*rows, lowest))) for run in runs]
    squares, noise_ratio = (torch.cat(each) for each in zip(*fits, strict=True))
    squares, weights = squares.unflatten(0, (count, channels)).mean(1), _geometry(power, side)[0]

    def best_of(hypotheses: Tensor) -> Tensor:
        best = (hypotheses @ weights).argmin(1).view(-1, 1, 1)
        return hypotheses.gather(1, best.expand(-1, 1, bins))[:, 0]

    own, other = best_of(squares[:, :_OWN]), best_of(squares[:, _OWN:])
    gain = (own - other) @ weights
    # The window makes about four neighbouring bins one sample.
    error = 2 * ((own - other - gain[:, None]) * weights).norm(dim=1)
    fits_better = gain > (_CLEAR_ERRORS * error).clamp(min=_CLEAR_GAIN)
    misfit = (own @ weights).sqrt()
    is_poor = (misfit > _HIGH_MISFIT) & (gain > -_CLEAR_GAIN)
    return PsfFit(misfit, fits_better, is_poor, noise_ratio.view(count, channels) * ~of_points)


def _fitted(
    side: int, power: Tensor, psf: Tensor, noise: Tensor, lowest: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit the model by Gauss-Newton.

    Return the squared errors `(N, hypotheses, bins)` in dB², and the noise ratio.
    """
    geometry = _geometry(power, side)
    weights, radius, scene_terms = geometry[0], geometry[1], geometry[2 : 3 + _SECTORS]
    noise_terms, bands = geometry[3 + _SECTORS :].split((_NOISE_TERMS, len(FREQUENCIES)))
    passed, floor = _transfer_powers(psf, side), (noise @ bands).square()[:, None] + 1e-12
    observed = (power[:, None] + 1e-6 * floor).log()

    low = weights * (radius < max(0.06, 4 / side))
    height = (observed - passed.log() - _USUAL_EXPONENT * scene_terms[-1]) @ (low / low.sum())
    usual = F.pad(power.new_full((1,), _USUAL_EXPONENT), (_SECTORS, _NOISE_TERMS))
    terms = usual + F.pad(height[..., None].expand(-1, -1, _SECTORS), (0, 1 + _NOISE_TERMS))
    ridges = as_table(power, _RIDGES)
    for step in range(_STEPS + 1):
        scene, rest = terms.split((_SECTORS + 1, _NOISE_TERMS), 2)
        signal = (scene @ scene_terms).clamp_(max=60).exp_().mul_(passed)
        total = (rest @ noise_terms).exp_().mul_(floor).add_(signal)
        errors = observed - total.log()
        if step == _STEPS:
            break
        share = (signal / total)[:, :, None]
        jacobian = torch.cat((share * scene_terms, (1 - share) * noise_terms), 2)
        # An exponent that has left its range is pulled back to the end of it.
        exponent = scene[..., -1:]
        bounded = exponent.clamp(max=_HIGHEST_EXPONENT).maximum(lowest.view(-1, 1, 1))
        is_outside = bounded != exponent
        sectors = scene[..., :-1].mean(2, keepdim=True).expand(-1, -1, _SECTORS)
        wanted = F.pad(
            torch.cat((sectors, bounded.where(is_outside, _USUAL_EXPONENT)), 2), (0, _NOISE_TERMS)
        )
        pull = ridges + F.pad(10.0 * is_outside.to(ridges.dtype), (_SECTORS, _NOISE_TERMS))
        weighted = jacobian * weights
        matrix = weighted @ jacobian.mT + pull.diag_embed()
        right = weighted @ errors[..., None] + (pull * (wanted - terms))[..., None]
        terms = terms + 0.8 * torch.linalg.solve_ex(matrix, right).result[..., 0].clamp(-2, 2)
    ring = ((radius - _MIDDLE_FREQUENCY).abs() < 1 / side).to(power.dtype)
    ring = ring / ring.sum()
    noise_ratio = (rest[:, 0] @ noise_terms @ ring / 2).exp() * (passed[:, 0] @ ring < _MOST_PASSED)
    return (errors * _DECIBELS).square(), noise_ratio


def _transfer_powers(psf: Tensor, side: int) -> Tensor:
    """Compute |H|² of `(N, h, w)` under each hypothesis, as the window's leakage shows it."""
    scales, filled = (as_table(psf, each).view(-1, 1, 1) for each in (_SCALES, _FILLED))
    # Narrowing a PSF stretches its transfer function, which is evaluated on a grid twice as fine.
    frequencies = torch.fft.fftfreq(2 * side, device=psf.device, dtype=psf.dtype)

    def waves(frequencies: Tensor, length: int) -> Tensor:
        phase = (
            2 * math.pi * scales * frequencies[:, None] * torch.arange(length, device=psf.device)
        )
        return torch.polar(torch.ones_like(phase), -phase)

    down = waves(frequencies, psf.shape[1])
    across = waves(frequencies[: side + 1].abs(), psf.shape[2])
    transfer = down @ psf[:, None].to(down.dtype) @ across.mT
    correlation = torch.fft.irfft2(torch.view_as_real(transfer).square().sum(-1))
    # Tapering the autocorrelation at the PSF's own width smooths |H|², which fills its dips.
    lags = (frequencies[:, None].square() + frequencies.square()) * (2 * side) ** 2
    variance = (correlation[:, :1] * lags).sum((2, 3), keepdim=True).abs() / 4
    smooth = correlation[:, :1] * (-lags / (2 * variance + 1e-3)).exp()
    correlation = torch.lerp(correlation, smooth / smooth.sum((2, 3), keepdim=True), filled)
    seen = torch.fft.rfft2(correlation * _window_correlation(psf, side)).real[..., ::2, ::2]
    return seen.flatten(2).index_select(2, _bins(psf, side)).clamp(min=1e-7)


def _hann(side: int) -> Tensor:
    along = ((torch.arange(side, dtype=torch.float64) + 0.5) * (math.pi / side)).sin().square()
    return torch.outer(along, along) / along.square().sum()


def _polar_grid(side: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the radius and the angle of the bins that are fitted, and their flat indices in a real FFT."""
    down = torch.fft.fftfreq(side, dtype=torch.float64)[:, None]
    across = torch.fft.rfftfreq(side, dtype=torch.float64)
    radius, angle = torch.hypot(down, across).flatten(), torch.atan2(down, across).flatten()
    (bins,) = ((radius > 2.5 / side) & (radius <= 0.5)).nonzero(as_tuple=True)
    return radius[bins], angle[bins], bins


@constant
def _window(side: int) -> Tensor:
    return _hann(side)


@constant
def _window_correlation(side: int) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(_hann(side), (2 * side, 2 * side)).abs().square())


@constant
def _bins(side: int) -> Tensor:
    return _polar_grid(side)[2]


@constant
def _geometry(side: int) -> Tensor:
    """Tabulate the bins' weights and radii, and the terms of the scene, the noise and its bands."""
    radius, angle, _ = _polar_grid(side)
    # Low frequencies have few bins and most of the evidence.
    weights = radius**-1.5 / (radius**-1.5).sum()
    sectors = F.one_hot((angle / math.pi * _SECTORS).round().long() % _SECTORS, _SECTORS).T
    smooth = (
        -(radius / 0.05).log(),
        torch.ones_like(radius),
        radius - 0.25,
        4 * (radius - 0.25) ** 2,
    )
    bands = (-((radius - radius.new_tensor(FREQUENCIES)[:, None]) / 0.04).square() / 2).softmax(0)
    return torch.cat((weights[None], radius[None], sectors, torch.stack(smooth), bands))
