"""Which input goes to which output, settled before anything is written."""

import os
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from .._atomic import PARTIAL_SUFFIX
from .._formats import FORMATS
from ._report import Outcome, describe

# Images that cannot be written again. They are refused by name, rather than passed over.
_REFUSED = (".gif", ".apng")


class Job(NamedTuple):
    source: Path
    target: Path


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    existing: int = 0
    not_images: Counter[str] = field(default_factory=Counter)
    failures: list[Outcome] = field(default_factory=list)
    in_place: bool = False


def make_plan(
    inputs: Sequence[str],
    output: str,
    extension: str | None,
    overwrite: bool,
    also_read: str | None = None,
) -> Plan:
    """`also_read` is a further input, such as a mask, that must survive."""
    plan, sources, out = Plan(), [Path(each) for each in inputs], Path(output)
    for source in sources:
        if not source.exists():
            raise FileNotFoundError(f"{source} does not exist; check the path.")
    one_file = len(sources) == 1 and not sources[0].is_dir()
    if one_file and out.suffix and not (out.is_dir() or output.endswith(("/", os.sep))):
        if out.suffix.lower() not in FORMATS:
            raise ValueError(f"{out}: no format has this extension; use {', '.join(FORMATS)}.")
        if extension and FORMATS[f".{extension}"] != FORMATS[out.suffix.lower()]:
            raise ValueError(f"--format is {extension}, but the output is {out}; leave it out.")
        jobs = [Job(sources[0], out)]
    elif out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file, but the output must be a folder here; pass another.")
    else:
        jobs = []
        for source, name in (pair for root in sources for pair in _files(root, out, plan)):
            if one_file or _is_image(source):
                jobs.append(
                    Job(source, out / (name.with_suffix(f".{extension}") if extension else name))
                )
            elif not source.name.endswith(PARTIAL_SUFFIX):
                plan.not_images[source.suffix.lower() or "no extension"] += 1
    jobs = _without_collisions(jobs)
    plan.in_place = _check_inputs_survive(jobs, overwrite, also_read)
    plan.jobs = [job for job in jobs if overwrite or not job.target.is_file()]
    plan.existing = len(jobs) - len(plan.jobs)
    return plan


def _is_image(path: Path) -> bool:
    # macOS leaves a "._" file of attributes beside each file on a foreign disk.
    return path.suffix.lower() in (*FORMATS, *_REFUSED) and not path.name.startswith("._")


def _files(root: Path, out: Path, plan: Plan) -> Iterator[tuple[Path, Path]]:
    """Each file under `root`, and its name there. Earlier outputs are not inputs."""
    if not root.is_dir():
        yield root, Path(root.name)
        return

    def failed(error: OSError) -> None:
        plan.failures.append(Outcome(Path(error.filename), error=describe(error)))

    for name, folders, files in os.walk(root, onerror=failed, followlinks=True):
        folder = Path(name)
        above = folder.relative_to(root)
        # A link back to a folder above would never end.
        barred = {
            os.path.realpath(each) for each in (out, folder, *(root / p for p in above.parents))
        }
        folders[:] = sorted(
            each for each in folders if os.path.realpath(folder / each) not in barred
        )
        yield from ((folder / each, above / each) for each in sorted(files))


def _spelling(path: Path) -> str:
    """Equal for two paths that the file system takes for one."""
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


def _check_inputs_survive(jobs: list[Job], overwrite: bool, also_read: str | None) -> bool:
    """Returns whether some input is replaced by its own result, which --overwrite allows."""
    sources = {_spelling(job.source) for job in jobs}
    sources |= {_spelling(Path(also_read))} if also_read else set()
    replaced = [job for job in jobs if _spelling(job.target) in sources]
    for job in replaced:
        own = _spelling(job.target) == _spelling(job.source)
        if not (own and overwrite):
            fix = ", or --overwrite to replace it" if own else ""
            raise ValueError(f"the output {job.target} is also an input; pass another output{fix}.")
    return bool(replaced)
