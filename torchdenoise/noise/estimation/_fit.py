"""The fit of a sample's random noise, from which each component reads its fields."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import as_table
from .._planes import identity, mean_power, opponent_matrix
from ._levels import Levels
from ._networks import Features, Networks, log_ratio
from ._patch_features import TINY, Patches
from ._spectrum import Planes, PowerSpectrum

# Patches are described in classes, by the share of their pixels at an end of the range.
_SATURATED_FRACTIONS = (0.01, 0.15, 0.4, 0.65, 0.999)


@dataclass(frozen=True)
class Fit:
    """The level, the colour planes and the spectrum of the noise in some `patches`.

    `grey` `(B,)` marks the images that are grey but stored as three equal channels. `overrides` holds
    the user's findings, and `suspected` names the components whose screening test some image passed.
    """

    patches: Patches
    levels: Levels
    planes: Planes
    spectrum: PowerSpectrum
    grey: Tensor
    networks: Networks
    overrides: Mapping[str, bool]
    suspected: Collection[str] = ()

    @functools.cached_property
    def variance(self) -> Tensor:
        """Return the variance of each plane's noise, `(B, C, 1)`."""
        return mean_power(self.spectrum.power)

    @functools.cached_property
    def is_white(self) -> Tensor:
        """Say whether each image's noise is white in all its planes, `(B,)`."""
        power = self.spectrum.power
        return (power == power[..., :1]).flatten(1).all(1)

    @functools.cached_property
    def is_all_white(self) -> bool:
        return all(self.is_white.cpu().tolist())

    @functools.cached_property
    def channel_noise(self) -> tuple[Tensor, Tensor | None]:
        """Return the channels' levels `(B, C, 1)` and, for three channels, their correlation."""
        amplitude, planes = self.variance.sqrt(), self.planes
        if planes.factor is None:
            return amplitude * planes.unit, None
        mixing = opponent_matrix(amplitude).T @ planes.factor
        apart = planes.unrelated[:, None, None]
        mixing = torch.where(apart, identity(mixing, 3), mixing) * amplitude.mT
        sigma = mixing.norm(dim=2, keepdim=True)
        directions = mixing / sigma.clamp(min=1e-30)
        correlation = directions.bmm(directions.mT)
        correlation.diagonal(dim1=1, dim2=2).fill_(1)
        return sigma * planes.unit, correlation

    @functools.cached_property
    def spectral_shape(self) -> Tensor:
        """Return the log spectra of the first and the last plane in the flattest patches, `(B, 14)`."""
        flattest = self.spectrum.flattest
        shape = log_ratio(flattest, flattest.mean(2, keepdim=True) + TINY, 1e-3) / 2
        return torch.cat((shape[:, 0], shape[:, -1]), 1)

    @functools.cached_property
    def end_features(self) -> Features:
        """Describe how the pixels accumulate at the low and the high end of the range, `(2, B, F)`.

        The high end is left out unless clipping is suspected.
        """
        count = 2 if "clipping" in self.suspected else 1
        patches, saturated = self.patches, self.patches.saturated[:count]
        distance = (patches.blocks.flatten(3) - patches.ends[:count, ..., None]).abs_()
        mean = distance.mean(4) + TINY
        square = distance.norm(dim=4).square() / distance.shape[4] + TINY
        # The smallest step away from the end.
        step = F.threshold(distance, 0, 1e9, inplace=True).amin((3, 4))[..., None]
        free = 1 - saturated
        statistics = (
            torch.addcdiv(as_table(mean, -3), square * free, mean.square(), value=2),
            (mean / (free + 1e-3) / step).log().clamp(0, 4),
            log_ratio(square, self.levels.at_patches.square(), 1e-3) / 2,
        )
        stacked = torch.stack(statistics, 4).clamp(-6, 6).flatten(2, 3)
        above = (
            saturated.flatten(2)[:, :, None] > as_table(saturated, _SATURATED_FRACTIONS)[:, None]
        )
        above = above.to(mean.dtype)
        members = torch.cat((above[:, :, :-1] - above[:, :, 1:], above[:, :, -1:]), 2)
        means = members @ stacked / (members.sum(3, keepdim=True) + 0.5)
        shares = (300 * members.mean(3)).log1p() / 2
        return {
            "saturated shares": shares[..., :-1],
            "moments": means[:, :, :-1].flatten(2),
            "full patches": shares[..., -1:],
        }
