"""The numbered folders in which TF Serving looks for the versions of a model."""

import contextlib
import errno
import glob
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path

from deepsphere_tf._support import LOCK, naming_failure

METADATA = "assets.extra/metadata.json"
MODEL_LIST = "models.config"
_MARKER = ".last-version-"  # In a model's folder, followed by the highest number so far.
_RECORDS = ".versions"  # In a server's folder, with an empty file NAME/NUMBER for each version.


def versions(folder: Path) -> list[Path]:
    """Return a model's numbered version folders, oldest first."""
    numbered = [
        entry for entry in folder.iterdir() if entry.name.isascii() and entry.name.isdigit()
    ]
    return sorted(numbered, key=lambda entry: int(entry.name))


def highest_number(folder: Path) -> int:
    """Return the highest number that a version has had, also if it was deleted, or else 0."""
    names = [entry.name.removeprefix(_MARKER) for entry in folder.glob("*")]
    numbers = [int(name) for name in names if name.isascii() and name.isdigit()]
    records = (folder.parent / _RECORDS).glob(f"{glob.escape(folder.name)}/*")
    return max([0, *numbers, *(int(each.name) for each in records if each.name.isdecimal())])


def record_number(folder: Path) -> None:
    """In a server's folder, keep a model's highest number where it outlives the model's folder."""
    if (folder.parent / MODEL_LIST).exists() or (folder.parent / LOCK).exists():
        (records := folder.parent / _RECORDS / folder.name).mkdir(parents=True, exist_ok=True)
        (records / str(highest_number(folder))).touch()


def add_version(folder: Path, write: Callable[[Path], object], above: int = 0) -> Path:
    """Call `write` with a staging path, then rename that folder to the next version number.

    A server knows versions only by their numbers, and would go on with a deleted version's weights
    if another took its number. So a marker keeps the highest, and the new one is also `above`.
    Return the version's folder.
    """
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    # TF Serving ignores entries whose name is not a number.
    staging = folder / f".incomplete-{uuid.uuid4().hex}"
    try:
        with naming_failure(folder):
            write(staging)
        while True:
            number = max(highest_number(folder), above) + 1
            try:
                (folder / f"{_MARKER}{number}").touch(exist_ok=False)
                version = staging.rename(folder / str(number))
                break
            except OSError as error:
                # Another export took this number. A rename never replaces a folder with files.
                if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
                    raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        if is_new:
            with contextlib.suppress(OSError):
                folder.rmdir()  # This succeeds only if the export has failed.
    for marker in folder.glob(f"{_MARKER}*"):
        if (own := marker.name.removeprefix(_MARKER)).isdecimal() and int(own) < number:
            marker.unlink(missing_ok=True)
    record_number(folder)
    return version
