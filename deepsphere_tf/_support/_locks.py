"""A lock that lets only one process write to a folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from deepsphere_tf._support._confinement import require_inside

LOCK = ".lock"


@contextlib.contextmanager
def locked(folder: Path, wait: bool = False) -> Iterator[None]:
    """Hold a folder's lock. If another process has it, raise, or block if `wait` is set.

    The operating system frees the lock when the process ends, even if it is killed.
    """
    import filelock

    folder.mkdir(parents=True, exist_ok=True)
    require_inside(folder, LOCK)
    lock = filelock.FileLock(folder / LOCK)
    try:
        lock.acquire(blocking=wait)
    except filelock.Timeout:
        raise BlockingIOError(
            f"Another process is writing to {folder}. Wait for it, or choose another --output."
        ) from None
    try:
        yield
    finally:
        lock.release()
