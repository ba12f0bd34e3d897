"""The `sigma` argument: its forms, and warnings where it does not fit the image."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._core._devices import moved_to
from .._core._messages import about, warn
from .._core._tensors import plain_tensor
from ..ops import dct_basis
from ._findings import Findings
from ._model import NoiseModel
from ._planes import BANDS, BLOCK_SIDE, FINE, MIDDLE, band_table
from ._removal import ModelledNoise, Noise, WhiteNoise
from ._sampling import check_model
from .components import Doubt, has_doubt
from .estimation._sample import SMALLEST_SIDE, masked_quantiles, sample_patches, shows_noise
from .estimation._stacks import measure_stacks

Sigma: TypeAlias = (
    "float | Sequence[float] | np.ndarray[Any, Any] | Tensor | NoiseModel | Findings | None"
)

_FORMS = "a number, one value per image, an (H, W) map, a NoiseModel, or None to measure it"

# A stored model is tested on this number of an image's blocks.
_BLOCKS = 512
# The quiet blocks are those under this quantile of power.
_QUIET_RANK = 0.2
# By chance, they have about this fraction of their expected amplitude.
_QUIET_AMPLITUDE = 0.88
# Texture only adds power, so an image under this ratio to its model is always a misfit.
_TOO_QUIET = 0.4
# One over this ratio is a misfit if its excess is white.
_TOO_LOUD = 1.8
# This lower ratio is enough if the model was measured at a very different brightness.
_LOUD_AND_UNSEEN = 1.4
# The excess counts as white if its fine bands have this fraction of the middle ones' power.
_WHITE_ENOUGH = 0.6
# A full measurement confirms a misfit if its level differs by more than this fraction.
_SAME_LEVEL = 0.1
# At most 8 suspect images are measured in full.
_MOST_MEASURED = 8


def check_sigma(sigma: object) -> float | Tensor | NoiseModel | Findings | None:
    """Check `sigma`, as far as that is possible without the image."""
    if sigma is None or isinstance(sigma, NoiseModel | Findings):
        return sigma
    if isinstance(sigma, numbers.Real) and not isinstance(sigma, bool):
        if not 0 <= float(sigma) < float("inf"):
            raise ValueError(f"sigma is {sigma}; pass a finite level of at least 0, or None.")
        return float(sigma)
    if not isinstance(sigma, Tensor):
        array = np.asarray(sigma) if isinstance(sigma, list | tuple | np.ndarray) else None
        if array is None or array.dtype.kind not in "iuf":
            raise TypeError(f"sigma is {sigma!r}; pass {_FORMS}.")
        sigma = torch.from_numpy(array.astype(np.float64))
    if sigma.dtype == torch.bool or sigma.is_complex():
        raise TypeError(f"sigma has dtype {sigma.dtype}; pass {_FORMS}.")
    levels = plain_tensor(sigma)
    levels = levels if levels.dtype == torch.float64 else levels.float()
    if not ((levels >= 0) & levels.isfinite()).all():
        raise ValueError(
            "sigma holds a negative value, NaN or infinity; pass finite levels of at least 0."
        )
    return levels


def moved_with_module(sigma: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """Move a module's `sigma` to where `convert`, from `Module._apply`, moves tensors.

    Its dtype stays, so that `half()` cannot round it. So does its device for "meta", which has no values.
    """
    if not isinstance(sigma, Tensor | NoiseModel):
        return sigma
    levels = sigma if isinstance(sigma, Tensor) else sigma.levels
    device = convert(torch.empty(0, dtype=torch.float32, device=levels.device)).device
    if device.type == "meta":
        return sigma
    return moved_to(sigma, device) if isinstance(sigma, Tensor) else sigma._on(device)


class GivenNoise(NamedTuple):
    """Noise with one row, or one for each image. In a cube of `bands`, each band is an image."""

    noise: Noise
    bands: int = 0

    def of(self, images: Sequence[int], frames: Sequence[int]) -> Noise:
        """Select the noise with a row for each frame of each of these images."""
        if self.bands:
            return self.noise.select([x * self.bands + band for x in images for band in frames])
        return self.noise.select([image for image in images for _ in frames])

    def warn_if_unfit(self, rows: Noise, batch: Tensor, span: Tensor, frames: int) -> None:
        """Warn if the noise `rows` do not fit `batch`, whose images have the range `span`.

        Each run of `frames` images is a clip.
        """
        out_of_scale = _warn_if_out_of_scale(rows.lowest_level(span).expand_as(span), span)
        if isinstance(rows, ModelledNoise) and not out_of_scale:
            warn_of_misfit(rows.model, batch, frames)


def given_noise(
    sigma: object, shape: tuple[int, ...], leading: tuple[int, ...], stack_type: str | None
) -> GivenNoise | Findings | None:
    """Interpret `sigma` for stacks of `shape` `(B, D, C, H, W)`.

    It returns `Findings` if the noise is to be measured, and None if there is none. `leading` is the
    shape that B had in the caller's image.
    """
    checked = check_sigma(sigma)
    if checked is None or isinstance(checked, Findings):
        return checked or Findings()
    if isinstance(checked, float):
        return GivenNoise(WhiteNoise(checked)) if checked else None
    count, length, *image = shape
    if stack_type == "band":
        if isinstance(checked, Tensor) and checked.shape == (length,):
            checked = checked.repeat(count)
        elif isinstance(checked, NoiseModel) and checked.levels.shape[:2] == (1, length):
            checked = checked._channels_as_images(count) if shape[2] == 1 else checked
        return GivenNoise(noise_for(checked, (count * length, *image), (count, length)), length)
    is_list = isinstance(checked, NoiseModel) or checked.ndim == 1
    if is_list and length not in (1, count) and len(checked) == length:
        raise ValueError(
            "sigma has a value for each frame, but frames that are denoised together share one "
            "noise; pass one, such as estimate_noise(frames, pool=True) gives, or None."
        )
    return GivenNoise(noise_for(checked, (count, *image), leading))


def noise_for(
    sigma: Tensor | NoiseModel, shape: tuple[int, ...], leading: tuple[int, ...]
) -> Noise:
    if isinstance(sigma, NoiseModel):
        check_model(sigma, shape)
        return ModelledNoise(sigma)
    is_map = sigma.numel() > 1 and sigma.shape[-2:] == shape[2:] and shape[2:] != (1, 1)
    if is_map:
        return WhiteNoise(_as_map(sigma, leading, shape))
    return WhiteNoise(_per_image(sigma, leading, shape).view(-1, 1, 1, 1))


def _as_map(levels: Tensor, leading: tuple[int, ...], batch: tuple[int, ...]) -> Tensor:
    """Reshape a map that broadcasts against the image to `(B or 1, C or 1, H, W)`."""
    levels = levels[None] if levels.ndim == 2 else levels
    shape = (*leading, *batch[1:])
    sizes = zip(levels.shape[::-1], shape[::-1], strict=False)
    if math.prod(levels.shape[: -len(shape)]) > 1 or any(own not in (1, its) for own, its in sizes):
        raise ValueError(
            f"sigma is a map of shape {tuple(levels.shape)}, which does not broadcast to the "
            f"image's {shape}; pass (H, W), or (B, 1, H, W) for a map per image."
        )
    if math.prod(levels.shape[:-3]) > 1:
        levels = levels.reshape(levels.shape[-len(shape) :]).expand(*leading, -1, -1, -1)
    return levels.reshape(-1, *levels.shape[-3:])


def _per_image(levels: Tensor, leading: tuple[int, ...], batch: tuple[int, ...]) -> Tensor:
    if levels.numel() == 1:
        return levels.reshape(1)
    if tuple(levels.shape) in (tuple(leading), (*leading, 1, 1, 1), (batch[0],)):
        return levels.flatten()
    raise ValueError(
        f"sigma has shape {tuple(levels.shape)}, but there are {batch[0]} images of "
        f"{batch[2]} x {batch[3]} pixels; pass {_FORMS}."
    )


def _warn_if_out_of_scale(levels: Tensor, spans: Tensor) -> bool:
    suspect = (levels > spans) & (spans > 0)
    if not suspect.any():
        return False
    index = int(suspect.int().argmax())
    level, span = float(levels[index]), float(spans[index])
    likely = level / 255 if level / 255 < span else level / 65535
    warn(
        about(
            "sigma",
            f"is {level:g}, more than the image's whole range of {span:.3g}. It is in the "
            f"image's own units: did you mean {likely:.3g}?",
        )
    )
    return True


def warn_of_misfit(model: NoiseModel, batch: Tensor, frames: int = 1) -> None:
    """Warn if a measured model does not fit the images. One that was built from known values is trusted.

    Each run of `frames` images is a clip.
    """
    if model.levels.shape[2] <= 2 or min(batch.shape[2:]) < SMALLEST_SIDE or len(batch) == 0:
        return
    if model.levels.shape[1] == 4 and batch.shape[1] == 1:  # a mosaic's first site
        batch = batch[..., ::2, ::2]
    blocks = sample_patches(batch, _BLOCKS).to(model.levels)
    usable, brightness = shows_noise(blocks), blocks.mean(3)
    model = model._with_channels(blocks.shape[1])
    unit = model.sigma[..., None].clamp(min=torch.finfo(blocks.dtype).tiny)
    detail = ((blocks - brightness[..., None]) / unit[..., None]).clamp(-1e6, 1e6)
    power = (detail @ dct_basis(BLOCK_SIDE, detail).T).square() @ band_table(detail)[:, :BANDS]

    shape = model.spectrum[:, :1].square()
    expected = (model._levels_at(brightness) / unit).square() * shape[..., 1:].mean(2, keepdim=True)
    ratios = power[..., 1:].mean(3) / expected.clamp(min=1e-6)
    quiet = masked_quantiles(ratios, usable, (_QUIET_RANK,))
    ratio = quiet.sqrt() / _QUIET_AMPLITUDE
    calm = (usable & (ratios <= quiet))[..., None]
    fine, middle = ((power[..., bands] * calm).mean((2, 3))[..., None] for bands in (FINE, MIDDLE))
    typical = masked_quantiles(brightness, usable, (0.5,))
    beyond = torch.maximum(
        typical - model.brightness[..., -1:], model.brightness[..., :1] - typical
    )
    loud = (ratio > _TOO_LOUD) & (fine > _WHITE_ENOUGH * middle)
    loud |= (ratio > _LOUD_AND_UNSEEN) & (beyond > 10 * unit)
    # A map or a defect moves the quietest blocks, by more than this test allows for.
    lowest = 1 if model.position is None else model.position.amin((1, 2))[:, None, None]
    defects = model.impulses | model.row_stripes | model.column_stripes | model.mosaic
    misfit = (loud & ~defects[:, None, None]) | (ratio < _TOO_QUIET * lowest)
    if model.doubts is not None:  # after a refusal, it is meant to be lower than the picture looks
        refusals = (doubt for doubt in Doubt if doubt < Doubt.TEXTURE)
        misfit &= ~has_doubt(model.doubts, *refusals)[:, None, None]
    misfit = (misfit & usable.any(2, keepdim=True)).all(1)[:, 0]
    if misfit.any() and (image := _confirmed(model, batch, misfit, frames)) is not None:
        factor = float(ratio[image].mean())
        seen = model.brightness.expand(len(misfit), -1, -1)[image]
        warn(
            f"the noise model does not fit this image, whose noise is about {factor:.2g} times the "
            f"model's. It was measured at values of {float(seen.min()):.5g} to "
            f"{float(seen.max()):.5g}, and the image is around {float(typical[image].mean()):.5g}. "
            "Measure it on frames like this one, or leave it out.",
        )


def _confirmed(model: NoiseModel, batch: Tensor, suspects: Tensor, frames: int) -> int | None:
    """Return the first suspect image whose own measurement differs too.

    Fine grain fools the quick test alone.
    """
    images = suspects.nonzero()[:_MOST_MEASURED, 0].tolist()
    images = list({image // frames: image for image in images}.values())
    clips = batch.unflatten(0, (-1, frames))[[image // frames for image in images]]
    stack_type, findings = "time" if frames > 1 else None, Findings(mosaic=False)
    measured = measure_stacks(clips, stack_type, findings, batch.device, one_model=True)
    own = measured.sigma.mean(1)[::frames]
    stored = model.sigma.expand(len(batch), -1)[images].mean(1)
    differs = ((own.to(stored) - stored).abs() > _SAME_LEVEL * stored).tolist()
    return images[differs.index(True)] if any(differs) else None
