"""Checks and conversions of image tensors, and reports of values that failed or did not fit their dtype."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._devices import is_capturing, is_recording_cuda_graph, is_tracing
from ._memory import even_runs, retrying, tile_budget
from ._messages import NumericalWarning, advice, quietly, warn

# PyTorch cannot index these, but it can index the same bits as signed integers.
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}

# Clipping is always reported if a value exceeds the dtype's limit by this fraction of the limit.
_MOST_OVERSHOOT = 1.0
# If clipping loses this fraction of the flux above the mean, a smaller overshoot is reported too.
_MOST_LOST = 0.01
# That smaller overshoot. Any sharpening has up to this much.
_SLIGHT_OVERSHOOT = 0.2


def as_batch(image: Tensor, name: str = "image") -> Tensor:
    """Check an `(H, W)` or `(..., C, H, W)` tensor and return it as `(B, C, H, W)`."""
    if not isinstance(image, Tensor):
        raise TypeError(
            f"{name} is a {type(image).__name__}; pass a torch.Tensor "
            "(td.denoise also takes NumPy arrays and PIL images)."
        )
    if image.dtype == torch.bool or image.is_complex():
        raise TypeError(f"{name} has dtype {image.dtype}; pass real floats or integers.")
    shape = tuple(image.shape)
    if image.ndim < 2 or 0 in shape[-3:]:
        raise ValueError(
            f"{name} has shape {shape}; pass (H, W) or (..., C, H, W) with C, H and W at least 1."
        )
    if image.ndim > 2 and shape[-1] <= 4 < min(shape[-3:-1]):
        warn(
            f"{name} of shape {shape} looks channels-last, but tensors are read as (..., C, H, W); "
            f"pass {name}.movedim(-1, -3), or channel_axis=-1 to td.denoise."
        )
    channels = shape[-3] if image.ndim > 2 else 1
    return plain_tensor(image).reshape(math.prod(shape[:-3]), channels, *shape[-2:])


def plain_tensor(tensor: Tensor) -> Tensor:
    """Detach a tensor from its graph, and from a subclass such as torchvision's."""
    return (tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)).detach()


def wants_gradients(value: object) -> bool:
    return isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()


def warn_of_no_gradients(name: str) -> None:
    warn(
        f"{name} requires gradients, but none pass through this call, so nothing before it will train. "
        f"Use td.Shrinkage(differentiable=True), or pass {name}.detach()."
    )


def from_array(array: np.ndarray[Any, Any]) -> Tensor:
    """Wrap an array as a tensor, without a copy where torch allows that. It must not be written to."""
    if array.dtype.kind not in "buif" or array.dtype.itemsize > 8:
        raise TypeError(f"image has dtype {array.dtype}; pass real floats or integers.")
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    native = np.asarray(array, dtype=np.dtype(array.dtype.name))
    with nullcontext() if native.flags.writeable else quietly():
        return torch.from_numpy(native)


def as_indexable(tensor: Tensor) -> Tensor:
    """View a tensor's bits in a dtype that indexing accepts. `.view(dtype)` undoes it."""
    return tensor.view(_SIGNED.get(tensor.dtype, tensor.dtype))


def float_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the narrowest float that holds every value of `dtype`."""
    wide = dtype.itemsize > (4 if dtype.is_floating_point else 2)
    return torch.float64 if wide else torch.float32


def to_dtype(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert floats to `dtype`, rounding and saturating where it cannot hold them."""
    if dtype.is_floating_point:
        largest = min(torch.finfo(dtype).max, torch.finfo(values.dtype).max)
        return values.clamp(-largest, largest).to(dtype)
    limits = torch.iinfo(dtype)
    # The largest 64-bit integers round up, out of range, when made float.
    highest = float(limits.max) if limits.bits < 64 else math.nextafter(float(limits.max), 0)
    return values.round().clamp(float(limits.min), highest).to(dtype)


