"""Trusting a measured model only if it passes its check, and else the first fallback that does."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._model_checks import Doubt
from ._evidence import examine
from ._parts import Parts, either
from ._peaks import without_peaks
from ._white_level import channel_levels

# Smaller images hold too few values to tell.
_SMALLEST_SIDE = 16
# A model that was measured without the peaks replaces the first if its level is this much lower.
_CLEARLY_LOWER = 0.8


def checked(
    parts: Parts,
    values: Tensor,
    frames: int,
    measure: Callable[[Tensor], Parts],
    piled: bool = True,
) -> Parts:
    """`parts` is what `measure` made of `values`, whose runs of so many `frames` are pooled."""
    images = len(parts["levels"])
    parts = parts | {"doubts": parts["levels"].new_zeros(images)}
    if min(values.shape[2:]) < _SMALLEST_SIDE:
        return parts | {"tails": parts["levels"].new_zeros(images, 2)}
    shown = values[frames // 2 :: frames]
    evidence = examine(shown, parts, piled)
    some_peaks, some_fail = (
        torch.stack((evidence.has_peaks, ~evidence.is_noise)).any(1).cpu().tolist()
    )
    if some_peaks:
        plain = without_peaks(values)
        other = parts | measure(plain) | {"doubts": parts["doubts"] + Doubt.PATTERN}
        lower = evidence.has_peaks & (_loudness(other) < _CLEARLY_LOWER * _loudness(parts))
        parts = either(lower, other, parts)
        shown = torch.where(lower.view(-1, 1, 1, 1), plain[frames // 2 :: frames], shown)
        evidence = examine(shown, parts)
    parts["tails"] = evidence.tails.to(values.dtype)
    if some_peaks or some_fail:
        white = _quietest_white(parts, shown)
        passes = examine(shown, white).is_noise
        fallback = either(passes, white, _nothing(white))
        parts = either(evidence.is_noise, parts, fallback)
    return parts


def _loudness(parts: Parts) -> Tensor:
    factor = parts["position"].mean((1, 2)) if "position" in parts else 1
    return parts["levels"].mean((1, 2)) * factor


def _quietest_white(parts: Parts, values: Tensor) -> Parts:
    """White noise at the level of the picture's quietest parts, with no curve, map or bias."""
    quietest = parts["levels"].amin(2)
    if "position" in parts:
        quietest = quietest * parts["position"].amin((1, 2))[:, None]
    level = torch.minimum(quietest, channel_levels(values))
    ones = {
        name: torch.ones_like(parts[name]) for name in ("spectrum", "position") if name in parts
    }
    off = (name for name in ("direction", "clipping", "tone_curve", "tails") if name in parts)
    white = parts | ones | {name: torch.zeros_like(parts[name]) for name in off}
    white["levels"] = level[..., None].expand_as(parts["levels"])
    return white | {"doubts": parts["doubts"] + Doubt.MODEL}


def _nothing(white: Parts) -> Parts:
    doubts = white["doubts"] + (Doubt.ANY_NOISE - Doubt.MODEL)
    return white | {"levels": torch.zeros_like(white["levels"]), "doubts": doubts}
