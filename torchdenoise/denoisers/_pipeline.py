"""The denoising task: it normalises a tile's noise, runs a denoiser, and transforms the residual back.

The residual is the input minus the estimate. Only it goes back through the inverse transforms, and it
is subtracted from the input at the input's own precision. A JPEG's blocks are then removed, and the
options `grain` and `chroma` are applied.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._devices import has_float64
from .._core._messages import advice
from .._core._shipped import as_table
from .._core._tensors import (
    as_batch,
    finite_range,
    float_dtype,
    wants_gradients,
    warn_of_no_gradients,
)
from .._core._tiles import Placement
from .._run._task import Layout, Quantisation, Task, Tile, Tiling
from ..noise import Findings
from ..noise._normalisation import (
    FULL_WHITENING,
    LARGEST_SPIKE,
    LARGEST_UNIT,
    DenoiserSettings,
)
from ..noise._planes import mixed
from ..noise._removal import ModelledNoise, Noise
from ..noise._sigma import Sigma, check_sigma, given_noise
from ..noise.estimation._images import measure_noise
from ..ops import dct_basis, limit_spikes, opponent_to_rgb, rgb_to_opponent
from ..ops._filters import box_sum, may_have_spikes

if TYPE_CHECKING:
    from ._base import Denoiser

# A window of frames is denoised with 4 more on either side, whose results are dropped.
_FRAME_MARGIN = 4
# A shorter window would spend too much on its margins, so a large frame is cut into tiles instead.
_FEWEST_FRAMES = 24
# The same for a cube, whose bands are best taken all at once.
_FEWEST_BANDS = 128
# A CPU makes a stack's first estimate a few frames at a time, so its tiles can be twice as large.
_STACK_FRACTION = 2
# A volume's first estimate takes all its slices at once, so its tiles are smaller by this factor.
_VOLUME_FRACTION = 0.7
# It also mirrors 5 slices onto the volume's ends.
_MIRRORED_SLICES = 5

# Gaussian noise exceeds 6 sigmas once in 500 million pixels.
_LARGEST_NOISE = 6.0
# A residual's energy is measured in windows of this side.
_ENERGY_WINDOW = 7
# The mean square of 7 x 7 noise values exceeds this once in a million times. A lower limit leaves
# specks of noise in a clear sky.
_LARGEST_ENERGY = 2.25


Denoise = Callable[[Tensor], Tensor]
# Beyond this multiple of the noise level, float32 cannot resolve the residual.
_LARGEST_RESOLVED = 1e5

# The side of a JPEG block.
_BLOCK = 8
# Tuned: the noise level that best removes the blocks of a table whose lowest steps are 60.
_LEVEL_AT_60 = 16.8
# Tuned: that level follows the steps to this power.
_LEVEL_POWER = 0.7
# A true coefficient lies within half a step of the stored one, and mostly within this fraction.
_REACH = 0.3
# Deblocking at a lower level would be rounded away.
_LEAST_LEVEL = 1.0
# JFIF's transform to luma and chromas.
_FROM_RGB = ((0.299, 0.587, 0.114), (-0.168736, -0.331264, 0.5), (0.5, -0.418688, -0.081312))
_TO_RGB = ((1, 0, 1.402), (1, -0.344136, -0.714136), (1, 1.772, 0))


@dataclass
class Denoising(Task):
    """The task of denoising. A `sigma` of None is the denoiser's own."""

    denoiser: "Denoiser"
    sigma: Sigma = None

    mixes_pixels = False

    def __post_init__(self) -> None:
        if wants_gradients(self.sigma):
            warn_of_no_gradients("sigma")
        self.sigma = self.denoiser.sigma if self.sigma is None else check_sigma(self.sigma)
        self.sigma = self.sigma if self.denoiser.strength else 0.0

    @property
    def only_denoises(self) -> bool:
        return True

    def tiling(self, layout: Layout, device: torch.device) -> Tiling:
        if layout.stack_type is None or not self.denoiser._takes_stacks:
            return Tiling()
        if getattr(self.denoiser, "weights", None) is not None:
            raise ValueError(
                advice(
                    "weights are learned on single images, and cannot denoise a stack or a video; leave ",
                    f"out weights, or {layout.stack_type}_axis.",
                    "out --weights, or pass the frames as files without --stack.",
                )
            )
        fraction: float = _STACK_FRACTION if device.type == "cpu" else 1
        if layout.stack_type == "band":
            return Tiling(budget_fraction=fraction, fewest_frames=_FEWEST_BANDS)
        if layout.stack_type == "depth":
            slices = min(layout.shape[1], _FEWEST_FRAMES)
            fraction *= _VOLUME_FRACTION * slices / (slices + _MIRRORED_SLICES)
        return Tiling(
            budget_fraction=fraction, fewest_frames=_FEWEST_FRAMES, frame_margin=_FRAME_MARGIN
        )

    def apply(self, tile: Tile) -> Tensor:
        if tile.noise is None:
            return tile.values
        units = self.as_units(tile)
        return units.by_label(units.batch_keys(), self._denoise_group).view_as(tile.values)

    def as_units(self, tile: Tile) -> Tile:
        """Split stacks into separate images, unless the denoiser takes them whole."""
        together = tile.layout.stack_type is not None and self.denoiser._takes_stacks
        return tile if together else tile.as_images()

    def _denoise_group(self, tile: Tile) -> Tensor:
        assert tile.noise is not None
        batch, frames = tile.values.flatten(0, 1), tile.values.shape[1]
        result = denoise_batch(self.denoiser, batch, tile.noise, tile, frames)
        return tile.failures.replace(result, batch).view_as(tile.values)

    def preview(self, tile: Tile) -> Tensor:
        """Denoise quickly, frame by frame, with no `grain` or `chroma`."""
        return Denoising(self.denoiser._quick()).apply(tile.as_images()).view_as(tile.values)