def row_strips(batch: Tensor) -> Iterator[slice]:
    """Split the rows of `(B, C, H, W)` into runs that fit the memory budget."""
    return even_runs(batch.shape[2], tile_budget(batch.device) // max(batch[:, :, 0].numel(), 1))


def finite_range(batch: Tensor, on_host: bool = False) -> tuple[Tensor, Tensor]:
    """Return each image's lowest and highest value as `(B,)` floats, and refuse NaN and infinity.

    The check copies them to the host. `on_host` returns those copies, which saves a second wait for a GPU.
    """
    if batch.is_cuda and is_recording_cuda_graph():
        raise RuntimeError(
            "this call cannot go into a CUDA graph, as it reads its image's values to plan its work; "
            "capture a td.Shrinkage or a td.NonLocal module with a number, a tensor or a NoiseModel "
            "as its own sigma."
        )

    def attempt() -> tuple[Tensor, Tensor]:
        lows, highs = [], []
        for rows in row_strips(batch):
            strip = batch[:, :, rows].to(float_dtype(batch.dtype))
            lows.append(strip.amin((1, 2, 3)))
            highs.append(strip.amax((1, 2, 3)))
        if len(lows) == 1:
            return lows[0], highs[0]
        return torch.stack(lows).amin(0), torch.stack(highs).amax(0)

    low, high = retrying(attempt, batch.device)
    copies = torch.cat((low, high)).cpu()
    if not all(map(math.isfinite, copies.tolist())):
        raise ValueError(
            advice(
                "image holds NaN or infinity; ",
                "pass finite values. td.inpaint(image, ~image.isfinite()) fills such pixels.",
                "`torchdenoise inpaint` fills such pixels.",
            )
        )
    return (copies[: len(low)], copies[len(low) :]) if on_host else (low, high)


def typical_value(batch: Tensor) -> Tensor:
    """Return the median of a sample of each channel, `(B, C, 1, 1)`, which ignores hot pixels."""
    if is_tracing():  # a step that follows the size cannot be exported
        return batch.mean((2, 3), keepdim=True)
    sample = batch[:, :, :: batch.shape[2] // 32 + 1, :: batch.shape[3] // 32 + 1].flatten(2)
    lower_half = sample.topk(sample.shape[2] // 2 + 1, largest=False, sorted=False).values
    return lower_half.amax(2)[..., None, None]


def index_for(indices: Sequence[int], device: torch.device) -> slice | Tensor:
    """Turn indices into a slice or a tensor. Indexing by a list would wait for the device."""
    first = indices[0] if len(indices) else 0
    if first >= 0 and list(indices) == list(range(first, first + len(indices))):
        return slice(first, first + len(indices))
    return torch.tensor(indices, device="cpu").to(device, non_blocking=True)


def grouped(labels: Iterable[Hashable]) -> list[list[int]]:
    """Group the indices of equal labels.

    >>> grouped("aba")
    [[0, 2], [1]]
    """
    groups: dict[Hashable, list[int]] = {}
    for index, label in enumerate(labels):
        groups.setdefault(label, []).append(index)
    return list(groups.values())


def concatenated(parts: Sequence[Tensor], axis: int = 0) -> Tensor:
    """Join the results of chunks as `torch.cat` does, but return a single one without copying it."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), axis)


class Failures:
    """Count the results that are not finite, and warn of them once."""

    def __init__(self) -> None:
        self._count = 0

    def replace(self, values: Tensor, fallback: Tensor | float) -> Tensor:
        """Return `values`, with `fallback` where they are NaN or infinite. A graph cannot count them."""
        if not is_capturing() and math.isfinite(values.detach().sum()):
            return values
        is_finite = values.isfinite()
        if not is_capturing():
            self._count += is_finite.numel() - int(is_finite.sum())
        return torch.where(is_finite, values, fallback)

    def report(self, outcome: str) -> None:
        """Warn if anything was replaced. `outcome` says what became of those values."""
        if self._count:
            warn(
                f"a numerical failure hit {self._count:,} pixel values, which {outcome}. The usual "
                "cause is a sigma far below the image's contrast, or a device that rounds float32.",
                NumericalWarning,
            )


class Overflow:
    """A tally of the flux above what a dtype can hold. The sums stay on the device until `report`."""

    def __init__(self) -> None:
        self._sums: list[Tensor] = []
        self._holder = ""

    def add(self, values: Tensor, dtype: torch.dtype) -> None:
        limit = (torch.finfo if dtype.is_floating_point else torch.iinfo)(dtype).max
        self.add_beyond(values, limit, str(dtype).removeprefix("torch."))

    def add_beyond(self, values: Tensor, limit: float, holder: str) -> None:
        """Add the flux above a `limit`, which is the most that the named `holder` can hold."""
        if limit < torch.finfo(values.dtype).max and values.numel():
            relative = (values / float(limit)).float().nan_to_num_(0)
            excess = (relative - 1).clamp_(min=0)
            sums = (
                excess.sum(),
                (relative - relative.mean()).relu_().sum(),
                excess.sign().sum(),
                excess.amax(),
            )
            self._sums.append(torch.stack(sums))
            self._holder = holder

    def report(self) -> None:
        """Warn of the clipped flux, unless it is the slight overshoot that any sharpening has."""
        if not self._sums:
            return
        sums = torch.stack(self._sums).cpu()
        (lost, flux, count), highest = sums[:, :3].sum(0).tolist(), float(sums[:, 3].max())
        if highest > (_SLIGHT_OVERSHOOT if lost > _MOST_LOST * flux else _MOST_OVERSHOOT):
            warn(
                advice(
                    f"{count:,.0f} values, up to {1 + highest:.3g} times what {self._holder} can hold, "
                    f"were clipped, which loses {lost / max(flux, lost):.1%} of the flux "
                    "above the mean; pass ",
                    "the image as float32.",
                    "--dtype float32.",
                )
            )
