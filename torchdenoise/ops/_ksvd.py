"""Dictionary learning by K-SVD (Aharon, Elad and Bruckstein, 2006), for many sets of signals at once.

K-SVD minimises ‖Y - Γ D‖² over atoms D and sparse codes Γ, by coding and updating in turn. Its usual
local minimum has one atom that stands for two of the data's, while another is a duplicate or hardly
used. So after each round, `ksvd` moves the atoms that cost least to lose to where a second atom gains
most.
"""

import math
from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import checks
from .._core._devices import plain_arithmetic
from .._core._memory import chunks, memory_budget, retrying
from .._core._tensors import float_dtype
from ._linalg import (
    as_floats,
    as_groups,
    check_finite,
    check_vectors,
    common_axes,
    known_entries,
    largest,
    like_input,
    rows_at,
    seeded,
)
from ._omp import check_codes, check_sparsity, checked_tolerance, pursue_masked, weighted_atoms
from ._pursuit import pursue

# Tuned: atoms are updated in 4 interleaved sets, which takes far fewer ops than one at a time.
_BLOCKS = 4

# Tuned: the default number of rounds.
_ROUNDS = 32
# Each round samples 12 signals for each atom.
_SIGNALS_PER_ATOM = 12
# A round has at least this sample size, so that small dictionaries learn well.
_FEWEST_SIGNALS = 2048
# With a mask, a round takes twice as many signals, as each says less.
_MORE_WITH_A_MASK = 2
# An entry that few users of its atom know is held back by this fraction of the largest weight.
_ENTRY_INERTIA = 0.02
# The settling rounds take twice the sample.
_MORE_AT_THE_END = 2
# In these last rounds the atoms settle, and only unused ones and duplicates are replaced.
_SETTLING_ROUNDS = 4
# Up to this fraction of the atoms is replaced in a round.
_REPLACED_FRACTION = 0.1
# Two atoms with a higher correlation are duplicates.
_DUPLICATES = 0.98
# The leading direction of an atom's residuals is found by 3 steps of power iteration.
_POWER_STEPS = 3
# Those steps underestimate the gain of a second atom by about this factor.
_UNDERESTIMATE = 2.0
# An atom is split if its halves would lie this far to either side, as a tangent.
# Less would make duplicates.
_LEAST_SPLIT = 0.3
# Energies are summed as integers of this resolution, as CUDA adds floats in no fixed order.
_ENERGY_STEPS = 1 << 36


def overcomplete_dct(size: int, atoms: int, like: Tensor) -> Tensor:
    """Build a dictionary of products of cosines, the lowest frequencies first.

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
    """Update every atom once, as a sweep of K-SVD does, for G dictionaries at once.

    An atom moves to the best rank-one fit of what the others leave of the signals that use it, with
    one power step in place of the SVD. An atom that no signal uses is redrawn from the signals that
    need the most atoms, or that are fitted worst if it repeats another.

    Args:
        signals: `(G, N, n)`.
        dictionary: `(G, K, n)` atoms of norm 1.
        indices: `(G, N, T)` the atoms of each signal's code, from `omp`.
        values: `(G, N, T)` their coefficients.
        blocks: The number of interleaved sets in which the atoms move. K is the paper's one at a time.
        inertia: Holds an atom back, as a signal of this energy along it would.

    Returns:
        The new atoms, `(G, K, n)`, of norm 1.
    """
    _check_groups(signals, dictionary)
    check_codes(indices, check_finite("values", values), dictionary.shape[1])
    blocks, inertia = checks.integer("blocks", blocks), checks.number("inertia", inertia)
    with plain_arithmetic(signals.device):
        atoms = _sweep(signals, dictionary, indices, values, blocks, inertia)
        return _redraw_repeats(dictionary, atoms, signals, indices, values)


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


def _sweep(
    signals: Tensor,
    dictionary: Tensor,
    indices: Tensor,
    values: Tensor,
    blocks: int,
    inertia: float,
) -> Tensor:
    residuals = signals - weighted_atoms(indices, values, dictionary)
    atoms, unused = update_atoms(residuals, dictionary, indices, values, blocks, inertia)
    return _redraw(atoms, unused, signals, values)


def update_atoms(
    residuals: Tensor,
    dictionary: Tensor,
    indices: Tensor,
    values: Tensor,
    blocks: int,
    inertia: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Return the updated atoms, and which of them no signal uses.

    Several `blocks` overwrite the residuals.
    """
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
    """Replace each unused atom by one of the signals that needed the most atoms."""
    lengths = values.sign().abs_().sum(2)
    hardest = lengths.sort(dim=1, descending=True, stable=True).indices
    turn = dead.cumsum(1) - 1
    picks = hardest.gather(1, turn.clamp(0, hardest.shape[1] - 1))
    # A signal that one or two atoms explain would bring little but its noise. It still beats zeros.
    is_better = (lengths.gather(1, picks) > 2) | ~atoms.any(2)
    worthwhile = dead & (turn < hardest.shape[1]) & is_better
    fresh = F.normalize(rows_at(signals, picks), dim=2)
    return torch.where(worthwhile[..., None], fresh, atoms)


