"""`--error-map`: a second job for each file, which writes its standard error beside its result."""

from collections import Counter
from pathlib import Path

from .._formats import WRITTEN, extension
from ..io._video import is_video
from ._file_state import state_of
from ._plan import ERROR_MAP, Job, Plan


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
