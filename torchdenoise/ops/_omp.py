"""Sparse coding by orthogonal matching pursuit, of any vectors and of an image's patches.

This module checks and scales the arguments. `_pursuit.py` has the algorithm.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import checks
from .._core._devices import exact_arithmetic, plain_arithmetic
from .._core._memory import chunks, retrying
from .._core._tensors import float_dtype, wants_gradients
from ._filters import box_sum
from ._linalg import (
    as_floats,
    check_broadcast,
    check_finite,
    check_vectors,
    common_axes,
    inner_products,
    known_entries,
    largest,
    like_input,
    row_maxima,
    signals_by_dictionary,
    weighted_rows,
)
from ._patches import PatchAverage, extract_patches, patch_grid, spread_order
from ._pursuit import Pursuit, pursue

# An atom's known entries count as having at least this fraction of its energy. With less, it would
# explain them by a huge coefficient.
_LEAST_KNOWN = 1e-4
# An atom is not added if all but this fraction of its known energy lies in the span of those chosen.
_DEPENDENT = 1e-6
# A correlation under this number of rounding errors of the signal ends its code.
_ROUNDING = 16


def omp(
    signals: Tensor,
    dictionary: Tensor,
    *,
    tolerance: float | Tensor | None = None,
    sparsity: int | None = None,
    mask: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Code each signal with a few atoms, by orthogonal matching pursuit. Leading axes broadcast.

    Each step adds the atom that correlates best with the residual, and fits all chosen atoms again by
    least squares.

    Args:
        signals: `(..., N, n)`.
        dictionary: `(..., K, n)` atoms of any norm.
        tolerance: A signal is done when its residual's norm is at most this, in the signals' units.
            A number, or a tensor that broadcasts against `(..., N)`.
        sparsity: The most atoms for one signal.
        mask: Boolean, and true where an entry of the signals is known. The others may hold anything,
            and count in no residual. A signal with no known entry gets an empty code.

    Returns:
        `(indices, values)`, each `(..., N, T)`, in the order chosen. A short code is padded with zero
        values, at an atom that it does not use. T is `sparsity` if that is given, else the longest
        code's length, and at least 1.

    >>> omp(torch.tensor([[0.0, 3.0, 0.1]]), torch.eye(3), tolerance=0.5)
    (tensor([[1]]), tensor([[3.]]))
    """
    signals, mask = known_entries(signals, mask, least=0)
    check_vectors("dictionary", dictionary, "K")
    leading, count = common_axes(signals=signals, dictionary=dictionary), signals.shape[-2]
    if tolerance is None and sparsity is None:
        raise ValueError("tolerance and sparsity are both None; pass either, or both.")
    check_sparsity(sparsity, dictionary.shape[-2])
    limits = checked_tolerance(tolerance, signals, (*leading, count))
    grouped, atoms, known = signals_by_dictionary(signals, dictionary, mask, leading)
    limits = None if limits is None else limits.reshape(grouped.shape[:2])
    with plain_arithmetic(signals.device):
        indices, values = retrying(
            lambda: _code_in_chunks(grouped, atoms, known, limits, sparsity), signals.device
        )
        shape = (*leading, count, indices.shape[2])
        return indices.view(shape), like_input("coefficients", values, signals).view(shape)


