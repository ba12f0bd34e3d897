"""Spatially correlated noise: its amplitude and its anisotropy in each band of frequency.

It is removed by whitening most of its spectrum, denoising, and colouring what was found again.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._devices import is_capturing
from ...ops import mirror_pad
from ...ops._filters import fast_fft_length
from .._bands import BANDS, FREQUENCIES, mean_power
from .._chain import Chain, Channels, PartialWhitening
from .._curve import interpolate_variance
from .._draw import Draw
from .._fields import Field, Fields, check_per_image, check_table
from ..estimators._fit import Fit
from ..estimators._networks import Networks
from ._base import Component, Model, varies
from ._mosaic import as_planes, from_planes

# No band is treated as quieter than this share of the loudest.
_FLOOR = 0.2
# A band of 0 could not be extrapolated from.
_LEAST_DRAWN = 1e-3
_FILTER_REACH = 12
LARGEST_MARGIN = 2.0
# Values beyond this many sigmas bypass the filter, whose faint tails would spread them over the image.
_BRIGHTEST = 1000.0
# In a graph, the kernel comes from the response for an image of this size.
_KERNEL_GRID = (40, 40)
# The response is tabulated up to this frequency, which is past the corners of the spectrum.
_TABLE_SIZE, _TABLE_END = 256, 0.75


def _check_spectrum(name: str, given: Any) -> Tensor:
    bands = check_table(name, given, least=0)
    if bands.shape[2] != BANDS or (bands.amax(2) == 0).any():
        raise ValueError(
            f"spectrum must be {BANDS} amplitudes, not all 0, at {FREQUENCIES} cycles per pixel."
        )
    return bands


def _check_direction(name: str, given: Any) -> Tensor:
    anisotropy = check_table(name, given, least=-1)
    if anisotropy.shape[2] != BANDS or (anisotropy > 1).any():
        raise ValueError(f"direction must be {BANDS} values from -1 to 1, one for each band.")
    return anisotropy


class Spectrum(Component):
    fields = (
        Field(
            "spectrum", _check_spectrum, 1, default=[1] * BANDS, neutral=1, channel_axes=1, rank=1
        ),
        Field(
            "direction",
            _check_direction,
            2,
            "the noise is smeared along rows or columns",
            neutral=0,
            channel_axes=1,
            rank=3,
        ),
        Field("margin", check_per_image, since=4),
    )
    is_random = is_exportable = True

    def fit(self, fit: Fit) -> Fields:
        relative = (fit.spectrum.power / fit.variance).masked_fill_(fit.variance == 0, 1)
        fields = {"spectrum": relative.sqrt(), "direction": fit.spectrum.anisotropy}
        if (look := fit.spectrum.close_look) is None:
            return fields | {"margin": relative.new_ones(len(relative))}
        # Colours are judged by their luminance.
        inputs = look.inputs if fit.planes.factor is None else look.inputs[:, :1]
        margin = predict_margin(inputs, fit.networks).mean(1)
        return fields | {"margin": margin.masked_fill(look.plain, 1)}

    def needs(self, model: Model) -> Fields:
        needs = {"spectrum": model.spectrum != model.spectrum[..., :1]}
        return needs if model.direction is None else needs | {"direction": model.direction != 0}

    def applies(self, needs: Collection[str]) -> bool:
        return True

    def remove(self, chain: Chain) -> None:
        """Divide by the spectrum times the denoiser's strength, which for white noise is one number."""
        strength, whitening = chain.settings.strength, chain.settings.whitening
        if "spectrum" not in chain.needs and "direction" not in chain.needs:
            if strength != 1:
                chain.then(chain.values / strength, lambda found: found * strength)
            return
        spectrum = chain.model.spectrum
        anisotropy = chain.model.direction if "direction" in chain.needs else None
        if chain.channels is Channels.SITES:  # they have been mixed
            spectrum, anisotropy = spectrum.mean(1, keepdim=True).expand(-1, 4, -1), None
        margin = 1 if chain.model.margin is None else chain.model.margin[:, None, None]
        is_colour = chain.channels is Channels.COLOURS
        first = whitening.luminance if is_colour else whitening.other
        bands = _whitened_bands(spectrum, first, margin)
        if is_colour:
            bands = torch.cat(
                (bands[:, :1], _whitened_bands(spectrum[:, 1:], whitening.chrominance, margin)), 1
            )
        anisotropy = None if anisotropy is None else anisotropy * first.exponent
        chain.limit_spikes()
        if is_capturing():  # A transform of the image would tie the graph to one size.
            anisotropy = None if anisotropy is None else anisotropy[:1]
            response = frequency_response(bands[:1] * strength, anisotropy, _KERNEL_GRID)
        else:
            response = frequency_response(bands * strength, anisotropy, chain.values.shape[2:])
        apply = _convolved if is_capturing() else filtered
        values = chain.values
        if is_capturing() or max(torch.stack(values.aminmax()).abs().cpu().tolist()) <= _BRIGHTEST:
            white = apply(values, 1 / response)
        else:
            limited = values.clamp(-_BRIGHTEST, _BRIGHTEST)
            white = (values - limited).add_(apply(limited, 1 / response))
        chain.then(white, lambda found: apply(found, response))

    def draw(self, draw: Draw) -> None:
        """New noise is filtered on the FFT's own grid, as mirrored noise would be stronger at a border."""
        if "spectrum" not in draw.needs and "direction" not in draw.needs:
            return
        images, channels, height, width = as_planes(draw, draw.noise).shape
        bands = draw.model.spectrum / draw.model.spectrum.amax(2, keepdim=True)
        anisotropy = draw.model.direction if "direction" in draw.needs else None
        response = frequency_response(bands.clamp(min=_LEAST_DRAWN), anisotropy, (height, width))
        response = response * response.square().mean((2, 3), keepdim=True).rsqrt()
        size = _fft_size((height, width))
        spectra = torch.fft.rfft2(draw.random.normal(images, channels, *size)).mul_(response)
        draw.noise = from_planes(
            draw, torch.fft.irfft2(spectra, size)[..., :height, :width].contiguous()
        )

    def describe(self, model: Model) -> dict[str, str]:
        words = {}
        if model.levels.any():
            is_white = (model.spectrum.amax(2) <= 1.25 * model.spectrum.amin(2)).all()
            words["spectrum"] = "white" if is_white else "correlated"
        if model.direction is not None and model.direction[:, 0].any():
            along = "rows" if model.direction[:, 0].sum() < 0 else "columns"
            words["direction"] = f"smeared along the {along}"
        return words

    def details(self, model: Model) -> list[str]:
        return [
            f"{name}, coarse to fine: " + " ".join(f"{each:.2f}" for each in bands.tolist())
            for name, bands in zip(model.plane_names(), model.spectrum[0], strict=True)
            if varies(bands)
        ]


