"""Running jobs in lots: one is read and one written while a third is computed."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._memory import tile_budget
from ..io._files import read, write_with_notices
from ..io._image_file import ImageFile
from ._operations import Operation
from ._plan import Job
from ._report import Outcome, describe

_MOST_FILES = 256


@dataclass
class _Item:
    job: Job
    file: ImageFile | None = None
    noise: str = "done"
    notices: list[str] = field(default_factory=list)
    error: str | None = None


def run_jobs(
    jobs: Iterable[Job], operation: Operation, device: torch.device, max_pixels: int
) -> Iterator[Outcome]:
    """One outcome for each job. No file's failure stops the others."""
    waiting, budget = iter(jobs), tile_budget(device)
    with ThreadPoolExecutor(2) as threads:
        reading = threads.submit(_read_lot, waiting, budget, max_pixels)
        writing: Future[list[Outcome]] = threads.submit(list)
        while lot := reading.result():
            reading = threads.submit(_read_lot, waiting, budget, max_pixels)
            _compute(lot, operation, device)
            earlier = writing.result()
            writing = threads.submit(list, map(_write, lot))
            yield from earlier
        yield from writing.result()


def _read_lot(jobs: Iterator[Job], budget: int, max_pixels: int) -> list[_Item]:
    lot: list[_Item] = []
    while budget > 0 and len(lot) < _MOST_FILES and (job := next(jobs, None)):
        try:
            if job.source.exists() and not job.source.is_file():
                raise ValueError("it is not a regular file.")
            file = read(job.source, max_pixels=max_pixels)
        except Exception as error:
            lot.append(_Item(job, error=describe(error, job.source)))
        else:
            lot.append(_Item(job, file))
            budget -= sum(stack.values.size for stack in file._stacks)
    return lot


def _compute(lot: list[_Item], operation: Operation, device: torch.device) -> None:
    alike: dict[Any, list[_Item]] = defaultdict(list)
    for item in lot:
        if item.file is not None:
            alike[tuple((each.shape, each.dtype) for each in item.file._batches())].append(item)
    for items in alike.values():
        if not _compute_together(items, operation, device):
            for item in items:
                _compute_together([item], operation, device)


def _compute_together(items: list[_Item], operation: Operation, device: torch.device) -> bool:
    """False if some file of several is at fault, so that each must be tried alone."""
    files = [item.file for item in items if item.file is not None]
    results: list[tuple[Tensor, ...]] = []
    models = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.filterwarnings("ignore", ".*looks channels-last")
            for parts in zip(*(file._batches() for file in files), strict=True):
                result, model = operation(torch.cat(parts) if parts[1:] else parts[0], device)
                results.append(result.chunk(len(files)))
                models.append(model)
    except Exception as error:
        if len(items) == 1:
            items[0].file, items[0].error = None, describe(error, items[0].job.source)
        return len(items) == 1
    notices = [str(each.message) for each in caught if str(each.message).startswith("sigma is")]
    if notices and len(items) > 1:
        return False
    for index, (item, file) in enumerate(zip(items, files, strict=True)):
        item.file, item.notices = file._with_batches([each[index] for each in results]), notices
        if models and (first := models[0]) is not None:
            pages = len(first) // len(files)
            item.noise = "noise " + first[index * pages : (index + 1) * pages].summary()
    return True


def _write(item: _Item) -> Outcome:
    source, target = item.job
    if item.file is None:
        return Outcome(source, error=item.error)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        notices = write_with_notices(target, item.file)
    except Exception as error:
        return Outcome(source, error=f"{describe(error, target)} (from {source})")
    finally:
        item.file = None
    return Outcome(source, item.noise, (*item.notices, *notices))
