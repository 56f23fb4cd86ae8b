"""The numbered folders in which TF Serving looks for the versions of a model."""

import errno
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path

from deepsphere_tf._support import naming_failure

METADATA = "assets.extra/metadata.json"


def versions(folder: Path) -> list[Path]:
    """Return a model's numbered version folders, oldest first."""
    numbered = [
        entry for entry in folder.iterdir() if entry.name.isascii() and entry.name.isdigit()
    ]
    return sorted(numbered, key=lambda entry: int(entry.name))


def add_version(folder: Path, write: Callable[[Path], object]) -> Path:
    """Call `write` with a staging path, then rename that folder to the next version number.

    Return the version's folder.
    """
    folder.mkdir(parents=True, exist_ok=True)
    # TF Serving ignores folders whose name is not a number.
    staging = folder / f".incomplete-{uuid.uuid4().hex}"
    try:
        with naming_failure(folder):
            write(staging)
        while True:
            existing = versions(folder)
            number = int(existing[-1].name) + 1 if existing else 1
            try:
                return staging.rename(folder / str(number))
            except OSError as error:
                # A rename never replaces a folder with files: another export took this number.
                if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
                    raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
