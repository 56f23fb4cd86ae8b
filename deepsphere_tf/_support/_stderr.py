"""Keeping the notices of native code from the screen."""

import contextlib
import os
import tempfile
from collections.abc import Iterator


@contextlib.contextmanager
def held_back_stderr(shows_failure: bool = True) -> Iterator[None]:
    """Hide what native code writes to standard error, unless the block fails."""
    original = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            os.write(original, held.read() if shows_failure else b"")
            raise
        finally:
            os.dup2(original, 2)
            os.close(original)
