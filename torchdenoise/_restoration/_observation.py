"""A blurred tile as the data term sees it: in units of its noise, with the level at each pixel."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from .._run._task import Statistics, Tile
from ..noise._bands import PICTURE_BANDS
from ..noise._removal import WhiteNoise
from ..noise.components._blanks import blanks_of
from ..ops import fill_smoothly
from ..ops._filters import box_sum
from ._blur_statistics import BlurStatistics
from ._statistics import are_colours, shared_by_colours

# A JPEG is known no better than to this share of its lowest steps.
_JPEG_ERROR = 0.4
# The data is also dropped so many pixels around clipped ones, and around padding.
_RIM = 2


@dataclass(frozen=True)
class Observation(Statistics):
    """Images `(B, C, H, W)` or volumes `(B, C, D, H, W)`, less their `zero` and over their `unit`.

    Attributes:
        values: The data, with the sensor's defects mended.
        denoised: A quick estimate of the data without its noise.
        levels: The standard deviation of each value, which is about 1.
        usable: Which values are data, and not missing, clipped or padding.
        clipped: Which values are cut off at `white`.
        padding: Which values belong to a constant region that no lens has seen.
        photons: `(B, C, 1, ...)` whether the noise is that of photons. Then 0 is no light.
        contrast, ceiling, white, floor: As in `BlurStatistics`, with the same axes as `photons`.
        chroma: For colours, `(B, 3)`: the noise in each opponent plane, against the luminance's.
        psf: `(B, 1 or C, ...)`.
        unit, zero: They lead back to the image's values, and stay on its device and in its dtype.
    """

    values: Tensor
    denoised: Tensor
    levels: Tensor
    usable: Tensor
    clipped: Tensor
    padding: Tensor
    photons: Tensor
    contrast: Tensor
    ceiling: Tensor
    white: Tensor
    floor: Tensor
    chroma: Tensor | None
    psf: Tensor
    unit: Tensor
    zero: Tensor


def observe(tile: Tile, denoised: Tensor) -> Observation:
    """Convert a tile of one kind, and its `denoised` values, to units of its noise."""
    known: BlurStatistics = tile.statistics
    (count, length), is_volume = tile.values.shape[:2], known.psf.ndim == 5
    frames, expected = tile.values.flatten(0, 1), denoised.flatten(0, 1)
    noise = tile.noise or WhiteNoise(0.0)
    described, colours = noise.description(frames), are_colours(tile)

    def arranged(batch: Tensor) -> Tensor:
        stacks = batch.expand(count * length, *batch.shape[1:]).unflatten(0, (count, length))
        return stacks.transpose(1, 2) if is_volume else stacks[:, 0]

    values = arranged(noise.without_defects(frames))
    axes = tuple(range(2, values.ndim))

    def per_channel(each: Tensor) -> Tensor:
        return each.to(values.device).to(values.dtype).view(count, -1, *[1] * len(axes))

    # The data term takes white noise that is as strong as the real one where a picture has its power.
    spectrum = described.spectrum[::length]
    flat, peak = spectrum.square().mean(2).sqrt(), spectrum[..., PICTURE_BANDS].amax(2)
    gains, chroma = peak.maximum(flat), None
    if described.colours:
        luminance = gains[:, :1].clamp(min=1)
        chroma = (gains / luminance).clamp(min=1).float().to(tile.device) if colours else None
        gains = luminance
    levels = shared_by_colours(arranged(noise.level_at(expected, tile.place)), colours)
    levels = levels * per_channel(gains)
    black = per_channel(described.black[::length])
    photons = black.isfinite()
    if tables := tile.layout.quantisation:
        levels = levels.clamp(min=_JPEG_ERROR * tables.lowest_step())
        photons = torch.zeros_like(photons)
    if colours:
        photons = photons.all(1, keepdim=True).expand_as(photons)
    levels = levels.maximum(shared_by_colours(per_channel(known.least_noise), colours))
    levels = levels * shared_by_colours(per_channel(known.noise_multiplier), colours)

    clipped = values >= per_channel(known.white)
    padding = arranged(blanks_of(frames)) & (per_channel(known.has_padding) > 0)
    usable = ~grown(clipped | padding)
    if tile.known is not None:
        usable &= arranged(tile.known.flatten(0, 1))
    shares = ~padding / (~padding).sum(axes, keepdim=True).clamp(min=1).to(values.dtype)
    peak = levels.amax(axes, keepdim=True)
    unit = ((levels / peak).square() * shares).sum(axes, keepdim=True).sqrt().clamp(min=1e-3) * peak
    zero = torch.where(photons, black, (values * shares).sum(axes, keepdim=True))

    def placed(each: Tensor) -> Tensor:
        return (each.float() if each.is_floating_point() else each).to(tile.device)

    def relative(each: Tensor) -> Tensor:
        return placed((each - zero) / unit)

    floor = torch.maximum(per_channel(known.floor), black.where(photons, -torch.inf))
    return Observation(
        values=relative(values),
        denoised=relative(arranged(expected)),
        levels=placed(levels / unit),
        usable=placed(usable),
        clipped=placed(clipped),
        padding=placed(padding),
        photons=placed(photons),
        contrast=placed(shared_by_colours(per_channel(known.contrast), colours) / unit),
        ceiling=relative(per_channel(known.ceiling)),
        white=relative(per_channel(known.white)),
        floor=relative(floor),
        chroma=chroma,
        psf=known.psf,
        unit=unit,
        zero=zero,
    )


def grown(mask: Tensor) -> Tensor:
    planes = mask.flatten(0, -3)[:, None].float()
    return box_sum(F.pad(planes, (_RIM,) * 4), 2 * _RIM + 1).view(mask.shape) > 0


def filled(values: Tensor, known: Tensor) -> Tensor:
    """Fill each plane of an image or a volume smoothly, from its `known` pixels."""
    planes, known = (each.flatten(0, -3)[:, None] for each in (values, known.expand_as(values)))
    return fill_smoothly(planes, known).view(values.shape)
