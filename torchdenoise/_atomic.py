"""Writing a file whole or not at all."""

import os
import secrets
import stat
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL_SUFFIX = ".torchdenoise-partial"


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its name only once everything is on the disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file; pass another path.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent}; make it first.")
    partial = target.with_name(f"{_prefix(target)}{secrets.token_hex(6)}{PARTIAL_SUFFIX}")
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(stat.S_IMODE(target.stat().st_mode))
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(paths: Iterable[Path]) -> None:
    """Delete what killed attempts to write these paths have left."""
    targets = [Path(os.path.realpath(path)) for path in paths]
    prefixes = {(target.parent, _prefix(target)) for target in targets}
    for folder in {target.parent for target in targets}:
        with suppress(OSError):
            for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
                if (folder, partial.name.split("-")[0] + "-") in prefixes:
                    partial.unlink()


def _prefix(target: Path) -> str:
    # A checksum, as the name itself may leave no room for more.
    return f".{zlib.crc32(os.fsencode(target.name)):08x}-"
