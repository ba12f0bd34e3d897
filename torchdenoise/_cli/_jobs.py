"""Running jobs in groups: one group is read and one written while a third is computed.

A video, or a stack too large for a group, is streamed a few frames at a time. With `--sequence`, each
folder's files are streamed as one stack.
"""

import os
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from .._core._memory import tile_budget
from .._core._messages import collecting_warnings, terminal_progress
from .._restoration._blur_statistics import BlurEstimate
from .._restoration._deblurring import Deblurring
from .._run._runner import Measured, run
from .._run._task import Task
from ..io import ImageFile
from ..io._dicom import sorted_into_stacks
from ..io._files import check_writable, format_of, open_image, write_with_notices
from ..io._image_file import as_float32, derived_by, outline_of
from ..io._sources import FileSource, SequenceSource, batch_key, frame_kind
from ..io._video import Video, VideoSource, is_video
from ..io._video_write import transcode
from ._guards import FileState, Journal, check_input, check_output, state_of
from ._inputs import natural_order
from ._messages import Outcome, describe, in_flags, printable
from ._plan import Job
from ._settings import Settings, remark_on

# A group holds at most 256 files, so that results appear steadily.
_MOST_FILES = 256
# A file gets its first 3 warnings, as a long stack may have one for each window.
_MOST_WARNINGS = 3

# A note on the order of a sequence lists its first and last 30 names.
_MOST_NAMES = 60


@dataclass
class JobState:
    """One job with its messages so far. One that `goes_alone` is not batched with others."""

    job: Job
    task: Task
    file: ImageFile | None = None
    video: VideoSource | None = None
    goes_alone: bool = False
    state_when_read: FileState | None = None
    noise: str | None = None
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    remarks: list[str | None] = field(default_factory=list)
    error: str | None = None

    def fail(self, error: Exception) -> None:
        self.file, self.error = None, describe(error, self.job.source)

    def before_rename(self, journal: Journal | None, result: Path) -> None:
        """Record the result, and make sure last of all that no file has changed meanwhile."""
        if journal is not None:
            journal.record(result)
        check_output(self.job.target, self.job.found, result)
        if not self.job.is_in_place:
            check_input(self.job.source, self.state_when_read)

    def observe(self, given: Tensor, result: Tensor, measured: Measured) -> None:
        model = measured.model
        self.remarks.append(remark_on(self.task, given, result))
        words = [] if model is None else [f"noise {model.summary()}"]
        if isinstance(self.task, Deblurring) and measured.statistics is not None:
            words.append(BlurEstimate._of(measured.statistics).summary())
        self.noise = self.noise or "; ".join(filter(None, words))
        if model is not None:
            self.warnings += map(in_flags, model.warnings())

    def outcome(self) -> Outcome:
        if self.error:
            return Outcome(self.job.source, error=self.error)
        notices = [*self.notices, *list(dict.fromkeys(self.warnings))[:_MOST_WARNINGS]]
        if self.remarks and all(self.remarks):
            notices.append(str(self.remarks[0]))
        return Outcome(self.job.source, self.noise or "done", tuple(notices))


def run_jobs(jobs: Iterable[Job], settings: Settings, device: torch.device) -> Iterator[Outcome]:
    """Yield one outcome for each job. A file's failure does not stop the others."""
    waiting, budget = iter(jobs), tile_budget(device)
    with ThreadPoolExecutor(2) as threads:
        reading = threads.submit(_read_group, waiting, budget, settings)
        writing: Future[list[Outcome]] = threads.submit(list)
        while group := reading.result():
            reading = threads.submit(_read_group, waiting, budget, settings)
            alone = group.pop() if group[-1].goes_alone else None
            _compute(group, settings, device)
            earlier = writing.result()
            writing = threads.submit(list, (write_job(item, settings) for item in group))
            yield from earlier
            if alone:
                yield _run_alone(alone, settings, device)
        yield from writing.result()


def _read_group(jobs: Iterator[Job], budget: int, settings: Settings) -> list[JobState]:
    """Read files up to the budget. One that cannot be processed or written fails here."""
    group: list[JobState] = []
    room = budget
    while room > 0 and len(group) < _MOST_FILES and (job := next(jobs, None)):
        group.append(item := JobState(job, settings.task, notices=list(job.notices)))
        try:
            room -= open_job(item, budget, settings)
        except Exception as error:
            item.fail(error)
        if item.goes_alone:
            break
    return group


