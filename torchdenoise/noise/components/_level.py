"""The level of the noise, as a function of the brightness and of the position.

The first covers white and Poisson-Gaussian noise. It is removed by a variance-stabilising transform,
whose inverse is corrected for its bias. The second arises from a correction of vignetting, or in
parallel MRI.
"""

import functools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._tiles import Placement
from ...ops._filters import at_pixels, box_sum, cell_means
from .._fields import Field, Fields, check_table
from .._normalisation import LARGEST_UNIT, Chain, Channels, Draw, even_out, in_sigmas, local_rms
from .._stabilisation import Stabiliser, photon_line
from ..estimation._fit import Fit
from ..estimation._sample import Sample, extrapolated
from ._base import Component, varies
from ._layout import as_planes, from_planes, whole_periods

if TYPE_CHECKING:
    from .._model import NoiseModel

# With six photons in a pixel, σ rises by this much for each unit of brightness. A measured curve is
# flatter than the true one at its dark end, so frames of one to three photons reach only about 0.24.
_STEEP = 0.2
# A denoiser removes about this fraction of the variance of unit noise.
_REMOVED_VARIANCE = 0.85
# Over cells of this side, the residual averages to almost nothing, so what is left is bias.
_MEAN_CELL = 32
# From this count on, photons are drawn as Gaussian noise.
_MANY_PHOTONS = 1e4
# Before they are stabilised, values are limited to this multiple of the typical level.
_LARGEST_UNSTABILISED = 1e9


