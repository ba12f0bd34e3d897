"""The noise of an image with missing pixels, which have been filled in."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._core._devices import device_for
from ..._core._memory import even_runs, retrying, tile_budget
from ..._core._shipped import as_table
from ..._core._tensors import float_dtype
from ...ops import fill_smoothly, mirror_pad
from ...ops._filters import box_sum
from .._findings import Findings
from .._model import NoiseModel
from .._planes import FREQUENCIES
from ..components import STATEMENTS
from ._images import measure_noise
from ._sample import cut_strips
from ._white_level import MASKED_PATCH, channel_levels

# Further than this from any known pixel, a filled hole is smooth, and would pass for noiseless.
_REACH = 3
# The frequency up to which filling passes noise, in cycles per distance between samples.
_CUTOFF = 0.5
# Below this fraction of known pixels, steered filling makes the noise look like a texture.
_DENSE = 0.85
# Filling can imitate or hide every finding but that of unrelated channels, so no other is sought.
_FINDINGS_AFTER_FILLING = Findings(
    **dict.fromkeys(STATEMENTS.keys() - {"unrelated_channels"}, False)
)


def _holes_as_padding(filled: Tensor, known: Tensor) -> Tensor:
    """Put a constant in the wide holes, so that the measurement skips them as padding."""
    near = F.max_pool2d(known.float(), 2 * _REACH + 1, 1, _REACH) > 0
    return torch.where(near, filled, filled.amin((2, 3), keepdim=True))


def gaps_as_padding(batch: Tensor) -> Tensor:
    """Return the strips of `(B, C, H, W)` that are measured, with no NaN or infinity."""
    strips, fields = cut_strips(batch), []
    for run in even_runs(len(strips), tile_budget(batch.device) // strips[0].numel()):
        known = strips[run].isfinite()
        fields.append(_holes_as_padding(fill_smoothly(strips[run], known), known))
    return torch.cat(fields)


def spread_noise(levels: Tensor, known: Tensor) -> NoiseModel:
    """Model white noise of `(B, C or 1, 1)` levels after filling has low-pass filtered it."""
    density = _density(known).to(levels)
    frequencies = as_table(levels, FREQUENCIES)
    relative = frequencies * (1 / density - 1).clamp(min=0).sqrt() / _CUTOFF
    spectrum = ((1 + relative**4).rsqrt() + density).expand(*levels.shape[:2], -1)
    return NoiseModel._from_fields(
        levels=levels, brightness=torch.zeros_like(levels), spectrum=spectrum
    )


def measure_filled(
    filled: Tensor, known: Tensor, device: torch.device, overrides: Findings
) -> NoiseModel:
    """Measure the full model where nearly all pixels are known, and else a level for each channel."""
    filled, known = cut_strips(filled), cut_strips(known)

    def attempt() -> list[NoiseModel]:
        runs = even_runs(len(filled), tile_budget(device) // filled[0].numel())
        return [_measure(filled[run], known[run], device, overrides) for run in runs]

    models = [each._fields() for each in retrying(attempt, device)]
    return NoiseModel._from_fields(
        **{k: torch.cat([model[k] for model in models]) for k in models[0]}
    )


def _measure(
    filled: Tensor, known: Tensor, device: torch.device, overrides: Findings
) -> NoiseModel:
    holder = device_for(float_dtype(filled.dtype), device)
    filled, known = filled.to(holder).to(float_dtype(filled.dtype)), known.to(holder)
    if overrides.mosaic:
        raise ValueError("a mosaic cannot be filled as one picture; pass its four planes.")
    full = measure_noise(
        _holes_as_padding(filled, known),
        replace(_FINDINGS_AFTER_FILLING, **overrides._overrides()),
        device,
    )
    if min(filled.shape[2:]) < MASKED_PATCH:
        return full
    plain = spread_noise(channel_levels(filled, known)[..., None], known)
    dense = _density(known) > _DENSE
    dense, correlation = dense.to(full.levels.device), full.correlation
    if correlation is not None:
        correlation = torch.where(
            dense, correlation, torch.eye(3, device=dense.device, dtype=correlation.dtype)
        )
    levels = torch.where(dense, full.levels, plain.levels.to(full.levels))
    spectrum = torch.where(dense, full.spectrum, plain.spectrum.to(full.levels))
    own = {"levels": levels, "spectrum": spectrum, "correlation": correlation}
    return full._with(**own)


def _density(known: Tensor) -> Tensor:
    """Measure the fraction of known pixels around the typical known pixel, `(B, 1, 1)`."""
    densities = []
    for run in even_runs(len(known), tile_budget(known.device) // known[0, 0].numel()):
        share = cut_strips(known[run, :1]).float()
        around = (box_sum(mirror_pad(share, 4), 9) - share) / 80
        densities.append((around * share).sum((2, 3)) / share.sum((2, 3)).clamp(min=1))
    return torch.cat(densities).clamp(min=0.01)[..., None]
