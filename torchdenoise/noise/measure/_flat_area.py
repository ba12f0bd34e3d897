"""The noise in an area that the user has marked as flat: all its variation, except for slow shading."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core._memory import evenly_spaced, retrying
from ..._core._messages import about, warn
from ..._core._tensors import as_indexable
from ...ops._filters import box_mean
from .._findings import Findings
from .._model import NoiseModel
from ..components import DEFECTS
from ..components._clipping import saturation_level
from ..estimators._sample import PATCH_SIDE, as_floats, middle_span, mosaic_sites, take_sample
from ._known_noise import measure_known_noise

# Shading is what two box filters of this side let through. That is below the lowest band of noise.
_SHADING_WINDOW = 17
# More would add time and no accuracy.
_MOST_FRAMES = 16
# Clipping this fraction of Gaussian noise lowers its standard deviation by a fifth.
_MOST_CLIPPED = 0.25


class Box(NamedTuple):
    """A rectangle of pixels."""

    top: int
    left: int
    height: int
    width: int

    @classmethod
    def checked(cls, given: Any, findings: Findings) -> "Box":
        """Check the argument `flat`, and return it as a box."""
        given = given.tolist() if hasattr(given, "tolist") else given
        values = list(given) if isinstance(given, Iterable) else []
        whole = all(isinstance(x, numbers.Integral) and not isinstance(x, bool) for x in values)
        if len(values) != 4 or not whole:
            raise TypeError(
                about("flat", f"is {given!r}; pass four integers: top, left, height and width.")
            )
        box = cls(*map(int, values))
        if min(box.top, box.left) < 0 or min(box.height, box.width) < PATCH_SIDE:
            raise ValueError(
                about(
                    "flat",
                    f"is {tuple(box)}; pass a top and a left of at least 0, and then a height and a "
                    f"width of at least {PATCH_SIDE}.",
                )
            )
        if findings.position:
            raise ValueError(
                about(
                    "flat",
                    "is one place, which cannot show how the level varies across the frame; "
                    "leave it out, or do not state position.",
                )
            )
        return box

    def check_inside(self, height: int, width: int) -> None:
        if self.top + self.height > height or self.left + self.width > width:
            raise ValueError(
                about(
                    "flat",
                    f"is {tuple(self)}, which reaches outside the image's {height} rows and {width} "
                    "columns; pass the top, left, height and width of an area inside it.",
                )
            )

    def of(self, image: Any) -> Any:
        """This area of a `(..., H, W)` tensor or array. Of a large one, the middle is enough."""
        self.check_inside(*image.shape[-2:])
        area = image[..., self.top : self.top + self.height, self.left : self.left + self.width]
        return area[..., middle_span(self.height), middle_span(self.width)]


def with_flat_area(
    model: NoiseModel, areas: Tensor, box: Box, findings: Findings, device: torch.device
) -> NoiseModel:
    """Each row of `model` keeps its defects, and gets the random noise of its `(B, D, C, h, w)` area."""
    if len(model) == 0:
        return model
    chosen = evenly_spaced(areas.shape[1], _MOST_FRAMES)
    areas = as_floats(as_indexable(areas)[:, chosen].view(areas.dtype), device)
    mosaics = model.mosaic.cpu().tolist()
    if any(mosaics) and not all(mosaics):
        raise ValueError(
            about("flat", "is for images of one kind, but only some are mosaics; state mosaic.")
        )
    frames = areas.shape[1]
    values = areas.flatten(0, 1)
    if any(mosaics):
        values = _whole_sites(values, box)
    if not values.isfinite().all().cpu():
        raise ValueError(about("flat", "is an area with missing pixels; pass one without any."))

    of_frames = model[[row for row in range(len(model)) for _ in range(frames)]]._like(values)
    _warn_if_clipped(values, of_frames)
    for defect in DEFECTS:
        values = defect.mend_flagged(values, of_frames)

    def measure() -> dict[str, Tensor]:
        sample, unrelated = take_sample(values, device, frames), model.unrelated_channels
        return measure_known_noise(sample, _without_shading(values), unrelated, findings, False)[0]

    random = {name: x.to(model.levels.device) for name, x in retrying(measure, device).items()}
    return model._with(tails=None, doubts=None)._with(**random)


def _warn_if_clipped(areas: Tensor, model: NoiseModel) -> None:
    """Warn if many pixels of an area have lost their noise to a limit of the range."""
    pixels = areas.flatten(2)
    is_clipped = pixels == saturation_level(pixels)[..., None]
    if model.clipping is not None:
        is_clipped |= pixels <= model.clipping[:, :1, None]
    # One constant channel may be opaque alpha or an unused stain.
    is_constant = (pixels.amax(2) == pixels.amin(2)).all(1)
    if (is_constant | (is_clipped.float().mean(2).amax(1) > _MOST_CLIPPED)).any().cpu():
        warn(
            about(
                "flat",
                "is an area that is clipped or constant, so it shows too little noise; pass one "
                "of a middle tone.",
            )
        )


def _whole_sites(area: Tensor, box: Box) -> Tensor:
    """A mosaic's four planes, in the order that they have at the image's own corner."""
    rows, columns = middle_span(box.height), middle_span(box.width)
    sites = mosaic_sites(area[..., (box.top + rows.start) % 2 :, (box.left + columns.start) % 2 :])
    if min(sites.shape[2:]) < PATCH_SIDE:
        side = 2 * PATCH_SIDE + 1
        raise ValueError(
            about("flat", f"is {tuple(box)}, too small for a mosaic; pass {side} pixels a side.")
        )
    return sites


def _without_shading(area: Tensor) -> Tensor:
    """Subtract the best quadric, and then a low-pass filter's output.

    The filter alone would leave its border bent.
    """
    down, across = (
        torch.linspace(-1, 1, side, device=area.device, dtype=area.dtype) for side in area.shape[2:]
    )
    down, area = down[:, None], area - area.mean((2, 3), keepdim=True)
    # These terms are orthogonal, so each is fitted by itself.
    for term in (down, across, down * across, *(x**2 - x.square().mean() for x in (down, across))):
        area = area - term * ((area * term).mean((2, 3), keepdim=True) / term.square().mean())
    return area - box_mean(box_mean(area, _SHADING_WINDOW), _SHADING_WINDOW)
