"""Stripes, or fixed-pattern noise: an offset for each row or column, as in line and thermal sensors."""

from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._shipped import as_table
from ..._core._tensors import typical_value
from ...ops import opponent_to_rgb, rgb_to_opponent
from ...ops._filters import box_mean, running_sum
from .._fields import Field
from .._normalisation import Draw
from ..estimation._networks import EPSILON, Features, log_feature, log_sides, tanh_
from ..estimation._sample import MEDIAN_DEVIATION, Sample
from ._base import Defect

if TYPE_CHECKING:
    from .._model import NoiseModel

# An image with a shorter side is left as it is.
_SHORTEST = 8
# The robust mean of the steps takes 3 rounds of reweighting.
_REWEIGHTINGS = 3
# A step between columns of over 4 times the usual one is an edge in the image.
_LARGEST_STEP = 4.0
# Offsets that vary more slowly than this, in cycles per pixel, cannot be told from shading.
_LOWEST_FREQUENCY = 0.006
# The profile's power spectrum is smoothed over 9 bins.
_SPECTRUM_WINDOW = 9
# The halves of an image agree on its stripes by more than this.
_LEAST_AGREEMENT = 0.15
# The classifier compares 4 strips of the image.
_STRIPS = 4
# It looks for a regular pattern up to this lag.
_LAGS = 16


class Stripes(Defect):
    """Stripes along each "row" or "column". Rows are treated as the columns of the transposed image."""

    network = "stripes"

    def __init__(self, line: str) -> None:
        self._of_rows, self.words = line == "row", f"{line} stripes"
        statement = f"each {line} has an offset of its own"
        self.fields = (Field.flag(f"{line}_stripes", statement, since=2, rank=5),)

    def screen(self, sample: Sample) -> Tensor:
        """Test whether the image's halves agree on the second difference at each line."""
        down, across = sample.second_differences
        differences = down.mT if self._of_rows else across
        half = differences.shape[2] // 2
        profiles = differences[:, :, : 2 * half].sign().unflatten(2, (2, half)).sum(3)
        first, second = profiles.unbind(2)
        return (first * second.sub(first, alpha=_LEAST_AGREEMENT)).sum((1, 2)) >= 0

    def features(self, values: Tensor) -> Features:
        return _describe_columns(self._as_columns(values))

    def repair(self, image: Tensor, model: "NoiseModel") -> Tensor:
        if min(image.shape[2:]) < _SHORTEST:
            return image
        colour = ~model.unrelated_channels.view(-1, 1, 1, 1)
        return image - self._as_columns(_in_planes(self._as_columns(image), colour))

    def draw(self, draw: Draw) -> None:
        """Give each line a Gaussian offset of half the noise level, as the model has no size."""
        images, _, height, width = draw.signal.shape
        offsets = self._as_columns(
            draw.random.normal(images, 1, 1, height if self._of_rows else width)
        )
        offsets = (
            offsets * draw.typical_level / 2 * getattr(draw.model, self.name).view(-1, 1, 1, 1)
        )
        draw.last_steps.append(lambda image: image + offsets)

    def _as_columns(self, image: Tensor) -> Tensor:
        return image.mT if self._of_rows else image


def _in_planes(image: Tensor, colour: Tensor) -> Tensor:
    """Measure the offsets of the columns, in the opponent planes for colour images."""
    shown = _unclipped(image)
    if image.shape[1] != 3:
        return _column_offsets(image, shown) * shown
    planes = torch.where(colour, rgb_to_opponent(image), image)
    offsets = _column_offsets(planes, torch.where(colour, shown.mean(1, keepdim=True), shown))
    return torch.where(colour, opponent_to_rgb(offsets), offsets) * shown


def _unclipped(image: Tensor) -> Tensor:
    """Measure the local fraction of unclipped pixels, as a clipped area shows no stripes."""
    low, high = image.amin((2, 3), keepdim=True), image.amax((2, 3), keepdim=True)
    inside = ((image > low) & (image < high)).to(image.dtype)
    return box_mean(inside, 5)