def _redraw_repeats(
    before: Tensor, atoms: Tensor, signals: Tensor, indices: Tensor, values: Tensor
) -> Tensor:
    """Replace each unused atom that repeats another by one of the signals that were fitted worst.

    `_redraw` misses these if no code has more than two atoms.
    """
    energies = _sums_by_atom(indices, (values != 0).to(values.dtype), before.shape[1])
    is_repeat = (
        (energies == 0)
        & (_losses(before, energies + 1) == 0)
        & ((atoms * before).sum(2) > _DUPLICATES)
    )
    residuals = signals - weighted_atoms(indices, values, before)
    misfits, worst = residuals.norm(dim=2).sort(dim=1, descending=True, stable=True)
    turn = is_repeat.cumsum(1) - 1
    place = turn.clamp(0, worst.shape[1] - 1)
    is_repeat &= (turn == place) & (misfits.gather(1, place) > 0)
    fresh = F.normalize(rows_at(signals, worst.gather(1, place)), dim=2)
    return fresh.where(is_repeat[..., None], atoms)


def learn_dictionary(
    rounds: Iterable[Tensor],
    dictionary: Tensor,
    *,
    tolerance: float | Tensor = 0.0,
    sparsity: int | None = None,
    inertia: float = 0.0,
) -> Tensor:
    """Run K-SVD on signals that come a batch at a time: code them, update the atoms, and repeat.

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
            codes = pursue(signals, atoms, limits, sparsity)
            updated = _sweep(signals, atoms, *codes, _BLOCKS, inertia)
            atoms = _redraw_repeats(atoms, updated, signals, *codes)
    return atoms


def ksvd_round(
    signals: Tensor,
    atoms: Tensor,
    limits: Tensor | None,
    sparsity: int | None,
    inertia: float,
    stragglers: int = 0,
) -> Tensor:
    """Run one round of `learn_dictionary`, without its checks. `stragglers` codes may be cut short."""
    codes = pursue(signals, atoms, limits, sparsity, stragglers)
    return _sweep(signals, atoms, *codes, _BLOCKS, inertia)


def ksvd(
    signals: Tensor,
    atoms: int | Tensor,
    *,
    sparsity: int | None = None,
    tolerance: float | Tensor | None = None,
    iterations: int | None = None,
    seed: int = 0,
    mask: Tensor | None = None,
) -> Tensor:
    """Learn a dictionary in which each signal has a short code. Unused and repeated atoms are replaced.

    Args:
        signals: `(..., N, n)`. Each set gets a dictionary of its own.
        atoms: K, the number of atoms, or `(..., K, n)` atoms to start from.
        sparsity: The most atoms for one signal. None is n / 10, unless there is a `tolerance`.
        tolerance: A signal's code ends once its residual's norm is at most this, as in `omp`.
        iterations: Rounds of coding and updating, each on a sample of the signals. None is 32.
        seed: For the start and the samples. The global generator is not used.
        mask: Boolean, and true where an entry of the signals is known. The others may hold anything.

    Returns:
        `(..., K, n)` atoms of norm 1.

    >>> axes = torch.eye(3).repeat(20, 1) * torch.linspace(1, 2, 60)[:, None]
    >>> ksvd(axes, 3, sparsity=1).abs().amax(0).round()
    tensor([1., 1., 1.])
    """
    signals, mask = known_entries(signals, mask)
    leading, (count, length) = signals.shape[:-2], signals.shape[-2:]
    if hasattr(atoms, "__len__"):
        atoms = check_vectors("atoms", atoms, "K")
        leading, size = common_axes(signals=signals, atoms=atoms), atoms.shape[-2]
    else:
        size = checks.integer("atoms", atoms)
    check_sparsity(sparsity, size)
    rounds = _ROUNDS if iterations is None else checks.integer("iterations", iterations, 0)
    limits = checked_tolerance(tolerance, signals, (*leading, count))
    grouped, generator = as_groups(signals, leading), seeded(seed)
    known = None if mask is None else as_groups(mask, leading)
    dtype, device = float_dtype(signals.dtype), signals.device
    order = torch.randperm(count, generator=generator, device="cpu").to(device)
    directions = torch.randn(
        size, length, generator=generator, device="cpu", dtype=torch.float32
    ).to(device, dtype)
    result = grouped.new_empty(len(grouped), size, length, dtype=dtype)

    def learn() -> None:
        sample = max(_SIGNALS_PER_ATOM * size, _FEWEST_SIGNALS)
        sample = min(sample if known is None else _MORE_WITH_A_MASK * sample, count)
        for run in chunks(len(grouped), sample * max(size, length) // 2, device):
            own_limits = None if limits is None else limits.reshape(-1, count)[run]
            own = _Signals(grouped[run], None if known is None else known[run], own_limits, order)
            if isinstance(atoms, Tensor):
                start = as_floats(as_groups(atoms, leading)[run])
                start = (start / largest(start, 2)).to(device, dtype)
            else:
                start = own.first_atoms(directions)
            start = F.normalize(start.where(start.any(2, keepdim=True), directions), dim=2)
            result[run] = _learn(own, start, sparsity, rounds, sample)

    with plain_arithmetic(device):
        retrying(learn, device)
        return like_input("atoms", result, signals).view(*leading, size, length)


class _Signals:
    """A sampler of `(G, N, n)` signals, in a random `order` and scaled to a peak of 1."""

    def __init__(
        self, values: Tensor, known: Tensor | None, limits: Tensor | None, order: Tensor
    ) -> None:
        self.values, self.known, self.limits, self.order, self.taken = (
            values,
            known,
            limits,
            order,
            0,
        )
        runs = chunks(values.shape[1], values[:, 0].numel(), values.device)
        peaks = [largest(as_floats(values[:, run]), (1, 2)) for run in runs]
        self.scale = torch.stack(peaks).amax(0)

    def next(self, count: int) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Return the next `count` signals, their mask, and their tolerances."""
        places = torch.arange(self.taken, self.taken + count, device=self.order.device)
        picks, self.taken = self.order[places % len(self.order)], self.taken + count
        limits = None if self.limits is None else self.limits[:, picks] / self.scale[..., 0]
        known = None if self.known is None else self.known.index_select(1, picks)
        return as_floats(self.values.index_select(1, picks)) / self.scale, known, limits

    def first_atoms(self, directions: Tensor) -> Tensor:
        """Start from the mean and from centred signals. With their offset, all would be nearly alike."""
        signals, known, _ = self.next(len(directions))
        mean = signals.mean(1, keepdim=True)
        if known is not None:
            mean = signals.sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp(min=1)
            signals = signals.where(known, mean)
        atoms = torch.cat((mean, signals[:, 1:] - mean), 1)
        atoms = F.normalize(atoms / largest(atoms, 2), dim=2)
        atoms[:, 1:] += 0.1 * F.normalize(directions[1:])  # equal signals become distinct atoms
        return atoms


