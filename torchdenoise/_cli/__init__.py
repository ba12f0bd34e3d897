"""The `torchdenoise` command. Only a command that runs imports torch."""

import io
import logging
import sys
from collections.abc import Sequence
from importlib import import_module

from ._parser import build_parser
from ._report import describe


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, 1 if some file failed, 2 if the command could not start, or 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # any file name, on any console
    # The decoders log what the error for the file says anyway, and harmless oddities.
    for name in ("tifffile", "imagecodecs"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    arguments = build_parser().parse_args(argv)
    module, function = arguments.entry
    try:
        return getattr(import_module(module, __name__), function)(arguments)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"torchdenoise: {describe(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchdenoise: interrupted; run the same command to go on.", file=sys.stderr)
        return 130
