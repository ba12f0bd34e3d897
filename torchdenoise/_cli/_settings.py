"""The settings that all jobs of a command share, and the remarks on a result that looks wrong."""

import copy
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from torch import Tensor

from .._core import checks
from .._restoration._deblurring import Deblurring
from .._restoration._interpolation import Inpainting
from .._restoration._psf import subsampled_psf
from .._run._task import Task
from ..denoisers._pipeline import Denoising
from ..io import ImageFile
from ..io._image_file import is_all_nan, outline_of
from ..io._masks import mask_over, stored_box, stored_psf
from ..io._video import Video, VideoSource
from ..noise import Findings, NoiseModel
from ..noise.components import FLAGS, STATEMENTS
from ..noise.estimation._known_noise import Box
from ..noise.estimation._sample import PATCH_SIDE
from ._guards import Journal
from ._messages import flag

NoiseFlags: TypeAlias = float | NoiseModel | Findings


# A change below this fraction of the image's standard deviation counts as none.
_NEGLIGIBLE = 1e-3
# Rounding has spoiled an integer result if it changed the flux by this fraction.
_LOST_FLUX = 0.05
# It has also done so if the result varies by less than this, in levels.
_FEWEST_LEVELS = 0.75
# Only an image whose mean or spread is under 2 levels can be spoiled by rounding.
_LOW_VALUES = 2
# These tests read about a million values.
_SAMPLE = 1 << 20


@dataclass(frozen=True)
class Settings:
    """The options of a run. `stack_type` is `--stack`, and `journal` lists results that replace inputs."""

    task: Task
    max_pixels: int
    stack_type: str | None = None
    mask: ImageFile | None = None
    as_float32: bool = False
    journal: Journal | None = None
    # All options that affect a result, from which DICOM derives its UIDs.
    derivation: str = ""

    @property
    def follows_orientation(self) -> bool:
        """Say whether a mask or a PSF is turned as each file is."""
        return self.mask is not None or getattr(self.task, "psf_is_upright", False)

    def for_video(self, video: Video) -> tuple[Task, VideoSource]:
        """Adapt the task to a video's rotation, and give its source one for the chroma planes."""
        size, *chromas = (plane.shape[1:] for plane in video.first_frame().planes)
        task = self._turned(video.exif, size)
        mask = None if self.mask is None else mask_over(self.mask, video.exif, size)
        if not chromas:
            return task, VideoSource(video, mask)
        steps = (round(whole / part) for whole, part in zip(size, chromas[0], strict=True))
        return task, VideoSource(video, mask, _for_chroma(task, *steps))

    def _turned(self, exif: bytes | None, size: Sequence[int] | None) -> Task:
        """Copy the task, and turn its area and its PSF from the upright picture to the stored one."""
        task = copy.copy(self.task)
        if task.flat and size:
            task.flat = stored_box(task.flat, exif, size)
        if isinstance(task, Deblurring) and task.psf_is_upright and task.psf is not None:
            task.psf = stored_psf(task.psf, exif)
        return task

    def task_for(self, file: ImageFile) -> Task:
        """Adapt the task to a file, or raise an error if it cannot be done on that file."""
        outline = outline_of(file)
        task = self._turned(file.exif, next(iter(outline.sizes), None))
        if isinstance(task, Denoising) and task.sigma != 0 and is_all_nan(file):
            raise ValueError("image holds NaN and nothing else; there is nothing to denoise.")
        if not isinstance(task, Inpainting):
            return task
        if self.mask is None:
            if not outline.can_hold_gaps:
                raise ValueError("it has no NaN to mark what is missing; pass --mask.")
            return task
        for size in outline.sizes:
            if (shape := tuple(mask_over(self.mask, file.exif, size).shape)) != size:
                raise ValueError(
                    f"it is {size} pixels and the mask {shape}; pass a mask of the same size."
                )
        # Beside a mask, a value that stands for no data marks no damage.
        task.fills_gaps = not outline.has_nodata
        return task

    def notes_on(self, file: ImageFile) -> list[str]:
        outline = outline_of(file)
        if self.stack_type and outline.pages and self.stack_type not in outline.stack_types:
            return [f"it has no {self.stack_type} axis, so each page is taken by itself"]
        could_stack = (
            isinstance(self.task, Denoising) and self.task.sigma != 0 and not self.stack_type
        )
        if could_stack and outline.stack_types:
            flags = "|".join(outline.stack_types).replace("band", "bands")
            return [f"its pages were denoised one by one; together is better: --stack {flags}"]
        return []


