"""Atomic writes: a file is written whole or not at all, and not after Ctrl-C."""

import os
import secrets
import signal
import socket
import stat
import sys
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

PARTIAL_SUFFIX = ".torchdenoise-partial"

# While interrupts are noted, this holds a socket that receives the number of each signal.
_signal_logs: list[socket.socket] = []


@contextmanager
def noting_interrupts() -> Iterator[None]:
    """Remember a Ctrl-C, as libraries lose the exception if it is raised in a callback or a finalizer.

    After one, `check_interrupt` raises it again in every thread, and no file takes its name. A Python
    handler would note it too late, as that runs only when the main thread's current op or wait ends.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    log, sender = socket.socketpair()
    with log, sender:
        log.setblocking(False)
        sender.setblocking(False)
        earlier = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
        _signal_logs.append(log)
        try:
            yield
            check_interrupt()
        finally:
            _signal_logs.remove(log)
            signal.set_wakeup_fd(earlier)


def check_interrupt() -> None:
    """Raise `KeyboardInterrupt` if a Ctrl-C has been noted."""
    for log in _signal_logs:
        with suppress(OSError):  # No signal has come.
            if signal.SIGINT in log.recv(4096, socket.MSG_PEEK):
                raise KeyboardInterrupt


@contextmanager
def atomic_write(
    path: str | os.PathLike[str], before_rename: Callable[[Path], None] | None = None
) -> Iterator[BinaryIO]:
    """Write to a hidden file beside `path`, and rename it once everything is on the disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file; pass another path.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent}; make it first.")
    partial, file = _claim_partial(target)
    try:
        with file:
            try:
                yield file
            except OSError as error:
                # NumPy reports a short write with no cause. One more write raises the true one.
                if error.errno is None:
                    file.seek(0, os.SEEK_END)
                    file.write(bytes(1 << 16))
                    file.flush()
                raise
            file.flush()
            os.fsync(file.fileno())
            if target.exists():
                _copy_attributes(target, file)
                partial.chmod(stat.S_IMODE(target.stat().st_mode))
            if before_rename:
                before_rename(partial)
            if sys.platform == "win32":  # it renames no open file; elsewhere the lock must last
                file.close()
            check_interrupt()
            partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _copy_attributes(old: Path, new: BinaryIO) -> None:
    """Copy the extended attributes, and the owner and group where that is permitted."""
    if sys.platform == "linux":
        with suppress(OSError):  # Some file systems have no attributes.
            for name in os.listxattr(old):
                with suppress(PermissionError):  # The system sets its security labels itself.
                    os.setxattr(new.fileno(), name, os.getxattr(old, name))
    elif sys.platform == "darwin":
        import posix

        # Python has no setxattr on macOS. This is the call that `shutil` makes there.
        with suppress(OSError, AttributeError), old.open("rb") as file:
            posix._fcopyfile(file.fileno(), new.fileno(), posix._COPYFILE_XATTR)
    if sys.platform != "win32":
        for owner, group in ((-1, old.stat().st_gid), (old.stat().st_uid, -1)):
            with suppress(OSError):
                os.fchown(new.fileno(), owner, group)


def _claim_partial(target: Path) -> tuple[Path, BinaryIO]:
    """Create a hidden file, and lock it so that no other run deletes it as abandoned."""
    while True:
        partial = target.with_name(f"{_prefix(target)}{secrets.token_hex(6)}{PARTIAL_SUFFIX}")
        file = partial.open("x+b")
        if _lock(file) and partial.exists():
            return partial, file
        file.close()


def _lock(file: BinaryIO) -> bool:
    """Lock a file, or return False if another holds the lock. Windows protects open files itself."""
    if sys.platform != "win32":
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # a file system without locks
            pass
    return True


def remove_partials(paths: Iterable[Path]) -> None:
    """Delete what killed attempts to write these paths have left, and nothing of a live run's."""
    targets = [Path(os.path.realpath(path)) for path in paths]
    prefixes = {(target.parent, _prefix(target)) for target in targets}
    for folder in {target.parent for target in targets}:
        for partial in folder.glob(f".*{PARTIAL_SUFFIX}"):
            if (folder, partial.name.split("-")[0] + "-") in prefixes:
                with suppress(OSError), partial.open("rb") as file:
                    if sys.platform == "win32":
                        file.close()
                    if _lock(file):
                        partial.unlink()


def _prefix(target: Path) -> str:
    """Return the start of a partial file's name. It is a checksum, as the real name may be too long."""
    return f".{zlib.crc32(os.fsencode(target.name)):08x}-"
