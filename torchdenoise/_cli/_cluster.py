"""Running jobs on a Dask cluster whose workers see the same files."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from .._core._atomic import remove_partials
from .._core._devices import check_device
from .._core._memory import memory_budget, set_memory_budget
from .._core._messages import require
from ._jobs import run_jobs
from ._messages import Outcome, describe
from ._plan import Job
from ._settings import Settings

# A task holds at most 16 files, so that a lost worker loses little work.
_MOST_FILES = 16
# Several tasks for each worker even out their loads.
_TASKS_PER_WORKER = 8
# A scheduler that does not answer in this time has a wrong address.
_CONNECT_SECONDS = 15
# Workers import torch as they start, which is slow on a busy machine.
_START_SECONDS = 300


def local_cluster(workers: int) -> Any:
    """Start worker processes that share the cores, and listen on the loopback interface alone."""
    # Dask serves status pages even with its dashboards off, in some versions on every interface.
    pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    # Dask's own environment halves the speed. With its low MALLOC_TRIM_THRESHOLD_, glibc maps every tensor
    # anew, and PyTorch prefers its MKL_NUM_THREADS of 1 to any other setting.
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), _threads_for_each(workers))
    heap = {"MALLOC_MMAP_THRESHOLD_": 32 << 20, "MALLOC_TRIM_THRESHOLD_": 256 << 20}
    distributed, dask = require("distributed", "cluster"), require("dask", "cluster")
    with dask.config.set({"distributed.nanny.pre-spawn-environ": threads | heap}):
        cluster = distributed.LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=pages,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        cluster.new_spec["options"].update(pages)
        with _ignoring_ctrl_c():
            cluster.scale(workers)
            cluster.wait_for_workers(workers, timeout=_START_SECONDS)
    return cluster


def _threads_for_each(workers: int) -> int:
    return max(torch.get_num_threads() // workers, 1)


@contextmanager
def _ignoring_ctrl_c() -> Iterator[None]:
    """Ignore Ctrl-C. Workers that start here inherit that, so only the command stops them."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def run_on_cluster(
    jobs: list[Job],
    settings: Settings,
    device: str | None,
    scheduler: str | None,
    workers: int | None,
) -> Iterator[Outcome]:
    distributed = require("distributed", "cluster")
    threads = _threads_for_each(workers) if workers else None
    with ExitStack() as stack:
        address = stack.enter_context(local_cluster(workers)) if workers else scheduler
        client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        count = max(len(client.nthreads()), 1)
        size = min(max(len(jobs) // (count * _TASKS_PER_WORKER), 1), _MOST_FILES)
        tasks = {}
        # A retried task writes the same files again, whole, so a lost worker loses nothing.
        for start in range(0, len(jobs), size):
            group = jobs[start : start + size]
            sent = [
                x._replace(source=x.source.absolute(), target=x.target.absolute()) for x in group
            ]
            arguments = (sent, settings, device, threads, memory_budget())
            tasks[client.submit(_work, *arguments, pure=False)] = group
        for future in distributed.as_completed(list(tasks)):
            group = tasks.pop(future)
            try:
                outcomes = future.result()
            except Exception as error:
                outcomes = [Outcome(job.source, error=describe(error, job.source)) for job in group]
            future.release()
            yield from (
                o._replace(source=job.source) for o, job in zip(outcomes, group, strict=True)
            )
    remove_partials(job.target for job in jobs)


def _work(
    jobs: list[Job],
    settings: Settings,
    device: str | None,
    threads: int | None,
    memory: float,
) -> list[Outcome]:
    if threads:
        torch.set_num_threads(threads)
    set_memory_budget(memory)
    chosen = _own_device() if device in (None, "auto") else device
    return list(run_jobs(jobs, settings, check_device(chosen)))


def _own_device() -> str:
    """Choose a worker's device. Local workers take the machine's GPUs in turn."""
    if not torch.cuda.is_available():
        return "cpu"
    name = require("distributed", "cluster").get_worker().name
    return f"cuda:{name % torch.cuda.device_count()}" if isinstance(name, int) else "cuda"
