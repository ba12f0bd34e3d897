"""Orthogonal matching pursuit for very many signals at once.

Most signals finish after an atom or two, so each step works only on those still running. Their
state has the signals on its last axis, where elementwise ops vectorise.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _options
from .._memory import chunks
from .._tensors import float_dtype, plain_arithmetic
from ._linalg import argmax_over_rows

# An atom with less than this share of its energy outside the chosen ones' span adds only rounding.
_DEPENDENT = {torch.float32: 1e-5, torch.float64: 1e-12}


def omp(
    signals: Tensor,
    dictionary: Tensor,
    *,
    tolerance: float | Tensor | None = None,
    sparsity: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Code `(..., N, n)` signals with `(..., K, n)` atoms; the leading axes broadcast.

    A signal is done when its residual's norm is at most `tolerance`, a number or a tensor that
    broadcasts against `(..., N)`, or when it has `sparsity` atoms. Atoms may have any norm.
    Returns `(indices, values)`, each `(..., N, T)`, in the order chosen and padded with zero
    values. T is `sparsity` if that is given, else the longest code's length, and at least 1.

    >>> omp(torch.tensor([[0.0, 3.0, 0.1]]), torch.eye(3), tolerance=0.5)
    (tensor([[1]]), tensor([[3.]]))
    """
    leading = _check(signals, dictionary, tolerance, sparsity)
    (count, length), atoms = signals.shape[-2:], dictionary.shape[-2]
    dtype = float_dtype(signals.dtype)
    with plain_arithmetic(signals.device):
        limit = (
            tolerance
            if isinstance(tolerance, Tensor)
            else signals.new_full((), tolerance or 0, dtype=dtype)
        )
        limits = limit.to(signals.device, dtype).expand(*leading, count)
        flat = signals.to(dtype).expand(*leading, -1, -1)
        if math.prod(dictionary.shape[:-2]) == 1:
            groups, dictionary = 1, dictionary.reshape(1, atoms, length)
        else:
            groups = math.prod(leading)
            dictionary = dictionary.expand(*leading, -1, -1).reshape(groups, atoms, length)
        members = limits.numel() // max(groups, 1)
        indices, values = pursue(
            flat.reshape(groups, members, length),
            dictionary.to(flat),
            limits.reshape(groups, members),
            sparsity,
        )
        width = sparsity or indices.shape[-1]
        indices, values = (F.pad(each, (0, width - each.shape[-1])) for each in (indices, values))
        values = values.to(signals.dtype) if signals.is_floating_point() else values
        return indices.reshape(*leading, count, width), values.reshape(*leading, count, width)


def decode(indices: Tensor, values: Tensor, dictionary: Tensor) -> Tensor:
    """The `(..., N, n)` signals that the codes from `omp` stand for."""
    atoms, length = dictionary.shape[-2:]
    table = dictionary.reshape(-1, length).to(values.dtype)
    firsts = torch.arange(0, len(table), atoms, device=indices.device)
    rows = indices + firsts.view(*dictionary.shape[:-2], 1, 1)
    weights = values.expand_as(rows).flatten(0, -2)
    signals = F.embedding_bag(rows.flatten(0, -2), table, mode="sum", per_sample_weights=weights)
    return signals.view(*rows.shape[:-1], length)


