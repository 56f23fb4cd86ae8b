"""One writer a folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

LOCK = ".lock"


@contextlib.contextmanager
def locked(folder: Path, wait: bool = False) -> Iterator[None]:
    """Hold a folder's lock. The system frees it when the process ends, however it ends."""
    import filelock

    folder.mkdir(parents=True, exist_ok=True)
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
