"""Orthogonal matching pursuit as users call it: checked, and with axes that broadcast."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core import checks, float_dtype, plain_arithmetic
from ._pursuit import pursue


def omp(
    signals: Tensor,
    dictionary: Tensor,
    *,
    tolerance: float | Tensor | None = None,
    sparsity: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Orthogonal matching pursuit: code each signal with a few atoms. Leading axes broadcast.

    Args:
        signals: `(..., N, n)`.
        dictionary: `(..., K, n)` atoms of any norm.
        tolerance: A signal is done when its residual's norm is at most this, in the signals' units.
            A number, or a tensor that broadcasts against `(..., N)`.
        sparsity: It is also done when it has this many atoms.

    Returns:
        `(indices, values)`, each `(..., N, T)`, in the order chosen and padded with zero values. T
        is `sparsity` if that is given, else the longest code's length, and at least 1.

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
        width = sparsity or max(int((values != 0).flatten(0, 1).any(0).sum()), 1)
        indices, values = (F.pad(each, (0, width - each.shape[-1])) for each in (indices, values))
        values = values.to(signals.dtype) if signals.is_floating_point() else values
        return indices.reshape(*leading, count, width), values.reshape(*leading, count, width)


def decode(indices: Tensor, values: Tensor, dictionary: Tensor) -> Tensor:
    """The signals that codes from `omp` stand for.

    Args:
        indices: `(..., N, T)` atoms.
        values: `(..., N, T)` their coefficients.
        dictionary: `(..., K, n)` atoms, on any device.

    Returns:
        `(..., N, n)`.
    """
    atoms, length = dictionary.shape[-2:]
    table = dictionary.reshape(-1, length).to(values)
    firsts = torch.arange(0, len(table), atoms, device=indices.device)
    rows = indices + firsts.view(*dictionary.shape[:-2], 1, 1)
    weights = values.expand_as(rows).flatten(0, -2)
    signals = F.embedding_bag(rows.flatten(0, -2), table, mode="sum", per_sample_weights=weights)
    return signals.view(*rows.shape[:-1], length)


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
    if sparsity is not None and checks.integer("sparsity", sparsity) > dictionary.shape[-2]:
        raise ValueError(
            f"sparsity is {sparsity}, but the dictionary has {dictionary.shape[-2]} atoms; "
            "pass at most that many."
        )
    if isinstance(tolerance, Tensor):
        if not (tolerance >= 0).all():
            raise ValueError("tolerance holds a negative value or NaN; pass norms of at least 0.")
    elif tolerance is not None:
        checks.number("tolerance", tolerance)
    try:
        return torch.broadcast_shapes(signals.shape[:-2], dictionary.shape[:-2])
    except RuntimeError:
        raise ValueError(f"{shapes}; {advice}, with leading axes that broadcast.") from None
