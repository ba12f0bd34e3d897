"""Denoising as a task: from a tile to unit noise, through a denoiser, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .._core._devices import has_float64
from .._core._tensors import as_batch, finite_range, float_dtype
from .._core._tiles import Placement
from .._run._task import Layout, Task, Tile, Tiling
from ..noise import Findings
from ..noise._chain import FULL_WHITENING, LARGEST_SPIKE, DenoiserSettings, Whitening
from ..noise._removal import ModelledNoise, Noise
from ..noise._sigma import Sigma, check_sigma, given_noise
from ..noise.measure._estimate import measure_noise
from ..ops import limit_spikes
from ..ops._filters import may_have_spikes
from ._deblocking import without_blocks
from ._guards import within_reach_of_noise
from ._look import scaled_chrominance, with_colours_of, with_grain

# A window of frames is denoised with this many more on either side, whose results are dropped.
_FRAME_MARGIN = 4
# Shorter windows would spend too much on their margins, so a large frame is cut into tiles instead.
_FEWEST_FRAMES, _FEWEST_BANDS = 24, 128
# A stack's first estimate goes a few frames at a time, which leaves room for larger tiles.
_STACK_SHARE = 2
# A volume's first estimate takes it whole, with so many mirrored slices at its ends.
_VOLUME_SHARE, _MIRRORED_SLICES = 0.7, 5


class UnitDenoiser(Protocol):
    """What this task asks of a `Denoiser`."""

    sigma: Sigma
    strength: float
    grain: float
    chroma: float

    @property
    def _adaptive(self) -> bool: ...
    @property
    def _takes_stacks(self) -> bool: ...
    @property
    def _whitening(self) -> Whitening: ...
    def denoise_unit(self, image: Tensor) -> Tensor: ...
    def _quick(self) -> "UnitDenoiser": ...
    def _denoise_stack(self, stack: Tensor, kind: str) -> Tensor: ...


@dataclass
class Denoising(Task):
    """The task of denoising. A `sigma` of None is the denoiser's own."""

    denoiser: UnitDenoiser
    sigma: Sigma = None

    mixes_pixels = False

    def __post_init__(self) -> None:
        self.sigma = self.denoiser.sigma if self.sigma is None else check_sigma(self.sigma)
        self.sigma = self.sigma if self.denoiser.strength else 0.0

    @property
    def only_denoises(self) -> bool:
        return True

    def tiling(self, layout: Layout, device: torch.device) -> Tiling:
        if layout.kind is None or not self.denoiser._takes_stacks:
            return Tiling()
        share: float = _STACK_SHARE if device.type == "cpu" else 1
        if layout.kind == "band":
            return Tiling(budget_share=share, fewest_frames=_FEWEST_BANDS)
        if layout.kind == "depth":
            slices = min(layout.shape[1], _FEWEST_FRAMES)
            share *= _VOLUME_SHARE * slices / (slices + _MIRRORED_SLICES)
        return Tiling(budget_share=share, fewest_frames=_FEWEST_FRAMES, frame_margin=_FRAME_MARGIN)

    def apply(self, tile: Tile) -> Tensor:
        if tile.noise is None:
            return tile.values

        def denoised(alike: Tile) -> Tensor:
            assert alike.noise is not None
            batch, frames = alike.values.flatten(0, 1), alike.values.shape[1]
            result = denoised_batch(self.denoiser, batch, alike.noise, alike, frames)
            return tile.failures.mend(result, batch).view_as(alike.values)

        return self.on_each_kind(tile, denoised)

    def on_each_kind(self, tile: Tile, function: Callable[[Tile], Tensor]) -> Tensor:
        """Apply `function` to each kind of stack, or of single image if the denoiser takes no stacks."""
        together = tile.layout.kind is not None and self.denoiser._takes_stacks
        return (tile if together else tile.as_images()).by_kind(function).view_as(tile.values)

    def preview(self, tile: Tile) -> Tensor:
        """A quick result, frame by frame, with no `grain` or `chroma`."""
        return Denoising(self.denoiser._quick()).apply(tile.as_images()).view_as(tile.values)


def denoised_batch(
    denoiser: UnitDenoiser, batch: Tensor, noise: Noise, tile: Tile, frames: int
) -> Tensor:
    """Remove the noise and a JPEG's blocks, and then put back what `grain` and `chroma` ask for."""
    strength, chroma = denoiser.strength, denoiser.chroma
    whitening = FULL_WHITENING if tile.layout.kind == "time" and frames > 1 else denoiser._whitening
    chain = noise.chain_for(batch, tile.place, DenoiserSettings(strength, whitening, frames))
    colours = chain.values.shape[1] == 3

    def restored(found: Tensor) -> Tensor:
        result = chain.restore(found.to(batch.device).to(batch.dtype))
        if (tables := tile.layout.quantisation) and denoiser._adaptive:
            removed = noise.coarse_level(batch) * strength
            return without_blocks(
                denoiser._quick().denoise_unit, result, tables, tile.place, removed, strength
            )
        return result

    result = restored(_found_noise(denoiser, chain.values, tile, frames))
    if chroma == 0 and batch.shape[1] == 3:
        result = with_colours_of(chain.without_defects(), result)
    elif chroma != 1 and colours:
        # A second run gives the colours. It cannot give the luminance too, as part of that plane's
        # noise is correlated with the chrominances' and is removed with it.
        found = _found_noise(denoiser, scaled_chrominance(chain.values, 1 / chroma), tile, frames)
        result = with_colours_of(restored(scaled_chrominance(found, chroma)), result)
    if denoiser.grain:
        result = with_grain(result, chain.without_defects() - result, denoiser.grain, colours)
    return result


def _found_noise(denoiser: UnitDenoiser, unit: Tensor, tile: Tile, frames: int) -> Tensor:
    """What the method takes from an image with unit noise."""
    kind, device = tile.layout.kind, tile.device
    if denoiser._adaptive:
        unit = unit.float().to(device)
        if may_have_spikes(unit, LARGEST_SPIKE):
            unit = limit_spikes(unit, LARGEST_SPIKE)
    else:  # a fixed filter keeps all the digits that the device has
        fits = unit.dtype == torch.float32 or has_float64(device)
        unit = (unit if fits else unit.float()).to(device)

    if kind is not None and denoiser._takes_stacks:
        stack = unit.unflatten(0, (-1, frames)).transpose(1, 2).contiguous()
        estimate = denoiser._denoise_stack(stack, kind).transpose(1, 2).flatten(0, 1)
    else:
        estimate = denoiser.denoise_unit(unit)

    found = tile.failures.mend(unit - estimate, 0)
    return within_reach_of_noise(found) if denoiser._adaptive else found


def unit_noise_image(denoiser: UnitDenoiser, image: Tensor, sigma: Sigma) -> Tensor:
    """What `denoise_unit` would be given, `(B, C, H, W)`, for methods that show their workings."""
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
    layouts = {kind.channels for kind in noise.kinds(batch.shape[1], 1)}
    if len(layouts) > 1 or unit.shape[2:] != batch.shape[2:]:
        raise ValueError(
            "sigma describes a mosaic, or colour images beside unrelated channels; pass a mosaic's "
            "planes, or one kind of image at a time."
        )
    return limit_spikes(unit.float(), LARGEST_SPIKE).reshape(batch.shape)
