"""The commands that turn files into files: run, inpaint, upscale and deblur."""

import os
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import psf
from .._calls._deblur import deblurring
from .._calls._denoise import LARGEST_FACTOR
from .._core import checks
from .._core._atomic import remove_partials
from .._core._devices import check_device
from .._core._messages import collecting_warnings
from .._formats import READABLE, VIDEOS
from .._restoration._interpolation import Inpainting, Upscaling
from .._run._task import Task
from ..denoisers._base import build_denoiser
from ..denoisers._error import ErrorEstimation
from ..denoisers._pipeline import Denoising
from ..io import ImageFile, read
from ..io._masks import mask_over
from ..psf import _length
from ._cluster import run_on_cluster
from ._guards import digest, locking
from ._jobs import run_jobs, run_sequences
from ._messages import Outcome, in_flags, printable, report
from ._option_table import option_table
from ._plan import Job, Plan, make_plan
from ._settings import Settings, flat_area, noise_from_flags

# A larger count is taken for a typing error.
_MOST_WORKERS = 1024
# These options name files that a run reads beside its inputs.
_FILE_OPTIONS = ("mask", "psf", "noise", "dictionary", "weights")
# These arguments say where and how a run works, and do not affect its results.
_LOGISTICS = (
    "inputs",
    "output",
    "overwrite",
    "quiet",
    "device",
    "memory",
    "workers",
    "scheduler",
    "max_pixels",
    "format",
    "error_map",
    "sequence",
)


def run(arguments: Namespace) -> int:
    task = _denoising(arguments)
    if arguments.stack and not task.denoiser._takes_stacks:
        raise ValueError(
            "this method denoises each page by itself, and cannot use --stack; leave out --method."
        )
    return _process(arguments, task)


def inpaint(arguments: Namespace) -> int:
    mask = None
    if arguments.mask is not None:
        mask = read(arguments.mask, max_pixels=arguments.max_pixels)
        with _notes_on(arguments.mask):
            painted = mask_over(mask, None, ())
        if painted.ndim > 2:
            raise ValueError(f"the mask has {len(painted)} pages; pass a mask of one.")
        if not painted.any():
            note = "the mask is empty, so it marks nothing to fill; paint in white, or on a clear layer."
            print(f"note: {printable(arguments.mask)}: {note}", file=sys.stderr)
    task = Inpainting(
        _denoising(arguments), fills_gaps=True, steering=arguments.method == "steering"
    )
    return _process(arguments, task, mask)


def upscale(arguments: Namespace) -> int:
    factor = checks.number("--factor", arguments.factor, 1, LARGEST_FACTOR)
    return _process(
        arguments, Upscaling(_denoising(arguments), factor, arguments.method == "steering")
    )


def deblur(arguments: Namespace) -> int:
    options = arguments.method, arguments.quality, arguments.strength, arguments.stack == "depth"
    with _notes_on(arguments.psf):
        given, noise = _psf(arguments), noise_from_flags(arguments)
        task = deblurring(given, noise, *options, arguments.hold_back, **_look(arguments))
    task.psf_is_upright = arguments.motion is not None
    return _process(arguments, task)


@contextmanager
def _notes_on(path: str) -> Iterator[None]:
    with collecting_warnings() as warnings:
        yield
    for text in warnings:
        print(f"note: {printable(path)}: {in_flags(text)}", file=sys.stderr)


