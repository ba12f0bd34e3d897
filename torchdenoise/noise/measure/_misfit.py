"""Noticing that a stored model does not describe the image that it is used on."""

import torch
from torch import Tensor

from ..._core._messages import warn
from ...ops import dct_basis
from .._bands import BANDS, BLOCK_SIDE, FINE, MIDDLE, band_table
from .._findings import Findings
from .._model import NoiseModel
from ..components import Doubt, has_doubt
from ..estimators._sample import SMALLEST_SIDE
from ..estimators._sampling import masked_quantiles, sample_patches, shows_noise
from ._stacks import measure_stacks

_BLOCKS = 512
# The quietest blocks have about this share of their expected amplitude, by chance.
_QUIET_RANK, _QUIET_AMPLITUDE = 0.2, 0.88
# Texture only adds, so a quieter image is always a misfit. A louder one is if the excess is white,
# or if the model never saw such brightness.
_TOO_QUIET, _TOO_LOUD, _LOUD_AND_UNSEEN = 0.4, 1.8, 1.4
_WHITE_ENOUGH = 0.6
_SAME_LEVEL, _MOST_MEASURED = 0.1, 8


def warn_of_misfit(model: NoiseModel, batch: Tensor, frames: int = 1) -> None:
    """Warn if a measured model does not fit the images. One that was built from known values is trusted.

    Each run of so many `frames` is a clip.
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
        refusals = (each for each in Doubt if each is not Doubt.TEXTURE)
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
    """The first suspect whose own measurement differs too. Fine grain fools the quick test alone."""
    images = suspects.nonzero()[:_MOST_MEASURED, 0].tolist()
    images = list({each // frames: each for each in images}.values())
    clips = batch.unflatten(0, (-1, frames))[[each // frames for each in images]]
    kind, findings = "time" if frames > 1 else None, Findings(mosaic=False)
    own = measure_stacks(clips, kind, findings, batch.device, one_model=True).sigma.mean(1)[
        ::frames
    ]
    stored = model.sigma.expand(len(batch), -1)[images].mean(1)
    differs = ((own.to(stored) - stored).abs() > _SAME_LEVEL * stored).tolist()
    return images[differs.index(True)] if any(differs) else None
