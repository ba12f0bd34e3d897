"""Missing pixels: finding them, and filling them before a task runs.

Gaps are missing in the input and stay missing in the result. Masked pixels get a value for good. Both
are filled by a smooth membrane, and then by passes of steering kernel regression.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._containers import has_gaps
from .._core._memory import budget_fraction, retrying
from .._core._tensors import Failures, float_dtype, row_strips
from .._core._tiles import MARGIN, Canvas, Placement, Region, tiles_of
from ..ops import classic_regression, fill_smoothly, steering_matrices, steering_regression
from ..ops._filters import box_mean, box_sum
from ..ops._steering import steering_scale, steering_unit, without_outliers
from ._task import Block, Task

# Tuned: the number of passes, each of which is steered by the last one's result.
_PASSES = 3
# The weight of a filled pixel beside a known one. It carries the fit across a wide hole.
_GUESS_WEIGHT = 0.025
# The density of known pixels is measured in a window of this side.
_DENSITY_WINDOW = 11
# The paper's kernel suits this density.
_PAPER_DENSITY = 0.15
# The kernel widens as the density falls, down to this one.
_LOWEST_DENSITY = 0.03
# Tuned: the bandwidth of the regression that gives the gradients, in pixels.
_GRADIENT_BANDWIDTH = 0.75
# Gradients of filled pixels are unreliable, so they are pooled over a wide disk.
_GRADIENT_RADIUS = 7
# For the same reason, their size changes the kernel's width far less than the paper's 0.5.
_SCALE_EXPONENT = 0.16
# Tuned: the paper's h.
_BANDWIDTH = 2.3
# The side of the regression's window, which holds about 25 samples at the paper's density.
_KERNEL_SIZE = 13
# Tuned: this ridge keeps a quadratic through a few samples from overshooting.
_RIDGE = 0.0075
# The unit of a tile is at least this fraction of its largest deviation, so that float32 holds the fit.
_LEAST_UNIT = 1e-6
# A fit holds six terms for each pixel, so its tiles are half the size of a denoiser's.
_TILE_FRACTION = 0.5
# A tile fills a hole by itself up to this far from the known pixels.
_SHALLOW = 20


class Missing(NamedTuple):
    """The masks `(B, D, 1 or C, H, W)` of a block's missing pixels. An unneeded one is None."""

    known: Tensor | None = None
    to_fill: Tensor | None = None
    stays: Tensor | None = None

    def filled(self, block: Block, device: torch.device) -> Tensor:
        if self.known is None:
            return block.values
        batch, known = block.values.flatten(0, 1), self.known.flatten(0, 1)
        filled = fill_missing(batch, known, device, block.place, block.overview)
        return filled.view(block.values.shape)

    def restore(self, values: Tensor, own: slice, result: Tensor) -> None:
        """Copy the gaps of the `own` frames of `values` into their result."""
        if self.stays is None:
            return
        stays, values = self.stays[:, own], values[:, own]
        if result.shape == values.shape:
            result.copy_(torch.where(stays, values, result))
        else:
            large = F.interpolate(
                stays.flatten(0, 1).byte(), result.shape[3:], mode="nearest-exact"
            )
            result.masked_fill_(large.bool().view(result.shape), torch.nan)


def find_missing(task: Task, block: Block, may_have_gaps: bool) -> Missing:
    values = block.values
    gaps = ~values.isfinite() if may_have_gaps and has_gaps(values) else None
    to_fill = task.to_fill(gaps, None if block.mask is None else block.mask.to(values.device))
    if to_fill is None:
        return Missing() if gaps is None else Missing(_shared_by_channels(~gaps), None, gaps)
    to_fill = to_fill.expand(*values.shape[:2], -1, *values.shape[3:])
    known = _shared_by_channels(~(to_fill if gaps is None else to_fill | gaps))
    anywhere = known if block.overview is None else block.overview.isfinite()
    if not anywhere.flatten(-2).any(-1).all():
        raise ValueError(
            "mask covers every pixel of an image or of a channel; pass a "
            "mask that is true only where pixels are missing."
        )
    _check_known_values(values.flatten(0, 1), known.flatten(0, 1))
    return Missing(known, to_fill, None if gaps is None else gaps & ~to_fill)


