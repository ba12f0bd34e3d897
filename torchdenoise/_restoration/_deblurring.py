"""The deblurring task, and the check that its result has no more grain than its input in flat areas."""

from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core._memory import tile_budget
from .._core._messages import advice, warn
from .._core._tensors import index_for
from .._core._tiles import MARGIN
from .._run._task import Layout, Task, Tile, Tiling
from ..denoisers._pipeline import Denoising, add_grain, restore_colours
from ..noise import Findings
from ..noise.estimation._sample import masked_quantiles
from ..ops._filters import box_mean
from ._blind import REACH
from ._blur_statistics import BlurStatistics, Verdict, blur_statistics
from ._deconvolution import Observation, Solution, deconvolve, dilate, observe
from ._loop import by_batch_key
from ._psf import psf_for

# When a result fails its check, the noise level is multiplied by a factor in this range.
_RETRY_FACTORS = (1.4, 2.2)
# After 4 retries, the result is kept with a warning.
_MOST_RETRIES = 4
# A measured blur is never exact, so the noise level is raised by this factor.
_BLIND_MULTIPLIER = 1.3
# Under a PSF that does not fit, the noise level is raised by this factor.
_HELD_BACK_MULTIPLIER = 3.0
# That alone does not stop the ringing, so this fraction of the result is then the denoised input.
_HELD_BACK_FRACTION = 0.8
# The scene, its spectra and the solver's vectors make a tile half the size of a denoiser's.
_TILE_FRACTION = 0.5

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
_WINDOW = 5
# Flatness is judged in cells of this side.
_CELL = 16
# The flat cells are this fraction of all: those in which denoising has left the least of the detail.
_FLATTEST = 0.2
# A cell whose detail exceeds 5 sigmas is never flat.
_MOST_SIGMAS = 5.0
# Fewer flat cells are no evidence.
_FEWEST_CELLS = 3
# Tuned: in a flat cell, the result may have 3.6 times the detail of the denoised image.
_SHARPENING = 3.6
# Tuned: it may also keep this fraction of the input's detail.
_NOISE_FRACTION = 0.18
# The structure that deblurring adds at each pixel is measured in a window of this side.
_WIDE_WINDOW = 21
# That structure is limited to 8 times the denoised image's.
_MOST_GAIN = 8.0
# The limit is raised by this level, in sigmas.
_MOST_ADDED = 0.3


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
            return Tiling(MARGIN + REACH, _TILE_FRACTION)
        _, length, channels, height, width = layout.shape
        *deep, tall, wide = psf_for(self.psf, (length, height, width)).shape[1:]
        depth, reach = deep[0] if deep else 1, max(tall, wide)
        frames = min(length, 2 * depth)
        # The scene exceeds a tile by the PSF on every side, and it is the scene that must fit.
        side = (_TILE_FRACTION * tile_budget(device) / (channels * (frames + depth - 1))) ** 0.5
        share = _TILE_FRACTION * frames / (frames + depth - 1) * (max(side - reach, 1) / side) ** 2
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
        result = images.by_label(verdicts, lambda alike: by_batch_key(alike, self._restore))
        return result.view_as(tile.values)

    def _restore(self, tile: Tile) -> Tensor:
        """Restore images that need the same transforms and have the same verdict."""
        verdict = int(tile.statistics.verdict[0].cpu())
        if verdict == Verdict.DEBLURRED:
            return self._deblur(tile, 1 if self.psf is not None else _BLIND_MULTIPLIER)
        if verdict == Verdict.HELD_BACK:
            deblurred = self._deblur(tile, _HELD_BACK_MULTIPLIER)
            return deblurred.lerp(self.denoising.apply(tile), _HELD_BACK_FRACTION)
        return self.denoising.apply(tile)

    def _deblur(self, tile: Tile, noise_multiplier: float) -> Tensor:
        seen, denoiser = observe(tile, self.denoising.preview(tile)), self.denoising.denoiser
        if seen.chroma is not None and denoiser.chroma > 1:
            luminance, chrominances = seen.chroma.split((1, 2), 1)
            seen = replace(seen, chroma=torch.cat((luminance, chrominances * denoiser.chroma), 1))
        scene, points, residual = self._deconvolve_and_check(seen, noise_multiplier * self.strength)
        if self.hold_back:
            scene = limit_ringing(scene, seen).maximum(seen.floor)
        scene = scene + points
        if denoiser.grain:
            scene = add_grain(scene, residual, denoiser.grain, seen.chroma is not None)
        # A weaker prior would amplify the colour noise, so a `chroma` under 1 is applied afterwards.
        if seen.chroma is not None and denoiser.chroma < 1:
            scene = restore_colours(seen.values, scene, 1 - denoiser.chroma)
        if tile.is_rounded:  # a clipped highlight stays clipped, which is not a loss to report
            scene = torch.where(dilate(seen.clipped), scene.minimum(seen.white), scene)

        def as_stacks(values: Tensor) -> Tensor:
            return values.transpose(1, 2) if values.ndim == 5 else values[:, None]

        result = as_stacks(scene.to(seen.unit.device).to(seen.unit.dtype) * seen.unit + seen.zero)
        result = result.maximum(tile.statistics.floor.to(result)[:, None, :, None, None])
        result = torch.where(as_stacks(seen.padding).to(result.device), tile.values, result)
        return tile.failures.replace(result, tile.values).contiguous()

    def _deconvolve_and_check(self, seen: Observation, noise_multiplier: float) -> Solution:
        """Deconvolve, and repeat that with a higher noise level for images that fail the flatness check."""
        denoiser = self.denoising.denoiser
        prior = denoiser._quick().denoise_unit
        finish = denoiser.denoise_unit if self.thorough else prior
        multipliers = torch.full_like(seen.contrast, noise_multiplier)
        solution = deconvolve(seen, multipliers, prior, finish)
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
            again = deconvolve(seen.select(images), multipliers[rows], prior, finish)
            for whole, new in zip(solution, again, strict=True):
                whole[rows] = new
        return solution


def excess_grain(scene: Tensor, seen: Observation) -> Tensor:
    """Divide a result's median detail in the flat cells by what is allowed. Above 1, it fails.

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
    ratios = result / (_SHARPENING * denoised + _NOISE_FRACTION * given)
    excess = masked_quantiles(ratios, flat, (0.5,))[..., 0] * (flat.sum(2) >= _FEWEST_CELLS)
    return excess.view(len(scene), -1, *seen.contrast.shape[2:]).expand_as(seen.contrast)


def limit_ringing(scene: Tensor, seen: Observation) -> Tensor:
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
    """Measure the root mean square `(B, C, cells)` of the detail in each cell.

    Colours are taken together.
    """
    energy = _in_cells((values - box_mean(values, _WINDOW)).square())
    return (energy if seen.chroma is None else energy.mean(1, keepdim=True)).sqrt()


def _in_cells(values: Tensor) -> Tensor:
    return F.avg_pool2d(values.flatten(1, -3), _CELL).view(*values.shape[:2], -1)
