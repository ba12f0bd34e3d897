"""Sparse coding with an ℓ₁ penalty (the lasso), by ADMM, for many signals at once.

A signal x with the known entries M gets the code z that minimises ‖M (x - z D)‖² / 2 + λ ‖z‖₁. With
y = z D as a variable of its own, the objective is separable, and the constraint is the same for all
signals. Douglas-Rachford splitting, which is ADMM, then repeats on the states a and b

    z = shrink(a, λ / ρ)            y = (M x + τ b) / (M + τ)
    (w, v) = the projection of (2 z - a, 2 y - b) on v = w D, in the norm with the weights (ρ, τ)
    a ← a + α (w - z)               b ← b + α (v - y).

In the basis of D's singular vectors the projection is diagonal, so each signal has a ρ of its own for
free (Parikh and Boyd, "Block Splitting for Distributed Optimization", 2014). Without a mask, τ = 1 and
2 y - b = x. The projection's multiplier is nearly dual feasible. A signal is done when its duality gap
proves that its objective is within 0.1% of the least.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core._devices import plain_arithmetic
from .._core._memory import chunks, retrying
from .._core._messages import warn
from .._core._tensors import float_dtype
from ._linalg import (
    as_floats,
    check_vectors,
    common_axes,
    known_entries,
    largest,
    like_input,
    signals_by_dictionary,
    where_decomposed,
)

# A signal is done when its duality gap is under this fraction of its objective.
_GAP = 1e-3
# It is also done when a step moves its state by no more than this number of rounding errors.
_ROUNDING = 16
# A penalty under this number of rounding errors of the signal changes nothing, and is raised to that.
_LEAST_PENALTY = 4
# Tuned: the over-relaxation α.
_RELAXATION = 1.85
# Tuned: ρ starts at this multiple of √(λ / λ₀), where λ₀ is the penalty at which the code is empty.
_FIRST_RHO = 1.5
# Tuned: ρ then moves to where a typical coefficient is this multiple of the threshold λ / ρ.
_THRESHOLDS = 3.5
# Tuned: with a mask, τ is this multiple of √ρ.
_TAU = 0.3
# ρ moves at these steps only, as ADMM converges only under a fixed ρ.
_ADAPTING_STEPS = (2, 5, 12, 48, 128, 512)
# Tuned: with positive codes, the multipliers' root mean square counts as a penalty by this factor.
_NEGATIVE_MULTIPLIERS = 0.3
# The gap is first tested at this step, before which hardly any signal is done.
_FIRST_TEST = 24
# It is then tested whenever the count of steps has grown by this factor. A test costs about two steps.
_TEST_RATIO = 1.2
# A running product is computed afresh after this number of steps, before its rounding errors add up.
_LONGEST_RUN = 48
# Signals that are not done after this number of steps get a warning.
_MOST_STEPS = 20_000
# A CPU's chunk counts as this many times its size, which keeps it in the core's own cache.
_CACHE_COST = 6


def lasso(
    signals: Tensor,
    dictionary: Tensor,
    penalty: float,
    *,
    positive: bool = False,
    mask: Tensor | None = None,
) -> Tensor:
    """Find the codes z that minimise ‖x - z D‖² / 2 + penalty ‖z‖₁. Leading axes broadcast.

    Each signal's objective is within 0.1% of its minimum, or else there is a warning.

    Args:
        signals: `(..., N, n)`.
        dictionary: `(..., K, n)` atoms of any norm.
        penalty: The weight of the ℓ₁ norm. A higher one gives shorter codes.
        positive: Whether the coefficients must not be negative.
        mask: Boolean, and true where an entry of the signals is known. The others may hold anything.

    Returns:
        The dense codes, `(..., N, K)`.

    >>> lasso(torch.tensor([[3.0, -0.5]]), torch.eye(2), 1.0).round(decimals=1)
    tensor([[2., 0.]])
    """
    signals, mask = known_entries(signals, mask, least=0)
    check_vectors("dictionary", dictionary, "K")
    penalty = checks.number("penalty", penalty)
    positive = checks.choice("positive", positive, (True, False))
    leading = common_axes(signals=signals, dictionary=dictionary)
    grouped, atoms, known = signals_by_dictionary(signals, dictionary, mask, leading)
    (groups, count, length), size, device = grouped.shape, atoms.shape[1], signals.device
    codes = grouped.new_empty(groups, count, size, dtype=float_dtype(signals.dtype))

    def code_all() -> int:
        unfinished = 0
        for group in chunks(groups, 4 * size * length, device):
            basis = _Basis.of(atoms[group], codes)
            copies = _CACHE_COST if device.type == "cpu" else 2
            cost = copies * len(basis.factors) * max(size, length)
            for run in chunks(count, cost, device):
                own = None if known is None else known[group, run]
                solver = _Solver(grouped[group, run].to(codes.dtype), own, basis, penalty, positive)
                unfinished += solver.solve(codes[group, run])
        return unfinished

    with plain_arithmetic(device):
        if unfinished := retrying(code_all, device):
            warn(
                f"lasso did not converge for {unfinished:,} of {groups * count:,} signals. Pass a higher "
                "penalty, atoms that are less alike, or float64."
            )
        return like_input("coefficients", codes, signals).view(*leading, signals.shape[-2], size)


class _Basis(NamedTuple):
    """A dictionary as `norms` times unit atoms, which are `factors` `(G, K, r)` on orthonormal `rows`.

    `energies` `(G, 1, r)` are the squared singular values. `weights` `(G, 1, K)` are the factors on the
    penalty that the norms amount to, over the lowest of them. They are None if all are 1.
    """

    factors: Tensor
    rows: Tensor
    energies: Tensor
    norms: Tensor
    weights: Tensor | None

    @classmethod
    def of(cls, dictionary: Tensor, like: Tensor) -> "_Basis":
        atoms = as_floats(dictionary)
        peaks = largest(atoms, 2)
        atoms, peaks = (x.to(like.dtype).to(like.device) for x in (atoms / peaks, peaks))
        norms = atoms.norm(dim=2, keepdim=True)
        atoms, is_zero = atoms / norms.clamp(min=1), norms.mT == 0
        norms = (norms * peaks).mT
        # An atom of zeros is never used, so any norm will do for it.
        norms = norms.where(~is_zero, largest(norms, 2))
        _, values, rows = (
            x.to(like.device) for x in torch.linalg.svd(where_decomposed(atoms), False)
        )
        is_spanned = (values > values[:, :1] * _ROUNDING * torch.finfo(like.dtype).eps)[:, None]
        weights = largest(norms, 2) / norms
        is_even = bool((weights < 1 + _GAP / 100).all())
        factors = atoms @ rows.mT * is_spanned
        energies = values[:, None].square() * is_spanned
        return cls(factors, rows, energies, norms, None if is_even else weights)


class _Solver:
    """The signals of one chunk that are not done yet, each scaled to a peak of 1.

    All tensors are `(G, N, ...)`. The state `a` is in units of each signal's threshold λ / ρ.
    """

    _PER_SIGNAL = (
        "x",
        "b",
        "spanned",
        "known",
        "peaks",
        "penalty",
        "rho",
        "a",
        "reached",
        "places",
    )

    def __init__(
        self, signals: Tensor, known: Tensor | None, basis: _Basis, penalty: float, positive: bool
    ) -> None:
        self.basis, self.positive = basis, positive
        self.peaks = largest(signals, 2)
        self.x = signals / self.peaks
        self.known = None if known is None else known.to(signals.dtype)
        self.b, self.spanned = self.x.clone(), self.x @ basis.rows.mT
        emptying = largest(self.spanned @ basis.factors.mT, 2).clamp_(min=1e-10)
        self.eps = torch.finfo(signals.dtype).eps
        relative = (
            min(penalty, torch.finfo(signals.dtype).max) / largest(basis.norms, 2) / self.peaks
        )
        # Above the penalty that empties a code, all are alike.
        self.penalty = relative.clamp(min=_LEAST_PENALTY * self.eps).minimum(2 * emptying)
        self.rho = (_FIRST_RHO * (self.penalty / emptying).sqrt()).clamp_(max=1)
        self.a = signals.new_zeros(*signals.shape[:2], basis.factors.shape[1])
        # The product of a with the atoms is updated along with it, which saves a pass over a.
        self.reached = torch.zeros_like(self.spanned)
        self.groups = torch.arange(len(signals), device=signals.device)[:, None]
        places = torch.arange(signals.shape[1], device=signals.device)
        self.places = places.expand(len(signals), -1)[..., None]

    def solve(self, codes: Tensor) -> int:
        """Write the codes into `(G, N, K)`, and return the number of signals that did not converge."""
        done, next_test = 0, _FIRST_TEST
        while True:
            next_refresh = (done // _LONGEST_RUN + 1) * _LONGEST_RUN
            stops = next_test, next_refresh, _MOST_STEPS, *_ADAPTING_STEPS
            stop = min(step for step in stops if step > done)
            multiplier, done = self._iterate(stop - done), stop
            if done >= min(next_test, _MOST_STEPS):
                next_test = math.ceil(done * _TEST_RATIO)
                code, is_running = self._test(multiplier)
                code.mul_(self.peaks).div_(self.basis.norms)
                codes[self.groups, self.places[..., 0]] = code
                running = is_running.sum(1).flatten().cpu()
                if not running.any() or done == _MOST_STEPS:
                    return int(running.sum())
                self._keep(is_running, int(running.max()))
            if done in _ADAPTING_STEPS:
                self._adapt()
            if done in _ADAPTING_STEPS or done % _LONGEST_RUN == 0:
                self.reached = self.a @ self.basis.factors

    def _clipped(self, out: Tensor | None = None) -> Tensor:
        """Return a - z, which is the part of the state that the shrinkage removes."""
        limit: Any = 1 if self.basis.weights is None else self.basis.weights
        return torch.clamp(self.a, None if self.positive else -limit, limit, out=out)

    def _iterate(self, steps: int) -> Tensor:
        """Take some steps, and return the last multiplier θ in the basis, `(G, N, r)`."""
        factors, rows, energies = self.basis[:3]
        threshold, tau = self.penalty / self.rho, _TAU * self.rho.sqrt()
        inverse = (energies + (self.rho if self.known is None else self.rho / tau)).reciprocal_()
        reached, target, clipped = self.reached, self.spanned / threshold, torch.empty_like(self.a)
        if self.known is not None:
            # y = offset + slope b, so 2 y - b and b - α y each take one op.
            offset, slope = self.x / (self.known + tau), tau / (self.known + tau)
            reflection = 2 * offset / threshold, (2 * slope - 1) / threshold
            relaxation = -_RELAXATION * offset, 1 - _RELAXATION * slope
        for _ in range(steps):
            self._clipped(clipped)
            removed = clipped @ factors
            reflected = reached.sub(removed, alpha=2)
            if self.known is None:
                step = (target - reflected).mul_(inverse)
            else:
                data = torch.addcmul(*reflection, self.b)
                step = reflected.baddbmm(data, rows.mT, beta=-1).mul_(inverse)
            self.a.sub_(clipped, alpha=_RELAXATION).baddbmm_(step, factors.mT, alpha=_RELAXATION)
            reached.addcmul_(step, energies, value=_RELAXATION).sub_(removed, alpha=_RELAXATION)
            if self.known is not None:
                v = reflected.addcmul_(step, energies).mul_(threshold)
                self.b = torch.addcmul(*relaxation, self.b).baddbmm_(v, rows, alpha=_RELAXATION)
        self._last_clipped = clipped
        return step.mul_(self.penalty)

    def _test(self, multiplier: Tensor) -> tuple[Tensor, Tensor]:
        """Return the codes, and which signals have too large a duality gap, `(G, N, 1)`."""
        factors, rows, _, _, weights = self.basis
        code = (self.a - self._clipped()).mul_(self.penalty / self.rho)
        sizes = code.abs() if weights is None else code.abs().mul_(weights)
        residual, correlations = self.spanned - code @ factors, multiplier @ factors.mT
        change = correlations.div(self.penalty).sub_(self._last_clipped).norm(dim=2, keepdim=True)
        is_still = change <= _ROUNDING * self.eps * self.a.norm(dim=2, keepdim=True)
        if self.known is None:
            # What lies outside the atoms' span is the same in both objectives, and needs no product.
            x = self.spanned
            fixed = (_dot(self.x, self.x) - _dot(x, x)).relu_() / 2
        else:
            x, fixed = self.x, torch.zeros_like(change)
            residual = x - code @ factors @ rows * self.known
            outside = residual - residual @ rows.mT @ rows
            multiplier = (multiplier @ rows + outside) * self.known
            correlations = multiplier @ rows.mT @ factors.mT
        correlations = correlations if weights is None else correlations.div_(weights)
        highest = correlations.amax(2, keepdim=True) if self.positive else largest(correlations, 2)
        feasible = multiplier * (self.penalty / highest.maximum(self.penalty))
        primal = _dot(residual, residual) / 2 + self.penalty * sizes.sum(2, keepdim=True)
        gap = primal - _dot(feasible, x - feasible / 2)
        return code, (gap > _GAP * (primal + fixed - gap)) & ~is_still

    def _keep(self, is_running: Tensor, count: int) -> None:
        """Drop signals that are done, so that each group keeps `count`."""
        if count == is_running.shape[1]:
            return
        order = (~is_running).byte().argsort(dim=1, stable=True)[:, :count, 0]
        for name in self._PER_SIGNAL:
            if (values := getattr(self, name)) is not None:
                setattr(self, name, values[self.groups, order])

    def _adapt(self) -> None:
        """Move ρ halfway to where the codes and the multipliers balance, and keep both as they are."""
        clipped = self._clipped()
        code, weights = self.a.sub_(clipped), self.basis.weights
        sizes = code.abs() if weights is None else code.abs().div_(weights)
        count = sizes.sign().sum(2, keepdim=True).clamp_(min=1)
        # The mean of the roots is robust to a few large ones. A CPU is slow at the root of 0.
        typical = (sizes.add_(self.eps**2).sqrt_().sum(2, keepdim=True) / count).square_()
        dual: Tensor | float = 1.0
        if self.positive:
            factor = _NEGATIVE_MULTIPLIERS / code.shape[2] ** 0.5
            dual = (clipped.norm(dim=2, keepdim=True) * factor).clamp_(min=1)
        ratio = (_THRESHOLDS * dual / typical).sqrt_().clamp_(max=_THRESHOLDS).minimum(2 / self.rho)
        self.a = clipped.addcmul_(code, ratio)
        if self.known is not None:
            tau = _TAU * self.rho.sqrt()
            y = self.x.addcmul(self.b, tau).div_(self.known + tau)
            self.b = y.addcdiv(self.b - y, ratio.sqrt())
        self.rho = self.rho * ratio


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(2, keepdim=True)
