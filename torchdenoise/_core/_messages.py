"""The text of an error or a warning, with what the command needs to give its advice in flags.

Warnings that are safe in threads, which `warnings.catch_warnings` is not.

Libraries that only some features need.

Progress bars over tiles.
"""

import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any, TypeVar

_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)
_filters_lock = threading.RLock()


T = TypeVar("T")

_label: ContextVar[str | None] = ContextVar("progress_label", default=None)


class Message(str):
    """A message in Python's words.

    Attributes:
        for_command: The same in the command's words, if they differ.
        option: The argument whose name the message begins with. The command may have a flag for it.
    """

    for_command: str | None = None
    option: str | None = None


def advice(cause: str, in_python: str, in_the_command: str) -> Message:
    """A message whose `cause` is followed by the fix that suits the caller."""
    message = Message(cause + in_python)
    message.for_command = cause + in_the_command
    return message


def about(option: str, rest: str, for_command: str | None = None) -> Message:
    """A message that begins with an argument's name. `for_command` is all of the command's text."""
    message = Message(f"{option} {rest}")
    message.option, message.for_command = option, for_command
    return message


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn, or hand the text to whoever collects this thread's warnings."""
    if (collected := _collected.get()) is None:
        warnings.warn(text, category, stacklevel=3)
    elif text not in collected:
        collected.append(text)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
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
    """Within this, work of several tiles shows a passing bar, if there is a terminal."""
    token = _label.set(label)
    try:
        yield
    finally:
        _label.reset(token)


def with_progress(tiles: Sequence[T], asked: bool = False) -> Iterable[T]:
    if not asked and (_label.get() is None or len(tiles) < 2):
        return tiles
    from tqdm.auto import tqdm

    if asked:
        return tqdm(tiles, unit="tile")
    return tqdm(tiles, desc=_label.get(), unit="tile", disable=None, leave=False, mininterval=0)