def predict_margin(inputs: Tensor, networks: Networks) -> Tensor:
    """Predict the margin that denoises best, from the `(..., F)` inputs of the spectrum's network."""
    return LARGEST_MARGIN * networks("margin", inputs)[..., 0].sigmoid()


def _whitened_bands(spectrum: Tensor, partial: PartialWhitening, margin: Tensor | float) -> Tensor:
    """The amplitude by which each band of a `(B, C, 7)` spectrum is divided."""
    spectrum = spectrum / spectrum.amax(2, keepdim=True)
    peak = mean_power(spectrum.square()).rsqrt()
    floored = (spectrum.square() + _FLOOR**2) / (1 + _FLOOR**2)
    return floored.pow(partial.exponent / 2) * (peak + partial.margin * margin * (peak - 1))


def filtered(image: Tensor, response: Tensor) -> Tensor:
    """Filter `(B, C, H, W)`, with mirrored borders, by a `frequency_response`."""
    (height, width), size = image.shape[2:], _fft_size(image.shape[2:])
    after = (size[0] - height - _FILTER_REACH, size[1] - width - _FILTER_REACH)
    spectra = torch.fft.rfft2(mirror_pad(image, _FILTER_REACH, after))
    # The inverse goes axis by axis, so that the rows of the border are not transformed.
    rows = torch.fft.ifft(spectra.mul_(response), dim=2).narrow(2, _FILTER_REACH, height)
    return torch.fft.irfft(rows, size[1]).narrow(3, _FILTER_REACH, width)


def _convolved(image: Tensor, response: Tensor) -> Tensor:
    """`filtered` by one kernel for each channel, which is cut off at the filter's reach."""
    side = response.shape[2]
    taps = torch.arange(-_FILTER_REACH, _FILTER_REACH + 1, device=image.device, dtype=image.dtype)
    frequencies = torch.arange(side, device=image.device, dtype=image.dtype)
    cosines = (taps[:, None] * frequencies * (2 * math.pi / side)).cos() / side
    # The response is even along both axes, and holds only half of the horizontal frequencies.
    whole = torch.cat((response[0], response[0, :, :, 1:-1].flip(2)), 2)
    kernels = cosines @ whole @ cosines.T
    return F.conv2d(mirror_pad(image, _FILTER_REACH), kernels[:, None], groups=len(kernels))


def _fft_size(image_size: Sequence[int]) -> list[int]:
    return [fast_fft_length(length + 2 * _FILTER_REACH) for length in image_size]


def frequency_response(
    bands: Tensor, anisotropy: Tensor | None, image_size: Sequence[int]
) -> Tensor:
    """Interpolate the `(B, C, 7)` amplitudes and their anisotropy on the FFT grid of `filtered`."""
    size = _fft_size(image_size)
    like: dict[str, Any] = {"device": bands.device, "dtype": bands.dtype}
    rows = torch.arange(size[0], **like)[:, None]
    down = rows.minimum(size[0] - rows) / size[0]
    across = torch.arange(size[1] // 2 + 1, **like) / size[1]
    radius = (down.square() + across.square()).sqrt()
    entries = (radius * (_TABLE_SIZE / _TABLE_END)).round().long()
    # Below the first band, the amplitude is extrapolated.
    lowest = bands[..., :1] * (bands[..., :1] / bands[..., 1:2]).clamp(min=1)
    entries, shape = entries.flatten().expand(*bands.shape[:2], -1), radius.shape
    response = _tabulated(lowest, bands).gather(2, entries).unflatten(2, shape)
    if anisotropy is None:
        return response
    double_angle = (across.square() - down.square()) / radius.square().clamp(min=1e-12)
    anisotropies = _tabulated(torch.ones_like(lowest), anisotropy + 1) - 1
    return response * anisotropies.gather(2, entries).unflatten(2, shape).mul_(double_angle).exp_()


def _tabulated(at_zero: Tensor, bands: Tensor) -> Tensor:
    steps = torch.linspace(0, _TABLE_END, _TABLE_SIZE + 1, device=bands.device, dtype=bands.dtype)
    knots = torch.stack([bands.new_full((), each) for each in (0, *FREQUENCIES, 1)])
    heights = torch.cat((at_zero, bands, bands[..., -1:]), 2)
    return interpolate_variance(
        knots.expand_as(heights), heights, steps.expand(*bands.shape[:2], -1)
    )