def denoise_batch(
    denoiser: "Denoiser", batch: Tensor, noise: Noise, tile: Tile, frames: int
) -> Tensor:
    """Remove the noise and a JPEG's blocks, and then put back what `grain` and `chroma` ask for."""
    strength, chroma = denoiser.strength, denoiser.chroma
    whitening = (
        FULL_WHITENING if tile.layout.stack_type == "time" and frames > 1 else denoiser._whitening
    )
    chain = noise.chain_for(batch, tile.place, DenoiserSettings(strength, whitening, frames))
    colours = chain.values.shape[1] == 3

    def restored(residual: Tensor) -> Tensor:
        result = chain.restore(residual.to(batch.device).to(batch.dtype))
        if (tables := tile.layout.quantisation) and denoiser._adaptive:
            removed = noise.description(batch).coarse_level * strength
            return deblock(
                denoiser._quick().denoise_unit, result, tables, tile.place, removed, strength
            )
        return result

    result = restored(_residual_of(denoiser, chain.values, tile, frames))
    if chroma == 0 and batch.shape[1] == 3:
        result = restore_colours(chain.without_defects(), result)
    elif chroma != 1 and colours:
        # A second run gives the colours. It cannot give the luminance too, as part of that plane's
        # noise is correlated with the chrominances' and is removed with it.
        residual = _residual_of(denoiser, scale_chrominance(chain.values, 1 / chroma), tile, frames)
        result = restore_colours(restored(scale_chrominance(residual, chroma)), result)
    if denoiser.grain:
        result = add_grain(result, chain.without_defects() - result, denoiser.grain, colours)
    return result


def _residual_of(denoiser: "Denoiser", unit: Tensor, tile: Tile, frames: int) -> Tensor:
    """Run the denoiser on an image with unit noise, and return the residual, input minus estimate."""
    stack_type, device = tile.layout.stack_type, tile.device
    if denoiser._adaptive:
        unit = unit.float().to(device)
        if may_have_spikes(unit, LARGEST_SPIKE):
            unit = limit_spikes(unit, LARGEST_SPIKE)
    else:  # a fixed filter keeps all the digits that the device has
        fits = unit.dtype == torch.float32 or has_float64(device)
        unit = (unit if fits else unit.float()).to(device)

    if stack_type is not None and denoiser._takes_stacks:
        stack = unit.unflatten(0, (-1, frames)).transpose(1, 2).contiguous()
        estimate = denoiser._denoise_stack(stack, stack_type).transpose(1, 2).flatten(0, 1)
    else:
        estimate = denoiser.denoise_unit(unit)

    residual = tile.failures.replace(unit - estimate, 0)
    return limit_residual(residual) if denoiser._adaptive else residual


