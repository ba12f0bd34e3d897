"""A ration of waits for the device. Each stalls a GPU's queue, so a call may spend only a few."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_left: ContextVar[float] = ContextVar("host_waits_left", default=float("inf"))


@contextmanager
def host_wait_ration(count: int) -> Iterator[None]:
    token = _left.set(count)
    try:
        yield
    finally:
        _left.reset(token)


def spend_host_wait() -> bool:
    """Whether a stage may wait, to skip work that the data shows to be needless."""
    _left.set(_left.get() - 1)
    return _left.get() >= 0