def open_job(item: JobState, budget: int, settings: Settings) -> int:
    """Open a job's input, and return how many values it holds."""
    source, scale = item.job.source, settings.task.scale
    item.state_when_read = state_of(source)
    if source.exists() and not source.is_file():
        raise ValueError("it is not a regular file.")
    if is_video(source):
        if settings.stack_type not in (None, "time") or settings.as_float32:
            raise ValueError("it is a video, which takes no --dtype and no --stack but time.")
        item.task, item.video = settings.for_video(Video(source, settings.max_pixels))
        item.goes_alone = True
        return budget
    file = open_image(source, settings.max_pixels, int(budget / scale**2))
    file = derived_by(file, settings.derivation)
    file = as_float32(file) if settings.as_float32 else file
    check_writable(file, format_of(item.job.target, file.format), scale, settings.max_pixels)
    item.file, item.task, outline = file, settings.task_for(file), outline_of(file)
    item.notices += settings.notes_on(file)
    item.goes_alone = outline.is_streamed or settings.stack_type is not None
    return outline.values


@contextmanager
def _working_on(item: JobState, warnings: list[str]) -> Iterator[None]:
    with collecting_warnings() as texts, terminal_progress(printable(item.job.source.name)):
        yield
    warnings += map(in_flags, texts)


def _compute(group: list[JobState], settings: Settings, device: torch.device) -> None:
    alike: dict[object, list[JobState]] = defaultdict(list)
    for item in group:
        if item.file is not None:
            alike[batch_key(item.file, settings.follows_orientation), item.task.flat].append(item)
    for items in alike.values():
        if not _compute_together(items, settings, device):
            for item in items:
                _compute_together([item], settings, device)


