"""The plan of a run: which input goes to which output. It is checked before anything is written."""

import os
import sys
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from .._formats import FORMATS, VIDEO_FORMATS, WRITTEN, WRITTEN_AS, extension, names_a_format
from ..io._dicom import Slice
from ..io._files import format_of
from ..io._input_file import is_dicom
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
    # The header of a DICOM file that holds one slice of a series.
    slice: Slice | None = None

    @property
    def is_in_place(self) -> bool:
        return _spelling(self.source) == _spelling(self.target)


@dataclass
class Plan:
    """The jobs of a run. It has a `journal` if its results will be inputs of the same command."""

    jobs: list[Job] = field(default_factory=list)
    existing: list[Job] = field(default_factory=list)
    resumed: list[Job] = field(default_factory=list)
    maps: list[Job] = field(default_factory=list)
    existing_maps: list[Job] = field(default_factory=list)
    inputs: Inputs = field(default_factory=Inputs)
    journal: Journal | None = None

    @property
    def outputs(self) -> list[str]:
        return [_spelling(job.target) for job in (*self.jobs, *self.resumed, *self.maps)]


def make_plan(
    inputs: Sequence[str],
    output: str,
    wanted: str | None,
    overwrite: bool,
    floats: bool = False,
    also_read: Sequence[str] = (),
    videos: bool = False,
    work: Sequence[str] = ("",),
    error_maps: bool = False,
) -> Plan:
    """Pair each input with its output, and refuse any plan that would lose a file.

    `wanted` is the outputs' extension. `also_read` are inputs, such as a mask, that must survive.

    The videos in a folder are passed over, unless `videos` asks for them. `work` is the journal's.
    """
    plan, sources, out = Plan(), expanded(inputs), Path(output)
    one_file, folder = len(sources) == 1 and not sources[0].is_dir(), out
    chosen = wanted and WRITTEN[f".{wanted}"].name
    from_dicom = one_file and is_dicom(sources[0])
    is_file = out.suffix or (from_dicom and out.is_file())
    if one_file and is_file and not (out.is_dir() or output.endswith(("/", os.sep))):
        if is_video(sources[0]) and extension(out) not in VIDEO_FORMATS:
            raise ValueError(
                f"{sources[0]} is a video; pass an output named {', '.join(VIDEO_FORMATS)}."
            )
        own = "video" if is_video(sources[0]) else format_of(out, "DICOM" if from_dicom else None)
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
        taken = {out / name for _, name in found}
        jobs = [_job(source, out / name, wanted, floats, taken) for source, name in found]
    if floats and chosen and not (chosen in FORMATS and FORMATS[chosen].holds.floats):
        raise ValueError(f"{chosen} cannot hold the floats of --dtype float32; write TIFF or .npy.")
    _check_folder(folder)

    # The states are taken before the journal is read, so that no other run's result slips between.
    jobs = [
        job._replace(found=state_of(job.target), slice=_slice_of(job, plan.inputs)) for job in jobs
    ]
    if overwrite and any(job.is_in_place or _is_beside(job.source, job.target) for job in jobs):
        plan.journal = Journal(folder, map(str, sources), work)
    if error_maps:
        jobs = _without_earlier_maps(jobs, overwrite, plan.journal)
    every_input = [*also_read, *(str(job.source) for job in jobs)]
    if journal := plan.journal:
        read = {_spelling(job.source) for job in jobs}
        done = {x for x in read & {_spelling(job.target) for job in jobs} if journal.has(Path(x))}
        plan.resumed = _without_earlier_outputs([x for x in jobs if _spelling(x.target) in done])
        jobs = [job for job in jobs if _spelling(job.target) not in done]
    jobs = _without_collisions(jobs if overwrite else _without_earlier_outputs(jobs))
    # A result that has replaced its input can no longer get a map.
    maps = _maps_of([*jobs, *plan.resumed]) if error_maps else []
    replaced = {job.source for job in plan.resumed if job.is_in_place}
    maps = [job for job in maps if job.source not in replaced]
    _check_inputs_survive(jobs, overwrite, also_read)
    _check_maps(maps, [*jobs, *plan.resumed], every_input)
    for planned, to_write, existing in (
        (jobs, plan.jobs, plan.existing),
        (maps, plan.maps, plan.existing_maps),
    ):
        for job in planned:
            is_kept = not overwrite and job.found is not None and job.target.is_file()
            (existing if is_kept else to_write).append(job)
    return plan


