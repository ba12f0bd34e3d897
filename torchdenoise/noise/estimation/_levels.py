"""How the level of the noise varies with brightness and with position.

A network with attention over all patches predicts a log level and a weight for each patch. A ridge
regression fits a curve of brightness and a map of position through those.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import as_table, constant
from ...ops._linalg import solve_many
from .._planes import identity
from ._networks import Networks, log_feature
from ._patch_features import TINY, Patches, PatchFeatures
from ._sample import masked_quantiles

# The knots lie at these ranks in brightness. The ends are finer, as a few bright spots on a dark
# field are usual in a microscope.
_KNOT_RANKS = (0, 0.04, 0.13, 0.28, 0.5, 0.72, 0.87, 0.95, 0.985, 1)
_KNOTS = len(_KNOT_RANKS)
# The map is fitted with bilinear bumps on a grid of this side.
_BUMPS_A_SIDE = 6
# It is stored on a finer grid, of this side.
MAP_SIDE = 16
# The terms of the regression in groups, each with a ridge of its own. By brightness: a constant,
# a power law, a parabola, and bumps. By position: a plane, a quadric, and bumps.
_CURVE_GROUPS = (1, 1, 2, _KNOTS)
_MAP_GROUPS = (2, 3, _BUMPS_A_SIDE**2)
GROUPS = _CURVE_GROUPS + _MAP_GROUPS
_CURVE_TERMS = sum(_CURVE_GROUPS)
# A curve is dropped if the standard deviation of its log level is below this.
_LEAST_CURVE = 0.045
# The same for a map, which texture imitates more easily.
_LEAST_MAP = 0.1
# From this standard deviation on, a map is certain.
_STRONG_MAP = 0.2
# The ridge on its bumps is then scaled by this factor.
_WEAKER_RIDGE = 0.1
# The ridge of each group but the constant, where the patches hold noise alone.
_KNOWN_CURVE = (1e-4, 1e-3, 0.02, 1e3, 1e3, 1e3)
_KNOWN_CURVE_AND_MAP = (1e-4, 1e-3, 0.02, 0.03, 0.03, 0.05)
# There, a patch whose log level is this far from the fit counts half.
_OUTLYING_LEVEL = 0.5
# With this fraction of a sample clamped, the rest cannot show a map of the whole frame.
_MOST_CLAMPED = 0.1


class LevelProblem(NamedTuple):
    """What the regression needs to know of the patches, from `pose_problem`."""

    features: Tensor
    bands: Tensor
    nonconstant: Tensor
    knot_weights: Tensor
    curve_terms: Tensor
    places: Tensor


class Regression(NamedTuple):
    """The normal equations `(B, C, T, T)` and `(B, C, T)`, and the patches' `(B, C, N)` weights."""

    matrix: Tensor
    right: Tensor
    weights: Tensor
    design: Tensor
    bump_ridge: Tensor | None = None


class Levels(NamedTuple):
    """The fitted level, which is `curve` `(B, C, K)` at the `knots`, times `by_position` `(B, 16, 16)`.

    `at_patches` `(B, C, N)` is that level, and `weights` say how well each patch shows it.
    `log_map` `(B, 1, N)` is the part of its log that is due to the position, or None for no map.
    """

    knots: Tensor
    curve: Tensor
    by_position: Tensor
    at_patches: Tensor
    weights: Tensor
    log_map: Tensor | None


def fit_levels(
    patches: Patches, described: PatchFeatures, networks: Networks, position: bool | None = None
) -> Levels:
    """Fit the level by brightness and position. `position` overrides whether there is a map."""
    knots, problem = pose_problem(patches, described)
    regression = weigh_patches(problem, networks)
    return _solve_levels(knots, problem, regression, described, position, patches.sample.clamped)


