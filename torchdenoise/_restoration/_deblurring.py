"""Deblurring as a task.

The check of a deblurred result: a place that denoising leaves flat must stay flat.

Where the noise is a little above what the loop assumes, the loop turns it into worms or speckle. They
explain the data as well as the truth does, so no residual shows them.
"""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import tile_budget
from .._core._messages import advice, warn
from .._core._tensors import index_for
from .._core._tiles import MARGIN
from .._run._task import Layout, Task, Tile, Tiling
from ..denoisers._pipeline import Denoising, with_colours_of, with_grain
from ..noise import Findings
from ..noise.estimation._sample import masked_quantiles
from ..ops._filters import box_mean
from ._blind import REACH
from ._blur_statistics import BlurStatistics, Verdict, blur_statistics
from ._deconvolution import Observation, Solution, deconvolved, grown, observe
from ._loop import by_kind
from ._psf import psf_for

# When a result fails its check, the noise is multiplied by a factor in this range, up to so often.
_RETRY_FACTORS, _MOST_RETRIES = (1.4, 2.2), 4
# A measured blur is never exact.
_BLIND_MULTIPLIER = 1.3
# Under a PSF that does not fit, more noise alone does not stop the ringing. So most of the result is then
# the denoised input.
_HELD_BACK_MULTIPLIER, _HELD_BACK_SHARE = 3.0, 0.8
# Its scene, its spectra and its solver's vectors make a tile this much smaller than a denoiser's.
_TILE_SHARE = 0.5

_SWITCH_OFF = "pass hold_back=False.", "pass --no-hold-back."
_WARNINGS = {
    Verdict.HELD_BACK: advice(
        "the PSF does not explain the image: a narrower or a smoother one fits its spectrum better. So "
        "the deblurring was held back. To deblur in full all the same, ",
        *_SWITCH_OFF,
    ),
    Verdict.NOT_MILD: advice(
        "its blur is no mild Gaussian one. It looks like camera shake, motion or strong defocus, which "
        "cannot be undone without the PSF, so the image was only denoised. ",
        "Pass a PSF, such as td.psf.motion or td.psf.disc; td.estimate_blur compares them.",
        "Pass --psf, --motion or --disc, and compare their misfits.",
    ),
}


# Detail is a picture less its mean in this window. Its amplitude is taken in cells of this side.
_WINDOW, _CELL = 5, 16
# The flat cells are this share of all, in which denoising has left the least of the detail.
_FLATTEST = 0.2
# A cell with detail of more than so many sigmas is never flat, and fewer cells than these are no evidence.
_MOST_SIGMAS, _FEWEST_CELLS = 5.0, 3
# The result may have this many times the denoised detail, plus this share of the input's.
_SHARPENING, _NOISE_SHARE = 3.6, 0.18
# At each pixel, the structure that deblurring adds within this window is limited to so many times that of
# the denoised image, plus so many sigmas.
_WIDE_WINDOW, _MOST_GAIN, _MOST_ADDED = 21, 8.0, 0.3


