"""Correlation of the noise, between colour channels and between neighbouring pixels.

Colours are denoised as a luminance and two chrominances with uncorrelated noise. Unrelated channels,
such as stains, are denoised one by one. Spatially correlated noise has an amplitude and an anisotropy
in each band of frequency. Most of its spectrum is whitened, and the denoiser's residual is coloured
again.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._devices import is_capturing
from ..._core._shipped import as_table
from ...ops import dct_basis, mirror_pad
from ...ops._filters import block_means, cut, fast_fft_length
from .._fields import Field, Fields, check_per_image, check_table
from .._normalisation import Chain, Channels, Draw, PartialWhitening, in_sigmas
from .._planes import (
    BANDS,
    FREQUENCIES,
    channel_products,
    identity,
    inverse_factor,
    is_grey,
    mean_power,
    mixed,
    opponent_covariance,
    opponent_matrix,
    plane_factor,
)
from .._stabilisation import interpolate_variance
from ..estimation._fit import Fit
from ..estimation._networks import CELL_FEATURES, EPSILON, Features, Networks, log_area, log_feature
from ..estimation._sample import Sample
from ._base import Classified, Component, varies
from ._layout import as_planes, from_planes

if TYPE_CHECKING:
    from .._model import NoiseModel

# The screening test compares pixels that lie this far apart.
_SHAPE_STEP = 8
# In a photograph, the signs of those differences agree between the channels by more than this.
_SHARED_SHAPES = 0.45
# The classifier looks at 4 scales, each half the size of the last.
_SCALES = 4

# No band is treated as quieter than this fraction of the loudest.
_FLOOR = 0.2
# In a draw, a band has at least this fraction, as a band of 0 could not be extrapolated from.
_LEAST_DRAWN = 1e-3
# The whitening filter is negligible beyond 12 pixels.
_FILTER_REACH = 12
# The predicted margin lies between 0 and this.
LARGEST_MARGIN = 2.0
# In a graph, the filter computes cells of 4 x 4 pixels at once.
_CELL = 4
# Values beyond 1,000 sigmas bypass the filter, whose faint tails would spread them over the image.
_BRIGHTEST = 1000.0
# In a graph, the kernel comes from the response for an image of this size.
_KERNEL_GRID = (40, 40)
# The response is tabulated at this number of frequencies.
_TABLE_SIZE = 256
# The table ends at this frequency, which is past the corners of the spectrum.
_TABLE_END = 0.75


def _check_correlation(name: str, given: Any) -> Tensor:
    matrix = check_table(name, given, least=-1.001)
    fits = matrix.shape[1:] == (3, 3) and bool(((matrix - matrix.mT).abs() < 1e-3).all())
    if not fits or (matrix > 1.001).any() or (matrix.diagonal(dim1=1, dim2=2) < 0.999).any():
        raise ValueError("correlation must be a symmetric 3 x 3 matrix with ones on its diagonal.")
    return matrix


class Colour(Classified):
    fields = (
        Field.flag(
            "unrelated_channels", "three channels are stains or bands, not colours", since=2, rank=8
        ),
        Field("correlation", _check_correlation, since=1, channel_axes=2),
    )
    words = "unrelated channels"
    is_random = is_exportable = True
    network = "unrelated_channels"
    # Either mistake costs about the same, and a blank frame should count as colours.
    threshold = 0.25

    def screen(self, sample: Sample) -> Tensor | None:
        """Test whether the channels rise and fall together over a few pixels, as a photograph's do."""
        if sample.values.shape[1] != 3:
            return None
        sparse = sample.values[..., ::_SHAPE_STEP, ::_SHAPE_STEP]
        signs = torch.cat([sparse.diff(dim=axis).sign_().flatten(2) for axis in (2, 3)], 2)
        return (signs * signs.roll(1, 1)).mean(2).amin(1) <= _SHARED_SHAPES

    def features(self, values: Tensor) -> Features:
        """Describe the correlation between the channels' gradients, at four scales."""
        sizes: list[Tensor] = []
        products: list[tuple[Tensor, Tensor]] = []
        for scale in range(_SCALES):
            values = block_means(values, 2) if scale else values
            # The finest scale shows only whether the noise is shared, so a third of its rows will do.
            every = 1 if scale else 3
            down = values[:, :, 1::every] - values[:, :, :-1:every]
            edges = torch.cat((down.flatten(2), values[:, :, ::every].diff().flatten(2)), 2)
            sizes.append(edges.abs().mean(2, keepdim=True).add_(EPSILON))
            # The correlation is taken as it is, and again with the strongest edges compressed:
            # the logistic function less a half is tanh(x / 2) / 2.
            compressed = edges.div(sizes[-1]).sigmoid_().sub_(0.5)
            products.append(channel_products(torch.stack((edges, compressed), 1)))
        norms, with_previous = (torch.cat(each, 1) for each in zip(*products, strict=True))
        norms = norms.clamp(min=1e-12)
        log_sizes = torch.cat(sizes, 2).log().mT
        finest = log_sizes[:, :1]
        by_channel = (
            3 * with_previous / norms / norms.roll(1, 2),
            # The gradients of noise halve at each scale, and those of a picture do not.
            log_sizes.diff(dim=1),
            (finest - finest.amax(2, keepdim=True)).clamp(min=-4),
        )
        ordered = torch.cat(by_channel, 1).sort(2).values.flatten(1)
        parts = ordered.split([channel[0].numel() for channel in by_channel], 1)
        named = dict(zip(("shared edges", "growth", "faintness"), parts, strict=True))
        return named | {"image size": log_area(values)}

    def classify(self, pools: Tensor, networks: Networks) -> Tensor:
        has_constant_channel = (pools.amax((1, 3, 4)) == pools.amin((1, 3, 4))).any(1)
        return super().classify(pools, networks) | has_constant_channel

    def fit(self, fit: Fit) -> Fields:
        _, correlation = fit.channel_noise
        if correlation is None:
            return {}
        return {
            "correlation": correlation.masked_fill(fit.grey[:, None, None], 1),
            "unrelated_channels": fit.planes.unrelated & ~fit.grey,
        }

    def applies(self, active: Collection[str]) -> bool:
        return True

    def remove(self, chain: Chain) -> None:
        if chain.channels is Channels.APART:
            return
        chain.limit_spikes()
        if chain.channels is Channels.COLOURS:
            forward, inverse = _decorrelation(chain.model, is_grey(chain.repaired))
        else:  # the sites show nearly one picture, so their sum and differences are denoised
            forward = dct_basis(2, chain.values)
            inverse = forward.T
        chain.add_transform(mixed(chain.values, forward), lambda residual: mixed(residual, inverse))

    def draw(self, draw: Draw) -> None:
        if draw.channels is Channels.COLOURS:
            draw.noise = mixed(draw.noise, _decorrelation(draw.model, draw.is_grey)[1])

    def describe(self, model: "NoiseModel") -> dict[str, str]:
        return super().describe(model) if model.levels.shape[1] in (1, 3) else {}


