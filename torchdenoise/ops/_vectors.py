"""What the stages on plain vectors share: checks at the door, leading axes, and a safe scale."""

import math

import torch
from torch import Tensor

from .._core import checks
from .._core._tensors import as_indexable, float_dtype, plain_tensor


def check_finite(name: str, values: object) -> Tensor:
    """Refuse anything but a real tensor of finite values."""
    if not isinstance(values, Tensor):
        fix = f"torch.as_tensor({name})" if hasattr(values, "__len__") else "a torch.Tensor"
        raise TypeError(f"{name} is a {type(values).__name__}, not a tensor; pass {fix}.")
    if values.is_complex():
        raise TypeError(f"{name} has dtype {values.dtype}; pass a tensor of real floats.")
    if values.is_floating_point() and values.numel():
        ends = values.detach().amin(), values.detach().amax()
        if not torch.stack(ends).isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity; pass finite values.")
    return values


def check_vectors(name: str, values: object, rows: str = "N", least: int = 1) -> Tensor:
    """Refuse anything but finite `(..., rows, n)` with at `least` so many rows."""
    vectors = check_finite(name, values)
    if vectors.ndim < 2 or vectors.shape[-1] == 0 or vectors.shape[-2] < least:
        raise ValueError(
            f"{name} has shape {tuple(vectors.shape)}; pass (..., {rows}, n) with at least one "
            "vector, one per row."
        )
    return vectors


def common_axes(**named: Tensor) -> torch.Size:
    """The leading axes that sets of vectors of one length broadcast to."""
    shapes = " and ".join(f"{name} has shape {tuple(x.shape)}" for name, x in named.items())
    if len({each.shape[-1] for each in named.values()}) > 1:
        raise ValueError(f"{shapes}; pass vectors of one length, one per row.")
    try:
        return torch.broadcast_shapes(*(each.shape[:-2] for each in named.values()))
    except RuntimeError:
        raise ValueError(f"{shapes}; pass leading axes that broadcast.") from None


def check_broadcast(name: str, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`values`, expanded to `shape`."""
    try:
        return values.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; pass one that broadcasts to {shape}."
        ) from None


def as_groups(vectors: Tensor, leading: torch.Size) -> Tensor:
    """`(..., N, n)` with no graph, as `(G, N, n)` for these `leading` axes."""
    rows = vectors.shape[-2:]
    if as_indexable(vectors).dtype != vectors.dtype:  # PyTorch cannot index wide unsigned integers
        vectors = as_floats(vectors)
    return plain_tensor(vectors).expand(*leading, *rows).reshape(math.prod(leading), *rows)


def as_floats(values: Tensor) -> Tensor:
    """In float32, or in float64 where that is needed to hold them."""
    return values.to(float_dtype(values.dtype))


def largest(values: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """The largest magnitude along the `axes`, which are kept. Dividing by it is always safe."""
    peak = torch.maximum(values.amax(axes, keepdim=True), -values.amin(axes, keepdim=True))
    return peak.clamp(min=torch.finfo(values.dtype).tiny)


def rows_at(vectors: Tensor, picks: Tensor) -> Tensor:
    """The `(G, J)` rows of `(G, N, n)`."""
    return vectors.gather(1, picks[..., None].expand(-1, -1, vectors.shape[2]))


def like_input(name: str, result: Tensor, given: Tensor) -> Tensor:
    """`result` in the dtype of the `given` floats. One that does not fit there is refused."""
    result = result.to(given.dtype) if given.is_floating_point() else result
    if result.numel() and not torch.stack((result.amin(), result.amax())).isfinite().all():
        raise ValueError(f"the {name} are too large for {result.dtype}; pass a wider dtype.")
    return result


def seeded(seed: object) -> torch.Generator:
    """A generator of the call's own. It is on the CPU, so every device gets the same numbers."""
    return torch.Generator("cpu").manual_seed(checks.integer("seed", seed, 0, 2**63 - 1))