@dataclass
class Deblurring(Task):
    """The task of deblurring. `psf` is from `checked_psf`, or None to measure it."""

    denoising: Denoising
    psf: Tensor | None
    strength: float = 1.0
    # Whether the last steps take the denoiser itself, and not its quick relative.
    thorough: bool = False
    hold_back: bool = True
    # Whether the PSF is laid out as a viewer shows the picture, and not as a file stores it.
    psf_is_upright: bool = False

    on_failure = "stay as they were"

    def __post_init__(self) -> None:
        self.sigma = self.denoising.sigma

    @property
    def only_denoises(self) -> bool:
        return self.strength == 0

    def tiling(self, layout: Layout, device: torch.device) -> Tiling:
        if self.psf is None:
            return Tiling(MARGIN + REACH, _TILE_SHARE)
        _, length, channels, height, width = layout.shape
        *deep, tall, wide = psf_for(self.psf, (length, height, width)).shape[1:]
        depth, reach = deep[0] if deep else 1, max(tall, wide)
        frames = min(length, 2 * depth)
        # The scene exceeds a tile by the PSF on every side, and it is the scene that must fit.
        side = (_TILE_SHARE * tile_budget(device) / (channels * (frames + depth - 1))) ** 0.5
        share = _TILE_SHARE * frames / (frames + depth - 1) * (max(side - reach, 1) / side) ** 2
        return Tiling(MARGIN + reach // 2, max(share, 1e-3), 2 * depth - 1, depth // 2)

    def prepare(self, sample: Tile) -> BlurStatistics:
        prior = self.denoising.denoiser._quick().denoise_unit
        is_measured = self.sigma is None or isinstance(self.sigma, Findings)
        psf = self._psf_of_each_image(sample)
        statistics = blur_statistics(sample, psf, prior, is_measured, self.hold_back)
        for verdict in set(statistics.verdict.cpu().tolist()) & _WARNINGS.keys():
            warn(_WARNINGS[verdict])
        return statistics

    def _psf_of_each_image(self, sample: Tile) -> Tensor | None:
        if self.psf is None:
            return None
        (_, length, channels, *size), channel_of = sample.layout.shape, sample.layout.channel_of
        psf = psf_for(self.psf, (length, *size))
        if channel_of and channels == 1 and len(psf) == max(channel_of) + 1:
            return psf[[channel_of[image] for image in sample.images], None]
        if len(psf) not in (1, channels):
            channels = max(channel_of) + 1 if channel_of else channels
            raise ValueError(
                advice(
                    f"the PSF has {len(psf)} planes, for {channels} channels; pass one, one for each "
                    "channel, or, if it is a volume's, ",
                    "depth_axis.",
                    "--stack depth.",
                )
            )
        return psf.expand(len(sample.values), *psf.shape)

    def apply(self, tile: Tile) -> Tensor:
        images = tile if tile.statistics.psf.ndim == 5 else tile.as_images()
        verdicts = images.statistics.verdict.cpu().tolist()
        result = images.by_label(verdicts, lambda alike: by_kind(alike, self._restored))
        return result.view_as(tile.values)

    def _restored(self, tile: Tile) -> Tensor:
        """Restore images that are of one kind and have one verdict."""
        verdict = int(tile.statistics.verdict[0].cpu())
        if verdict == Verdict.DEBLURRED:
            return self._deblurred(tile, 1 if self.psf is not None else _BLIND_MULTIPLIER)
        if verdict == Verdict.HELD_BACK:
            deblurred = self._deblurred(tile, _HELD_BACK_MULTIPLIER)
            return deblurred.lerp(self.denoising.apply(tile), _HELD_BACK_SHARE)
        return self.denoising.apply(tile)

    def _deblurred(self, tile: Tile, noise_multiplier: float) -> Tensor:
        seen, denoiser = observe(tile, self.denoising.preview(tile)), self.denoising.denoiser
        if seen.chroma is not None and denoiser.chroma > 1:
            luminance, chrominances = seen.chroma.split((1, 2), 1)
            seen = replace(seen, chroma=torch.cat((luminance, chrominances * denoiser.chroma), 1))
        scene, points, residual = self._checked(seen, noise_multiplier * self.strength)
        if self.hold_back:
            scene = without_ghosts(scene, seen).maximum(seen.floor)
        scene = scene + points
        if denoiser.grain:
            scene = with_grain(scene, residual, denoiser.grain, seen.chroma is not None)
        # A weaker prior would amplify the colour noise, so a `chroma` under 1 is applied afterwards.
        if seen.chroma is not None and denoiser.chroma < 1:
            scene = with_colours_of(seen.values, scene, 1 - denoiser.chroma)
        if tile.is_rounded:  # a lamp that was clipped stays so, which is no loss to report
            scene = torch.where(grown(seen.clipped), scene.minimum(seen.white), scene)

        def as_stacks(values: Tensor) -> Tensor:
            return values.transpose(1, 2) if values.ndim == 5 else values[:, None]

        result = as_stacks(scene.to(seen.unit.device).to(seen.unit.dtype) * seen.unit + seen.zero)
        result = result.maximum(tile.statistics.floor.to(result)[:, None, :, None, None])
        result = torch.where(as_stacks(seen.padding).to(result.device), tile.values, result)
        return tile.failures.mend(result, tile.values).contiguous()

    def _checked(self, seen: Observation, noise_multiplier: float) -> Solution:
        """Deconvolve, and repeat that with a higher noise level for images that fail the flatness check."""
        denoiser = self.denoising.denoiser
        prior = denoiser._quick().denoise_unit
        finish = denoiser.denoise_unit if self.thorough else prior
        multipliers = torch.full_like(seen.contrast, noise_multiplier)
        solution = deconvolved(seen, multipliers, prior, finish)
        for retry in range(_MOST_RETRIES + 1 if self.hold_back else 0):
            excess = excess_grain(solution.scene, seen)
            fails = excess > 1
            images = [at for at, row in enumerate(fails.flatten(1).cpu().tolist()) if any(row)]
            if not images:
                break
            if retry == _MOST_RETRIES:
                warn(
                    "the deblurred image has grain where the input is flat; the PSF is likely too wide."
                )
                break
            factors = excess.pow(1 / 4).clamp(*_RETRY_FACTORS)
            multipliers = torch.where(fails, multipliers * factors, multipliers)
            rows = index_for(images, fails.device)
            again = deconvolved(seen.select(images), multipliers[rows], prior, finish)
            for whole, new in zip(solution, again, strict=True):
                whole[rows] = new
        return solution


def excess_grain(scene: Tensor, seen: Observation) -> Tensor:
    """The median detail of a result in the flat cells, over what is allowed. Above 1 it fails.

    It has the axes of `seen.contrast`. Faint texture that is really there exceeds the limit in some
    cells, and amplified noise in most.
    """
    if min(scene.shape[-2:]) < 2 * _CELL:
        return torch.zeros_like(seen.contrast)
    given, denoised, result = (_detail(each, seen) for each in (seen.values, seen.denoised, scene))
    usable = _in_cells(seen.usable.to(scene.dtype)) == 1
    usable = (usable if seen.chroma is None else usable.all(1, keepdim=True)) & (given > 0)
    levels = _in_cells(seen.levels.expand_as(scene))
    usable &= given < _MOST_SIGMAS * (levels if seen.chroma is None else levels[:, :1])
    kept = denoised / given
    flat = usable & (kept <= masked_quantiles(kept, usable, (_FLATTEST,)))
    ratios = result / (_SHARPENING * denoised + _NOISE_SHARE * given)
    excess = masked_quantiles(ratios, flat, (0.5,))[..., 0] * (flat.sum(2) >= _FEWEST_CELLS)
    return excess.view(len(scene), -1, *seen.contrast.shape[2:]).expand_as(seen.contrast)


def without_ghosts(scene: Tensor, seen: Observation) -> Tensor:
    """Limit what a result shows where the denoised image has next to nothing.

    The errors of a PSF ring far into such places, but they fail too few cells to count as grain.
    """

    def structure(values: Tensor) -> tuple[Tensor, Tensor]:
        detail = values - box_mean(values, _WIDE_WINDOW)
        energy = detail.square() if seen.chroma is None else detail.square().mean(1, keepdim=True)
        return detail, box_mean(energy, _WIDE_WINDOW).clamp_(min=1e-12).sqrt_()

    added, size = structure(scene - seen.denoised)
    allowed = _MOST_GAIN * structure(seen.denoised)[1] + _MOST_ADDED * seen.levels
    return torch.addcmul(scene, added, (allowed / size).clamp_(max=1).square_() - 1)


def _detail(values: Tensor, seen: Observation) -> Tensor:
    """The root mean square `(B, C, cells)` of the detail in each cell. Colours are taken together."""
    energy = _in_cells((values - box_mean(values, _WINDOW)).square())
    return (energy if seen.chroma is None else energy.mean(1, keepdim=True)).sqrt()


def _in_cells(values: Tensor) -> Tensor:
    return F.avg_pool2d(values.flatten(1, -3), _CELL).view(*values.shape[:2], -1)
