"""`--sequence`: the inputs, in natural order, as one stack."""

import re
from collections.abc import Iterator, Sequence

import torch

from .._core import collecting_warnings
from .._run import run
from ..io import ImageFile, SequenceSource, frame_kind
from ._jobs import JobState, open_job, write_job
from ._messages import describe, in_flags, printable
from ._plan import Job
from ._report import Outcome
from ._settings import Settings


def natural_key(job: Job) -> list[tuple[int, str]]:
    """So that frame 10 follows frame 9."""
    parts = re.findall(r"(\d+)|(\D+)", str(job.source))
    return [(int(number), "") if number else (-1, text.casefold()) for number, text in parts]


def run_sequence(
    jobs: Sequence[Job], done: Sequence[Job], settings: Settings, device: torch.device
) -> Iterator[Outcome]:
    """The jobs that are `done` still serve as frames. All files are checked before any is written."""
    ordered, to_write = sorted([*jobs, *done], key=natural_key), set(jobs)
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
            state.warnings, shared.warnings = shared.warnings, []
            yield write_job(state, settings)


def _opened(job: Job, settings: Settings) -> ImageFile:
    state = JobState(job, settings.task)
    open_job(state, settings.max_pixels, settings)
    if state.file is None:
        raise ValueError("it is a video, which is a sequence by itself; leave out --sequence.")
    return state.file
