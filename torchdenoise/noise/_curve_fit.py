"""Fitting the noise's variance as a function of brightness."""

import torch
from torch import Tensor

from ..ops._linalg import solve_planar
from ._sample import lowest_share, masked_median

_FLAT_SHARE = 0.3
# In the logarithm of the variance: the error of a good bin, and that at which a bin counts half.
_FAINT_TEXTURE = 0.12
_OUTLIER = 0.4
# Holds the parabola towards a line.
_STIFFNESS = 25.0
# Blocks are binned by their rank in brightness. The ends are finer, as a few bright spots on a dark
# field are usual in a microscope.
_BIN_EDGES = (0, 0.06, 0.17, 0.32, 0.5, 0.68, 0.83, 0.93, 0.975, 1)
_ROUNDS = 3


def fit_curve(
    brightness: Tensor, energy: Tensor, content: Tensor, usable: Tensor, independent: float
) -> tuple[Tensor, Tensor]:
    """Knots and variances `(B, C, K)`, up to a factor, from `(B, C, N)` values for each block.

    The flattest blocks of each bin, by `content`, give its `energy`. A robust parabola through the
    bins covers photon noise, which is a line, and the hump that a camera's tone curve makes of it.
    """
    order = brightness.masked_fill(~usable, torch.inf).argsort(2)
    total = usable.sum(2, keepdim=True)
    edges = torch.cat([(total * edge).long() for edge in _BIN_EDGES], 2)
    widest = int(brightness.shape[2] * 0.18) + 2
    ranks = edges[..., :-1, None] + torch.arange(widest, device=order.device)
    members = order.gather(2, ranks.clamp(max=order.shape[2] - 1).flatten(2))
    place, level, rough = (
        each.gather(2, members).view_as(ranks) for each in (brightness, energy, content)
    )
    flat = lowest_share(rough, ranks < edges[..., 1:, None], _FLAT_SHARE, 8)
    count = flat.sum(3)
    knots = masked_median(place, flat)[..., 0]
    knots = torch.where(count > 0, knots, masked_median(brightness, usable)).cummax(2).values
    cut = flat & (level <= 4 * masked_median(level, flat))
    variances = (level * cut).sum(3) / cut.sum(3).clamp(min=1)
    middle = masked_median(variances, count > 0).clamp(min=1e-30)
    variances = (variances / middle).clamp(1e-6, 1e6)
    # The squared relative error of each bin: chance, and faint texture.
    weights = (count > 0) / (0.15 / (count * independent).clamp(min=0.1) + _FAINT_TEXTURE**2)
    fitted = _parabola(knots, variances, weights)

    logs = variances.log()
    constant = (logs * weights).sum(2, keepdim=True) / weights.sum(2, keepdim=True).clamp(min=1e-9)
    evidence = ((fitted.log() - constant).square() * weights).mean(2, keepdim=True)
    belief = (evidence - 0.5).clamp(0, 1)
    return knots, torch.lerp(constant, fitted.log(), belief).exp()


def _parabola(knots: Tensor, variances: Tensor, weights: Tensor) -> Tensor:
    span = (knots[..., -1:] - knots[..., :1]).clamp(min=torch.finfo(knots.dtype).tiny)
    along = (knots - knots[..., :1]) / span
    basis = torch.stack((torch.ones_like(along), along, along * (1 - along)))
    lowest = variances.masked_fill(weights == 0, 1e6).amin(2, keepdim=True)
    # Errors relative to the measurement itself discount the bins that texture has raised.
    fitted, trust = variances, weights
    for _ in range(_ROUNDS):
        weighted = basis * trust / fitted.square()
        system = (weighted[:, None] * torch.cat((basis, variances[None]))).sum(4)
        system[2, 2] += _STIFFNESS / fitted.amax(2).square()
        diagonal = system.diagonal()
        diagonal += 1e-5 * diagonal + 1e-9
        solution = solve_planar(system.contiguous())[:, 0]
        solution[2].clamp_(min=0)
        fitted = (basis * solution[..., None]).sum(0).clamp(min=0.8 * lowest)
        trust = weights / (1 + ((variances / fitted).log() / _OUTLIER).square())
    return fitted
