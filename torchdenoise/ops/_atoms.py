"""Learning dictionaries by K-SVD (Aharon, Elad and Bruckstein), for many groups of signals at once."""

import math
from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import checks
from .._core._devices import plain_arithmetic
from ._omp import check_codes, checked_tolerance, weighted_atoms
from ._pursuit import pursue
from ._vectors import check_finite, check_vectors, common_axes, rows_at

_BLOCKS = 4


def overcomplete_dct(size: int, atoms: int, like: Tensor) -> Tensor:
    """A dictionary of products of cosines, the lowest frequencies first.

    Args:
        size: The side of a patch, in pixels.
        atoms: How many atoms to make.
        like: A tensor whose dtype and device the result takes.

    Returns:
        `(atoms, size**2)`, each of norm 1.
    """
    count = math.isqrt(atoms - 1) + 1
    steps = torch.arange(count, device=like.device, dtype=like.dtype)
    pixels = torch.arange(size, device=like.device, dtype=like.dtype)
    waves = torch.cos(steps[:, None] * (pixels + 0.5) * (math.pi / count))
    waves[1:] -= waves[1:].mean(1, keepdim=True)
    order = (steps[:, None] + steps).flatten().argsort(stable=True)[:atoms]
    return F.normalize(torch.kron(waves, waves)[order], dim=1)


def ksvd_update(
    signals: Tensor,
    dictionary: Tensor,
    indices: Tensor,
    values: Tensor,
    *,
    blocks: int = _BLOCKS,
    inertia: float = 0.0,
) -> Tensor:
    """One K-SVD sweep over the atoms, for G dictionaries at once.

    An atom moves to the best rank-one fit of what the others leave of the signals that use it, with
    one power step in place of the SVD. An atom that no signal uses is redrawn from the signals that
    need the most atoms.

    Args:
        signals: `(G, N, n)`.
        dictionary: `(G, K, n)` atoms of norm 1.
        indices: `(G, N, T)` the atoms of each signal's code, from `omp`.
        values: `(G, N, T)` their coefficients.
        blocks: The atoms move in this many interleaved sets. K is the paper's one at a time.
        inertia: Holds an atom back, as a signal of this energy along it would.

    Returns:
        The new atoms, `(G, K, n)`, of norm 1.
    """
    _check_groups(signals, dictionary)
    check_codes(indices, check_finite("values", values), dictionary.shape[1])
    blocks, inertia = checks.integer("blocks", blocks), checks.number("inertia", inertia)
    with plain_arithmetic(signals.device):
        return _swept(signals, dictionary, indices, values, blocks, inertia)


def _check_groups(signals: Tensor, dictionary: Tensor) -> None:
    common_axes(
        signals=check_vectors("signals", signals),
        dictionary=check_vectors("dictionary", dictionary, "K"),
    )
    if signals.ndim != 3 or dictionary.ndim != 3:
        raise ValueError(
            f"signals has shape {tuple(signals.shape)} and dictionary {tuple(dictionary.shape)}; pass "
            "(G, N, n) and (G, K, n), or call ksvd, which takes any leading axes."
        )


def _swept(
    signals: Tensor,
    dictionary: Tensor,
    indices: Tensor,
    values: Tensor,
    blocks: int,
    inertia: float,
) -> Tensor:
    residuals = signals - weighted_atoms(indices, values, dictionary)
    atoms, unused = updated_atoms(residuals, dictionary, indices, values, blocks, inertia)
    return _redraw(atoms, unused, signals, values)


def updated_atoms(
    residuals: Tensor,
    dictionary: Tensor,
    indices: Tensor,
    values: Tensor,
    blocks: int,
    inertia: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """The moved atoms, and which of them no signal uses. Several `blocks` overwrite the residuals."""
    size = dictionary.shape[1]
    atoms, unused = dictionary.clone(), torch.empty_like(dictionary[..., 0], dtype=torch.bool)
    sets, places = indices % blocks, indices // blocks
    for block in range(min(blocks, size)):
        old = dictionary[:, block::blocks]
        # This set's coefficients in full, `(G, N, K / blocks)`: products need no sorting or waiting.
        own = sets == block
        weights = residuals.new_zeros(*residuals.shape[:2], old.shape[1])
        weights.scatter_add_(2, places * own, values * own)
        uses = weights.square().sum(1)[..., None]
        pulled = torch.baddbmm(old * (uses + (inertia + 1e-12)), weights.mT, residuals)
        new = F.normalize(pulled, dim=2, eps=1e-30)
        atoms[:, block::blocks], unused[:, block::blocks] = new, uses[..., 0] == 0
        if block + 1 < blocks:
            refitted = residuals.bmm(new.mT).addcmul_(weights, (old * new).sum(2)[:, None])
            residuals.baddbmm_(weights, old).baddbmm_(
                refitted.mul_(weights.sign().abs_()), new, alpha=-1
            )
    return atoms, unused


def _redraw(atoms: Tensor, dead: Tensor, signals: Tensor, values: Tensor) -> Tensor:
    lengths = values.sign().abs_().sum(2)
    hardest = lengths.sort(dim=1, descending=True, stable=True).indices
    turn = dead.cumsum(1) - 1
    picks = hardest.gather(1, turn.clamp(0, hardest.shape[1] - 1))
    # A signal that one or two atoms explain would bring little but its noise. It still beats zeros.
    is_better = (lengths.gather(1, picks) > 2) | ~atoms.any(2)
    worthwhile = dead & (turn < hardest.shape[1]) & is_better
    fresh = F.normalize(rows_at(signals, picks), dim=2)
    return torch.where(worthwhile[..., None], fresh, atoms)


def learn_dictionary(
    rounds: Iterable[Tensor],
    dictionary: Tensor,
    *,
    tolerance: float | Tensor = 0.0,
    sparsity: int | None = None,
    inertia: float = 0.0,
) -> Tensor:
    """K-SVD on signals that come a batch at a time: code them, update the atoms, and repeat.

    For signals that are all at hand, `ksvd` finds better atoms.

    Args:
        rounds: `(G, N, n)` signals for each round. To go over the same ones ten times, pass
            `[signals] * 10`.
        dictionary: `(G, K, n)` atoms to start from.
        tolerance: A signal is done when its residual's norm is at most this, in the signals' units.
            A number, or `(G, N)`.
        sparsity: The most atoms for one signal. None is no limit.
        inertia: Holds an atom back, as a signal of this energy along it would.

    Returns:
        The learned atoms, `(G, K, n)`, of norm 1.
    """
    checks.optional(checks.integer, "sparsity", sparsity)
    inertia, atoms = checks.number("inertia", inertia), check_vectors("dictionary", dictionary, "K")
    with plain_arithmetic(dictionary.device):
        atoms = F.normalize(atoms, dim=-1)
    for signals in rounds:
        _check_groups(signals, atoms)
        limits = checked_tolerance(tolerance, signals, signals.shape[:2])
        with plain_arithmetic(signals.device):
            atoms = ksvd_round(signals, atoms, limits, sparsity, inertia)
    return atoms


def ksvd_round(
    signals: Tensor, atoms: Tensor, limits: Tensor | None, sparsity: int | None, inertia: float
) -> Tensor:
    """One round of `learn_dictionary`, without checks."""
    codes = pursue(signals, atoms, limits, sparsity)
    return _swept(signals, atoms, *codes, _BLOCKS, inertia)
