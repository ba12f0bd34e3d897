"""How the channels belong together, and the correlation of their noise.

Colours are denoised as a luminance and two chrominances with uncorrelated noise. Unrelated channels,
such as stains, are denoised one by one.
"""

from collections.abc import Collection
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import as_table
from ...ops import dct_basis
from ...ops._filters import block_means
from .._chain import Chain, Channels, in_sigmas
from .._colour_planes import (
    channel_products,
    identity,
    inverse_factor,
    is_grey,
    mixed,
    opponent_covariance,
    opponent_matrix,
    plane_factor,
)
from .._draw import Draw
from .._fields import Field, Fields, check_table
from ..estimators._fit import Fit
from ..estimators._networks import EPSILON, Features, Networks, log_area
from ..estimators._sample import Sample
from ._base import Classified, Model

# Between pixels this far apart, the signs of colours' steps agree by more than this.
_SHAPE_STEP, _SHARED_SHAPES = 8, 0.45
_SCALES = 4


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
        """Over a few pixels, the channels of a photograph mostly rise and fall together."""
        if sample.values.shape[1] != 3:
            return None
        sparse = sample.values[..., ::_SHAPE_STEP, ::_SHAPE_STEP]
        signs = torch.cat([sparse.diff(dim=axis).sign_().flatten(2) for axis in (2, 3)], 2)
        return (signs * signs.roll(1, 1)).mean(2).amin(1) <= _SHARED_SHAPES

    def features(self, values: Tensor) -> Features:
        """Describe the correlation between the channels' gradients, at four scales."""
        sizes, products = [], []
        for scale in range(_SCALES):
            values = block_means(values, 2) if scale else values
            # The finest scale shows only whether the noise is shared, so a third of its rows will do.
            every = 1 if scale else 3
            down = values[:, :, 1::every] - values[:, :, :-1:every]
            edges = torch.cat((down.flatten(2), values[:, :, ::every].diff().flatten(2)), 2)
            sizes.append(edges.abs().mean(2, keepdim=True).add_(EPSILON))
            # The correlation is taken as it is, and again with the strongest edges compressed:
            # the logistic function less a half is tanh(x / 2) / 2.
            products += channel_products(edges)
            products += channel_products(edges.div_(sizes[-1]).sigmoid_().sub_(0.5))
        norms, with_previous = torch.stack(products, 1).unflatten(1, (-1, 2)).unbind(2)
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
        parts = ordered.split([each[0].numel() for each in by_channel], 1)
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

    def applies(self, needs: Collection[str]) -> bool:
        return True

    def remove(self, chain: Chain) -> None:
        if chain.channels is Channels.APART:
            return
        chain.limit_spikes()
        if chain.channels is Channels.COLOURS:
            forward, inverse = _decorrelation(chain.model, is_grey(chain.mended))
        else:  # the sites show nearly one picture, so their sum and differences are denoised
            forward = dct_basis(2, chain.values)
            inverse = forward.T
        chain.then(mixed(chain.values, forward), lambda found: mixed(found, inverse))

    def draw(self, draw: Draw) -> None:
        if draw.channels is Channels.COLOURS:
            draw.noise = mixed(draw.noise, _decorrelation(draw.model, draw.is_grey)[1])

    def describe(self, model: Model) -> dict[str, str]:
        return super().describe(model) if model.levels.shape[1] in (1, 3) else {}


def _decorrelation(model: Model, grey: Tensor) -> tuple[Tensor, Tensor]:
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
