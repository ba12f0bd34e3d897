"""Learning dictionaries by K-SVD (Aharon, Elad and Bruckstein), for many groups of signals at once."""

import math
from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from ._omp import decode, pursue


def overcomplete_dct(size: int, atoms: int, like: Tensor) -> Tensor:
    """`(atoms, size**2)` products of cosines, the lowest frequencies first, each of norm 1."""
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
    blocks: int = 4,
    inertia: float = 0.0,
) -> Tensor:
    """One sweep over `(G, K, n)` unit atoms, given `(G, N, n)` signals and their codes from `omp`.

    An atom moves to the best rank-one fit of what the others leave of the signals that use it,
    with one power step in place of the SVD. The atoms move in `blocks` interleaved sets; `blocks=K`
    is the paper's one at a time. `inertia` holds an atom back, as a signal of that energy along it
    would. An atom that no signal uses is redrawn from the signals that need the most atoms.
    """
    groups, size, length = dictionary.shape
    residuals = (signals - decode(indices, values, dictionary)).flatten(0, 1)
    owners, places = values.flatten(0, 1).nonzero().unbind(1)
    slots = owners * values.shape[2] + places
    chosen, weights = indices.take(slots), values.take(slots)
    rows = owners // signals.shape[1] * size + chosen
    sets, order = (chosen % blocks).short().sort(stable=True)
    ends = (sets < torch.arange(1, blocks + 1, device=sets.device)[:, None]).sum(1).tolist()
    atoms = dictionary.flatten(0, 1)
    uses = atoms.new_zeros(len(atoms)).scatter_add_(0, rows, weights.square())
    for start, end in zip([0, *ends], ends, strict=False):
        entries = order[start:end]
        row, owner, weight = (
            rows.take(entries),
            owners.take(entries),
            weights.take(entries)[:, None],
        )
        old = atoms.index_select(0, row)
        wanted = residuals.index_select(0, owner).addcmul_(weight, old)
        pull = atoms * (inertia + 1e-12)
        pull.scatter_add_(0, row[:, None].expand_as(wanted), wanted * weight)
        atoms = F.normalize(pull, dim=1, eps=1e-30)
        if end < ends[-1]:
            new = atoms.index_select(0, row)
            change = old.mul_(weight).addcmul_((wanted * new).sum(1, keepdim=True), new, value=-1)
            residuals.scatter_add_(0, owner[:, None].expand_as(change), change)
    return _redraw(atoms.view(groups, size, length), uses.view(groups, size) == 0, signals, values)


def _redraw(atoms: Tensor, dead: Tensor, signals: Tensor, values: Tensor) -> Tensor:
    lengths = (values != 0).sum(2)
    hardest = lengths.sort(dim=1, descending=True, stable=True).indices
    turn = dead.cumsum(1) - 1
    picks = hardest.gather(1, turn.clamp(0, hardest.shape[1] - 1))
    # A signal that one or two atoms explain would bring little but its noise.
    worthwhile = dead & (turn < hardest.shape[1]) & (lengths.gather(1, picks) > 2)
    fresh = F.normalize(signals.gather(1, picks[..., None].expand_as(atoms)), dim=2)
    return torch.where(worthwhile[..., None], fresh, atoms)


def learn_dictionary(
    rounds: Iterable[Tensor],
    dictionary: Tensor,
    *,
    tolerance: float | Tensor = 0.0,
    sparsity: int | None = None,
    inertia: float = 0.0,
) -> Tensor:
    """K-SVD from the `(G, K, n)` atoms given: code, then update, for each `(G, N, n)` of `rounds`.

    To go over the same signals ten times, pass `[signals] * 10`. `tolerance` and `sparsity` are
    those of `omp`, and `inertia` that of `ksvd_update`.
    """
    dictionary = F.normalize(dictionary, dim=2)
    limit = tolerance if isinstance(tolerance, Tensor) else dictionary.new_full((), tolerance)
    for signals in rounds:
        codes = pursue(signals, dictionary, limit, sparsity)
        dictionary = ksvd_update(signals, dictionary, *codes, inertia=inertia)
    return dictionary