class Level(Component):
    fields = (
        Field("levels", functools.partial(check_table, least=0), since=1, channel_axes=1, rank=0),
        Field("brightness", check_table, since=1, channel_axes=1, rank=0),
    )
    is_random = is_exportable = True

    def checked(self, given: Mapping[str, Any]) -> Fields:
        levels = self.fields[0].check("levels", given["levels"])
        count, brightness = levels.shape[2], given["brightness"]
        if brightness is None and count > 1:
            raise ValueError(
                f"levels has {count} values for each channel; pass the brightness of each, "
                "or use NoiseModel.white for one level per channel."
            )
        knots = check_table("brightness", 0 if brightness is None else brightness)
        if knots.shape[2] != count or (knots.diff() < 0).any():
            raise ValueError(f"brightness must be {count} increasing values, one per level.")
        return {"levels": levels, "brightness": knots}

    def fit(self, fit: Fit) -> Fields:
        """Read the curve's shape from the regression, and its height from the spectrum."""
        curve, (sigma, _) = fit.levels.curve, fit.channel_noise
        knots, levels = fit.levels.knots, curve * (sigma / curve.mean(2, keepdim=True))
        if (clamped := fit.patches.sample.clamped) is not None and knots.shape[2] > 3:
            is_clamped, (far_knots, far_levels) = (
                clamped[:, None, None] > 0,
                extrapolated(knots, levels),
            )
            knots, levels = far_knots.where(is_clamped, knots), far_levels.where(is_clamped, levels)
        return {"levels": levels, "brightness": knots}

    def rescale(self, fields: Fields, sample: Sample) -> Fields:
        scale, centre = sample.scale[..., 0], sample.centre[..., 0]
        return {
            "levels": fields["levels"] * scale,
            "brightness": fields["brightness"] * scale + centre,
        }

    def activity(self, model: "NoiseModel") -> Fields:
        return {
            "brightness": model.levels != model.levels[..., :1],
            "few photons": _has_few_photons(model),
        }

    def applies(self, active: Collection[str]) -> bool:
        return True

    def remove(self, chain: Chain) -> None:
        values, model, few_photons = chain.values, chain.model, "few photons" in chain.active
        sigma, centre = model.sigma[..., None, None], chain.settings.centre(values)
        # Noise that rises with the brightness can still be resolved far beyond the usual limit.
        limit = _LARGEST_UNSTABILISED if "brightness" in chain.active else LARGEST_UNIT
        chain.add_transform(
            in_sigmas(values - centre, sigma, limit), lambda residual: values - sigma * residual
        )
        if few_photons:
            is_curved = model.levels.amax(2) > model.levels.amin(2)
            is_biased = (is_curved | _has_few_photons(model))[..., None, None]
            chain.add_transform(
                chain.values, lambda residual: residual - _mean_shift(residual) * is_biased
            )
        if "brightness" in chain.active:
            _stabilise(chain, centre, few_photons)
            chain.values = chain.values - chain.settings.centre(chain.values)
            chain.values.clamp_(-LARGEST_UNIT, LARGEST_UNIT)

    def draw(self, draw: Draw) -> None:
        """Draw Gaussian noise, or count photons if the model is a given line of white noise."""
        signal, model = as_planes(draw, draw.signal), draw.model
        is_line = (
            model.levels.shape[2] == 2 and "brightness" in draw.active and model.correlation is None
        )
        is_white = not {"spectrum", "direction", "position"} & set(draw.active)
        if is_line and is_white and draw.random.frames is None:
            gain, black = (x[..., None, None] for x in photon_line(model.brightness, model.levels))
            photons = (signal - black).clamp(min=0) / gain.where(gain > 0, 1)
            # Many photons are Gaussian, and a GPU cannot count them exactly.
            counted = photons.where((gain > 0) & (photons < _MANY_PHOTONS), 0)
            shot = gain * (draw.random.poisson(counted) - counted)
            level = model._levels_at(signal.where(counted == 0, black).flatten(2)).view_as(signal)
            draw.noise = from_planes(draw, shot + level * as_planes(draw, draw.noise))
        else:
            if "brightness" in draw.active:
                level = model._levels_at(signal.flatten(2))
            else:
                level = model.sigma[..., None, None].expand_as(signal)
            draw.noise = draw.noise * from_planes(draw, level.reshape(signal.shape))

    def describe(self, model: "NoiseModel") -> dict[str, str]:
        lowest, highest = model.levels.amin(2), model.levels.amax(2)
        if not highest.any():
            return {self.name: "σ 0"}
        text = "σ " + ", ".join(f"{level:.3g}" for level in model.sigma.mean(0).tolist())
        if (highest > 1.25 * lowest).any():
            text += f" ({float(lowest.min()):.3g} to {float(highest.max()):.3g} by brightness)"
        return {self.name: text}

    def details(self, model: "NoiseModel") -> list[str]:
        lines = []
        for channel, (levels, knots) in enumerate(
            zip(model.levels[0], model.brightness[0], strict=True)
        ):
            if varies(levels):
                picks = sorted({0, len(levels) // 2, len(levels) - 1})
                pairs = ", ".join(f"{levels[k]:.3g} at {knots[k]:.5g}" for k in picks)
                lines.append(f"channel {channel}: σ {pairs}")
        return lines


def _has_few_photons(model: "NoiseModel") -> Tensor:
    """Say whether each channel's level rises steeply, or exceeds its range of brightness, `(B, C)`."""
    curve = torch.stack((model.levels, model.brightness))
    (rises, gaps), (rise, span) = curve.diff(), curve[..., -1] - curve[..., 0]
    is_steep = (rises.abs() > _STEEP * gaps.maximum(model.levels[..., 1:])).any(2)
    if model.levels.shape[2] <= 2:  # a given line may begin at zero flux
        return is_steep | (rise > 0)
    return is_steep | (span < torch.maximum(2 / _STEEP * rise, model.levels[..., 0]))


def _stabilise(chain: Chain, centre: Tensor, few_photons: bool) -> None:
    model, share = chain.model, chain.removed_fraction
    sigma = model.levels.mean(2, keepdim=True)
    stabiliser = Stabiliser(
        in_sigmas(model.brightness - centre[..., 0], sigma),
        torch.where(sigma > 0, in_sigmas(model.levels, sigma).square(), 1),
    )
    given, stable = chain.values, stabiliser.forward(chain.values)

    def inverse(residual: Tensor) -> Tensor:
        return given - stabiliser.inverse(stable - residual, _REMOVED_VARIANCE * share**2)

    def inverse_for_few_photons(residual: Tensor) -> Tensor:
        # The inverse of a mean is not the mean of the inverses. Averaging it at two points, as far
        # apart as the noise that was removed, cancels that bias to second order.
        clean, spread = stable - residual, local_rms(residual)
        estimate = (stabiliser.inverse(clean + spread) + stabiliser.inverse(clean - spread)) / 2
        return given - estimate

    chain.add_transform(stable, inverse_for_few_photons if few_photons else inverse)


def _mean_shift(removed: Tensor) -> Tensor:
    """Measure the local mean of a residual, and distribute it in proportion to the noise level.

    It is what remains of the stabiliser's bias at a photon a pixel or less.
    """
    level = local_rms(removed)
    cells = cell_means(torch.cat((removed, level), 1), _MEAN_CELL)
    means, levels = box_sum(F.pad(cells, (1,) * 4), 3).chunk(2, 1)
    return level * at_pixels(in_sigmas(means, levels), _MEAN_CELL, level.shape[2:])


def _check_position(name: str, given: Any) -> Tensor:
    factors = check_table(name, given, least=0)
    if (factors == 0).any():
        raise ValueError("position holds 0; pass a grid of factors above 0.")
    return factors


class Position(Component):
    fields = (
        Field(
            "position", _check_position, 2, "the level varies across the frame", neutral=1, rank=2
        ),
    )
    is_random = is_exportable = True

    def fit(self, fit: Fit) -> Fields:
        return {self.name: fit.levels.by_position}

    def activity(self, model: "NoiseModel") -> Fields:
        return {self.name: self.values_in(model) != 1}

    def remove(self, chain: Chain) -> None:
        factors = factors_at_pixels(self.values_in(chain.model), chain.place, chain.size)
        if chain.channels is Channels.SITES:
            factors = F.avg_pool2d(whole_periods(factors, chain.place), 2)
        chain.by_position = factors
        chain.add_transform(even_out(chain.values, factors), lambda residual: residual * factors)

    def draw(self, draw: Draw) -> None:
        draw.noise = draw.noise * factors_at_pixels(
            self.values_in(draw.model), draw.place, draw.noise.shape[2:]
        )

    def describe(self, model: "NoiseModel") -> dict[str, str]:
        if not varies(self.values_in(model)):
            return {}
        ratio = self.values_in(model).amax((1, 2)) / self.values_in(model).amin((1, 2))
        return {self.name: f"varies {float(ratio.max()):.2g} times with position"}

    def details(self, model: "NoiseModel") -> list[str]:
        if not varies(factors := self.values_in(model)[0]):
            return []
        row, column = divmod(int(factors.argmax()), factors.shape[1])
        down = ("top", "", "bottom")[int((row + 0.5) * 3 / factors.shape[0])]
        across = ("left", "", "right")[int((column + 0.5) * 3 / factors.shape[1])]
        return [f"noisiest at the {f'{down} {across}'.strip() or 'centre'}"]


def factors_at_pixels(grid: Tensor, place: Placement, size: torch.Size) -> Tensor:
    """Interpolate a `(B, h, w)` grid over the frame, for a part of this `size`: `(B, 1, H, W)`."""
    factors = grid[:, None]
    spans = ((2, place.top, size[0], place.height), (3, place.left, size[1], place.width))
    for axis, start, length, whole in spans:
        cells = factors.shape[axis]
        pixels = torch.arange(start, start + length, device=grid.device, dtype=grid.dtype)
        in_cells = ((pixels + 0.5) * (cells / whole) - 0.5).clamp(0, cells - 1)
        before = in_cells.long()
        after = (before + 1).clamp(max=cells - 1)
        share = (in_cells - before).view(-1, *[1] * (3 - axis))
        factors = factors.index_select(axis, before).lerp(factors.index_select(axis, after), share)
    return factors