def _psf(arguments: Namespace) -> object:
    for_widefield = arguments.refractive_index is not None or arguments.psf_size is not None
    if for_widefield and arguments.widefield is None:
        raise ValueError("--refractive-index and --psf-size are for --widefield; pass that too.")
    if arguments.psf is not None:
        return read(arguments.psf, max_pixels=arguments.max_pixels)
    if arguments.gaussian is not None:
        return psf.gaussian(_length("--gaussian", arguments.gaussian))
    if arguments.disc is not None:
        return psf.disc(_length("--disc", arguments.disc))
    if arguments.motion is not None:
        length, angle = arguments.motion
        return psf.motion(_length("--motion's length", length), angle)
    if arguments.widefield is None:
        return None
    if len(arguments.widefield) != (4 if arguments.stack == "depth" else 3):
        raise ValueError(
            "--widefield takes the aperture, the wavelength and the pixel's size, and with --stack depth "
            "the step between slices too; pass the lengths in one unit."
        )
    aperture, wavelength, *sizes = (
        checks.positive("a value of --widefield", value) for value in arguments.widefield
    )
    shape = arguments.psf_size and (*arguments.psf_size, arguments.psf_size[-1])[: len(sizes) + 1]
    if shape and not len(sizes) <= len(arguments.psf_size) <= len(sizes) + 1:
        raise ValueError(
            "--psf-size takes the PSF's side in pixels, and with --stack depth its slices before that."
        )
    index = arguments.refractive_index
    return psf.widefield(
        aperture, wavelength, tuple(sizes[::-1]), refractive_index=index, shape=shape
    )


def _look(arguments: Namespace) -> dict[str, Any]:
    return {"grain": arguments.grain, "chroma": arguments.chroma}


def _denoising(arguments: Namespace) -> Denoising:
    given = {name: getattr(arguments, name, None) for name in option_table().options}
    options = {name: value for name, value in given.items() if value is not None} | _look(arguments)
    # For `inpaint` and `upscale`, "steering" names the regression, and the denoiser stays the default.
    is_regression = arguments.method == "steering" and arguments.entry[1] != "run"
    denoiser = build_denoiser(
        "auto" if is_regression else arguments.method, strength=arguments.strength, **options
    )
    return Denoising(denoiser, noise_from_flags(arguments))


def _process(arguments: Namespace, task: Task, mask: ImageFile | None = None) -> int:
    task.flat = flat_area(arguments)
    stack_type = getattr(arguments, "stack", None)
    stack_type = stack_type and stack_type.removesuffix("s")
    workers = arguments.workers
    workers = None if workers is None else checks.integer("--workers", workers, 1, _MOST_WORKERS)
    remote, floats = arguments.scheduler is not None, arguments.dtype is not None
    sequence, with_maps = (getattr(arguments, name, False) for name in ("sequence", "error_map"))
    if sequence and (stack_type is None or workers or remote):
        raise ValueError(
            "--sequence makes one stack, in one process; pass it with --stack, and without --workers "
            "or --scheduler."
        )
    device = check_device(arguments.device if arguments.device and not remote else "auto")
    plan = make_plan(
        arguments.inputs,
        arguments.output,
        arguments.format,
        arguments.overwrite,
        floats,
        [path for name in _FILE_OPTIONS if (path := getattr(arguments, name, None))],
        videos=stack_type == "time" and not sequence,
        work=_work(arguments),
        error_maps=with_maps,
    )

    def is_frame(job: Job) -> bool:
        """Say whether a file is one frame of a stack. DICOM's slices are so without --sequence."""
        return bool(sequence or (stack_type and job.slice))

    if any(map(is_frame, plan.jobs)) and (workers or remote):
        raise ValueError(
            "a DICOM series makes one stack, in one process; leave out --workers and --scheduler."
        )
    if any(job.is_in_place for job in plan.jobs):
        if any(is_frame(job) for job in plan.jobs if job.is_in_place):
            raise ValueError(
                "a sequence that was cut short could not go on, so it cannot replace its inputs; pass "
                "another output."
            )
        if workers or remote:
            raise ValueError(
                "a cluster may run a file twice, so it cannot replace its inputs; pass another output."
            )
    settings = Settings(
        task, arguments.max_pixels, stack_type, mask, floats, plan.journal, _derivation(arguments)
    )
    refused = plan.inputs.failures
    count = len(refused) + len(plan.maps) + len(plan.jobs)

    def outcomes_of(jobs: list[Job], done: list[Job], settings: Settings) -> Iterable[Outcome]:
        if frames := list(filter(is_frame, jobs)):
            yield from run_sequences(frames, list(filter(is_frame, done)), settings, device)
        others = [job for job in jobs if not is_frame(job)]
        if others and (workers or remote):
            yield from run_on_cluster(
                others, settings, arguments.device, arguments.scheduler, workers
            )
        else:
            yield from run_jobs(others, settings, device)

    def outcomes() -> Iterator[Outcome]:
        """Write the error maps first, as they need the inputs, which the results may replace."""
        yield from refused
        unmapped = set()
        if plan.maps and isinstance(task, Denoising):
            estimation = ErrorEstimation(task.denoiser, noise_from_flags(arguments))
            estimation.flat = task.flat
            for_maps = replace(settings, task=estimation, as_float32=True)
            for outcome in outcomes_of(plan.maps, plan.existing_maps, for_maps):
                unmapped |= {outcome.source} if outcome.error else set()
                yield outcome._replace(noise="error map")
        kept = {job for job in plan.jobs if job.source in unmapped and job.is_in_place}
        for job in kept:
            yield Outcome(
                job.source, error=f"{printable(job.source)} is not replaced, as its map failed."
            )
        yield from outcomes_of(
            [x for x in plan.jobs if x not in kept], plan.existing + plan.resumed, settings
        )

    with locking(plan.outputs):
        remove_partials(job.target for job in (*plan.jobs, *plan.maps))
        failures = report(outcomes(), count, arguments.quiet)
        print(_summary(plan, count - failures, failures), flush=True)
        # After a failure, the same command must go on, not start over.
        if plan.journal and not failures:
            plan.journal.finish()
    if not (count or plan.existing or plan.resumed):
        print(f"torchdenoise: found no {READABLE} file.", file=sys.stderr)
        return 1
    return 1 if failures else 0