def pursue(
    signals: Tensor, dictionary: Tensor, tolerance: Tensor, sparsity: int | None = None
) -> tuple[Tensor, Tensor]:
    """`omp` without checks, for `(G, N, n)` signals, `(G, K, n)` atoms and `(G, N)` tolerances."""
    groups, count, length = signals.shape
    pursuit = _Pursuit(dictionary, min(sparsity or length, length, dictionary.shape[1]))
    flat, limits = signals.flatten(0, 1), tolerance.expand(groups, count).flatten().square()
    runs = list(chunks(len(flat), length // 2, signals.device))
    codes = [pursuit.code(flat[run], limits[run], run.start, count) for run in runs]
    width = max([1] + [len(rows) for rows, _ in codes])
    rows = flat.new_zeros(len(flat), width, dtype=torch.long)
    values = flat.new_zeros(len(flat), width)
    for run, (some_rows, some_values) in zip(runs, codes, strict=True):
        rows[run, : len(some_rows)] = some_rows.T
        values[run, : len(some_rows)] = some_values.T
    return rows.view(groups, count, width), values.view(groups, count, width)


class _Pursuit:
    def __init__(self, atoms: Tensor, most: int) -> None:
        norms = atoms.norm(dim=2, keepdim=True)
        self.scales = torch.where(norms > 0, 1 / norms, 0)
        self.atoms, self.most = atoms * self.scales, most
        self.table = self.atoms.flatten(0, 1)
        self.gram = (self.atoms @ self.atoms.mT).flatten()

    def code(
        self, signals: Tensor, limits: Tensor, first: int, count: int
    ) -> tuple[Tensor, Tensor]:
        """Indices and values `(T, N)` for signals from number `first` on, `count` to a group."""
        size, dependent = self.atoms.shape[1], _DEPENDENT[signals.dtype]
        energy = signals.norm(dim=1).square_()
        # A residual this small is rounding error.
        limits = limits.maximum(energy * (4 * torch.finfo(signals.dtype).eps) ** 2)
        running = (energy > limits).nonzero()[:, 0]
        chosen = running.new_empty(0, len(running))
        weights = signals.new_empty(0, len(running))
        # The inverse of the Cholesky factor of the chosen atoms' Gram matrix.
        inverse = signals.new_empty(0, 0, len(running))
        history = []
        while len(running):
            step, group = len(chosen), (running + first) // count
            residual = signals.index_select(0, running)
            if step:
                rows, factors = (chosen + group * size).T.contiguous(), weights.T.contiguous()
                residual -= F.embedding_bag(
                    rows, self.table, mode="sum", per_sample_weights=factors
                )
            best, match = self._best_atoms(residual, group)
            overlaps = self.gram.take((group * size + best) * size + chosen)
            inside = (inverse * overlaps).sum(1)
            outside = 1 - inside.square().sum(0)
            useful = (outside > dependent) & (match != 0)
            scale = torch.where(useful, outside.rsqrt(), 0)
            row = F.pad(-(inverse * inside[:, None]).sum(0), (0, 0, 0, 1), value=1) * scale
            gain = match * scale
            weights = torch.addcmul(F.pad(weights, (0, 0, 0, 1)), row, gain)
            chosen = torch.cat((chosen, best[None]))
            history.append((running, best, weights * self.scales.take(chosen + group * size)))
            if step + 1 == self.most:
                break
            # The difference of squares is only good to rounding, so near-ties go another round.
            before = residual.norm(dim=1).square_()
            goes_on = useful & (before * (1 + 1e-6) - gain.square() > limits.take(running))
            kept = goes_on.nonzero()[:, 0]
            running = running.take(kept)
            chosen, weights = (_columns(each, kept) for each in (chosen, weights))
            grown = row.new_zeros(step + 1, step + 1, len(kept))
            grown[:step, :step], grown[step] = _columns(inverse, kept), _columns(row, kept)
            inverse = grown
        indices = running.new_zeros(len(history), len(signals))
        values = signals.new_zeros(len(history), len(signals))
        for step, (members, best, weights) in enumerate(history):
            indices[step].scatter_(0, members, best)
            values[: step + 1].scatter_(1, members.expand_as(weights), weights)
        return indices, values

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
            slots += (padding.cumsum(0) - padding).take(group)
        blocks = count // block + min(groups, count)
        placed = slots.new_zeros(blocks * block).scatter_(
            0, slots, torch.arange(count, device=group.device)
        )
        owners = group.take(placed[::block])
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
        return torch.cat(best).take(slots), torch.cat(match).take(slots)


def _columns(values: Tensor, kept: Tensor) -> Tensor:
    return values.gather(-1, kept.expand(*values.shape[:-1], -1))


def _check(
    signals: Tensor, dictionary: Tensor, tolerance: float | Tensor | None, sparsity: int | None
) -> torch.Size:
    for name, each in (("signals", signals), ("dictionary", dictionary)):
        if not isinstance(each, Tensor) or each.is_complex():
            raise TypeError(f"{name} is no real tensor; pass a torch.Tensor of floats.")
        if each.numel() and not torch.stack(each.detach().aminmax()).isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity; pass finite values.")
    shapes = f"signals has shape {tuple(signals.shape)} and dictionary {tuple(dictionary.shape)}"
    advice = "pass (..., N, n) signals and (..., K, n) atoms, one per row"
    if min(signals.ndim, dictionary.ndim) < 2 or signals.shape[-1] != dictionary.shape[-1]:
        raise ValueError(f"{shapes}; {advice}.")
    if 0 in dictionary.shape[-2:]:
        raise ValueError(f"{shapes}; pass at least one atom of at least one value.")
    if tolerance is None and sparsity is None:
        raise ValueError("tolerance and sparsity are both None; pass either, or both.")
    if sparsity is not None and _options.integer("sparsity", sparsity) > dictionary.shape[-2]:
        raise ValueError(
            f"sparsity is {sparsity}, but the dictionary has {dictionary.shape[-2]} atoms; "
            "pass at most that many."
        )
    if isinstance(tolerance, Tensor):
        if not (tolerance >= 0).all():
            raise ValueError("tolerance holds a negative value or NaN; pass norms of at least 0.")
    elif tolerance is not None:
        _options.number("tolerance", tolerance)
    try:
        return torch.broadcast_shapes(signals.shape[:-2], dictionary.shape[:-2])
    except RuntimeError:
        raise ValueError(f"{shapes}; {advice}, with leading axes that broadcast.") from None
