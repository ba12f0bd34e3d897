"""Removing the noise of a `NoiseModel`: stabilise the variance, decorrelate, whiten, and back."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import typical_value
from .._tiles import Tile
from ..ops._colour import opponent_to_rgb, rgb_to_opponent
from ..ops._filters import box_sum, fast_fft_length, limit_spikes, mirror_pad
from ._curve import Stabiliser, interpolate_variance
from ._model import NoiseModel
from ._planes import from_planes, opponent_covariance, plane_factor, to_planes
from ._spectrum import BAND_SIZES, FREQUENCIES
from ._unit import LARGEST_SPIKE, LARGEST_UNIT, FindNoise, find_in_planes, in_sigmas

# No band is treated as quieter than this share of the loudest.
_FLOOR = 0.15
_FILTER_REACH = 12
_BIAS_WINDOW = 5


class Whitening(NamedTuple):
    """For luminance and for chrominance: the power of the spectrum that is divided out, and how far
    the level is raised for correlated noise, whose tails are heavy."""

    luminance: tuple[float, float]
    chrominance: tuple[float, float]


# Whitening in full would magnify the picture's finest detail until patches no longer match.
TEMPERED = Whitening((0.8, 0.3), (0.5, 1.0))
# For methods that drop a fixed energy from each patch: what the noise lacks, the picture would pay.
NEARLY_FULL = Whitening((0.9, 0.05), (0.85, 0.3))


@dataclass(frozen=True)
class ModelledNoise:
    model: NoiseModel
    whitening: Whitening

    def remove(self, values: Tensor, tile: Tile, find: FindNoise, strength: float) -> Tensor:
        model, shape = self.model, values.shape[:2]
        images = tile.images if len(model) > 1 else slice(None)
        levels, knots, spectrum = (
            each[images].to(values).expand(*shape, -1)
            for each in (model.levels, model.brightness, model.spectrum)
        )
        sigma = levels.mean(2, keepdim=True)
        centre = typical_value(values)
        scaled = in_sigmas(values - centre, sigma[..., None])
        stabiliser = Stabiliser(
            in_sigmas(knots - centre[..., 0], sigma),
            torch.where(sigma > 0, in_sigmas(levels, sigma).square(), 1),
        )
        stable = stabiliser.forward(scaled)
        planes = limit_spikes(stable - typical_value(stable), LARGEST_SPIKE * max(strength, 1))
        if shape[1] == 3:
            share = in_sigmas(sigma, sigma.amax(1, keepdim=True))[..., None]
            correlation = (
                None if model.correlation is None else model.correlation[images].to(values)
            )
            factor = plane_factor(opponent_covariance(share[:, :, 0, 0], correlation))
            planes = to_planes(rgb_to_opponent(planes * share), factor)
        found = _find_coloured(planes, _treated(spectrum, self.whitening) * strength, find)
        if shape[1] == 3:
            found = opponent_to_rgb(from_planes(found, factor)) * torch.where(
                share > 0, 1 / share, 0
            )
        # The inverse of a mean is not the mean of the inverses. Averaging it at two points, as far
        # apart as the noise that was removed, cancels that bias to second order.
        spread = box_sum(mirror_pad(found.square(), _BIAS_WINDOW // 2), _BIAS_WINDOW).sqrt_()
        spread /= _BIAS_WINDOW
        clean = stable - found
        estimate = (stabiliser.inverse(clean + spread) + stabiliser.inverse(clean - spread)) / 2
        return values + sigma[..., None] * (estimate - stabiliser.inverse(stable))


def _find_coloured(planes: Tensor, bands: Tensor, find: FindNoise) -> Tensor:
    """The noise in planes where its amplitudes are `bands`, `(B, C, 7)`."""
    height, width = planes.shape[2:]
    size = [fast_fft_length(length + 2 * _FILTER_REACH) for length in (height, width)]
    response = _response(bands, size)

    def filtered(image: Tensor, gains: Tensor) -> Tensor:
        after = (size[0] - height - _FILTER_REACH, size[1] - width - _FILTER_REACH)
        spectra = torch.fft.rfft2(mirror_pad(image, _FILTER_REACH, after))
        whole = torch.fft.irfft2(spectra.mul_(gains), size)
        return whole.narrow(2, _FILTER_REACH, height).narrow(3, _FILTER_REACH, width)

    unit = filtered(planes, 1 / response).clamp(-LARGEST_UNIT, LARGEST_UNIT)
    return filtered(find_in_planes(unit, find), response)


def _treated(spectrum: Tensor, whitening: Whitening) -> Tensor:
    """The level at which each band is treated."""
    spectrum = spectrum / spectrum.amax(2, keepdim=True)
    power = torch.stack([n * spectrum[..., band] ** 2 for band, n in enumerate(BAND_SIZES)]).sum(0)
    peak = (sum(BAND_SIZES) / power)[..., None].sqrt()

    tempered = (spectrum.square() + _FLOOR**2) / (1 + _FLOOR**2)
    luminance, chrominance = (
        tempered.pow(exponent / 2) * (peak + margin * (peak - 1)) for exponent, margin in whitening
    )
    return (
        torch.cat((luminance[:, :1], chrominance[:, 1:]), 1)
        if spectrum.shape[1] == 3
        else luminance
    )


def _response(bands: Tensor, size: list[int]) -> Tensor:
    """Interpolate `(B, C, 7)` amplitudes onto the grid of a real FFT."""
    like: dict[str, Any] = {"device": bands.device, "dtype": bands.dtype}
    radius = torch.hypot(
        torch.fft.fftfreq(size[0], **like)[:, None], torch.fft.rfftfreq(size[1], **like)
    )
    table_size = 256
    steps = torch.linspace(0, 0.75, table_size + 1, **like)
    # Below the first band the amplitude goes on as it came.
    lowest = bands[..., :1] * (bands[..., :1] / bands[..., 1:2]).clamp(min=1)
    knots = torch.stack([bands.new_full((), each) for each in (0, *FREQUENCIES, 1)])
    heights = torch.cat((lowest, bands, bands[..., -1:]), 2)
    table = interpolate_variance(
        knots.expand_as(heights), heights, steps.expand(*bands.shape[:2], -1)
    )
    return table[:, :, (radius * (table_size / 0.75)).round().long()]