def _column_offsets(image: Tensor, shown: Tensor) -> Tensor:
    """Estimate each column's offset `(B, C, 1, W)`, from the pixels where stripes are `shown`.

    The step from each column to the next is a robust mean over the rows. Integrating the steps
    through a Wiener filter leaves the image's own shading alone.
    """
    steps = image.diff(dim=3)
    unit = steps.abs().mean((2, 3), keepdim=True).clamp(min=torch.finfo(image.dtype).tiny)
    steps = steps / unit
    # Stripes do not show along a column, so the differences there show where the picture is flat.
    along = F.pad((image.diff(dim=2) / unit).square(), (0, 0, 0, 1), "replicate")
    activity = box_mean(along[..., 1:] + along[..., :-1], 5) / 2
    activity = activity + typical_value(activity) + 1e-4
    weights = (shown[..., 1:].pow(4) + 1e-3) / activity.square()
    step = torch.zeros_like(steps[:, :, :1])
    for done in range(_REWEIGHTINGS):
        confidence = weights / (1 + (steps - step).square() / (2 * activity)) if done else weights
        confidence = confidence / confidence.sum(2, keepdim=True)
        step = (steps * confidence).sum(2, keepdim=True)
    # Two amplifiers give the odd and the even columns offsets that are far from random.
    turns = torch.arange(image.shape[3], device=image.device, dtype=image.dtype) % 2 - 0.5
    alternation = (step * turns.diff()).mean(3, keepdim=True) * turns
    # The halves of the image agree on a stripe, and differ by the error of its measurement.
    signs = torch.arange(steps.shape[2], device=steps.device)[:, None] * 2 < steps.shape[2]
    error = ((steps - step) * confidence * (2 * signs - 1)).sum(2, keepdim=True)
    step = step - alternation.diff(dim=3)
    size, error_variance = (_robust_variance(each.diff(dim=3)) for each in (step, error))
    variance = (size - error_variance).clamp(min=0) / 6
    usual = _robust_variance(step).sqrt()
    step = torch.where(step.abs() > _LARGEST_STEP * usual, 0, step)

    profile = running_sum(F.pad(step, (1, 0)))
    spectrum = torch.fft.rfft(torch.cat((profile, profile.flip(3)), 3), norm="ortho")
    power = spectrum.abs().square()
    power[..., 0] = power[..., 1]
    margin = (_SPECTRUM_WINDOW // 2,) * 2 + (0, 0)
    power = F.avg_pool2d(F.pad(power, margin, "replicate"), (1, _SPECTRUM_WINDOW), 1)
    frequency = torch.fft.rfftfreq(2 * image.shape[3], device=image.device, dtype=image.dtype)
    gains = (2 * variance / power.clamp(min=1e-12)).clamp(max=1)
    gains = gains * frequency.square() / (frequency.square() + _LOWEST_FREQUENCY**2)
    gains = gains * (6 * variance / size.clamp(min=1e-12))
    offsets = torch.fft.irfft(spectrum * gains, norm="ortho")[..., : image.shape[3]]
    return (offsets + alternation) * unit


def _robust_variance(values: Tensor) -> Tensor:
    middle = values.shape[3] // 2
    return (values.abs().sort(3).values[..., middle : middle + 1] / MEDIAN_DEVIATION).square()


def _describe_columns(values: Tensor) -> Features:
    """Describe the curvature across the columns, and how well strips of the image agree on it."""
    plane = values.mean(1, keepdim=True)
    curvature = plane.diff(n=2, dim=3)
    sizes = curvature.abs()
    size = typical_value(sizes).maximum(0.05 * sizes.mean((2, 3), keepdim=True))
    tall = curvature.shape[2] // _STRIPS
    scale = as_table(size, EPSILON).add(size[:, 0], alpha=2)
    votes = tanh_(curvature[:, 0, : tall * _STRIPS] / scale)
    strips = votes.unflatten(1, (_STRIPS, tall)).mean(2)
    unit = F.normalize(strips, dim=2)
    # Of the pairs of strips that do not touch: the first and third, second and fourth, first and fourth.
    cosines = unit @ unit.mT
    agreement = torch.cat((cosines.diagonal(2, 1, 2), cosines.diagonal(3, 1, 2)), 1)
    same_sign = (strips[:, :2] * strips[:, 2:]).sign().mean((1, 2))
    profile = strips.mean(1)
    ordered = profile.abs().sort(1).values
    quantiles = [ordered[:, int(rank * (ordered.shape[1] - 1))] for rank in (0.2, 0.5, 0.8, 0.97)]
    scatter = strips.std(1).mean(1)
    sizes = log_feature(torch.stack((*quantiles, scatter), 1), 1e-3, 2, 1)
    # Stripes are random from column to column. A fence or a table is not.
    profile = F.normalize(profile, dim=1)
    shifted = F.pad(profile[:, 1:], (0, _LAGS)).unfold(1, profile.shape[1], 1)
    lags = (shifted * profile[:, None]).sum(2)
    pattern = lags[:, :4], lags[:, 4:].norm(torch.inf, dim=1, keepdim=True)
    shares = same_sign[:, None], votes.eq_(0).flatten(1).mean(1, keepdim=True)
    scaled = 3 * torch.cat((agreement.sort(1).values, *shares, *pattern), 1)
    return {
        "agreement": scaled[:, :3],
        "shares": scaled[:, 3:5],
        "sizes": sizes,
        "pattern": scaled[:, 5:],
        "image sides": log_sides(values),
    }