def unit_noise_image(denoiser: "Denoiser", image: Tensor, sigma: Sigma) -> Tensor:
    """Return the `(B, C, H, W)` that `denoise_unit` would get, to show a method's steps on."""
    batch, sigma = as_batch(image), Denoising(denoiser, sigma).sigma
    finite_range(batch)
    if sigma is None:  # so that the planes have the image's own shape
        sigma = Findings(mosaic=False, unrelated_channels=False)
    given = given_noise(sigma, batch[:, None].shape, image.shape[:-3], None)
    if given is None:
        raise ValueError("sigma or strength is 0, so there is no noise to scale by; pass more.")
    if isinstance(given, Findings):
        noise: Noise = ModelledNoise(measure_noise(batch, given, batch.device))
    else:
        noise = given.noise
    settings = DenoiserSettings(denoiser.strength, denoiser._whitening)
    place = Placement(*batch.shape[2:])
    unit = noise.chain_for(batch.to(float_dtype(batch.dtype)), place, settings).values
    layouts = {key.channels for key in noise.batch_keys(batch.shape[1], 1)}
    if len(layouts) > 1 or unit.shape[2:] != batch.shape[2:]:
        raise ValueError(
            "sigma describes a mosaic, or colour images beside unrelated channels; pass a mosaic's "
            "planes, or one kind of image at a time."
        )
    return limit_spikes(unit.float(), LARGEST_SPIKE).reshape(batch.shape)