def fit_known_levels(
    patches: Patches, described: PatchFeatures, variances: Tensor, position: bool | None
) -> tuple[Levels, Tensor]:
    """Fit the level robustly to the `(B, C, N)` variances of patches that hold noise alone.

    Also return the interquartile range `(B,)` of their log levels about the fit.
    """
    knots, problem = pose_problem(patches, described)
    nonconstant = described.nonconstant & (variances > 1e-4 * described.reference.square())
    log_levels = (variances / described.reference.square() + 1e-4).log() / 2
    design, weights = _design(problem), nonconstant.to(variances.dtype)
    # Iteratively reweighted least squares. The first rounds fit no map, as it would follow any motion.
    for ridges in (_KNOWN_CURVE, _KNOWN_CURVE, _KNOWN_CURVE_AND_MAP):
        weighted, total = (design * weights[..., None]).mT, weights.sum(2, keepdim=True) + 1e-3
        by_group = torch.cat([total * ridge for ridge in ridges], 2)
        right = (weighted * log_levels[:, :, None]).sum(3)
        matrix = _with_ridges(weighted @ design + _constant_ridge(design), by_group)
        regression = Regression(matrix, right, weights, design, by_group[..., -1:])
        errors = log_levels - (design @ solve_regression(regression)[..., None])[..., 0]
        weights = nonconstant / (1 + (errors / _OUTLYING_LEVEL) ** 4)
    quartiles = masked_quantiles(errors.flatten(1), nonconstant.flatten(1), (0.25, 0.75))
    return _solve_levels(knots, problem, regression, described, position), quartiles.diff()[:, 0]


def constant_levels(variances: Tensor) -> Levels:
    """Fit one level for each channel, from the `(B, C, N)` variances of its patches."""
    level = variances.mean(2, keepdim=True).clamp(min=TINY).sqrt()
    everywhere, zero = level.expand_as(variances), torch.zeros_like(level)
    no_map = level.new_ones(len(level), 1, 1)
    return Levels(zero, level, no_map, everywhere, torch.ones_like(variances), None)


def _solve_levels(
    knots: Tensor,
    problem: LevelProblem,
    regression: Regression,
    described: PatchFeatures,
    position: bool | None,
    clamped: Tensor | None = None,
) -> Levels:
    """Solve a regression for the curve and the map, and drop either if it is nearly constant."""
    nonconstant = described.nonconstant.to(knots.dtype)
    position_map = None if position is False else _fit_map(regression, nonconstant, position)
    if position_map is not None and clamped is not None and position is None:
        position_map = position_map.only_where(clamped[:, None] < _MOST_CLAMPED)
    right = regression.right[..., :_CURVE_TERMS]
    if position_map is not None:
        coupling = regression.matrix[..., :_CURVE_TERMS, _CURVE_TERMS:]
        right = right - (coupling * position_map.terms[:, None, None]).sum(3)

    matrix = regression.matrix[..., :_CURVE_TERMS, :_CURVE_TERMS]
    curve_terms = solve_many(matrix, right[..., None])
    log_curve = _times(problem.curve_terms, curve_terms[..., 0])
    at_patches = _times(problem.knot_weights, log_curve)
    varies = _variance(at_patches, nonconstant) > _LEAST_CURVE**2
    logs = torch.cat((log_curve, at_patches), 2).where(varies, right[..., :1] / matrix[..., 0, :1])
    curve, at_patches = (
        logs.exp_().mul_(described.reference).split((_KNOTS, at_patches.shape[2]), 2)
    )
    if position_map is None:
        no_map = knots.new_ones(len(knots), MAP_SIDE, MAP_SIDE)
        return Levels(knots, curve, no_map, at_patches, regression.weights, None)

    terms, is_strong = position_map.terms, position_map.is_strong
    log_map = (terms @ regression.design[0, 0, :, _CURVE_TERMS:].T)[:, None]
    if is_strong is not None:
        terms = torch.where(is_strong, _sharpen_map(regression, curve_terms), terms)
    by_position = (terms @ _terms_on_the_grid(terms)).exp().unflatten(1, (MAP_SIDE, MAP_SIDE))
    return Levels(
        knots, curve, by_position, at_patches * log_map.exp(), regression.weights, log_map
    )


class _Map(NamedTuple):
    """The `(B, T)` terms of the maps, and which are strong, `(B, 1)`, unless none is."""

    terms: Tensor
    is_strong: Tensor | None

    def only_where(self, kept: Tensor) -> "_Map":
        return _Map(self.terms * kept, None if self.is_strong is None else self.is_strong & kept)