def _shared_by_channels(known: Tensor) -> Tensor:
    first = known[:, :, :1]
    return first if known.shape[2] == 1 or (known == first).all() else known


def _check_known_values(batch: Tensor, known: Tensor) -> None:
    if not batch.is_floating_point():
        return
    strips = ((batch[:, :, rows], known[:, :, rows]) for rows in row_strips(batch))
    if not torch.stack([(values.isfinite() | ~held).all() for values, held in strips]).all():
        raise ValueError(
            "image holds NaN or infinity outside the mask; pass mask | ~image.isfinite()."
        )


def fill_missing(
    batch: Tensor,
    known: Tensor,
    device: torch.device,
    place: Placement,
    cells: Tensor | None = None,
) -> Tensor:
    """Fill `(B, C, H, W)` wherever `known`, `(B, 1 or C, H, W)`, is false.

    If the batch is only a part of its images, at `place`, `cells` may give their `Block.overview`.
    """
    if batch.shape[1] not in (1, 3):  # channels that are not colours do not steer each other
        planes, held = (x.expand_as(batch).flatten(0, 1)[:, None] for x in (batch, known))
        cells = None if cells is None else cells.flatten(0, 1)[:, None]
        return fill_missing(planes, held, device, place, cells).view(batch.shape)
    failures, overviews, units = Failures(), {}, {}

    origin = Placement(*batch.shape[2:]) if cells is None else place

    def fill_tile(values: Tensor, region: Region) -> Tensor:
        held = region.of(known).to(values.device)
        if values.shape[2:] == batch.shape[2:] and cells is None:
            smooth = _fill_without_outliers(lambda image: fill_smoothly(image, held), values)
            centre, unit = steering_scale(smooth)
        else:
            image = region.images.start
            if image not in overviews:
                whole = (
                    _cell_means(batch[region.images], known[region.images])
                    if cells is None
                    else cells[region.images].to(values)
                )
                overviews[image] = fill_smoothly(whole, whole.isfinite())
                units[image] = _unit_of_known(batch[region.images], known[region.images])
            own = origin.moved(region.rows.start, region.columns.start)
            smooth = _fill_without_outliers(
                lambda part: _fill_part(part, held, overviews[image], own), values
            )
            centre, unit = smooth.mean((2, 3), keepdim=True), units[image].to(smooth)
            # A chunk that lies within a hole has no known pixel, and so no contrast of its own.
            unit = unit.maximum(_LEAST_UNIT * (smooth - centre).abs().amax((1, 2, 3), keepdim=True))
        fitted = _regress(((smooth - centre) / unit).float(), held).to(values) * unit + centre
        low, high = smooth.amin((2, 3), keepdim=True), smooth.amax((2, 3), keepdim=True)
        return torch.where(held, values, failures.replace(fitted, smooth).clamp(low, high))

    def fill_all_tiles() -> None:
        for region, values in tiles_of(batch, device):
            canvas.paste(region, fill_tile(values, region))

    canvas = Canvas(batch.new_empty(batch.shape), Placement(*batch.shape[2:]))
    with budget_fraction(_TILE_FRACTION):
        retrying(fill_all_tiles, device)
    failures.report("were filled smoothly, without a fit")
    return canvas.result


