"""Running a task on whichever kind of image a call is given."""

from typing import Any, TypeVar

from .._core import checks
from .._core._containers import ChannelAxis, is_dask
from .._core._devices import check_device
from .._run._array_source import ArraySource
from .._run._axis import StackAxis
from .._run._dask_source import DaskSource
from .._run._runner import run
from .._run._task import Task
from ..io import ImageFile
from ..io._file_source import FileSource
from ..io._masks import as_file, mask_over
from ..io._queries import outline_of

AnyImage = TypeVar("AnyImage")


def run_on(
    image: Any,
    task: Task,
    channel_axis: ChannelAxis,
    device: Any,
    progress: bool,
    axis: StackAxis | None = None,
    mask: Any = None,
) -> Any:
    mask = as_file(mask)
    if not isinstance(image, ImageFile) and isinstance(mask, ImageFile):
        mask = mask_over(mask, None, ())
    if is_dask(image):  # its device is a worker's, which this process need not have
        return run(task, DaskSource(image, channel_axis, axis, mask), device)
    device = None if device is None else check_device(device)
    if isinstance(image, ImageFile):
        _check_axes_of(image, channel_axis, axis)
        if outline_of(image).has_labels and (task.scale != 1 or mask is not None):
            raise ValueError("the file holds labels, which cannot be averaged; pass its .pixels.")
        return run(task, FileSource([image], axis and axis.kind, mask), device, progress)[0]
    return run(task, ArraySource(image, channel_axis, axis, mask), device, progress)


def _check_axes_of(file: ImageFile, channel_axis: ChannelAxis, axis: StackAxis | None) -> None:
    """A file says by itself where its axes are, but a number must be that of one which it has."""
    outline = outline_of(file)
    if isinstance(channel_axis, int):
        checks.integer("channel_axis", channel_axis, -outline.axes, outline.axes - 1)
    if axis is not None:
        if axis.kind not in outline.stack_kinds:
            raise ValueError(f"the file has no {axis.kind} axis; leave {axis.kind}_axis out.")
        axis.among(outline.axes)