def _fit_map(regression: Regression, nonconstant: Tensor, overrides: bool | None) -> _Map | None:
    """Fit the map that the channels share. Return None if it is nearly constant in every image."""
    terms = _shared(solve_regression(regression)[..., _CURVE_TERMS:], regression)
    log_map = terms @ regression.design[0, 0, :, _CURVE_TERMS:].T
    unevenness = _variance(log_map, nonconstant.amax(1))
    most = max(unevenness.cpu().flatten().tolist())
    if overrides is None:
        if most <= _LEAST_MAP**2:
            return None
        terms = terms * (unevenness > _LEAST_MAP**2)
    return _Map(terms, unevenness > _STRONG_MAP**2 if most > _STRONG_MAP**2 else None)


def _shared(terms: Tensor, regression: Regression) -> Tensor:
    """Average the channels' `(B, C, T)` terms by their total weights."""
    if terms.shape[1] == 1:
        return terms[:, 0]
    weights = regression.weights.sum(2, keepdim=True) + TINY
    return (terms * weights).sum(1) / weights.sum(1)


def _sharpen_map(regression: Regression, curve_terms: Tensor) -> Tensor:
    """Fit the map's terms again under a weaker ridge on its bumps, which would flatten a narrow peak."""
    assert regression.bump_ridge is not None
    matrix = regression.matrix[..., _CURVE_TERMS:, _CURVE_TERMS:].clone()
    bumps = matrix.diagonal(dim1=2, dim2=3)[..., -_MAP_GROUPS[-1] :]
    bumps -= regression.bump_ridge * (1 - _WEAKER_RIDGE)
    explained = regression.matrix[..., _CURVE_TERMS:, :_CURVE_TERMS] @ curve_terms
    terms = solve_many(matrix, regression.right[..., _CURVE_TERMS:, None] - explained)[..., 0]
    return _shared(terms, regression)


