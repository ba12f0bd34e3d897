"""The guards that keep a run from destroying data.

- A file's state is compared before it is replaced, which catches writes by any other program.
- A lock keeps two runs of one user off the same outputs. Each run lists its outputs in the temporary
  folder, and holds a lock beside that list. The system releases it however the process ends.
- A journal lists the inputs that an unfinished run has replaced, so that none is denoised twice. A
  result's digest is on the disk before the result takes its input's name, so wherever a run is killed,
  a file is done exactly if its digest is in a journal.
"""

import filecmp
import hashlib
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from ._messages import printable

JOURNAL_SUFFIX = ".torchdenoise-resume"
# Another run holds the lock on the lists for milliseconds, so a longer wait means a fault.
_WAIT_SECONDS = 60


class FileState(NamedTuple):
    """The attributes that change when a file is written or replaced.

    All machines of a cluster see the same.
    """

    size: int
    modified: int
    inode: int


def state_of(path: Path) -> FileState | None:
    """Return a file's state, or None if there is no such file."""
    try:
        found = path.stat()
    except OSError:
        return None
    return FileState(found.st_size, found.st_mtime_ns, found.st_ino)


def check_input(path: Path, before: FileState | None) -> None:
    if before is not None and (now := state_of(path)) != before:
        raise ValueError(
            f"{printable(path)} {_change(before, now)} while it was worked on, so nothing is written; "
            "run the command again when no other program is writing it."
        )


def check_output(path: Path, before: FileState | None, result: Path) -> None:
    if (now := state_of(path)) == before:
        return
    # A cluster runs a lost worker's files again, and then finds some of its own results.
    if now is not None and filecmp.cmp(path, result, shallow=False):
        return
    raise ValueError(
        f"it {_change(before, now)} during the run, so nothing is replaced; run the command again "
        "when no other program is writing it."
    )


def _change(before: FileState | None, now: FileState | None) -> str:
    return "appeared" if before is None else "was removed" if now is None else "changed"


@contextmanager
def locking(outputs: Iterable[str]) -> Iterator[None]:
    """Lock these real paths, or raise an error if a live run holds one of them."""
    user = os.getuid() if hasattr(os, "getuid") else ""
    folder = Path(tempfile.gettempdir(), f"torchdenoise-runs-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    wanted, own = set(map(os.fsencode, outputs)), folder / f"{secrets.token_hex(8)}.outputs"
    lock = FileLock(own.with_suffix(".lock"))
    try:
        with FileLock(folder / "lists.lock", timeout=_WAIT_SECONDS):
            for other in folder.glob("*.outputs"):
                if shared := wanted & _held(other):
                    raise OSError(
                        f"another run is writing {printable(os.fsdecode(min(shared)))}; wait until it "
                        "ends, or pass another output."
                    )
            lock.acquire()
            own.write_bytes(b"\0".join(wanted))
        yield
    finally:
        lock.release()
        _remove(own)


def _held(listing: Path) -> set[bytes]:
    """Read the outputs in a live run's list. Delete a dead run's list."""
    try:
        with FileLock(listing.with_suffix(".lock"), timeout=0):
            pass
    except Timeout:
        with suppress(FileNotFoundError):
            return set(listing.read_bytes().split(b"\0"))
    _remove(listing)
    return set()


def _remove(listing: Path) -> None:
    for path in (listing, listing.with_suffix(".lock")):
        with suppress(OSError):
            path.unlink()


class Journal:
    """A list of the finished results, in the output `folder`. Its name depends on the `inputs`.

    `work` says what is done to the files, so that one command never skips what another has replaced.
    Its first spelling is recorded, and any further one is recognised too.
    """

    def __init__(self, folder: Path, inputs: Iterable[str], work: Sequence[str]) -> None:
        self._spellings = [os.fsencode(spelling) for spelling in dict.fromkeys(work)]
        self._work = self._spellings[0]
        names = b"\0".join(sorted(os.fsencode(os.path.realpath(path)) for path in inputs))
        label = hashlib.blake2b(self._work + names, digest_size=6).hexdigest()
        self.path = folder.absolute() / f".{label}{JOURNAL_SUFFIX}"
        journals = self.path.parent.glob(f".*{JOURNAL_SUFFIX}")
        self._lists = {journal: set(journal.read_bytes().split()) for journal in journals}
        self._done = set().union(*self._lists.values())
        # The digests of this run's own results, whether it made them or found them.
        self._own: set[bytes] = set()

    def has(self, path: Path) -> bool:
        if not (self._done and path.is_file()):
            return False
        found = self._done & {digest(path, spelling) for spelling in self._spellings}
        self._own |= found
        return bool(found)

    def record(self, result: Path) -> None:
        self._own.add(line := digest(result, self._work))
        with self.path.open("ab") as file:
            file.write(b"\n" + line + b"\n")
            file.flush()
            os.fsync(file.fileno())

    def finish(self) -> None:
        """Delete the journal, and any that named the same files in another way."""
        for path in {
            self.path,
            *(x for x, lines in self._lists.items() if lines and lines <= self._own),
        }:
            path.unlink(missing_ok=True)


def digest(path: Path, work: bytes = b"") -> bytes:
    total = hashlib.blake2b(work, digest_size=16)
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            total.update(block)
    return total.hexdigest().encode()