def _for_chroma(task: Any, down: int, across: int) -> Task:
    """Adapt a task to chroma planes that are subsampled by these steps.

    They hold all the colour noise, so `chroma` multiplies their strength, and they get no `grain`.
    """
    denoising = task if isinstance(task, Denoising) else task.denoising
    denoiser, chroma = copy.copy(denoising.denoiser), denoising.denoiser.chroma
    denoiser.strength, denoiser.grain, denoiser.chroma = denoiser.strength * chroma, 0.0, 1.0
    own: Any = Denoising(denoiser, denoising.sigma)
    own = own if isinstance(task, Denoising) else replace(task, denoising=own)
    if isinstance(own, Deblurring):
        own.strength *= chroma
        own.psf = None if own.psf is None else subsampled_psf(own.psf, down, across)
    if task.flat:
        top, left = -(-task.flat.top // down), -(-task.flat.left // across)
        height = (task.flat.top + task.flat.height) // down - top
        width = (task.flat.left + task.flat.width) // across - left
        # An area that has become too small is not used, and these planes are measured as a whole.
        own.flat = Box(top, left, height, width) if min(height, width) >= PATCH_SIDE else None
    return own


def findings_from_flags(arguments: Namespace) -> Findings:
    return Findings(**{name: getattr(arguments, name) for name in STATEMENTS})


def flat_area(arguments: Namespace) -> Box | None:
    return arguments.flat and Box.checked(arguments.flat, findings_from_flags(arguments))


def noise_from_flags(arguments: Namespace) -> NoiseFlags:
    """Return the noise that the flags give, or `Findings` if it is to be measured."""
    findings = findings_from_flags(arguments)
    overrides = findings._overrides()
    if arguments.noise is not None:
        model = NoiseModel.load(arguments.noise)
    elif arguments.sigma is None:
        return findings
    else:
        sigma = checks.number("--sigma", arguments.sigma)
        if not any(overrides.values()):
            return sigma
        model = NoiseModel.white(sigma)
    for name, value in overrides.items():
        if value and name not in FLAGS:  # a model needs its values, which only a measurement gives
            raise ValueError(
                f"{flag(name)} has to be measured, but the noise is given; leave out {flag(name)}, "
                "or leave out --sigma and --noise."
            )
    return model.replace(**overrides)


def remark_on(task: Task, given: Tensor, result: Tensor) -> str | None:
    if task.sigma == 0:
        return None
    before, after = _sample(given), _sample(result)
    if isinstance(task, Denoising) and task.denoiser.grain < 1:
        change = (after - before).square().mean()
        if change <= _NEGLIGIBLE**2 * before.var(correction=0):
            return _on_no_change(task)
    return None if result.is_floating_point() else _on_rounding(before, after)


def _on_no_change(task: Task) -> str:
    if isinstance(task.sigma, Findings):
        return "no noise was found, so nothing was removed; if you see noise, pass --sigma."
    return "nothing was removed: the noise given is too low. --sigma is in the file's own levels."


def _on_rounding(before: Tensor, after: Tensor) -> str | None:
    flux, shift = float(before.mean() - before.min()), float(after.mean() - before.mean())
    spread_before, spread_after = (float(x.std(correction=0)) for x in (before, after))
    lost = 0 < flux < _LOW_VALUES and abs(shift) > _LOST_FLUX * flux
    least = _FEWEST_LEVELS * min(1, spread_before)
    flattened = spread_before < _LOW_VALUES and spread_after < least
    if not (lost or flattened):
        return None
    change = f"changed the total by {shift / flux:+.0%}" if lost else "lost most of the result"
    return f"the values are so low that rounding to integers {change}; pass --dtype float32."


def _sample(values: Tensor) -> Tensor:
    return values[..., :: values.numel() // _SAMPLE + 1, :].double().nan_to_num_(0, 0, 0)
