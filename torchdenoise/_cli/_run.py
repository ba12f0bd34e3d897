"""The commands that turn files into files: run, inpaint and upscale."""

import itertools
import sys
from argparse import Namespace
from collections.abc import Iterable

from .. import _options
from .._atomic import remove_partials
from .._devices import best_device, check_device
from ..denoisers._registry import build_denoiser
from ..io._files import read
from ..noise._model import NoiseModel
from ._cluster import run_on_cluster
from ._operations import Denoising, Inpainting, Operation, Upscaling
from ._parser import METHOD_OPTIONS
from ._pipeline import run_jobs
from ._plan import Plan, make_plan
from ._report import Outcome, report


def run(arguments: Namespace) -> int:
    options = {k: v for k in METHOD_OPTIONS if (v := getattr(arguments, k)) is not None}
    denoiser = build_denoiser(arguments.method, strength=arguments.strength, **options)
    return _process(arguments, Denoising(denoiser, given_noise(arguments)))


def inpaint(arguments: Namespace) -> int:
    mask = None
    if arguments.mask is not None:
        pixels = read(arguments.mask, max_pixels=arguments.max_pixels).pixels
        if pixels.ndim > 3:
            raise ValueError(f"{arguments.mask} has {len(pixels)} pages; pass a mask of one.")
        mask = (pixels.float() != 0).any(0)
    return _process(arguments, Inpainting(mask, given_noise(arguments)), arguments.mask)


def upscale(arguments: Namespace) -> int:
    factor = _options.number("--factor", arguments.factor, 1)
    return _process(arguments, Upscaling(factor, given_noise(arguments)))


def given_noise(arguments: Namespace) -> float | NoiseModel | None:
    if arguments.noise is not None:
        return NoiseModel.load(arguments.noise)
    return _options.optional(_options.number, "--sigma", arguments.sigma)


def _process(arguments: Namespace, operation: Operation, also_read: str | None = None) -> int:
    workers = _options.optional(_options.integer, "--workers", arguments.workers)
    remote = arguments.scheduler is not None
    device = check_device(arguments.device) if arguments.device and not remote else best_device()
    plan = make_plan(
        arguments.inputs, arguments.output, arguments.format, arguments.overwrite, also_read
    )
    remove_partials(job.target for job in plan.jobs)
    outcomes: Iterable[Outcome]
    if plan.jobs and (workers or remote):
        if plan.in_place:
            raise ValueError(
                "a cluster may run a file twice, so it cannot replace its inputs; pass another output."
            )
        outcomes = run_on_cluster(
            plan.jobs,
            operation,
            arguments.device,
            arguments.max_pixels,
            arguments.scheduler,
            workers,
        )
    else:
        outcomes = run_jobs(plan.jobs, operation, device, arguments.max_pixels)
    count = len(plan.failures) + len(plan.jobs)
    failures = report(itertools.chain(plan.failures, outcomes), count, arguments.quiet)
    print(_summary(plan, count - failures, failures))
    if count + plan.existing == 0:
        print("torchdenoise: found no PNG, JPEG, TIFF, WebP, BMP or .npy file.", file=sys.stderr)
        return 1
    return 1 if failures else 0


def _summary(plan: Plan, written: int, failures: int) -> str:
    parts = [f"{written} written"]
    if plan.existing:
        parts.append(f"{plan.existing} skipped as the output exists (--overwrite replaces it)")
    if plan.not_images:
        kinds = ", ".join(kind for kind, _ in plan.not_images.most_common(8))
        parts.append(f"{plan.not_images.total()} skipped as not images ({kinds})")
    return ", ".join(parts + [f"{failures} failed"] * bool(failures))