def _learn(
    signals: _Signals, atoms: Tensor, sparsity: int | None, rounds: int, sample: int
) -> Tensor:
    size, length = atoms.shape[1:]
    # A round holds a few copies of its signals, and their coefficients in full for some of the atoms.
    room = int(memory_budget() / 8 / atoms.itemsize / len(atoms))
    for done in range(rounds):
        settles = done >= rounds - min(_SETTLING_ROUNDS, rounds // 2)
        count = min(sample * (_MORE_AT_THE_END if settles else 1), len(signals.order))
        values, known, limits = signals.next(min(count, max(room // max(length, size // 8), size)))
        # Poor atoms need long codes to reach a tolerance, and learn little from them. So codes grow.
        longest = length // 10 if limits is None else round((length / 2) ** ((done + 1) / rounds))
        longest = sparsity or max(longest, 1)
        if known is None:
            indices, weights = pursue(values, atoms, limits, longest)
            residuals = values - weighted_atoms(indices, weights, atoms)
            blocks = -(-values.shape[1] * size // room)
            own = residuals.clone() if blocks > 1 else residuals
            atoms = update_atoms(own, atoms, indices, weights, blocks)[0]
        else:
            indices, weights = pursue_masked(values, known, atoms, limits, longest)
            residuals = (values - weighted_atoms(indices, weights, atoms)) * known
            atoms = _update_entries(residuals, known, atoms, indices, weights)
        atoms = _replace_weak_atoms(atoms, indices, weights, residuals, settles)
    return atoms


def _update_entries(
    residuals: Tensor, known: Tensor, atoms: Tensor, indices: Tensor, values: Tensor
) -> Tensor:
    """Move each entry of each atom to its least-squares fit, over the signals in which it is known."""
    pulls, uses = torch.zeros_like(atoms), torch.zeros_like(atoms)
    for run in chunks(indices.shape[1], atoms[..., 0].numel(), atoms.device):
        codes = values.new_zeros(*values[:, run].shape[:2], atoms.shape[1])
        codes.scatter_add_(2, indices[:, run], values[:, run])
        pulls.baddbmm_(codes.mT, residuals[:, run])
        uses.baddbmm_(codes.square_().mT, known[:, run].to(codes.dtype))
    return F.normalize(
        atoms + pulls / (uses + _ENTRY_INERTIA * largest(uses, 2)).clamp(min=1e-20), dim=2
    )


def _replace_weak_atoms(
    atoms: Tensor, indices: Tensor, values: Tensor, residuals: Tensor, settles: bool
) -> Tensor:
    """Move the atoms that cost least to lose to where a second atom gains more than that."""
    size, length = atoms.shape[1:]
    number = min(int(_REPLACED_FRACTION * size) + 1, size // 2)
    energies, misfits = (
        _sums_by_atom(indices, each, size)
        for each in (values.square(), values.abs() * residuals.square().sum(2, keepdim=True))
    )
    losses = _losses(atoms, energies)
    losses, weak = losses.topk(number, largest=False)
    # Those whose users are fitted worst, of the atoms that stay.
    scores = (misfits / energies.sqrt().clamp(min=1e-20)).scatter(1, weak, -1)
    hosts = scores.topk(min(2 * number, size - number)).indices
    gains, directions = _residual_directions(hosts, indices, values, residuals, size)
    gains, best = gains.topk(number)
    hosts, directions = hosts.gather(1, best), rows_at(directions, best)

    moves = (gains > 0) & (losses == 0 if settles else _UNDERESTIMATE * gains > losses)
    tangents = (gains / energies.gather(1, hosts).clamp(min=1e-30)).sqrt().clamp(max=1)[..., None]
    old, splits = rows_at(atoms, hosts), moves[..., None] & (tangents > _LEAST_SPLIT)
    halves = (F.normalize(old + side * tangents * directions, dim=2) for side in (1, -1))
    first, second = next(halves).where(splits, old), next(halves).where(splits, directions)
    second = second.where(moves[..., None], rows_at(atoms, weak))
    places = torch.cat((hosts, weak), 1)[..., None].expand(-1, -1, length)
    return atoms.scatter(1, places, torch.cat((first, second), 1))


def _losses(atoms: Tensor, energies: Tensor) -> Tensor:
    """Return the energy `(G, K)` that each atom codes and the most similar stronger atom could not."""
    ranks = energies.argsort(dim=1, stable=True).argsort(dim=1)
    likeness = []
    for run in chunks(atoms.shape[1], energies.numel(), atoms.device):
        is_stronger = ranks[:, None] > ranks[:, run, None]
        likeness.append((atoms[:, run] @ atoms.mT).abs_().mul_(is_stronger).amax(2))
    closest = torch.cat(likeness, 1)
    return energies * (1 - closest.square()) * (closest < _DUPLICATES)


def _residual_directions(
    hosts: Tensor, indices: Tensor, values: Tensor, residuals: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """Find the leading direction `(G, J, n)` of each atom's residuals, and the energy along it."""
    number = hosts.shape[1]
    columns = hosts.new_full((len(hosts), size), number)
    columns.scatter_(1, hosts, torch.arange(number, device=hosts.device).expand_as(hosts))
    own = columns.gather(1, indices.flatten(1)).view(indices.shape)
    weights = values.new_zeros(*values.shape[:2], number + 1).scatter_add_(2, own, values.abs())
    weights = weights[..., :number].mT
    worst = (weights * residuals.norm(dim=2)[:, None]).argmax(2)
    directions = rows_at(residuals, worst)
    for _ in range(_POWER_STEPS):
        directions = directions / largest(directions, 2)
        directions = (directions @ residuals.mT).mul_(weights) @ residuals
    directions = F.normalize(directions / largest(directions, 2), dim=2)
    return (directions @ residuals.mT).square_().mul_(weights.sign()).sum(2), directions


def _sums_by_atom(indices: Tensor, amounts: Tensor, size: int) -> Tensor:
    """Sum non-negative `(G, N, T)` amounts for each atom, `(G, K)`."""
    step = largest(amounts.flatten(1), 1)
    whole = (amounts.flatten(1) / step * _ENERGY_STEPS).long()
    sums = whole.new_zeros(len(whole), size).scatter_add_(1, indices.flatten(1), whole)
    return sums.to(amounts.dtype) / _ENERGY_STEPS * step