def _slice_of(job: Job, inputs: Inputs) -> Slice | None:
    header = inputs.headers.get(job.source)
    return header if header and header.frames == 1 else None


def _job(source: Path, target: Path, wanted: str | None, floats: bool, taken: set[Path]) -> Job:
    """Plan one output in a folder: in the `wanted` format, the file's own, or else a lossless one."""
    if is_video(source):
        notices = ("it is a video, so --format does not apply",) if wanted else ()
        if extension(target) in VIDEO_FORMATS:
            return Job(source, target, notices)
        renamed = target.with_suffix(".mkv")
        if renamed in taken and not _is_beside(source, renamed):
            renamed = target.with_name(f"{target.name}.mkv")
        return Job(
            source, renamed, (*notices, f"written as {renamed.name}, since its format is only read")
        )
    if not names_a_format(target) and is_dicom(source):
        # Its name may be a UID, of which no part is an extension.
        suffix = f".{wanted}" if wanted else ".tif" if floats else ""
        return Job(source, target.with_name(target.name + suffix))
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


def _check_inputs_survive(jobs: list[Job], overwrite: bool, also_read: Sequence[str]) -> None:
    """Refuse to replace an input, except by its own result with --overwrite."""
    sources = {_spelling(job.source) for job in jobs}
    sources |= {_spelling(Path(path)) for path in also_read}
    for job in jobs:
        if _spelling(job.target) in sources and not (job.is_in_place and overwrite):
            fix = ", or --overwrite to replace it" if job.is_in_place else ""
            raise ValueError(f"the output {job.target} is also an input; pass another output{fix}.")


def _maps_of(jobs: list[Job]) -> list[Job]:
    """Plan an error map for each result. Results that differ only in their extension keep it in theirs."""
    for job in jobs:
        if is_video(job.source):
            raise ValueError(
                f"{job.source} is a video, which has no error map; leave out --error-map."
            )
    uses = Counter(_map_of(job.target, False) for job in jobs)
    targets = (_map_of(job.target, uses[_map_of(job.target, False)] > 1) for job in jobs)
    return [
        job._replace(target=x, notices=(), found=state_of(x))
        for job, x in zip(jobs, targets, strict=True)
    ]


def _map_of(result: Path, with_extension: bool) -> Path:
    """Name one map, in the result's format if that holds floats, and else as a TIFF."""
    own = extension(result) if names_a_format(result) else ""
    stem = result.name if with_extension else result.name[: len(result.name) - len(own)]
    return result.with_name(
        stem + ERROR_MAP + (own if own and WRITTEN[own].holds.floats else ".tif")
    )


def _without_earlier_maps(jobs: list[Job], overwrite: bool, journal: Journal | None) -> list[Job]:
    """Drop the inputs that lie where the maps of other inputs belong, if nothing would be lost by that.

    With --overwrite, such a file must be in the journal, as it could also be an instrument's own.
    """
    images = [job for job in jobs if not is_video(job.source)]
    owners = {_spelling(_map_of(job.target, form)): job for job in images for form in (False, True)}

    def is_earlier_map(job: Job) -> bool:
        is_in_a_place = owners.get(_spelling(job.source), job) is not job
        return is_in_a_place and (not overwrite or bool(journal and journal.has(job.source)))

    return [job for job in jobs if not is_earlier_map(job)]


def _check_maps(maps: list[Job], results: list[Job], inputs: Sequence[str]) -> None:
    """Refuse a map that would take the name of an input, of a result or of another map."""
    read = {_spelling(Path(path)) for path in inputs}
    written = {_spelling(job.target): job for job in results}
    for job in maps:
        if _spelling(job.target) in read:
            raise ValueError(
                f"the error map of {job.source} would replace the input {job.target}; pass another output. "
                "If that is a map from an earlier run, delete it first."
            )
        if (other := written.setdefault(_spelling(job.target), job)) is not job:
            raise ValueError(
                f"the error map of {job.source} and an output of {other.source} would both be written to "
                f"{job.target}; rename one of the two."
            )
