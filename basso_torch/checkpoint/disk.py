"""What file systems differ in: locks and syncs."""

import errno
import os
import sys
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

_TURNS: weakref.WeakValueDictionary[Path, Any] = weakref.WeakValueDictionary()
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5)
_TURNS_LOCK = threading.Lock()


def turn_at(path: Path) -> Any:
    """Return the lock by which threads take turns at a file. Closing a file drops all of a process's locks on it."""
    with _TURNS_LOCK:
        return _TURNS.setdefault(path.resolve(), threading.RLock())


def uri(path: PurePath) -> str:
    """Return a path as SQLite takes it, which is without a host: that of a network path goes into the path."""
    return "file://" + "/" * (not path.as_posix().startswith("/")) + quote(os.fsencode(path.as_posix()), "/:")


def journal_of(path: Path) -> Path:
    return Path(f"{path.resolve()}-journal")


def stamp(path: Path) -> tuple[int, int, int]:
    """Return what changes when a file is written to or replaced."""
    status = path.stat()
    return status.st_ino, status.st_mtime_ns, status.st_size


def locks_work(path: Path) -> bool:
    """Try to lock the file's first byte, which SQLite never locks. Some cluster file systems have no locks."""
    if sys.platform == "win32":
        return True
    import fcntl

    with path.open("rb") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
        except OSError as error:
            return error.errno in (errno.EACCES, errno.EAGAIN)
    return True


def put_in_place(scratch: Path, path: Path, sync: bool) -> None:
    """Rename atomically. With `sync`, the new file also outlasts a power cut."""
    if sync:
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
    for pause in _PAUSES:
        with suppress(PermissionError):  # On Windows, a reader or a virus scanner holds a file for a moment.
            scratch.replace(path)
            break
        time.sleep(pause)
    else:
        scratch.replace(path)
    if sync:
        with suppress(OSError):  # Not every system can sync a folder.
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