def _fill_without_outliers(fill: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Fill an image. If it has outliers, such as a hot pixel, clamp them and fill it again."""
    smooth = fill(values)
    bounded = without_outliers(smooth)
    return fill(bounded) if (bounded != smooth).any().cpu() else smooth


def _cell_means(image: Tensor, known: Tensor) -> Tensor:
    """Average a large image's known pixels in cells of `MARGIN` pixels. A cell with none is NaN."""
    sums, weights = [], []
    cells = -(-image.shape[2] // MARGIN)
    for run in row_strips(image[:, :, :1].expand(MARGIN, -1, cells, -1)):
        rows = slice(run.start * MARGIN, run.stop * MARGIN)
        values, held = image[:, :, rows].to(float_dtype(image.dtype)), known[:, :, rows]
        sums.append(F.avg_pool2d(values.where(held, 0), MARGIN, ceil_mode=True))
        weights.append(F.avg_pool2d(held.to(values.dtype), MARGIN, ceil_mode=True))
    return torch.cat(sums, 2) / torch.cat(weights, 2)


def _unit_of_known(image: Tensor, known: Tensor) -> Tensor:
    """Measure one contrast for all the tiles of an image, so that their kernels agree."""
    dtype, strips = float_dtype(image.dtype), list(row_strips(image))
    share = 1 / known.sum((2, 3), keepdim=True).clamp(min=1).to(dtype)

    def mean_of(measure: Callable[[Tensor], Tensor]) -> Tensor:
        terms = (
            measure(image[:, :, rows].to(dtype)).where(known[:, :, rows], 0) for rows in strips
        )
        return torch.stack([(term * share).sum((2, 3), keepdim=True) for term in terms]).sum(0)

    centre = mean_of(lambda values: values)
    return steering_unit(mean_of(lambda values: (values - centre).abs()).mean(1, keepdim=True))


def _fill_part(values: Tensor, held: Tensor, overview: Tensor, place: Placement) -> Tensor:
    """Fill one tile. The inside of a hole wider than a tile comes from the image's `overview`."""
    coarse = overview.to(values)
    for axis, span in enumerate(place.spans(values), 2):
        pixels = torch.arange(span.start, span.stop, device=values.device, dtype=values.dtype)
        cells = ((pixels + 0.5) / MARGIN - 0.5).clamp(0, coarse.shape[axis] - 1)
        before, after = (coarse.index_select(axis, x.long()) for x in (cells, cells.ceil()))
        coarse = before.lerp(after, cells.frac().view(-1, *[1] * (3 - axis)))
    is_deep = box_sum(F.pad(held.to(values.dtype), (_SHALLOW,) * 4), 2 * _SHALLOW + 1) == 0
    return fill_smoothly(values.where(held, coarse), held | is_deep)


def _regress(start: Tensor, known: Tensor) -> Tensor:
    """Run passes of regression on the known pixels, each steered by the result of the last."""
    apart = known.shape[1]  # channels with masks of their own are fitted as images of their own
    shape = (-1, start.shape[1] // apart, *start.shape[2:])
    weights = known.flatten(0, 1)[:, None].float()
    density = box_mean(weights, _DENSITY_WINDOW)
    narrowing = (density.clamp(min=_LOWEST_DENSITY) / _PAPER_DENSITY).sqrt()
    # A kernel's height grows as it narrows, which would favour the well-sampled side.
    confidence = (weights + _GUESS_WEIGHT) / narrowing
    estimate = start
    for _ in range(_PASSES):
        pilot = classic_regression(
            estimate.mean(1, keepdim=True), _GRADIENT_BANDWIDTH, kernel_size=5
        )
        matrices = steering_matrices(pilot[:, 0, 1:3], _GRADIENT_RADIUS, _SCALE_EXPONENT, unit=1)
        matrices = matrices.repeat_interleave(apart, 0) * narrowing
        fit = steering_regression(
            estimate.reshape(shape),
            matrices,
            _BANDWIDTH,
            _KERNEL_SIZE,
            confidence=confidence,
            ridge=_RIDGE,
        )
        estimate = torch.where(known, start, fit[:, :, 0].reshape(start.shape))
    return estimate
