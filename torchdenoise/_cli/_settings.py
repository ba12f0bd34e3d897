"""What is the same for every job of a command, and what it makes of each file."""

import copy
from dataclasses import dataclass

from .._restoration._deblurring import Deblurring
from .._restoration._interpolation import Inpainting
from .._run._task import Task
from ..denoisers._pipeline import Denoising
from ..io import ImageFile
from ..io._image_file import is_all_nan, outline_of
from ..io._masks import mask_over, stored_box, stored_psf
from ..io._video import Video
from ._journal import Journal


@dataclass(frozen=True)
class Settings:
    """`kind` is that of `--stack`. `journal` records the results that replace their inputs."""

    task: Task
    max_pixels: int
    kind: str | None = None
    mask: ImageFile | None = None
    as_float32: bool = False
    journal: Journal | None = None

    @property
    def follows_orientation(self) -> bool:
        """Whether a mask or a PSF is turned as each file is."""
        return self.mask is not None or getattr(self.task, "psf_is_upright", False)

    def task_for_video(self, video: Video) -> Task:
        task = copy.copy(self.task)
        if isinstance(task, Deblurring) and task.psf_is_upright and task.psf is not None:
            task.psf = task.psf.rot90(-round(video.first_frame().native.rotation / 90), (1, 2))
        return task

    def task_for(self, file: ImageFile) -> Task:
        """Adapt the task to a file, or raise an error if it cannot be done on that file."""
        task, outline = copy.copy(self.task), outline_of(file)
        if task.flat and outline.sizes:
            task.flat = stored_box(task.flat, file.exif, outline.sizes[0])
        if isinstance(task, Deblurring) and task.psf_is_upright and task.psf is not None:
            task.psf = stored_psf(task.psf, file.exif)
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
        if self.kind and outline.pages and self.kind not in outline.stack_kinds:
            return [f"it has no {self.kind} axis, so each page is taken by itself"]
        could_stack = isinstance(self.task, Denoising) and self.task.sigma != 0 and not self.kind
        if could_stack and outline.stack_kinds:
            flags = "|".join(outline.stack_kinds).replace("band", "bands")
            return [f"its pages were denoised one by one; together is better: --stack {flags}"]
        return []