def pose_problem(patches: Patches, described: PatchFeatures) -> tuple[Tensor, LevelProblem]:
    """Choose the knots `(B, C, K)`, and compute each patch's weights on them and the curve's terms."""
    brightness, reference = patches.brightness, described.reference
    knots = masked_quantiles(brightness, described.nonconstant, _KNOT_RANKS)
    starts, gaps = knots[:, :, None, :-1], knots.diff().clamp_(min=TINY)[:, :, None]
    passed = (brightness[..., None] - starts).div_(gaps).clamp_(0, 1)
    knot_weights = F.linear(passed, _differences(passed), identity(passed, _KNOTS)[0])

    logs = (knots - patches.low).clamp_(min=0).div_(reference).log1p_()
    middle = slice(_KNOTS // 2 - 1, _KNOTS // 2)
    span = knots[..., -1:] - knots[..., :1]
    # Brightness that spans only a few sigmas cannot show a curve, so its terms are damped.
    extent = span.add(reference, alpha=4)
    along = (knots - knots[..., middle]) / extent
    smooth = (as_table(logs, 1).expand_as(logs), logs - logs[..., middle], along, along.square())
    bumps = identity(knots, _KNOTS) * (span / extent)[..., None]
    curve_terms = torch.cat((torch.stack(smooth, 3), bumps), 3)
    return knots, LevelProblem(
        features=described.features,
        bands=described.named["bands"],
        nonconstant=described.nonconstant,
        knot_weights=knot_weights,
        curve_terms=curve_terms,
        places=patches.places,
    )


@constant
def _differences() -> Tensor:
    """Return the `(K, K - 1)` matrix that moves a share from each knot to the next."""
    return torch.eye(_KNOTS, dtype=torch.float64).diff(dim=1)


def weigh_patches(problem: LevelProblem, networks: Networks) -> Regression:
    """Predict each patch's log level and weight, and the ridges, and set up the normal equations."""
    features, nonconstant = problem.features, problem.nonconstant.to(problem.features.dtype)
    embedded = networks["level.patch"](features)
    attention = (
        networks["level.attention"](embedded).add(nonconstant[..., None], alpha=30).softmax(2)
    )
    pooled = torch.cat(((attention.mT @ embedded).flatten(2), embedded.mean(2)), 2)
    context = networks["level.context"](pooled)
    hidden = F.silu(embedded + networks["level.hint"](context)[:, :, None])
    correction, weights = networks["level.verdict"](hidden).unbind(3)
    # Which bands show the level depends on the noise's spectrum, so the whole image chooses them.
    bands = networks["level.bands"](context).softmax(2)
    log_levels = _times(problem.bands, bands) + correction
    weights = weights.sigmoid() * nonconstant

    design = _design(problem)
    weighted = (design * weights[..., None]).mT
    matrix, right = weighted @ design + _constant_ridge(design), _times(weighted, log_levels)

    # A first fit with a plain ridge shows which groups of terms the image needs.
    total = weights.sum(2, keepdim=True) + 1e-3
    plain = torch.addcmul(matrix, total[..., None], _plain_ridge(matrix))
    first = solve_regression(Regression(plain, right, weights, design))
    sizes = first.square() @ _group_means(first)
    evidence = torch.cat((context, log_feature(sizes, 1e-5, 3, 2), total.log() / 3), 2)
    ridges = total * (8 * (networks["level.ridges"](evidence) / 8).tanh() - 1).exp()
    return Regression(_with_ridges(matrix, ridges), right, weights, design, ridges[..., -1:])


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply `(B, C, M, N)` by `(B, C, N)`."""
    return (matrices * vectors[:, :, None]).sum(3)


def _design(problem: LevelProblem) -> Tensor:
    """Return the terms `(B, C, N, T)` of the curve and of the map at each patch."""
    map_terms = _map_terms(problem.places).expand(*problem.nonconstant.shape, -1)
    return torch.cat((problem.knot_weights @ problem.curve_terms, map_terms), 3)


def solve_regression(regression: Regression) -> Tensor:
    return solve_many(regression.matrix, regression.right[..., None])[..., 0]


def _with_ridges(matrix: Tensor, ridges: Tensor) -> Tensor:
    """Add a ridge for each group but the constant."""
    by_term = ridges @ _group_members(ridges)
    return torch.addcmul(matrix, by_term[..., None], identity(matrix, sum(GROUPS)))


@constant
def _group_members() -> Tensor:
    """Mark the terms of each group but the constant, `(G - 1, T)`."""
    return torch.block_diag(*(torch.ones(1, size, dtype=torch.float64) for size in GROUPS))[1:]


@constant
def _group_means() -> Tensor:
    return F.normalize(_group_members(torch.zeros((), dtype=torch.float64)), p=1).T


@constant
def _constant_ridge() -> Tensor:
    """Keep the equations regular where no patch has any weight."""
    return F.pad(torch.full((1,), 1e-4, dtype=torch.float64), (0, sum(GROUPS) - 1)).diag()


@constant
def _plain_ridge() -> Tensor:
    return 0.01 * _group_members(torch.zeros((), dtype=torch.float64)).sum(0).diag()


def _map_terms(places: Tensor) -> Tensor:
    """Return the terms `(N, T)` of the map at `(N, 2)` places, which lie between -1 and 1."""
    spacing = 2 / (_BUMPS_A_SIDE - 1)
    centres = as_table(places, tuple(at * spacing - 1 for at in range(_BUMPS_A_SIDE)))
    hats = torch.rsub((places[..., None] - centres).abs_(), 1, alpha=1 / spacing).relu_()
    down, across = hats.unbind(1)
    bumps = (down[:, :, None] * across[:, None]).flatten(1)
    squares = torch.addcmul(as_table(places, -1 / 3), places, places)
    return torch.cat((places, squares, places.prod(1, keepdim=True), bumps), 1)


@constant
def _terms_on_the_grid() -> Tensor:
    steps = (torch.arange(MAP_SIDE, dtype=torch.float64) + 0.5) * (2 / MAP_SIDE) - 1
    return _map_terms(torch.cartesian_prod(steps, steps)).T


def _variance(values: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted variance of log levels along the last axis, which is kept."""
    weighted = weights * values
    sums = torch.stack((weights, weighted, weighted * values)).sum(-1, keepdim=True)
    mean, mean_square = sums[1:] / sums[0].clamp(min=TINY)
    return mean_square.addcmul(mean, mean, value=-1)
