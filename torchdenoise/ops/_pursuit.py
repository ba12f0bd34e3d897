"""Orthogonal matching pursuit for very many signals at once.

Most signals finish after an atom or two. A CPU drops them after each step. A GPU would have to wait
for that, so there they idle along, and are dropped once at most. The state has the signals on its
last axis, where elementwise ops vectorise.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import chunks, spend_host_wait
from ._linalg import argmax_over_rows, take

# An atom with less than this share of its energy outside the chosen ones' span adds only rounding.
_DEPENDENT = {torch.float32: 1e-5, torch.float64: 1e-12}
# On a GPU, every signal gets this many steps. At σ = 25, nine patches in ten need no more.
_FIRST_STEPS = 3


def pursue(
    signals: Tensor,
    dictionary: Tensor,
    tolerance: Tensor,
    sparsity: int | None = None,
    may_wait: bool = True,
) -> tuple[Tensor, Tensor]:
    """`omp` without checks, for `(G, N, n)` signals, `(G, K, n)` atoms and `(G, N)` tolerances.

    The codes may be padded beyond the longest one. `may_wait` allows one wait for a GPU.
    """
    groups, count, length = signals.shape
    most = min(sparsity or length, length, dictionary.shape[1])
    pursuit, device = _Pursuit(dictionary), signals.device
    flat, limits = signals.flatten(0, 1), tolerance.expand(groups, count).flatten().square()
    group = torch.arange(len(flat), device=device) // max(count, 1)
    on_cpu = device.type == "cpu"
    in_two_rounds = not on_cpu and most > _FIRST_STEPS and may_wait and spend_host_wait()
    indices, values, unfinished = pursuit.code(
        flat, limits, group, _FIRST_STEPS if in_two_rounds else most
    )
    if in_two_rounds and (left := int(unfinished.sum().cpu())):
        hard = unfinished.byte().argsort(descending=True, stable=True)[:left]
        indices, values = (F.pad(each, (0, most - _FIRST_STEPS)) for each in (indices, values))
        indices[hard], values[hard], _ = pursuit.code(flat[hard], limits[hard], group[hard], most)
    shape = (groups, count, indices.shape[1])
    return indices.view(shape), values.view(shape)


class _Pursuit:
    def __init__(self, atoms: Tensor) -> None:
        norms = atoms.norm(dim=2, keepdim=True)
        self.scales = torch.where(norms > 0, 1 / norms, 0)
        self.atoms = atoms * self.scales
        self.table = self.atoms.flatten(0, 1)
        self.gram = self.atoms @ self.atoms.mT

    def code(
        self, signals: Tensor, limits: Tensor, group: Tensor, most: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Indices and values `(N, T)` of `(N, n)` signals sorted by `group`, and which want more."""
        count, length = signals.shape
        drop = signals.device.type == "cpu"
        runs = list(chunks(count, length // 2 if drop else max(most**2, length), signals.device))
        codes = [self._run(signals[run], limits[run], group[run], most, drop) for run in runs]
        width = max([1] + [len(each[0]) for each in codes])
        indices, values = group.new_zeros(count, width), signals.new_zeros(count, width)
        unfinished = torch.zeros_like(group, dtype=torch.bool)
        for run, (own_indices, own_values, goes_on) in zip(runs, codes, strict=True):
            indices[run, : len(own_indices)] = own_indices.T
            values[run, : len(own_values)] = own_values.T
            if not drop:
                unfinished[run] = goes_on
        return indices, values, unfinished

    def _run(
        self, signals: Tensor, limits: Tensor, groups: Tensor, most: int, drop: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The pursuit itself, which gives `(T, N)` codes. It may `drop` the signals that finish."""
        size, dependent = self.atoms.shape[1], _DEPENDENT[signals.dtype]
        energy = signals.norm(dim=1).square_()
        # A residual this small is rounding error.
        limits = limits.maximum(energy * (4 * torch.finfo(signals.dtype).eps) ** 2)
        goes_on = energy > limits
        running = (
            goes_on.nonzero()[:, 0] if drop else torch.arange(len(signals), device=groups.device)
        )
        chosen = running.new_empty(0, len(running))
        weights = signals.new_empty(0, len(running))
        # The inverse of the Cholesky factor of the chosen atoms' Gram matrix.
        inverse = signals.new_empty(0, 0, len(running))
        history = []
        while len(running):
            step, group = len(chosen), take(groups, running)
            residual = signals.index_select(0, running)
            if step:
                rows, factors = (chosen + group * size).T.contiguous(), weights.T.contiguous()
                residual -= F.embedding_bag(
                    rows, self.table, mode="sum", per_sample_weights=factors
                )
            best, match = self._best_atoms(residual, group)
            if not drop:
                best, match = best * goes_on, match * goes_on

            # The new atom, made orthogonal to those before it, gives the factor's next row.
            overlaps = take(self.gram, (group * size + best) * size + chosen)
            inside = (inverse * overlaps).sum(1)
            outside = 1 - inside.square().sum(0)
            useful = (outside > dependent) & (match != 0)
            scale = torch.where(useful, outside.rsqrt(), 0)
            row = F.pad(-(inverse * inside[:, None]).sum(0), (0, 0, 0, 1), value=1) * scale
            gain = match * scale
            weights = torch.addcmul(F.pad(weights, (0, 0, 0, 1)), row, gain)
            chosen = torch.cat((chosen, best[None]))

            # The difference of squares is only good to rounding, so near-ties go another round.
            before = residual.norm(dim=1).square_()
            goes_on = useful & (before * (1 + 1e-6) - gain.square() > take(limits, running))
            if drop or step + 1 == most:
                values = weights * take(self.scales, chosen + group * size)
                history.append((running, best, values))
            if step + 1 == most:
                break
            if drop:
                kept = goes_on.nonzero()[:, 0]
                running, chosen, weights, inverse, row = (
                    each.gather(-1, kept.expand(*each.shape[:-1], -1))
                    for each in (running, chosen, weights, inverse, row)
                )
            grown = row.new_zeros(step + 1, *row.shape)
            grown[:step, :step], grown[step] = inverse, row
            inverse = grown
        if not drop:
            return chosen, history[-1][2], goes_on
        indices = running.new_zeros(len(history), len(signals))
        values = signals.new_zeros(len(history), len(signals))
        for step, (members, best, weights) in enumerate(history):
            indices[step].scatter_(0, members, best)
            values[: step + 1].scatter_(1, members.expand_as(weights), weights)
        return indices, values, goes_on

    def _best_atoms(self, residual: Tensor, group: Tensor) -> tuple[Tensor, Tensor]:
        """For residuals sorted by group, the best atom of each and its correlation with it."""
        (count, length), (groups, size) = residual.shape, self.atoms.shape[:2]
        # Each group is padded to whole blocks, so that one batched product serves them all.
        block = 16 * min(max(count // (32 * groups), 1), 16)
        slots = torch.arange(count, device=group.device)
        if groups > 1:
            padding = (
                -group.new_zeros(groups).scatter_add_(0, group, torch.ones_like(group)) % block
            )
            slots += take(padding.cumsum(0) - padding, group)
        blocks = count // block + min(groups, count)
        placed = slots.new_zeros(blocks * block).scatter_(
            0, slots, torch.arange(count, device=group.device)
        )
        owners = take(group, placed[::block])
        best, match = [], []
        for run in chunks(blocks, 4 * block * size, residual.device):
            members = residual.index_select(0, placed[run.start * block : run.stop * block])
            members = members.view(-1, block, length)
            atoms = (
                self.atoms.index_select(0, owners[run])
                if groups > 1
                else self.atoms.expand(len(members), -1, -1)
            )
            correlations = torch.bmm(atoms, members.mT)
            best.append(argmax_over_rows(correlations.abs()))
            match.append(correlations.gather(1, best[-1]))
        return take(torch.cat(best), slots), take(torch.cat(match), slots)