def _code_in_chunks(
    signals: Tensor,
    dictionary: Tensor,
    known: Tensor | None,
    limits: Tensor | None,
    sparsity: int | None,
) -> tuple[Tensor, Tensor]:
    """Code the signals in chunks. Each signal and atom is scaled to a peak of 1, so no square overflows."""
    (groups, count, length), size = signals.shape, dictionary.shape[1]
    dtype, device = float_dtype(signals.dtype), signals.device
    indices = torch.zeros(groups, count, sparsity or 1, dtype=torch.long, device=device)
    values = torch.zeros_like(indices, dtype=dtype)
    for group in chunks(groups, size * (size + length), device):
        atoms = as_floats(dictionary[group])
        atom_peaks = largest(atoms, 2)
        atoms, atom_peaks = (x.to(dtype).to(device) for x in (atoms / atom_peaks, atom_peaks))
        if known is None:
            pursuit = Pursuit(atoms, count, sparsity, limits is not None)
        for run in chunks(count, len(atoms) * length // 2, device):
            part = signals[group, run].to(dtype)
            peaks = largest(part, 2)
            own = None if limits is None else limits[group, run] / peaks[..., 0]
            if known is None:
                chosen, found = pursuit.code(part / peaks, own)
            else:
                chosen, found = pursue_masked(part / peaks, known[group, run], atoms, own, sparsity)
            width = (
                found.shape[2] if sparsity else int((found != 0).flatten(0, 1).any(0).sum().cpu())
            )
            if width > indices.shape[2]:
                indices, values = (F.pad(x, (0, width - x.shape[2])) for x in (indices, values))
            chosen, found = chosen[..., :width], found[..., :width]
            sizes = atom_peaks[..., 0].gather(1, chosen.flatten(1)).view(chosen.shape)
            indices[group, run, :width], values[group, run, :width] = chosen, found * peaks / sizes
    for run in chunks(count, groups * indices.shape[2], device):
        indices[:, run] = _with_harmless_padding(indices[:, run], values[:, run] == 0)
    return indices, values


def _with_harmless_padding(indices: Tensor, is_padding: Tensor) -> Tensor:
    """Point each code's padding at the first atom that it does not use, so a scatter overwrites nothing."""
    width = indices.shape[2]
    used = indices.clamp(max=width).masked_fill_(is_padding, width)
    is_used = is_padding.new_zeros(*indices.shape[:2], width + 1, dtype=torch.uint8)
    is_used.scatter_(2, used, 1)
    return is_used.argmin(2, keepdim=True).where(is_padding, indices)


def pursue_masked(
    signals: Tensor, known: Tensor, atoms: Tensor, limits: Tensor | None, sparsity: int | None
) -> tuple[Tensor, Tensor]:
    """Run OMP on the `known` entries of `(G, N, n)` signals, whose other entries are 0.

    Each signal sees other atoms, so there is no Gram matrix to share. The residuals are kept instead,
    and each chosen atom is made orthogonal to those before it.
    """
    (groups, count, length), size = signals.shape, atoms.shape[1]
    most = min(sparsity or length, length, size)
    indices = signals.new_zeros(groups, count, most, dtype=torch.long)
    values, atoms = torch.zeros_like(indices, dtype=signals.dtype), atoms.contiguous()
    squares = atoms.square()
    least = _LEAST_KNOWN * squares.sum(2)[:, None]
    # On a CPU, a chunk's scores stay in the core's own cache.
    cost = groups * max(size * (6 if signals.device.type == "cpu" else 1), most * length)
    for run in chunks(count, cost, signals.device):
        residuals, mask = signals[:, run].clone(), known[:, run].to(signals.dtype)
        # An atom is scored by its correlation over its norm on the known entries.
        scales = inner_products(mask, squares).add_(least + torch.finfo(mask.dtype).tiny).rsqrt_()
        floor = residuals.norm(dim=2) * (_ROUNDING * torch.finfo(signals.dtype).eps)
        # The orthonormal directions so far, and each as a combination of the chosen atoms.
        directions = signals.new_empty(most, *residuals.shape)
        inverse = signals.new_zeros(most, most, *floor.shape, 1)
        weights = signals.new_zeros(most, *floor.shape, 1)
        for step in range(most):
            score, best = row_maxima(inner_products(residuals, atoms).mul_(scales).abs_())
            is_running = score > floor
            if limits is not None:
                is_running &= residuals.norm(dim=2) > limits.expand(groups, count)[:, run]
                if not is_running.any():
                    break
            atom = (
                atoms.flatten(0, 1)
                .index_select(0, (best + _firsts(atoms)).flatten())
                .view_as(mask)
                .mul_(mask)
            )
            energy = atom.square().sum(2, keepdim=True)
            inside = (directions[:step] * atom).sum(3, keepdim=True)
            atom -= (directions[:step] * inside).sum(0)
            outside = atom.square().sum(2, keepdim=True)
            scale = outside.rsqrt().where(
                is_running[..., None] & (outside > _DEPENDENT * energy), 0
            )
            torch.mul(atom, scale, out=directions[step])
            inverse[step, :step] = (inverse[:step, :step] * inside[:, None]).sum(0).mul_(-scale)
            inverse[step, step] = scale
            gain = (directions[step] * residuals).sum(2, keepdim=True)
            residuals.addcmul_(directions[step], gain, value=-1)
            weights[: step + 1].addcmul_(inverse[step, : step + 1], gain)
            indices[:, run, step] = best
        values[:, run] = weights[..., 0].movedim(0, 2)
    return indices, values


def _firsts(atoms: Tensor) -> Tensor:
    """Return the row `(G, 1)` at which each group's atoms begin, once all are in one table."""
    return torch.arange(len(atoms), device=atoms.device)[:, None] * atoms.shape[1]


def check_sparsity(sparsity: int | None, atoms: int) -> None:
    if sparsity is not None and checks.integer("sparsity", sparsity) > atoms:
        raise ValueError(
            f"sparsity is {sparsity}, but the dictionary has {atoms} atoms; pass at most that many."
        )


def checked_tolerance(
    tolerance: float | Tensor | None, signals: Tensor, shape: tuple[int, ...]
) -> Tensor | None:
    """Check a tolerance, and return it as floats of this `shape` on the signals' device."""
    dtype = float_dtype(signals.dtype)
    if tolerance is None:
        return None
    if not isinstance(tolerance, Tensor):
        limit = min(checks.number("tolerance", tolerance), torch.finfo(dtype).max)
        return signals.new_full((), limit, dtype=dtype).expand(shape)
    if not (tolerance >= 0).all():
        raise ValueError("tolerance holds a negative value or NaN; pass norms of at least 0.")
    return check_broadcast("tolerance", tolerance.detach().to(dtype).to(signals.device), shape)


def decode(indices: Tensor, values: Tensor, dictionary: Tensor) -> Tensor:
    """Reconstruct the signals that codes from `omp` stand for. Leading axes broadcast.

    Args:
        indices: `(..., N, T)` atoms.
        values: `(..., N, T)` their coefficients.
        dictionary: `(..., K, n)` atoms, on any device.

    Returns:
        `(..., N, n)`.
    """
    check_vectors("dictionary", dictionary, "K")
    indices = torch.atleast_2d(check_finite("indices", indices))
    check_codes(indices, check_finite("values", values), dictionary.shape[-2])
    common_axes(indices=indices[..., :1], dictionary=dictionary[..., :1])
    values = values if values.is_floating_point() else as_floats(values)
    with exact_arithmetic(values.device):
        return weighted_atoms(indices.long(), values, dictionary.to(values))


def dense_codes(indices: Tensor, values: Tensor, atoms: int) -> Tensor:
    """Convert codes from `omp` to one coefficient for each atom, as `lasso` returns them.

    Args:
        indices: `(..., N, T)` atoms.
        values: `(..., N, T)` their coefficients.
        atoms: K, the number of atoms in the dictionary.

    Returns:
        `(..., N, K)`.

    >>> dense_codes(torch.tensor([[2, 0]]), torch.tensor([[5.0, 1.0]]), 3)
    tensor([[1., 0., 5.]])
    """
    atoms, indices = (
        checks.integer("atoms", atoms),
        torch.atleast_1d(check_finite("indices", indices)),
    )
    check_codes(indices, check_finite("values", values), atoms)
    codes = values.new_zeros(*indices.shape[:-1], atoms)
    return codes.scatter_add(-1, indices.to(values.device).long(), values.expand_as(indices))


def check_codes(indices: Tensor, values: Tensor, atoms: int) -> None:
    if indices.is_floating_point() or indices.dtype == torch.bool:
        raise TypeError(f"indices has dtype {indices.dtype}; pass the integers that omp returns.")
    check_broadcast("values", values, tuple(indices.shape))
    if indices.numel() and not ((indices.amin() >= 0) & (indices.amax() < atoms)).all():
        raise ValueError(
            f"indices names an atom beyond the dictionary's {atoms}; pass its own codes."
        )


def weighted_atoms(indices: Tensor, values: Tensor, dictionary: Tensor) -> Tensor:
    """Decode sparse codes, without the checks of `decode`."""
    atoms, length = dictionary.shape[-2:]
    table, rows = dictionary.reshape(-1, length), indices
    if dictionary.ndim > 2:
        firsts = torch.arange(0, len(table), atoms, device=indices.device)
        rows = indices + firsts.view(*dictionary.shape[:-2], 1, 1)
    weights = values.expand_as(rows).flatten(0, -2)
    signals = weighted_rows(table, rows.flatten(0, -2), weights)
    return signals.view(*rows.shape[:-1], length)


def code_image(
    planes: Tensor, dictionary: Tensor, error: float, centred: bool = True, stride: int = 1
) -> Tensor:
    """Code overlapping patches with a dictionary, and average them.

    Patches of few atoms hold less noise, so they count more. Gradients reach the planes and the atoms,
    with the choice of atoms held fixed.

    Args:
        planes: Float `(G, H, W)`.
        dictionary: `(G, K, n)` atoms, each a flattened square patch.
        error: The root-mean-square residual to stop at, in the planes' units.
        centred: Whether a patch's mean is set aside and put back.
        stride: The pixels from one patch to the next.

    Returns:
        The estimate, `(G, H, W)`.
    """
    area = dictionary.shape[2]
    size, image = round(area**0.5), planes[:, None]
    positions, average = patch_grid(image, size, stride), PatchAverage(image, size)
    limit, has_graph = (
        planes.new_full((), error * size),
        wants_gradients(planes) or wants_gradients(dictionary),
    )
    # A CPU's pursuit keeps little of most patches, and a GPU's keeps whole codes of all.
    cost = len(planes) * area // (2 if planes.device.type == "cpu" else 1)
    for run in chunks(len(positions), cost, planes.device):
        patches = extract_patches(image, positions[run], size)[:, 0]
        means = patches.mean(2, keepdim=True) * centred
        with torch.no_grad():
            centred_patches = patches - means if has_graph else patches.sub_(means)
            indices, values = pursue(centred_patches, dictionary, limit, area // 2)
        weights = (1 + values.sign().abs_().sum(2, keepdim=True)).rsqrt()
        if has_graph:
            values = _least_squares(patches - means, dictionary, indices, values != 0)
        fitted = weighted_atoms(indices, values, dictionary).add_(means)
        average.add(fitted[:, None], positions[run], weights[:, None])
    return average.result()[:, 0]


def _least_squares(signals: Tensor, dictionary: Tensor, indices: Tensor, is_used: Tensor) -> Tensor:
    """Fit the coefficients of the chosen atoms again, by ops that pass gradients."""
    chosen = dictionary.flatten(0, 1)[indices + _firsts(dictionary)[..., None]] * is_used[..., None]
    gram = chosen @ chosen.mT + torch.diag_embed((~is_used).to(chosen.dtype))
    return torch.linalg.solve(gram, chosen @ signals[..., None])[..., 0]


def training_patches(
    planes: Tensor, size: int, error: float, centred: bool, count: int, rounds: int
) -> Iterator[Tensor]:
    """Yield `(G, count, n)` patches for each round of learning. Those that need an atom come first."""
    energy = box_sum(planes.square(), size)
    energy -= box_sum(planes, size).square_() * (centred / size**2)
    busy = F.pad(energy > (size * error) ** 2, (0, size - 1)).flatten(1)
    grid = patch_grid(planes, size)
    grid = grid[spread_order(len(grid), len(grid), planes.device)]
    busy = busy.gather(1, grid.expand(len(planes), -1))
    busy_count = busy.sum(1, keepdim=True)
    # The busy patches first, without a sort.
    ranks = torch.where(busy, busy.cumsum(1), (~busy).cumsum(1) + busy_count) - 1
    ordered = torch.empty_like(ranks).scatter_(1, ranks, grid.expand_as(ranks))
    count = min(count, len(grid))
    for done in range(rounds):
        picks = torch.arange(done * count, (done + 1) * count, device=planes.device)
        positions = ordered.gather(1, picks % busy_count.clamp(min=count))
        patches = extract_patches(planes[:, None], positions, size)[:, 0]
        yield patches.sub_(patches.mean(2, keepdim=True) * centred)
