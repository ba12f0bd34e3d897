"""Orthogonal matching pursuit for very many signals at once.

This is Batch-OMP (Rubinstein, Zibulevsky and Elad, 2008). A signal x is correlated with the atoms D
once. With coefficients γ on the chosen atoms I, the residual's correlations are then

    D x - G[I]ᵀ γ,  where G = D Dᵀ.

That is a weighted sum of a few rows of one table, which `AtomSearch` takes by `embedding_bag`. Each
step adds the best atom. The inverse of the Cholesky factor of the chosen atoms' Gram matrix then grows
by a row, which gives the new coefficients. Finished signals are dropped, so the cost follows the codes'
total length.

The state has the signals on its last axis, where elementwise ops vectorise.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks, memory_budget
from .._core._tensors import concatenated
from ._linalg import inner_products, row_maxima, row_peaks, take, weighted_rows

# The Gram matrix may take this fraction of the memory budget.
_GRAM_FRACTION = 0.2
# A CPU searches chunks of a quarter of the usual size, which stay in a core's own cache.
_CACHE_FACTOR = 4
# From this size of dictionary on, a CPU is bound by memory, and screens the atoms in float16 first.
_FEWEST_SCREENED_ATOMS = 512
# The float16 table is stored in panels of this width, each of which stays in a core's cache.
_PANEL = 256
# The screen passes strips of this width, whose correlations are then summed in float32.
_STRIP = 64
# The largest relative error of rounding to float16.
_FLOAT16_ROUNDING = 2.0**-11
# The largest absolute error.
_FLOAT16_UNDERFLOW = 2.0**-24
# Screening stops paying once it passes this fraction of the strips, as it does for tiny residuals.
_MOST_PASSED = 0.4

# An atom with less than this fraction of its energy outside the chosen ones' span adds only rounding.
_DEPENDENT = {torch.float32: 1e-5, torch.float64: 1e-12}
# A residual under 8 machine epsilons of the signal's norm is rounding error.
_ROUNDING = 8
# The state first has room for 4 atoms, and then doubles. At σ = 25, most patches need fewer.
_FIRST_ROOM = 4
# Finished signals are dropped once the others are down to this fraction.
_STILL_RUNNING = 0.8
# Dropping takes several launches, which cost a GPU more than fewer idle signals than this do.
_FEWEST_DROPPED_ON_A_GPU = 4096
# Subtracting each atom's energy gives a residual's to 1% in float32, unless the signal's norm
# exceeds the tolerance by more than this factor.
_LARGEST_TRACKED_RATIO = 150


class AtomSearch:
    """A table for `(G, K, n)` atoms of norm 1, with a row for each atom and for each signal.

    A row holds the vector's correlations with the atoms, and then its own values if the residual is
    needed. If one large dictionary's Gram matrix is not worth having, rows hold values alone, and
    each residual is correlated anew.

    Args:
        atoms: The dictionaries.
        searches: How many residuals will be searched in all, at most.
        needs_residuals: Whether `best_atoms` must return the residuals' norms.
    """

    def __init__(self, atoms: Tensor, searches: int, needs_residuals: bool) -> None:
        groups, self.size, self.length = atoms.shape
        fits = self.size**2 * atoms.itemsize <= _GRAM_FRACTION * memory_budget()
        self.has_gram = groups > 1 or (fits and 2 * searches >= self.size)
        self.has_values = needs_residuals or not self.has_gram
        self._on_cpu = atoms.device.type == "cpu"
        is_large = self.size >= _FEWEST_SCREENED_ATOMS and atoms.dtype == torch.float32
        self._screens = self._on_cpu and is_large and not self.has_values
        if self._screens:  # Atoms of zeros fill the last panel, and are never chosen.
            atoms = F.pad(atoms, (0, 0, 0, -self.size % _PANEL))
            self.size = atoms.shape[1]
        self.width = self.size * self.has_gram + self.length * self.has_values
        self._atoms, self._table = atoms, atoms.new_empty(0, self.width)
        # For the screen: the table's panels in float16, and the largest magnitude in each row.
        self._panels = atoms.new_empty(self.size // _PANEL, 0, _PANEL, dtype=torch.float16)
        self._row_peaks = atoms.new_empty(0)

    def enter(self, signals: Tensor, group: Tensor) -> Tensor:
        """Write `(N, n)` signals, sorted by `group`, over the earlier ones. Returns their rows."""
        groups, count, start = len(self._atoms), len(signals), self._atoms.shape[:2].numel()
        slots = torch.arange(start, start + count, device=group.device)
        if groups == 1:
            blocks, atoms = signals[None], self._atoms
        else:
            # Each group is padded to whole blocks, so that one batched product serves them all.
            block = 16 * min(max(count // (32 * groups), 1), 16)
            sizes = group.new_zeros(groups).scatter_add_(0, group, torch.ones_like(group))
            padding = -sizes % block
            members, slots = slots - start, slots + take(padding.cumsum(0) - padding, group)
            placed = slots.new_zeros((count // block + min(groups, count)) * block)
            placed.scatter_(0, slots - start, members)
            blocks = signals.index_select(0, placed).view(-1, block, self.length)
            atoms = self._atoms.index_select(0, take(group, placed[::block]))
        stop, is_first = start + blocks.shape[:2].numel(), len(self._table) == 0
        if len(self._table) < stop:
            self._grow(stop + (stop - start) // 8, start)
        if is_first:
            self._fill(self._atoms, self._atoms, slice(0, start))
        self._fill(blocks, atoms, slice(start, stop))
        return slots

    def _grow(self, rows: int, kept: int) -> None:
        """Enlarge the table to a number of `rows`, and keep the first ones."""

        def extended(old: Tensor, axis: int = 0) -> Tensor:
            new = old.new_empty(*old.shape[:axis], rows, *old.shape[axis + 1 :])
            if old.shape[axis]:
                new.narrow(axis, 0, kept).copy_(old.narrow(axis, 0, kept))
            return new

        self._table = extended(self._table)
        if self._screens:
            self._panels, self._row_peaks = extended(self._panels, 1), extended(self._row_peaks)

    def _fill(self, vectors: Tensor, atoms: Tensor, span: slice) -> None:
        """Fill a `span` of rows for `(J, b, n)` vectors, each block with its own `(J, K, n)` atoms."""
        rows = self._table[span].unflatten(0, vectors.shape[:2])
        if self.has_values:
            rows[..., -self.length :] = vectors
        if not self.has_gram:
            return
        for run in chunks(vectors.shape[1], len(vectors) * self.size, vectors.device):
            products = inner_products(vectors[:, run], atoms)
            rows[:, run, : self.size] = products
            if self._screens:
                panels = self._panels[:, span].unflatten(1, rows.shape[:2]).movedim(0, 2)
                panels[:, run] = products.unflatten(2, (-1, _PANEL))
                if vectors is atoms:  # The diagonal of ones is counted apart.
                    products.diagonal(run.start, 1, 2).zero_()
                self._row_peaks[span].view(rows.shape[:2])[:, run] = products.abs_().amax(2)

    def best_atoms(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        """Search the residuals that are the sums of `(t, N)` rows times their `weights`.

        Returns each one's best atom and its correlation, and then its norm if the table has values.
        """
        rows, weights = rows.T.contiguous(), weights.T.contiguous()
        search = self._screened_search if self._screens else self._plain_search
        cost = _PANEL if self._screens else self.size
        cost *= _CACHE_FACTOR if self._on_cpu else 1
        if len(runs := list(chunks(len(rows), cost, rows.device))) == 1:
            return search(rows, weights)
        found = [search(rows[run], weights[run]) for run in runs]
        return tuple(map(concatenated, zip(*found, strict=True)))

    def _plain_search(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        sums = weighted_rows(self._table, rows, weights)
        if not self.has_values:
            return row_peaks(sums)[::-1]
        residuals = sums[:, -self.length :]
        correlations = (
            sums[:, : self.size] if self.has_gram else inner_products(sums[None], self._atoms)[0]
        )
        return (*row_peaks(correlations)[::-1], residuals.norm(dim=1))

    def _screened_search(self, rows: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        """Give the result of `_plain_search` from half as many bytes, most of them cached.

        Sums in float16 find the height of each strip of atoms. Only the strips that are within the
        rounding error of the highest can hold the best atom, so only those are summed in float32.
        """
        rounded = weights.to(torch.float16)
        heights = torch.cat(
            [_strip_heights(weighted_rows(x, rows, rounded)) for x in self._panels], 1
        )
        highest = heights.amax(1)
        # Each weight, each entry and the sum are rounded once. One entry may be on the diagonal.
        sizes, peaks = weights.abs(), take(self._row_peaks, rows)
        error = _FLOAT16_ROUNDING * (2.01 * ((sizes * peaks).sum(1) + sizes.amax(1)) + highest)
        error += _FLOAT16_UNDERFLOW * (sizes + peaks).sum(1)
        # After an overflow, the bound is NaN and every strip passes.
        signal, strip = (
            (heights < (highest - 2 * error)[:, None]).logical_not_().nonzero().unbind(1)
        )
        self._screens &= len(signal) <= _MOST_PASSED * heights.numel()

        strip_rows = strip[:, None].add(rows.index_select(0, signal), alpha=heights.shape[1])
        exact = weighted_rows(
            self._table.view(-1, _STRIP), strip_rows, weights.index_select(0, signal)
        )
        matches, places = row_peaks(exact)
        # Each signal takes the best of its strips, which are listed in order.
        heights.fill_(-1)[signal, strip] = matches.abs()
        chosen = (strip == row_maxima(heights)[1].index_select(0, signal)).nonzero()[:, 0]
        return places.add_(strip, alpha=_STRIP)[chosen], matches[chosen]

    def overlaps(self, chosen: Tensor, best: Tensor) -> Tensor:
        """Return the inner products `(t, N)` of the atoms in the `chosen` rows with the `best` ones."""
        if self.has_gram:
            return self._table[chosen, best]
        earlier = self._table.index_select(0, chosen.flatten()).view(*chosen.shape, self.length)
        return (earlier * self._table.index_select(0, best)).sum(2)


def _strip_heights(correlations: Tensor) -> Tensor:
    """Return the largest magnitude in each strip of float16 `(N, K)`, which is overwritten."""
    # Without their sign bits, floats have the order of their bits, which a CPU compares faster.
    magnitudes = correlations.view(torch.int16).bitwise_and_(0x7FFF)
    return magnitudes.unflatten(1, (-1, _STRIP)).amax(2).view(torch.float16).float()


def pursue(
    signals: Tensor,
    dictionary: Tensor,
    tolerance: Tensor | None,
    sparsity: int | None = None,
    stragglers: int = 0,
) -> tuple[Tensor, Tensor]:
    """Run `omp` without checks, for `(G, N, n)` signals, `(G, K, n)` atoms and `(G, N)` tolerances.

    A tolerance is met to within about 1%, which usually saves computing the residuals.
    """
    norms = signals.norm(dim=2)
    is_exact = tolerance is not None and bool((norms > _LARGEST_TRACKED_RATIO * tolerance).any())
    pursuit = Pursuit(dictionary, signals.shape[1], sparsity, is_exact, stragglers)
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
        """Take some of the signals, and pad their state to a number of `atoms`."""
        part = _State(*(x[..., signals] for x in self))
        more = (0, 0, 0, atoms - len(part.inverse))
        return part._replace(
            rows=F.pad(part.rows, more),
            weights=F.pad(part.weights, more),
            inverse=F.pad(part.inverse, more + more[2:]),
        )


class Pursuit:
    """`(G, K, n)` atoms, made ready to code `count` signals each.

    With `needs_residuals`, a tolerance is tested on the residuals themselves, which is exact. The
    pursuit of a chunk stops early once no more than a number of `stragglers` are unfinished.
    """

    def __init__(
        self,
        atoms: Tensor,
        count: int,
        sparsity: int | None,
        needs_residuals: bool,
        stragglers: int = 0,
    ) -> None:
        _, size, length = atoms.shape
        self._stragglers = stragglers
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
            picked, its_limits, its_excess = (
                x.index_select(0, own) for x in (flat, limits, excess)
            )
            state = self._start(picked, its_limits, its_excess, own // count)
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
                running = running if running > self._stragglers else 0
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
            scale = torch.threshold_(outside, _DEPENDENT[outside.dtype], torch.inf).rsqrt_()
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
            # CUDA's deterministic scatter needs a target with as many rows as the index.
            rows[: len(places)].scatter_(1, places, own_rows)
            weights[: len(places)].scatter_(1, places, own_weights)
        values = 0 - weights * take(self._scales, rows)
        return (rows % self._size * (values != 0)).T, values.T


def _count(flags: Tensor) -> int:
    """Count the true flags, which waits for the device."""
    return int(flags.sum().cpu())
