"""Statistics of an image before it is deblurred: its range, its PSF, and how well that fits."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from .._core._tensors import float_dtype
from .._run._task import Tile
from ..denoisers._pipeline import Denoise, denoise_at_level
from ..noise._planes import SIGNAL_BANDS
from ..noise._removal import Description, Noise, WhiteNoise
from ..noise.components._bias import saturation_level
from ..noise.components._layout import blanks_of
from ..noise.estimation._sample import LARGEST_SIDE, STRIP
from ..noise.estimation._white_level import channel_levels
from ._blind import blur_covariance, gaussian_of, is_not_mild, principal_widths
from ._loop import BRIGHTEST, Contrast, ContrastSample
from ._psf import PsfFit, fit_psf, periodogram

# The noise level is at least this fraction of the contrast.
_LEAST_NOISE = 2e-3
# For integers, it is also at least the standard deviation of rounding, 1 / √12.
_ROUNDING = 0.29
# A measured level is at least this fraction of the finest detail's, to which texture adds a little.
_FRACTION_OF_WHITE = 0.95
# A point source lies at least 12 sigmas above the mean.
_FAINTEST_POINT = 12.0
# The periodogram's cells are half the image wide, but at least this.
_SMALLEST_CELL = 32
# They are at most this wide.
_LARGEST_CELL = 192
# Up to 6 cells lie along a side.
_MOST_CELLS = 6
# A cell is left out if more than this fraction of it is padding or clipped.
_MOST_UNUSABLE = 0.002
# The noise that the spectrum shows replaces the model's if it is this much stronger.
_CLEARLY_NOISIER = 1.1
# It raises the level by at most this factor.
_MOST_NOISE = 4.0
# The detail of a field of points has more skew than this.
_SKEW_OF_POINTS = 2.0


class Verdict(IntEnum):
    """The decision of whether and how an image is deblurred."""

    DEBLURRED = 0
    # A given PSF does not fit.
    HELD_BACK = 1
    # With no PSF given, these are only denoised.
    SHARP = 2
    NOT_MILD = 3


@dataclass(frozen=True)
class BlurStatistics(Contrast):
    """The statistics of a blurred image. The contrast leaves out point sources.

    The first five attributes are `(B, C)`, and all but the multiplier are in the image's units.

    Attributes:
        ceiling: Intensity above this belongs to point sources.
        white: The value at which the channel is clipped, or ∞.
        floor: 0 if no value is negative, and else -∞.
        least_noise: The lowest level that the data term may assume.
        noise_multiplier: How much more noise the image has than its model, where the PSF passes little.
        has_padding: `(B,)` whether its constant regions are padding.
        psf: `(B, 1 or C, ...)`, given or measured.
        misfit: `(B,)` that of the PSF, in dB. It is NaN for an image that is too small.
        verdict: `(B,)` a `Verdict`.
        covariance: `(B, 3)` that of a measured blur.
    """

    ceiling: Tensor
    white: Tensor
    floor: Tensor
    least_noise: Tensor
    noise_multiplier: Tensor
    has_padding: Tensor
    psf: Tensor
    misfit: Tensor
    verdict: Tensor
    covariance: Tensor | None


def blur_statistics(
    tile: Tile, psf: Tensor | None, prior: Denoise, is_measured: bool, holds_back: bool
) -> BlurStatistics:
    """Measure an image's range and its PSF's fit, and decide what is done with it.

    `psf` is `(B, 1 or C, ...)`, or None to measure it. `is_measured` says whether the noise was
    measured.
    """
    sample, (count, length) = ContrastSample.of(tile), tile.values.shape[:2]
    (mean, contrast), middle = sample.moments(), sample.values.shape[1] // 2
    frames = sample.values[:, middle]
    noise = (tile.noise or WhiteNoise(0.0)).select(range(length // 2, count * length, length))
    described = noise.description(frames)

    least = (_LEAST_NOISE * contrast).clamp(min=_ROUNDING * tile.is_rounded)
    # Noise that is too faint to be worth removing is measured as none, but would be amplified.
    if is_measured:
        least = least.maximum(_FRACTION_OF_WHITE * channel_levels(frames))
    quietest = least.maximum(noise.lowest_level(frames)[:, None].minimum(described.sigma))
    ceiling = mean + torch.maximum(BRIGHTEST * contrast, _FAINTEST_POINT * quietest)
    if tile.layout.stack_type == "time":  # a flash is no point source, though it is brief
        means, contrasts = sample.by_frame().moments()
        ceilings = (means + BRIGHTEST * contrasts).unflatten(0, (count, -1))
        ceiling = ceiling.maximum(ceilings.amax(1))
        contrast = contrast.maximum(contrasts.unflatten(0, (count, -1)).amax(1))
    by_channel = sample.values.transpose(1, 2).flatten(2)
    white = saturation_level(by_channel)
    floor = torch.zeros_like(white).where(by_channel.amin(2) >= 0, -torch.inf)

    level, covariance = described.sigma.maximum(least), None
    if psf is None:
        usable = sample.usable[:, middle] & _away_from_joins(frames, tile)
        covariance = _measured_blur(noise, frames, level, described, prior, usable, tile.device)
        psf = gaussian_of(covariance)
    psf = psf.to(tile.device)
    fit = _fit(tile, psf, level, described, white, sample.has_padding)
    if covariance is None:
        # A JPEG's own error is too uneven for its misfit to reject a PSF.
        verdict = fit.fits_better * Verdict.HELD_BACK * (tile.layout.quantisation is None)
    else:
        verdict = (fit.fits_better | is_not_mild(covariance, fit.is_poor)) * Verdict.NOT_MILD
    verdict = verdict * holds_back
    if covariance is not None:
        verdict = verdict.masked_fill(covariance[:, 0] == 0, Verdict.SHARP)
    is_noisier = (fit.noise_ratio > _CLEARLY_NOISIER) & holds_back
    multiplier = fit.noise_ratio.clamp(max=_MOST_NOISE).where(is_noisier, 1)
    in_range = contrast, ceiling, white, floor, least, multiplier
    return BlurStatistics(*in_range, sample.has_padding, psf, fit.misfit, verdict, covariance)


def _away_from_joins(frames: Tensor, tile: Tile) -> Tensor:
    """Mask out the joins between the strips of a large image's sample, which look like edges."""
    down, across = (
        (torch.arange(side, device=frames.device) % STRIP != 0) | (whole <= LARGEST_SIDE)
        for side, whole in zip(frames.shape[2:], tile.place[:2], strict=True)
    )
    return down[:, None] & across


