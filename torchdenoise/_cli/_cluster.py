"""Running jobs on a Dask cluster whose workers see the same files."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from .._atomic import remove_partials
from .._devices import check_device
from .._extras import require
from ._operations import Operation
from ._pipeline import run_jobs
from ._plan import Job
from ._report import Outcome, describe

_MOST_FILES = 16
_TASKS_PER_WORKER = 8
_CONNECT_SECONDS = 15
_START_SECONDS = 300


def local_cluster(workers: int) -> Any:
    """Worker processes that share the cores, and listen on the loopback interface alone."""
    # Dask serves status pages even with its dashboards off, in some versions on every interface.
    pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    cluster = require("distributed", "cluster").LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=pages,
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    cluster.new_spec["options"].update(pages)
    cluster.scale(workers)
    cluster.wait_for_workers(workers, timeout=_START_SECONDS)
    return cluster


def run_on_cluster(
    jobs: list[Job],
    operation: Operation,
    device: str | None,
    max_pixels: int,
    scheduler: str | None,
    workers: int | None,
) -> Iterator[Outcome]:
    distributed = require("distributed", "cluster")
    threads = max(torch.get_num_threads() // workers, 1) if workers else None
    with ExitStack() as stack:
        address = stack.enter_context(local_cluster(workers)) if workers else scheduler
        client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        count = max(len(client.nthreads()), 1)
        size = min(max(len(jobs) // (count * _TASKS_PER_WORKER), 1), _MOST_FILES)
        lots = {}
        # A retried task writes the same files again, whole, so a lost worker loses nothing.
        for start in range(0, len(jobs), size):
            lot = jobs[start : start + size]
            paths = [tuple(map(os.path.abspath, job)) for job in lot]
            lots[
                client.submit(_work, paths, operation, device, max_pixels, threads, pure=False)
            ] = lot
        for future in distributed.as_completed(list(lots)):
            lot = lots.pop(future)
            try:
                outcomes = future.result()
            except Exception as error:
                outcomes = [Outcome(job.source, error=describe(error, job.source)) for job in lot]
            future.release()
            yield from (o._replace(source=job.source) for o, job in zip(outcomes, lot, strict=True))
    remove_partials(job.target for job in jobs)


def _work(
    paths: list[tuple[str, str]],
    operation: Operation,
    device: str | None,
    max_pixels: int,
    threads: int | None,
) -> list[Outcome]:
    if threads:
        torch.set_num_threads(threads)
    jobs = [Job(Path(source), Path(target)) for source, target in paths]
    return list(run_jobs(jobs, operation, check_device(device or _own_device()), max_pixels))


def _own_device() -> str:
    """Local workers are numbered, and take the machine's GPUs in turn."""
    if not torch.cuda.is_available():
        return "cpu"
    name = require("distributed", "cluster").get_worker().name
    return f"cuda:{name % torch.cuda.device_count()}" if isinstance(name, int) else "cuda"
