"""`--sequence`: each folder's inputs, in natural order, as one stack."""

import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from .._core._messages import collecting_warnings
from .._run._runner import run
from ..io import ImageFile
from ..io._sources import SequenceSource, frame_kind
from ._file_state import state_of
from ._jobs import JobState, open_job, write_job
from ._messages import describe, in_flags, printable
from ._natural_order import natural_order
from ._plan import Job
from ._report import Outcome
from ._settings import Settings

_MOST_NAMES = 60


def run_sequences(
    jobs: Sequence[Job], done: Sequence[Job], settings: Settings, device: torch.device
) -> Iterator[Outcome]:
    """Process each stack. All files are checked first, and those that are `done` serve as frames."""
    to_write = set(jobs)
    stacks = [each for each in _stacks([*jobs, *done]) if to_write.intersection(each)]
    for ordered in stacks:
        _check_alike(ordered, settings)
        print(f"note: {printable(_in_words(ordered))}", file=sys.stderr)
    for ordered in stacks:
        yield from _run_stack(ordered, to_write, settings, device)


def _stacks(jobs: Sequence[Job]) -> list[list[Job]]:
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
        "one from each folder" if is_joined else f"those of the folder {ordered[0].source.parent}"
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
        (_opened(x, settings) for x in ordered), len(ordered), str(settings.kind)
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