def _measured_blur(
    noise: Noise,
    frames: Tensor,
    level: Tensor,
    described: Description,
    prior: Denoise,
    usable: Tensor,
    device: torch.device,
) -> Tensor:
    frames = noise.without_defects(frames)
    level = (level * described.spectrum[:, :1, SIGNAL_BANDS].amax(2).clamp(min=1)).mean(1)
    unit = (frames - frames.mean((2, 3), keepdim=True)) / level.view(-1, 1, 1, 1)
    unit = unit.float().to(device)
    chroma = unit.new_ones(len(unit), 3) if described.colours else None
    clean = denoise_at_level(prior, unit, unit.new_ones(()), 0, chroma)
    return blur_covariance(clean.mean(1, keepdim=True), usable.to(device))


def _fit(
    tile: Tile, psf: Tensor, level: Tensor, described: Description, white: Tensor, padded: Tensor
) -> PsfFit:
    """Score the PSF against the spectrum.

    A volume is fitted by its projection, and a clip by its middle frame.
    """
    shortest = min(tile.values.shape[3:])
    side = min(max(shortest // 2, min(2 * shortest // 3, STRIP)) // 8 * 8, _LARGEST_CELL)
    spans = [each - side for each in tile.values.shape[3:]]
    steps = [span // min(-(-2 * span // max(side, 1)), _MOST_CELLS - 1) for span in spans]
    if not tile.place.is_covered_by(tile.values):  # it has only the strips of a large image
        side = min(side, STRIP)
        steps = [STRIP] * 2
    if side < _SMALLEST_CELL:
        unknown = psf.new_full((len(tile.values),), torch.nan)
        return PsfFit(unknown, unknown > 0, unknown > 0, psf.new_zeros(level.shape))

    def cells_of(frames: Tensor) -> Tensor:
        cells = frames.unfold(-2, side, steps[0]).unfold(-2, side, steps[1]).flatten(-4, -3)
        return cells.to(float_dtype(cells.dtype))

    middle = cells = cells_of(tile.values[:, tile.values.shape[1] // 2])
    if is_volume := psf.ndim == 5:
        depth = tile.values.shape[1]
        cells = cells_of(tile.values.mean(1, dtype=float_dtype(tile.values.dtype)))
        psf, level = psf.sum(2), level / depth**0.5
    padding = blanks_of(middle.transpose(1, 2).flatten(0, 1)).view(len(cells), 1, -1, side, side)
    unusable = (middle >= white[..., None, None, None]) | (padding & padded.view(-1, 1, 1, 1, 1))
    usable = (unusable.mean((3, 4), dtype=torch.float32) <= _MOST_UNUSABLE).to(psf.device)

    cells = (cells - cells.mean((3, 4), keepdim=True)) / level[..., None, None, None]
    cells = cells.clamp(-1e6, 1e6).float().to(psf.device)
    skew = cells.pow(3).mean((2, 3, 4)) / (cells.square().mean((2, 3, 4)) + 1e-6) ** 1.5
    spectrum = described.spectrum[:, :1] if described.colours else described.spectrum
    spectrum = spectrum.float().to(psf.device)
    spectrum = spectrum / spectrum.square().mean(2, keepdim=True).sqrt().clamp(min=1e-6)
    fit = fit_psf(
        periodogram(cells, usable.float() + 1e-6), side, psf, spectrum, skew > _SKEW_OF_POINTS
    )
    has_cells = usable.any(2)
    # A projection's noise is not a slice's, and photons have no one level to compare with.
    is_comparable = has_cells & ~described.black.isfinite().to(psf.device) & (not is_volume)
    fits_better, is_poor = (each & has_cells.all(1) for each in (fit.fits_better, fit.is_poor))
    return PsfFit(fit.misfit, fits_better, is_poor, fit.noise_ratio * is_comparable)


_WORDS = {
    Verdict.DEBLURRED: "fits",
    Verdict.HELD_BACK: "does not fit",
    Verdict.SHARP: "sharp",
    Verdict.NOT_MILD: "no mild blur",
}


@dataclass(frozen=True)
class BlurEstimate:
    """What `estimate_blur` returns, with a row for each image.

    Args:
        psf: `(B, 1 or C, ...)` the PSF, as it was measured, or as it was given and then normalised.
        misfit: `(B,)` how far the image's spectrum is from that of a picture under this PSF, in dB.
            Among PSFs for one image, the lowest is the best. It is NaN for a side under 48 pixels.
        verdict: For each image, "fits" or "does not fit" if the PSF was given. If it was measured,
            "fits", "sharp" or "no mild blur", which is one like camera shake.
        gaussian: For a measured blur, `(B, 3)` the arguments of `psf.gaussian`: two widths and an angle.
    """

    psf: Tensor
    misfit: Tensor
    verdict: list[str]
    gaussian: Tensor | None

    @classmethod
    def _of(cls, statistics: Any) -> "BlurEstimate":
        verdicts = [_WORDS[verdict] for verdict in statistics.verdict.cpu().tolist()]
        covariance = statistics.covariance
        gaussian = None if covariance is None else torch.stack(principal_widths(covariance), 1)
        return cls(statistics.psf, statistics.misfit, verdicts, gaussian)

    def summary(self) -> str:
        """Describe the first image's blur in one line.

        Returns a text such as "blur 1.8 by 1.2 pixels at 30°, misfit 2.10 dB".
        """
        words = []
        if self.verdict[0] == "sharp":
            return "no blur"
        if self.gaussian is not None:
            long, short, angle = self.gaussian[0].tolist()
            words.append(f"blur {long:.1f} by {short:.1f} pixels at {angle:.0f}°")
        if self.misfit[0].isfinite():
            words.append(f"misfit {float(self.misfit[0]):.2f} dB")
        return ", ".join(words)
