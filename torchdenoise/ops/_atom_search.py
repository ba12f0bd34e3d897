"""The search of orthogonal matching pursuit: which atom correlates best with each residual.

A signal x is correlated with the atoms D once. With coefficients γ on the chosen atoms I, the residual's
correlations are then D x - G[I]ᵀ γ, for the Gram matrix G = D Dᵀ. That is a weighted sum of a few rows of
one table, which `embedding_bag` takes.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import chunks, memory_budget
from .._core._tensors import concatenated
from ._linalg import inner_products, row_maxima, row_peaks, take, weighted_rows

# The Gram matrix may take this fraction of the memory budget.
_GRAM_FRACTION = 0.2
# A CPU searches chunks that are this many times smaller than usual, which stay in a core's own cache.
_CACHE_FACTOR = 4
# From this many atoms on, a CPU waits for its memory, and screens the atoms in float16 first.
_FEWEST_SCREENED_ATOMS = 512
# The float16 table is stored in panels of this many atoms, each of which stays in a core's cache.
_PANEL = 256
# The screen passes strips of this many atoms, whose correlations are then summed in float32.
_STRIP = 64
# The largest relative error of rounding to float16, and the largest absolute one.
_FLOAT16_ROUNDING = 2.0**-11
_FLOAT16_UNDERFLOW = 2.0**-24
# Screening stops paying once it passes this fraction of the strips, as it does for tiny residuals.
_MOST_PASSED = 0.4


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
        """Make room for this many `rows`, and keep the first ones."""

        def grown(old: Tensor, axis: int = 0) -> Tensor:
            new = old.new_empty(*old.shape[:axis], rows, *old.shape[axis + 1 :])
            if old.shape[axis]:
                new.narrow(axis, 0, kept).copy_(old.narrow(axis, 0, kept))
            return new

        self._table = grown(self._table)
        if self._screens:
            self._panels, self._row_peaks = grown(self._panels, 1), grown(self._row_peaks)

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
