"""The plan of a run: which input goes to which output. It is checked before anything is written."""

import os
import sys
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from .._formats import FORMATS, VIDEO_FORMATS, WRITTEN, WRITTEN_AS, extension
from ..io._files import format_of
from ..io._video import is_video
from ._guards import FileState, Journal, state_of
from ._inputs import Inputs, expanded

# An error map has this in its name, before the extension.
ERROR_MAP = ".error"


class Job(NamedTuple):
    """One input and its output. `found` is the state of the output when the run began."""

    source: Path
    target: Path
    notices: tuple[str, ...] = ()
    found: FileState | None = None

    @property
    def is_in_place(self) -> bool:
        return _spelling(self.source) == _spelling(self.target)


@dataclass
class Plan:
    """The jobs of a run. It has a `journal` if its results will be inputs of the same command."""

    jobs: list[Job] = field(default_factory=list)
    existing: list[Job] = field(default_factory=list)
    resumed: list[Job] = field(default_factory=list)
    inputs: Inputs = field(default_factory=Inputs)
    journal: Journal | None = None

    @property
    def outputs(self) -> list[str]:
        return [_spelling(job.target) for job in (*self.jobs, *self.resumed)]


def make_plan(
    inputs: Sequence[str],
    output: str,
    wanted: str | None,
    overwrite: bool,
    floats: bool = False,
    also_read: str | None = None,
    videos: bool = False,
    work: Sequence[str] = ("",),
    error_maps: bool = False,
) -> Plan:
    """Pair each input with its output, and refuse any plan that would lose a file.

    `wanted` is the outputs' extension. `also_read` is an input, such as a mask, that must survive.

    The videos in a folder are passed over, unless `videos` asks for them. `work` is the journal's.
    """
    plan, sources, out = Plan(), expanded(inputs), Path(output)
    one_file, folder = len(sources) == 1 and not sources[0].is_dir(), out
    chosen = wanted and WRITTEN[f".{wanted}"].name
    if one_file and out.suffix and not (out.is_dir() or output.endswith(("/", os.sep))):
        if is_video(sources[0]) and not is_video(out):
            raise ValueError(
                f"{sources[0]} is a video; pass an output named {', '.join(VIDEO_FORMATS)}."
            )
        own = "video" if is_video(sources[0]) else format_of(out)
        if chosen not in (None, own):
            raise ValueError(f"--format is {wanted}, but the output is {out}; leave it out.")
        jobs, folder, chosen = [Job(sources[0], out)], out.parent, own
    elif out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, but the output must be a folder here; pass another.")
    else:
        found = (
            [(sources[0], Path(sources[0].name))]
            if one_file
            else [pair for root in sources for pair in plan.inputs.images(root, out, videos)]
        )
        # The maps of a run beside its inputs are no inputs of the next.
        images = [
            (source, out / name)
            for source, name in found
            if not (error_maps and ERROR_MAP in source.suffixes and _is_beside(source, out / name))
        ]
        taken = {target for _, target in images}
        jobs = [_job(source, target, wanted, floats, taken) for source, target in images]
    if floats and chosen and not (chosen in FORMATS and FORMATS[chosen].holds.floats):
        raise ValueError(f"{chosen} cannot hold the floats of --dtype float32; write TIFF or .npy.")
    _check_folder(folder)

    # The states are taken before the journal is read, so that no other run's result slips between.
    jobs = [job._replace(found=state_of(job.target)) for job in jobs]
    if overwrite and any(job.is_in_place or _is_beside(job.source, job.target) for job in jobs):
        plan.journal = journal = Journal(folder, map(str, sources), work)
        read = {_spelling(job.source) for job in jobs}
        done = {x for x in read & {_spelling(job.target) for job in jobs} if journal.has(Path(x))}
        plan.resumed = _without_earlier_outputs([x for x in jobs if _spelling(x.target) in done])
        jobs = [job for job in jobs if _spelling(job.target) not in done]
    jobs = _without_collisions(jobs if overwrite else _without_earlier_outputs(jobs))
    _check_inputs_survive(jobs, overwrite, also_read)
    for job in jobs:
        is_kept = not overwrite and job.found is not None and job.target.is_file()
        (plan.existing if is_kept else plan.jobs).append(job)
    return plan