def _compute_together(items: list[JobState], settings: Settings, device: torch.device) -> bool:
    """Compute a batch. Return False if a file is at fault, so that each must be tried alone."""
    source = FileSource([item.file for item in items if item.file], mask=settings.mask)
    seen: list[tuple[Tensor, Tensor, Measured]] = []
    warnings: list[str] = []
    try:
        with _working_on(items[0], warnings):
            files = run(items[0].task, source, device, observe=lambda *each: seen.append(each))
    except Exception as error:
        if len(items) == 1:
            items[0].fail(error)
        return len(items) == 1
    if warnings and len(items) > 1:
        return False
    for index, (item, file) in enumerate(zip(items, files, strict=True)):
        item.file, item.warnings = file, list(warnings)
        for given, result, measured in seen:
            own = slice(index * len(given) // len(items), (index + 1) * len(given) // len(items))
            item.observe(given[own], result[own], measured.select(own))
    return True


def _run_alone(item: JobState, settings: Settings, device: torch.device) -> Outcome:
    """Read, compute and write together, as the writer asks for pages or frames."""
    total = outline_of(item.file).samples if item.file else None
    label, shown = printable(item.job.source.name), {"disable": None, "leave": False}
    bar = tqdm(total=total, desc=label, unit="pixel", unit_scale=True, **shown)

    def observe(given: Tensor, result: Tensor, measured: Measured) -> None:
        item.observe(given, result, measured)
        bar.update(given.numel())

    def counted(frames: Any) -> Any:
        length = len(treated.video.contents.times)
        return tqdm(treated.process(frames), label, length, unit="frame", **shown)

    with bar, _working_on(item, item.warnings):
        try:
            if item.video:
                bar.close()
                treated = run(item.task, item.video, device, observe=observe)
                item.job.target.parent.mkdir(parents=True, exist_ok=True)
                check = partial(item.before_rename, settings.journal)
                item.notices += transcode(treated._replace(process=counted), item.job.target, check)
            elif item.file:
                source = FileSource(
                    [item.file], settings.stack_type, settings.mask, settings.max_pixels
                )
                (item.file,) = run(item.task, source, device, observe=observe)
        except Exception as error:
            item.fail(error)
        write_job(item, settings)
    return item.outcome()


def write_job(item: JobState, settings: Settings) -> Outcome:
    source, target, file = item.job.source, item.job.target, item.file
    item.file = None
    if file is not None:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            check = partial(item.before_rename, settings.journal)
            with collecting_warnings() as warnings:
                item.notices += write_with_notices(target, file, check)
            item.warnings += map(in_flags, warnings)
        except Exception as error:
            item.error = f"{describe(error, target)} (from {printable(source)})"
    return item.outcome()


def run_sequences(
    jobs: Sequence[Job], done: Sequence[Job], settings: Settings, device: torch.device
) -> Iterator[Outcome]:
    """Process each stack. All files are checked first, and those that are `done` serve as frames."""
    to_write = set(jobs)
    stacks = [
        stack
        for stack in _stacks([*jobs, *done], str(settings.stack_type))
        if to_write.intersection(stack)
    ]
    for ordered in stacks:
        _check_alike(ordered, settings)
        print(f"note: {printable(_in_words(ordered))}", file=sys.stderr)
    for ordered in stacks:
        yield from _run_stack(ordered, to_write, settings, device)


def _stacks(jobs: Sequence[Job], stack_type: str) -> list[list[Job]]:
    """Sort DICOM slices into stacks by their headers, and any other files by their folders and names."""
    slices = [job for job in jobs if job.slice]
    orders = sorted_into_stacks([job.slice for job in slices if job.slice], stack_type)
    others = [job for job in jobs if not job.slice]
    series = [[slices[i] for i in order] for order in orders]
    return series + (_stacks_by_name(others) if others else [])


def _stacks_by_name(jobs: Sequence[Job]) -> list[list[Job]]:
    """Make a stack of each folder, or a single stack if each folder holds one frame."""
    folders: dict[Path, list[Job]] = {}
    for job in jobs:
        folders.setdefault(job.source.parent.resolve(), []).append(job)
    if len(folders) == len(jobs):
        return [[jobs[i] for i in natural_order([os.path.abspath(job.source) for job in jobs])]]
    return [[x[i] for i in natural_order([job.source.name for job in x])] for x in folders.values()]


def _in_words(ordered: Sequence[Job]) -> str:
    is_joined = len({job.source.parent.resolve() for job in ordered}) > 1
    names = [str(job.source) if is_joined else job.source.name for job in ordered]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES // 2 : -_MOST_NAMES // 2] = ["..."]
    where = (
        "by their DICOM headers"
        if ordered[0].slice
        else "one from each folder"
        if is_joined
        else f"those of the folder {ordered[0].source.parent}"
    )
    return f"one stack of {len(ordered)} files, {where}, in this order: {', '.join(names)}"


def _check_alike(ordered: Sequence[Job], settings: Settings) -> None:
    first_kind = None
    for job in ordered:
        try:
            kind = frame_kind(_opened(job, settings))
        except (ValueError, OSError) as error:
            raise ValueError(describe(error, job.source)) from error
        if kind != (first_kind := first_kind or kind):
            raise ValueError(
                f"{printable(job.source)} is {kind}, but {printable(ordered[0].source)} is {first_kind}; "
                "pass --sequence only files that are alike."
            )


def _run_stack(
    ordered: Sequence[Job], to_write: set[Job], settings: Settings, device: torch.device
) -> Iterator[Outcome]:
    states = {job: state_of(job.source) for job in ordered}
    shared = JobState(ordered[0], settings.task)
    source = SequenceSource(
        (_opened(x, settings) for x in ordered), len(ordered), str(settings.stack_type)
    )
    task = settings.task_for(_opened(ordered[0], settings))
    results = run(task, source, device, observe=shared.observe)
    for job in ordered:
        with collecting_warnings() as warnings:
            file = next(results)
        shared.warnings += map(in_flags, warnings)
        if job in to_write:
            state = JobState(
                job, settings.task, file, noise=shared.noise, notices=list(job.notices)
            )
            state.state_when_read = states[job]
            state.warnings, shared.warnings = shared.warnings, []
            yield write_job(state, settings)


def _opened(job: Job, settings: Settings) -> ImageFile:
    state = JobState(job, settings.task)
    open_job(state, settings.max_pixels, settings)
    if state.file is None:
        raise ValueError("it is a video, which is a sequence by itself; leave out --sequence.")
    return state.file
