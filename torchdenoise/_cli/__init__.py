"""The `torchdenoise` command. Only a command that runs imports torch."""

import ctypes
import io
import logging
import platform
import signal
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module

from .._core._atomic import noting_interrupts
from ._messages import describe
from ._option_table import stored_table
from ._parser import build_parser

# The numbers of two settings of glibc's `mallopt`, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Return 0, or 1 if a file failed, 2 if it could not start, or 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # any file name, on any console
    # The decoders log what the error for the file says anyway, and harmless oddities.
    for name in ("tifffile", "imagecodecs"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if argv is None:  # the process is the command's own
        _keep_freed_memory()
    try:
        words = sys.argv[1:] if argv is None else argv
        only_asks = not words or not {"-h", "--help", "--version"}.isdisjoint(words)
        arguments = build_parser(stored_table() if only_asks else None).parse_args(words)
        module, function = arguments.entry
        with noting_interrupts(), _memory_budget(getattr(arguments, "memory", None)):
            return getattr(import_module(module, __name__), function)(arguments)
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "memory" not in str(error):
            raise
        print(f"torchdenoise: {describe(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if argv is None:  # a second Ctrl-C, while the last write finishes, ends the process quietly
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        print("torchdenoise: interrupted; run the same command to go on.", file=sys.stderr)
        return 130


def _keep_freed_memory() -> None:
    """Make glibc keep up to 256 MB of freed scratch, so that the next op need not fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def _memory_budget(gigabytes: float | None) -> AbstractContextManager[None]:
    if gigabytes is None:
        return nullcontext()
    from .._core import checks
    from .._core._memory import SMALLEST_BUDGET, set_memory_budget

    return set_memory_budget(1e9 * checks.number("--memory", gigabytes, SMALLEST_BUDGET / 1e9))
