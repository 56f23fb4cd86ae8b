"""The numbered folders in which TF Serving looks for the versions of a model."""

import errno
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path

from deepsphere_tf._support import naming_failure

METADATA = "assets.extra/metadata.json"


def versions(folder: Path) -> list[Path]:
    """The SavedModel versions in a folder, oldest first."""
    numbered = [
        entry for entry in folder.iterdir() if entry.name.isascii() and entry.name.isdigit()
    ]
    return sorted(numbered, key=lambda entry: int(entry.name))


def add_version(folder: Path, write: Callable[[Path], object]) -> Path:
    """Have `write` fill a new folder, then give that the next version number."""
    folder.mkdir(parents=True, exist_ok=True)
    # TF Serving passes over folders whose name is not a number.
    staging = folder / f".incomplete-{uuid.uuid4().hex}"
    try:
        with naming_failure(folder):
            write(staging)
        while True:
            taken = versions(folder)
            try:
                return staging.rename(folder / str(int(taken[-1].name) + 1 if taken else 1))
            except OSError as error:
                # A rename never replaces a folder with files: another export took this number.
                if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
                    raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