def _job(source: Path, target: Path, wanted: str | None, floats: bool, taken: set[Path]) -> Job:
    """Plan one output in a folder: in the `wanted` format, the file's own, or else a lossless one."""
    if is_video(source):
        return Job(source, target, ("it is a video, so --format does not apply",) if wanted else ())
    own = extension(target)
    stem = target.name[: len(target.name) - len(own)]
    if wanted:
        return Job(source, target.with_name(f"{stem}.{wanted}"))
    suffix = WRITTEN_AS.get(own, own if own in WRITTEN else ".tif")
    suffix = ".tif" if floats and not WRITTEN[suffix].holds.floats else suffix
    if suffix == own:
        return Job(source, target)
    renamed = target.with_name(stem + suffix)
    if renamed in taken and not _is_beside(source, renamed):
        renamed = target.with_name(target.name + suffix)
    why = "holds no floats" if own in WRITTEN else "is only read"
    return Job(source, renamed, (f"written losslessly as {renamed.name}, since its format {why}",))


def _is_beside(source: Path, target: Path) -> bool:
    return _spelling(source.parent) == _spelling(target.parent)


def _check_folder(folder: Path) -> None:
    nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise PermissionError(
            f"{nearest} is no folder that can be written to; pass another output."
        )


def _without_earlier_outputs(jobs: list[Job]) -> list[Job]:
    """Drop the inputs that are outputs of an earlier conversion in the same folder."""
    made = {_spelling(job.target) for job in jobs if not job.is_in_place}
    return [job for job in jobs if not (job.is_in_place and _spelling(job.source) in made)]


def _spelling(path: Path) -> str:
    """Return a canonical path, which is equal for all spellings of one file."""
    real = os.path.realpath(path)
    return real if sys.platform == "linux" else unicodedata.normalize("NFC", real).casefold()


def _without_collisions(jobs: list[Job]) -> list[Job]:
    by_target: dict[str, Job] = {}
    for job in jobs:
        other = by_target.setdefault(_spelling(job.target), job)
        if other is not job and _spelling(other.source) != _spelling(job.source):
            raise ValueError(
                f"{other.source} and {job.source} would both be written to {job.target}; rename "
                "one, or run them into different folders."
            )
    return list(by_target.values())


def _check_inputs_survive(jobs: list[Job], overwrite: bool, also_read: str | None) -> None:
    """Refuse to replace an input, except by its own result with --overwrite."""
    sources = {_spelling(job.source) for job in jobs}
    sources |= {_spelling(Path(also_read))} if also_read else set()
    for job in jobs:
        if _spelling(job.target) in sources and not (job.is_in_place and overwrite):
            fix = ", or --overwrite to replace it" if job.is_in_place else ""
            raise ValueError(f"the output {job.target} is also an input; pass another output{fix}.")


def plan_of_maps(results: Plan, overwrite: bool) -> Plan:
    """Plan an error map for each result, even for an existing one unless it has replaced its input."""
    jobs = [*results.jobs, *results.existing, *(x for x in results.resumed if not x.is_in_place)]
    for job in jobs:
        if is_video(job.source):
            raise ValueError(
                f"{job.source} is a video, which has no error map; leave out --error-map."
            )
    plan, uses = Plan(), Counter(_map_of(job.target, False) for job in jobs)
    for job in jobs:
        target = _map_of(job.target, uses[_map_of(job.target, False)] > 1)
        own = Job(job.source, target, found=state_of(target))
        (plan.jobs if overwrite or own.found is None else plan.existing).append(own)
    return plan


def _map_of(result: Path, with_extension: bool) -> Path:
    """Plan one map, in the result's format if that holds floats, and else as a TIFF."""
    own = extension(result)
    stem = result.name if with_extension else result.name[: -len(own)]
    return result.with_name(stem + ERROR_MAP + (own if WRITTEN[own].holds.floats else ".tif"))
