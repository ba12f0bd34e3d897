"""The noise's power by frequency and direction, told apart from that of texture.

From the spectra of the blocks' classes, a gate says how much of the flattest class's power is noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import opponent_to_rgb
from .._bands import BANDS, FINE, mean_power
from ._classes import describe_classes
from ._gates import Features, Gates, joined
from ._levels import Levels
from ._parts import Parts
from ._patch_features import TINY, Patches, PatchFeatures
from ._planes import Planes

# The log odds from which an image counts as noiseless: removing a little is the safer mistake.
_SURELY_NOISELESS = 2.0
LEAST_LEAN = 0.1


class Spectrum(NamedTuple):
    """`power` and `lean` `(B, C, 7)` of each plane's noise, and what `describe_classes` gave."""

    power: Tensor
    lean: Tensor
    flattest: Tensor
    features: Features


def measure_spectrum(
    patches: Patches,
    described: PatchFeatures,
    levels: Levels,
    planes: Planes,
    gates: Gates,
    direction: bool | None = None,
) -> Spectrum:
    """`direction` states whether the noise leans; None finds out."""
    flattest, features = describe_classes(patches, described, levels, planes)
    log_power, lean, log_white, white, noiseless = judge_classes(flattest, joined(features), gates)
    power = torch.where(white > 0, log_white, log_power).exp()
    silent = (noiseless > _SURELY_NOISELESS) | (flattest.amax(2, keepdim=True) == 0)
    colours = ~planes.unrelated[:, None, None]
    silent = silent & (silent[:, :1] | ~colours | (flattest.amax(2, keepdim=True) == 0))
    leans = (lean[..., 1:].abs().mean(2, keepdim=True) > LEAST_LEAN) & (white <= 0)
    return Spectrum(
        power * ~silent, lean * (leans if direction is None else direction), flattest, features
    )


def judge_classes(flattest: Tensor, features: Tensor, gates: Gates) -> tuple[Tensor, ...]:
    """The noise's log power and lean by band, its log power if it is white, and the log odds that
    it is white and that there is none."""
    outputs = gates("spectrum", features).split((BANDS, BANDS, 1, 1, 1), -1)
    share, lean, white_share, white, noiseless = outputs
    log_power = (flattest + 1e-4 * flattest.amax(-1, keepdim=True) + TINY).log()
    log_white = (flattest[..., FINE].mean(-1, keepdim=True) + TINY).log()
    return log_power + share, lean.clamp(-1, 1), log_white + white_share, white, noiseless


def random_parts(
    levels: Levels, power: Tensor, lean: Tensor, planes: Planes, grey: Tensor
) -> Parts:
    """A model's parts in the survey's units, from each plane's `power` and `lean` `(B, C, 7)`.

    `grey` `(B,)` marks the images that are one picture stored as three equal channels.
    """
    variance = mean_power(power)
    sigma, correlation = _channel_noise(variance.sqrt(), planes)
    parts = {
        "levels": levels.curve * (sigma / levels.curve.mean(2, keepdim=True)),
        "brightness": levels.knots,
        "position": levels.by_position,
        "spectrum": torch.where(variance > 0, power / variance, 1).sqrt(),
        "direction": lean,
    }
    if correlation is not None:
        parts["correlation"] = torch.where(grey[:, None, None], 1, correlation)
        parts["unrelated_channels"] = planes.unrelated & ~grey
    return parts


def _channel_noise(amplitude: Tensor, planes: Planes) -> tuple[Tensor, Tensor | None]:
    """From the planes' levels `(B, C, 1)` to the channels', and the channels' correlation."""
    if planes.factor is None:
        return amplitude * planes.unit, None
    mixing = opponent_to_rgb((planes.factor * amplitude.mT)[..., None])[..., 0]
    mixing = torch.where(planes.unrelated[:, None, None], amplitude[..., 0].diag_embed(), mixing)
    sigma = mixing.norm(dim=2, keepdim=True)
    directions = mixing / sigma.clamp(min=1e-30)
    correlation = (directions[:, :, None] * directions[:, None]).sum(3)
    correlation.diagonal(dim1=1, dim2=2).fill_(1)
    return sigma * planes.unit, correlation
