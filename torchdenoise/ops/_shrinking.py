"""One stage of the shrinkage network: coefficients of overlapping patches, scaled by predicted gains.

Patches overlap by half: 8 x 8 in an image, and 4 x 4 x 4 in a volume. With c the coefficients of the
estimate and r those of what has been removed so far, a stage adds S (g r - h c) to the estimate. The
gains g and h lie between 0 and 1. They follow from the energies log(1 + c²) of the patch and its
neighbours, through a few features for each patch, which each stage hands on to the next.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._core._devices import is_tracing
from .._core._memory import chunks
from .._core._tensors import concatenated
from ._filters import cut, mirror_pad_axis

# The stride between patches, by the number of axes. Either kind of patch has 64 values.
STRIDES = {2: 4, 3: 2}
# Energies are kept in bits, as some CPUs take log2 in half the time of log.
_NATS_PER_BIT = math.log(2)
# Beyond 150 sigmas, all coefficients are alike to the features.
_LARGEST_ENERGY = 10 / _NATS_PER_BIT
# A stage's scratch tensors hold about 12 elements for each pixel at one time.
_SCRATCH_PER_PIXEL = 12
# Rows of a wide image count as no more than this, as thinner strips would be mostly overlap.
_MOST_ROW_COST = 1 << 17
_LARGEST_FLOAT16 = torch.finfo(torch.float16).max


class Stage(nn.Module):
    """One stage, on an image or a volume that has been padded by `with_margins`.

    Args:
        weights: The stage's matrices by name, as they are stored. Gradients flow back to them.
        shift: The offset of its grid of patches along each axis, in pixels.
        dtype: The precision of everything but the analysis of the estimate.
    """

    def __init__(
        self, weights: Mapping[str, Tensor], shift: tuple[int, ...], dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.shift, self.stride = shift, STRIDES[len(shift)]

        def layer(name: str) -> tuple[Tensor, Tensor]:
            return weights[name].to(dtype), weights[f"{name}_bias"].to(dtype)

        def kernel(name: str, side: int) -> Tensor:
            # Convolutions are fastest with the channels last in memory.
            return weights[name].to(dtype).unflatten(1, (side,) * len(shift) + (-1,)).movedim(-1, 1)

        # A, whose atoms have zero mean and so leave each patch's brightness alone.
        self.analysis = weights["analysis"] - weights["analysis"].mean(1, keepdim=True)
        self.rounded_analysis = self.analysis.to(dtype)
        # From a patch's energies to its features, and from those to its neighbours'.
        self.reduce = (
            (weights["reduce"] * _NATS_PER_BIT).to(dtype),
            weights["reduce_bias"].to(dtype),
        )
        self.spread = kernel("spread", 3)
        # From the features to the gains h and g. A first stage has nothing to restore.
        self.remove = layer("remove")
        self.restore = layer("restore") if "restore" in weights else None
        # S, which sums the patches that cover each cell of pixels.
        self.synthesis = kernel("synthesis", 2)
        self.one = self.spread.new_ones(())

    def forward(
        self, noisy: Tensor, estimate: Tensor | None, features: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the new estimate and features, for `(B, C, H, W)` or `(B, C, D, H, W)`.

        An `estimate` of None is `noisy`. The `features` are `(B, h, w, F)`, `(B, d, h, w, F)` or None.
        """
        window = _covered(noisy, self.shift)
        before = noisy if estimate is None else estimate
        removed = None if estimate is None else (noisy - estimate)[window]
        cells, features = _in_chunks(self, before[window], removed, features)
        return _subtract_cells(before, cells, self.shift), features

    def correction(
        self, estimate: Tensor, removed: Tensor | None, features: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return S (h c - g r) as cells of pixels, and the new features."""
        dtype = self.spread.dtype
        # Only this analysis needs float32: it finds small coefficients beside a contrast of many sigmas.
        coefficients = _analyse(estimate, self.analysis, self.stride, dtype)
        if dtype == torch.float16:
            # Beyond 256 sigmas the energy overflows and the gain is 0, which must not meet an infinity.
            coefficients.clamp_(-_LARGEST_FLOAT16, _LARGEST_FLOAT16)
        energy = torch.addcmul(self.one, coefficients, coefficients).log2_()

        own = _linear(energy.clamp(max=_LARGEST_ENERGY), *self.reduce)
        own = own if features is None else own.add_(features)
        features = _convolve(own.relu(), self.spread).add_(own)
        del own  # This and those below are each a few times the image's size.
        active = features.relu()

        # With no features, this is the gain 1 / (1 + c²) of a Wiener filter's noise.
        removing = _linear(active, *self.remove).sub_(energy, alpha=_NATS_PER_BIT).sigmoid_()
        del energy
        change = removing * coefficients if removing.requires_grad else removing.mul_(coefficients)
        del removing, coefficients
        if removed is not None and self.restore is not None:
            removed = _analyse(removed.to(dtype), self.rounded_analysis, self.stride, dtype)
            change = change.addcmul_(_linear(active, *self.restore).sigmoid_(), removed, value=-1)
            del removed
        return _synthesise(change, self.synthesis, estimate.shape[1]), features


def with_margins(image: Tensor) -> Tensor:
    """Mirror an image or a volume so far that a grid with any shift under the stride covers it."""
    stride = STRIDES[image.ndim - 2]
    for axis in range(2, image.ndim):
        margin = 2 * stride - 1
        whole_cells = (image.shape[axis] + stride - 2) // stride * stride + 1
        image = mirror_pad_axis(image, axis, margin, margin + whole_cells - image.shape[axis])
    return image


def without_margins(padded: Tensor, size: torch.Size) -> Tensor:
    """Undo `with_margins`, for an image or a volume of this `size`."""
    for axis, length in enumerate(size, 2):
        padded = cut(padded, axis, 2 * STRIDES[len(size)] - 1, length)
    return padded


def _covered(image: Tensor, shift: tuple[int, ...]) -> tuple[Any, ...]:
    """Index the part of a padded image that a grid with this `shift` covers."""
    stride, sides = STRIDES[len(shift)], image.shape[2:]
    return ..., *(slice(at, at + side - stride + 1) for at, side in zip(shift, sides, strict=True))


def _in_chunks(
    stage: Stage, estimate: Tensor, removed: Tensor | None, features: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Run a stage's `correction` on a CPU in chunks: runs of images, or strips of one.

    Their scratch stays in the cache, and on the heap. Larger tensors are mapped anew at each op.
    """
    if is_tracing() or estimate.device.type != "cpu" or estimate.ndim != 4:
        return stage.correction(estimate, removed, features)
    stride, cost = STRIDES[2], _SCRATCH_PER_PIXEL * estimate[0].numel()
    parts = []
    if len(estimate) > 1:
        # Tuned: runs of small images are fastest at twice the usual size.
        for run in chunks(len(estimate), cost // 2, estimate.device):
            own = [None if x is None else x[run] for x in (removed, features)]
            apply = _in_chunks if run.stop - run.start == 1 else Stage.correction
            parts.append(apply(stage, estimate[run], own[0], own[1]))
        return concatenated([x for x, _ in parts]), concatenated([x for _, x in parts])
    # There is one more row of cells than of patches. A cell depends on the patches from two rows
    # above it to one row below.
    rows = estimate.shape[2] // stride
    for run in chunks(rows, min(cost // rows, _MOST_ROW_COST), estimate.device):
        first, last = max(run.start - 2, 0), min(run.stop + 1, rows - 1)
        pixels = slice(first * stride, (last + 1) * stride)
        cells, new_features = stage.correction(
            estimate[:, :, pixels],
            None if removed is None else removed[:, :, pixels],
            None if features is None else features[:, first:last],
        )
        kept = slice(run.start - first, run.stop - first)
        parts.append((cells[:, :, kept], new_features[:, kept]))
    return concatenated([x for x, _ in parts], 2), concatenated([x for _, x in parts], 1)


def _analyse(image: Tensor, analysis: Tensor, stride: int, dtype: torch.dtype) -> Tensor:
    """Transform the patches of `(B, C, H, W)`, or of a volume, to `(B, h, w, C * atoms)`."""
    if _convolves_faster(image):
        coefficients = _analyse_by_convolution(image, analysis, stride)
        return coefficients.to(dtype, memory_format=torch.contiguous_format).flatten(-2)
    patches = image
    for axis in range(2, image.ndim):
        patches = patches.unfold(axis, 2 * stride, stride)
    patches = patches.movedim(1, image.ndim - 1).contiguous()
    if is_tracing():  # the exporter cannot prove that the channels join
        channels = patches.flatten(image.ndim).unbind(-2)
        return torch.cat([F.linear(channel.contiguous(), analysis) for channel in channels], -1)
    coefficients = F.linear(patches.view(-1, analysis.shape[1]), analysis).to(dtype)
    return coefficients.view(*patches.shape[: image.ndim - 1], -1)


def _analyse_by_convolution(image: Tensor, analysis: Tensor, stride: int) -> Tensor:
    count, channels = image.shape[:2]
    # A last axis of one channel makes the result come out with its atoms last.
    planes = image.flatten(0, 1).contiguous()[..., None].movedim(-1, 1)
    atoms = analysis.view(-1, 2 * stride, 2 * stride, 1).movedim(-1, 1)
    coefficients = F.conv2d(planes, atoms, stride=stride).movedim(1, -1)
    return coefficients.unflatten(0, (count, channels)).movedim(1, -2)


def _linear(values: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
    if _convolves_faster(values):
        return F.conv2d(values.movedim(-1, 1), weights[..., None, None], bias).movedim(1, -1)
    return F.linear(values, weights, bias)


def _convolves_faster(values: Tensor) -> bool:
    """Say whether to take a product as a convolution, which halves a CPU's time. CUDA would round it."""
    return not is_tracing() and values.device.type == "cpu" and values.ndim == 4


def _synthesise(coefficients: Tensor, synthesis: Tensor, channels: int) -> Tensor:
    """Sum the patches that cover each cell of pixels, which is one stride on a side."""
    if channels == 1:
        return _convolve(coefficients, synthesis)[:, None]
    atoms = coefficients.shape[-1] // channels
    planes = coefficients.unflatten(-1, (channels, atoms)).movedim(-2, 1)
    cells = _convolve(planes.contiguous().flatten(0, 1), synthesis)
    return cells.unflatten(0, (coefficients.shape[0], channels))


def _subtract_cells(image: Tensor, cells: Tensor, shift: tuple[int, ...]) -> Tensor:
    """Subtract `(B, C, ..., pixels)` cells from an image. The first cell begins at `shift`."""
    stride = STRIDES[len(shift)]
    if is_tracing():  # writing into a view would tie the graph to one size
        pixels = F.pixel_shuffle(cells.movedim(-1, 2).contiguous().flatten(1, 2), stride)
        return image - F.pad(pixels, [x for at in shift[::-1] for x in (at, stride - 1 - at)])
    result = image.clone()
    window = result[_covered(image, shift)]
    for axis in range(2, image.ndim):
        window = window.unfold(axis, stride, stride)
    window.sub_(cells.unflatten(-1, (stride,) * len(shift)))
    return result


def _convolve(values: Tensor, kernel: Tensor) -> Tensor:
    """Convolve `(B, ..., F)`, whose channels are last, with one cell of zero padding."""
    convolve = F.conv2d if values.ndim == 4 else F.conv3d
    return convolve(values.movedim(-1, 1), kernel, padding=1).movedim(1, -1)