def _work(arguments: Namespace) -> list[str]:
    """Describe what the command does to a file, for its journal.

    A PSF or a mask is known by its content, and in a journal of release 0.3 by its path. The work of `run`
    has no name, so that a change of options never denoises a file twice.
    """
    command, by_path = arguments.entry[1], vars(arguments)
    if command == "run":
        return [""]
    files = {
        name: digest(Path(by_path[name])).decode() for name in ("psf", "mask") if by_path.get(name)
    }
    names = (
        ("psf", "gaussian", "disc", "motion", "widefield")
        if command == "deblur"
        else ("factor", "mask")
    )
    return [
        " ".join(map(str, (command, *(given.get(name, "") for name in names))))
        for given in (by_path | files, by_path)
    ]


def _derivation(arguments: Namespace) -> str:
    """Describe all that affects a run's results. A file counts by its content, wherever it lies."""
    given = {
        name: x for name, x in vars(arguments).items() if x is not None and name not in _LOGISTICS
    }
    files = {
        name: digest(Path(given[name]))
        for name in _FILE_OPTIONS
        if os.path.isfile(given.get(name, ""))
    }
    return repr(sorted((given | files).items()))


def _summary(plan: Plan, written: int, failures: int) -> str:
    parts = [f"{written} written"]
    if plan.existing:
        parts.append(f"{len(plan.existing)} skipped as the output exists (--overwrite replaces it)")
    if plan.resumed:
        parts.append(f"{len(plan.resumed)} skipped as an unfinished run has replaced them already")
    videos = Counter({k: count for k, count in plan.inputs.not_images.items() if k in VIDEOS})
    if videos:
        parts.append(f"{videos.total()} skipped as videos (`run --stack time` takes them)")
    if others := plan.inputs.not_images - videos:
        kinds = printable(", ".join(kind for kind, _ in others.most_common(8)))
        parts.append(f"{others.total()} skipped as not images ({kinds})")
    if failures:
        parts.append(f"{failures} failed")
    return ", ".join(parts)