def limit_residual(residual: Tensor) -> Tensor:
    """Limit a residual `(B, C, H, W)` in place to the size that unit noise can have."""
    # Where the local energy exceeds that of noise, part of it is signal, so less is removed.
    energy = box_sum(residual.square(), _ENERGY_WINDOW, padding=_ENERGY_WINDOW // 2)
    excess = energy.div_(_ENERGY_WINDOW**2 * _LARGEST_ENERGY).clamp_(min=1).square_()
    residual = residual / excess if residual.requires_grad else residual.div_(excess)
    return residual.clamp_(-_LARGEST_NOISE, _LARGEST_NOISE)


def scale_chrominance(planes: Tensor, factor: float) -> Tensor:
    """Multiply the two chrominances of `(B, 3, ...)` opponent planes by a `factor`."""
    chrominance = (planes[:, 1:] * factor).clamp(-LARGEST_UNIT, LARGEST_UNIT)
    return torch.cat((planes[:, :1], chrominance), 1)


def add_grain(result: Tensor, removed: Tensor, fraction: float, colours: bool) -> Tensor:
    """Add a `fraction` of the `removed` luminance to `(B, C, ...)`.

    Channels that are not colours get their own.
    """
    return torch.add(result, removed.mean(1, keepdim=True) if colours else removed, alpha=fraction)


def restore_colours(source: Tensor, result: Tensor, fraction: float = 1.0) -> Tensor:
    """Move the chrominance of an RGB `result` by a `fraction` of the way back to that of `source`."""
    change = source - result
    return torch.add(result, change - change.mean(1, keepdim=True), alpha=fraction)


def residual_when_turned(denoise: Denoise, unit: Tensor, turn: int) -> Tensor:
    """Denoise `(B, 1 or 3, H, W)` in one of its eight orientations, and return the residual."""
    axes = [axis for bit, axis in enumerate((3, 2)) if turn >> bit & 1]
    is_transposed = (turn + (turn >> 2)) % 2 == 1
    turned = (unit.mT if is_transposed else unit).flip(axes)
    turned = turned.float().clamp_(-_LARGEST_RESOLVED, _LARGEST_RESOLVED)
    removed = (turned - denoise(turned)).flip(axes)
    return (removed.mT if is_transposed else removed).to(unit.dtype)


def denoise_at_level(
    denoise: Denoise, image: Tensor, level: Tensor, turn: int, chroma: Tensor | None
) -> Tensor:
    """Denoise `(B, C, H, W)`, or a volume `(B, C, D, H, W)` by planes along another axis each turn.

    For colours, `chroma` `(B, 3)` multiplies the level in the luminance and in the two chrominances.
    With None, each channel is denoised by itself.
    """
    unit = image / level
    if image.ndim == 5:
        axis = 2 + turn % 3 if image.shape[2] >= 8 else 2
        planes = unit.movedim(axis, 1)
        chroma = None if chroma is None else chroma.repeat_interleave(planes.shape[1], 0)
        clean = denoise_at_level(denoise, planes.flatten(0, 1), unit.new_ones(()), turn, chroma)
        return clean.view(planes.shape).movedim(1, axis) * level
    if chroma is None:
        planes = unit.flatten(0, 1)[:, None]
        removed = residual_when_turned(denoise, planes, turn).reshape(image.shape)
    else:
        factors = chroma[..., None, None]
        removed = residual_when_turned(denoise, rgb_to_opponent(unit) / factors, turn) * factors
        removed = opponent_to_rgb(removed)
    return torch.addcmul(image, removed, level, value=-1)


def deblock(
    denoise: Denoise,
    image: Tensor,
    tables: Quantisation,
    place: Placement,
    noise: Tensor,
    strength: float,
) -> Tensor:
    """Remove JPEG's blocks from `(B, 1 or 3, H, W)`, whose noise of the `(B,)` level is gone."""
    luma, chroma = (
        strength * _LEVEL_AT_60 * (tables.lowest_step(plane) / 60) ** _LEVEL_POWER
        for plane in (0, -1)
    )
    remaining = (luma**2 - noise.square()).clamp(min=0).sqrt().view(-1, 1, 1, 1)
    needed = remaining > _LEAST_LEVEL
    if not needed.any().cpu():
        return image
    planes = _convert_colours(image, _FROM_RGB)
    level = remaining.clamp(min=_LEAST_LEVEL).repeat(1, image.shape[1], 1, 1)
    level[:, 1:] *= chroma / luma
    unit = planes / level
    both_turns = residual_when_turned(denoise, unit, 0) + residual_when_turned(denoise, unit, 3)
    removed = both_turns * (level / 2)
    held = [
        _limit_to_steps(each, tables.steps[index], tables.subsampling if index else (1, 1), place)
        for index, each in enumerate(removed.split(1, 1))
    ]
    return image - _convert_colours(torch.cat(held, 1), _TO_RGB) * needed


def _convert_colours(image: Tensor, matrix: tuple[tuple[float, ...], ...]) -> Tensor:
    return image if image.shape[1] == 1 else mixed(image, as_table(image, matrix))


def _limit_to_steps(
    change: Tensor, steps: tuple[int, ...], subsampling: tuple[int, int], place: Placement
) -> Tensor:
    """Limit a `(B, 1, H, W)` change, so that no stored coefficient moves by more than `_REACH` steps."""
    (height, width), (tall, wide) = change.shape[2:], (_BLOCK * factor for factor in subsampling)
    top, left = place.top % tall, place.left % wide
    padded = F.pad(change, (left, -(left + width) % wide, top, -(top + height) % tall))
    blocks = F.pixel_unshuffle(F.avg_pool2d(padded, subsampling), _BLOCK).movedim(1, -1)
    basis, reach = dct_basis(_BLOCK, change), change.new_tensor(steps) * _REACH
    coefficients = blocks @ basis.T
    excess = (coefficients - coefficients.clamp(-reach, reach)) @ basis
    excess = F.interpolate(
        F.pixel_shuffle(excess.movedim(-1, 1), _BLOCK), padded.shape[2:], mode="bilinear"
    )
    return change - excess[..., top : top + height, left : left + width]
