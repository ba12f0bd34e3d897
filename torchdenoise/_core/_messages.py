"""Error messages, warnings and progress bars, as a Python caller or the command shows them.

A message can carry a second wording that names the command's flags. Warnings go through `warn`, which
is safe in threads; `warnings.catch_warnings` is not.
"""

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any, TypeVar

_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)
# A user's call reaches a warning through the frames of these packages.
_NOT_CALLERS = ("torchdenoise", "torch", "torchvision", "kornia", "contextlib")
_filters_lock = threading.RLock()


T = TypeVar("T")

_label: ContextVar[str | None] = ContextVar("progress_label", default=None)


class Message(str):
    """A message in Python's wording, with what the command needs to reword it.

    Attributes:
        for_command: The same in the command's words, if they differ.
        option: The argument whose name the message begins with. The command may have a flag for it.
    """

    for_command: str | None = None
    option: str | None = None


def advice(cause: str, in_python: str, in_the_command: str) -> Message:
    """Build a message whose `cause` is followed by a fix, worded for Python and for the command."""
    message = Message(cause + in_python)
    message.for_command = cause + in_the_command
    return message


def about(option: str, rest: str, for_command: str | None = None) -> Message:
    """Build a message that begins with an argument's name. `for_command` replaces all of it there."""
    message = Message(f"{option} {rest}")
    message.option, message.for_command = option, for_command
    return message


class DenoiseWarning(UserWarning):
    """The category of all advice from this package. A warning points at the caller's own line."""


class NumericalWarning(DenoiseWarning, RuntimeWarning):
    """The warning of a computation that has failed."""


def warn(text: str, category: type[DenoiseWarning] = DenoiseWarning) -> None:
    """Warn at the caller's line, or hand the text to whoever collects this thread's warnings."""
    if (collected := _collected.get()) is not None:
        if text not in collected:
            collected.append(text)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_CALLERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings in a list instead of issuing them."""
    texts: list[str] = []
    token = _collected.set(texts)
    try:
        yield texts
    finally:
        _collected.reset(token)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence a library's warnings. A lock keeps two threads from leaving the filters changed."""
    with _filters_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def require(module: str, extra: str) -> Any:
    """Import an optional library, or raise an error that names the extra to install."""
    try:
        return import_module(module)
    except ImportError as error:
        library = module.split(".")[0]
        raise ImportError(
            f"this needs {library}, from the {extra!r} extra; in a clone of torchdenoise, run "
            f'pip install ".[{extra}]"'
        ) from error


@contextmanager
def terminal_progress(label: str | None) -> Iterator[None]:
    """Show a transient progress bar for work of several tiles, if there is a terminal."""
    token = _label.set(label)
    try:
        yield
    finally:
        _label.reset(token)


def with_progress(tiles: Sequence[T], asked: bool = False) -> Iterable[T]:
    """Wrap tiles in a progress bar, if the user `asked` for one or the command shows one."""
    if not asked and (_label.get() is None or len(tiles) < 2):
        return tiles
    from tqdm.auto import tqdm

    if asked:
        return tqdm(tiles, unit="tile")
    return tqdm(tiles, desc=_label.get(), unit="tile", disable=None, leave=False, mininterval=0)