def _decorrelation(model: "NoiseModel", grey: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `(B, 3, 3)` matrices from channels with unit noise to uncorrelated planes, and back."""
    sigma = model.sigma
    correlation = identity(sigma, 3) if model.correlation is None else model.correlation
    # Three equal channels have one noise, whatever the model says.
    one = as_table(sigma, 1)
    share = torch.where(grey[:, None], one, in_sigmas(sigma, sigma.amax(1, keepdim=True)))
    correlation = torch.where(grey[:, None, None], one, correlation)
    factor, opponent = plane_factor(opponent_covariance(share, correlation)), opponent_matrix(sigma)
    forward = inverse_factor(factor).bmm(opponent * share[:, None])
    return forward, opponent.T @ factor / F.threshold(share, 0, torch.inf)[..., None]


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
        if (look := fit.spectrum.close_look) is None or fit.is_all_white:
            return fields | {"margin": relative.new_ones(len(relative))}
        # Noise reduction shows in the flat cells, and in how steeply the planes' spectra fall.
        shapes, cells = log_feature(relative, 0.01, 1), look.inputs[..., -CELL_FEATURES:]
        if fit.planes.factor is None:
            inputs = torch.cat((shapes, shapes, cells), 2)
        else:
            inputs = torch.cat(
                (shapes[:, :1], shapes[:, 1:].mean(1, keepdim=True), cells[:, :1]), 2
            )
        margin = predict_margin(inputs, fit.networks).mean(1)
        return fields | {"margin": margin.masked_fill(look.plain | fit.is_white, 1)}

    def activity(self, model: "NoiseModel") -> Fields:
        active = {"spectrum": model.spectrum != model.spectrum[..., :1]}
        return active if model.direction is None else active | {"direction": model.direction != 0}

    def applies(self, active: Collection[str]) -> bool:
        return True

    def remove(self, chain: Chain) -> None:
        """Divide by the spectrum times the denoiser's strength, which for white noise is one number."""
        strength, whitening = chain.settings.strength, chain.settings.whitening
        if "spectrum" not in chain.active and "direction" not in chain.active:
            if strength != 1:
                chain.add_transform(chain.values / strength, lambda residual: residual * strength)
            return
        spectrum = chain.model.spectrum
        anisotropy = chain.model.direction if "direction" in chain.active else None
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
        chain.add_transform(white, lambda residual: apply(residual, response))

    def draw(self, draw: Draw) -> None:
        """Filter new noise on the FFT's own grid, as mirrored noise would be stronger at a border."""
        if "spectrum" not in draw.active and "direction" not in draw.active:
            return
        images, channels, height, width = as_planes(draw, draw.noise).shape
        bands = draw.model.spectrum / draw.model.spectrum.amax(2, keepdim=True)
        anisotropy = draw.model.direction if "direction" in draw.active else None
        response = frequency_response(bands.clamp(min=_LEAST_DRAWN), anisotropy, (height, width))
        response = response * response.square().mean((2, 3), keepdim=True).rsqrt()
        size = _fft_size((height, width))
        spectra = torch.fft.rfft2(draw.random.normal(images, channels, *size)).mul_(response)
        draw.noise = from_planes(
            draw, torch.fft.irfft2(spectra, size)[..., :height, :width].contiguous()
        )

    def describe(self, model: "NoiseModel") -> dict[str, str]:
        words = {}
        if model.levels.any():
            is_white = (model.spectrum.amax(2) <= 1.25 * model.spectrum.amin(2)).all()
            words["spectrum"] = "white" if is_white else "correlated"
        if model.direction is not None and model.direction[:, 0].any():
            along = "rows" if model.direction[:, 0].sum() < 0 else "columns"
            words["direction"] = f"smeared along the {along}"
        return words

    def details(self, model: "NoiseModel") -> list[str]:
        return [
            f"{name}, coarse to fine: " + " ".join(f"{band:.2f}" for band in bands.tolist())
            for name, bands in zip(model.plane_names(), model.spectrum[0], strict=True)
            if varies(bands)
        ]


def predict_margin(inputs: Tensor, networks: Networks) -> Tensor:
    """Predict the margin that denoises best, from `(..., F)` log spectra and features of the flat cells."""
    return LARGEST_MARGIN * networks["margin"](inputs)[..., 0].sigmoid()


def _whitened_bands(spectrum: Tensor, partial: PartialWhitening, margin: Tensor | float) -> Tensor:
    """Return the amplitude by which each band of a `(B, C, 7)` spectrum is divided."""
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
    """Filter as `filtered` does, by one kernel for each channel, which is cut off at the filter's reach."""
    side = response.shape[2]
    taps = torch.arange(-_FILTER_REACH, _FILTER_REACH + 1, device=image.device, dtype=image.dtype)
    frequencies = torch.arange(side, device=image.device, dtype=image.dtype)
    cosines = (taps[:, None] * frequencies * (2 * math.pi / side)).cos() / side
    # The response is even along both axes, and holds only half of the horizontal frequencies.
    whole = torch.cat((response[0], response[0, :, :, 1:-1].flip(2)), 2)
    kernels = cosines @ whole @ cosines.T
    # A strided convolution with one shifted kernel for each pixel of a cell is a matrix product, which
    # runtimes compute many times faster than a large kernel on one channel.
    shifts = itertools.product(range(_CELL), repeat=2)
    shifted = [F.pad(kernels, (x, _CELL - 1 - x, y, _CELL - 1 - y)) for y, x in shifts]
    weights = torch.stack(shifted, 1).flatten(0, 1)[:, None]
    padded = F.pad(mirror_pad(image, _FILTER_REACH), (0, _CELL - 1, 0, _CELL - 1))
    cells = F.conv2d(padded, weights, stride=_CELL, groups=len(kernels))
    return cut(cut(F.pixel_shuffle(cells, _CELL), 2, 0, image.shape[2]), 3, 0, image.shape[3])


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
    knots = torch.stack([bands.new_full((), frequency) for frequency in (0, *FREQUENCIES, 1)])
    heights = torch.cat((at_zero, bands, bands[..., -1:]), 2)
    return interpolate_variance(
        knots.expand_as(heights), heights, steps.expand(*bands.shape[:2], -1)
    )
