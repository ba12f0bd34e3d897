"""Orthogonal matching pursuit for very many signals at once.

This is Batch-OMP (Rubinstein, Zibulevsky and Elad, 2008). Each step adds the atom that `AtomSearch` finds.
The inverse of the Cholesky factor of the chosen atoms' Gram matrix then grows by a row, which gives the
new coefficients. Finished signals are dropped, so the cost follows the codes' total length.

The state has the signals on its last axis, where elementwise ops vectorise.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks
from ._atom_search import AtomSearch
from ._linalg import take

# An atom with less than this fraction of its energy outside the chosen ones' span adds only rounding.
_DEPENDENT = {torch.float32: 1e-5, torch.float64: 1e-12}
# A residual under this many machine epsilons of the signal's norm is rounding error.
_ROUNDING = 8
# The state first has room for this many atoms, and then doubles. At σ = 25, most patches need fewer.
_FIRST_ROOM = 4
# Finished signals are dropped once the others are down to this fraction.
_STILL_RUNNING = 0.8
# Dropping takes several launches, which cost a GPU more than fewer idle signals than this do.
_FEWEST_DROPPED_ON_A_GPU = 4096
# Subtracting each atom's energy gives a residual's to 1% in float32, unless the signal's norm
# exceeds the tolerance by more than this factor.
_LARGEST_TRACKED_RATIO = 150


def pursue(
    signals: Tensor, dictionary: Tensor, tolerance: Tensor | None, sparsity: int | None = None
) -> tuple[Tensor, Tensor]:
    """Run `omp` without checks, for `(G, N, n)` signals, `(G, K, n)` atoms and `(G, N)` tolerances.

    A tolerance is met to within about 1%, which usually saves computing the residuals.
    """
    norms = signals.norm(dim=2)
    is_exact = tolerance is not None and bool((norms > _LARGEST_TRACKED_RATIO * tolerance).any())
    pursuit = Pursuit(dictionary, signals.shape[1], sparsity, needs_residuals=is_exact)
    return pursuit.code(signals, tolerance, norms)


class _State(NamedTuple):
    """The signals that are still being coded, with room for T atoms each.

    Attributes:
        places: `(N,)` their places in their chunk.
        first_atoms: `(N,)` the row of each one's first atom in the search table.
        limits: `(N,)` the size of a residual, or of its best correlation, at which a signal is done.
        excess: `(N,)` the residual's energy above the tolerance's. It is 1 if that is not tracked.
        rows: `(T + 1, N)` rows of the search table: the signal's own, and then its atoms'.
        weights: `(T + 1, N)` the factors on those rows that give the residual.
        inverse: `(T, T, N)` the inverse Cholesky factor.
    """

    places: Tensor
    first_atoms: Tensor
    limits: Tensor
    excess: Tensor
    rows: Tensor
    weights: Tensor
    inverse: Tensor

    def select(self, signals: Tensor) -> "_State":
        return _State(*(x.gather(-1, signals.expand(*x.shape[:-1], -1)) for x in self))

    def with_room(self, signals: slice, atoms: int) -> "_State":
        """Take some of the signals, and pad their state to this many atoms."""
        *vectors, rows, weights, inverse = (x[..., signals] for x in self)
        more = (0, 0, 0, atoms - len(inverse))
        grown = F.pad(rows, more), F.pad(weights, more), F.pad(inverse, more + more[2:])
        return _State(*vectors, *grown)


class Pursuit:
    """`(G, K, n)` atoms, made ready to code `count` signals each.

    With `needs_residuals`, a tolerance is tested on the residuals themselves, which is exact.
    """

    def __init__(
        self, atoms: Tensor, count: int, sparsity: int | None, needs_residuals: bool
    ) -> None:
        _, size, length = atoms.shape
        self._most = min(sparsity or length, length, size)
        scales = atoms.norm(dim=2, keepdim=True).reciprocal_().nan_to_num_(posinf=0)
        self._search = AtomSearch(atoms * scales, count * self._most, needs_residuals)
        self._size = self._search.size
        self._scales = F.pad(scales, (0, 0, 0, self._size - size)) if self._size > size else scales

    def code(
        self, signals: Tensor, tolerance: Tensor | None, norms: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return indices and values `(G, N, T)`, which may be padded beyond the longest code."""
        (groups, count, length), device = signals.shape[:3], signals.device
        norms = (signals.norm(dim=2) if norms is None else norms).flatten()
        limits = norms * (_ROUNDING * torch.finfo(signals.dtype).eps)
        excess, members = torch.ones_like(norms), torch.arange(len(norms), device=device)
        if tolerance is not None:
            tolerance = tolerance.expand(groups, count).flatten()
            if self._search.has_values:
                limits = limits.maximum(tolerance)
            else:
                excess = (norms - tolerance).mul_(norms + tolerance)
            if _count(needs_atoms := norms > tolerance) < len(members):
                members = needs_atoms.nonzero()[:, 0]

        cost = max(self._search.width, self._size) // 2
        cost += 0 if self._search.has_gram else self._most * length // 2
        flat, codes = signals.flatten(0, 1), []
        for run in chunks(len(members), cost, device):
            own = members[run]
            state = self._start(
                *(x.index_select(0, own) for x in (flat, limits, excess)), own // count
            )
            tracks_energy = tolerance is not None and not self._search.has_values
            codes.append((own, *self._codes(self._advance(state, 0, tracks_energy), len(own))))

        width = max([1] + [own_indices.shape[1] for _, own_indices, _ in codes])
        indices, values = members.new_zeros(len(flat), width), flat.new_zeros(len(flat), width)
        for own, own_indices, own_values in codes:
            indices[:, : own_indices.shape[1]].index_copy_(0, own, own_indices)
            values[:, : own_values.shape[1]].index_copy_(0, own, own_values)
        return indices.view(groups, count, width), values.view(groups, count, width)

    def _start(self, signals: Tensor, limits: Tensor, excess: Tensor, group: Tensor) -> _State:
        return _State(
            places=torch.arange(len(group), device=group.device),
            first_atoms=group * self._size,
            limits=limits,
            excess=excess,
            rows=self._search.enter(signals, group)[None],
            weights=torch.ones_like(limits)[None],
            inverse=signals.new_empty(0, 0, len(group)),
        )

    def _advance(
        self, state: _State, done: int, tracks_energy: bool
    ) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Code signals that have `done` atoms, and no room for more, to their ends.

        Returns the places, rows and weights of ever fewer signals. A later entry replaces an earlier one.
        """
        room, finished = min(max(2 * done, _FIRST_ROOM), self._most), []
        device = state.rows.device
        fewest_dropped = 1 if device.type == "cpu" else _FEWEST_DROPPED_ON_A_GPU
        for run in chunks(len(state.places), room**2 // 2, device):
            part = state.with_room(run, room)
            is_running = part.excess > 0
            for step in range(done, room):
                is_running = self._add_atom(part, step, is_running, tracks_energy)
                count = len(part.places)
                running = 0 if step + 1 == self._most else min(_count(is_running), count)
                if running == 0 or running <= min(_STILL_RUNNING * count, count - fewest_dropped):
                    finished.append(
                        (part.places, part.rows[1 : step + 2], part.weights[1 : step + 2])
                    )
                    if running == 0:
                        break
                    part = part.select(is_running.nonzero()[:, 0])
                    is_running = part.excess > 0
            else:
                finished += self._advance(part, room, tracks_energy)
        return finished

    def _add_atom(
        self, state: _State, step: int, is_running: Tensor, tracks_energy: bool
    ) -> Tensor:
        """Give each running signal one more atom, in place. Returns which of them go on."""
        rows = state.rows[: step + 1]
        best, match, *norm = self._search.best_atoms(rows, state.weights[: step + 1])
        torch.add(best, state.first_atoms, out=state.rows[step + 1])
        if not tracks_energy:
            is_running = (norm[0] if norm else match.abs()) > state.limits

        # The new atom, made orthogonal to those before it, gives the inverse factor's next row.
        row = state.inverse[step, : step + 1]
        if step == 0:
            scale = row[0].copy_(is_running)
        else:
            earlier = state.inverse[:step, :step]
            inside = (earlier * self._search.overlaps(rows[1:], best)).sum(1, keepdim=True)
            outside = 1 - inside.square().sum((0, 1))
            scale = F.threshold_(outside, _DEPENDENT[outside.dtype], torch.inf).rsqrt_()
            scale = torch.mul(scale, is_running, out=row[step])
            row[:step].addcmul_((earlier * inside).sum(0), scale, value=-1)
        gain = match * scale
        state.weights[1 : step + 2].addcmul_(row, gain, value=-1)
        if not tracks_energy:
            return gain != 0
        return state.excess.addcmul_(gain, gain, value=-1).mul(scale) > 0

    def _codes(
        self, finished: list[tuple[Tensor, Tensor, Tensor]], count: int
    ) -> tuple[Tensor, Tensor]:
        """Join the states of `count` signals into their `(N, T)` indices and values."""
        longest = max(len(rows) for _, rows, _ in finished)
        rows, weights = (x.new_zeros(longest, count) for x in finished[0][1:])
        for places, own_rows, own_weights in finished:
            places = places.expand_as(own_rows)
            rows.scatter_(1, places, own_rows)
            weights.scatter_(1, places, own_weights)
        values = 0 - weights * take(self._scales, rows)
        return (rows % self._size * (values != 0)).T, values.T


def _count(flags: Tensor) -> int:
    """Count the true flags, which waits for the device."""
    return int(flags.sum().cpu())
