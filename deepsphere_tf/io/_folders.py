"""Listing folders, finding archives by name, and choosing which entries to skip."""

import re
from collections.abc import Callable, Container, Iterable, Iterator
from pathlib import Path, PurePosixPath

from deepsphere_tf._support import Skipped

ARCHIVE_ENDING = re.compile(r"\.(zip|tar|tgz|txz|tbz2|tar\.(gz|xz|bz2))$", re.IGNORECASE)
# Prepared mesh data stores the reasons for skipping as metadata keys, so keep their wording.
HIDDEN = "that are hidden"
NOT_REGULAR_FILES = "that are links in archives, broken links or devices"


def stem(path: Path) -> str:
    """Return the name of a folder, or of an archive without its suffix, such as `.tar.gz`."""
    return ARCHIVE_ENDING.sub("", path.name)


def entry_named(folder: Path, stems: Iterable[str]) -> Path | None:
    """Return the subfolder or archive that matches the earliest of `stems`, or None.

    `stems` are lower-case names without a suffix. An archive is preferred to a folder of the same
    name, which may be only partly unpacked.
    """
    entries = sorted(folder.glob("*"), key=lambda entry: (entry.is_dir(), entry))
    entries = [entry for entry in entries if entry.is_dir() or stem(entry) != entry.name]
    matches = (entry for name in stems for entry in entries if stem(entry).lower() == name)
    return next(matches, None)


def skip_others(folder: Path, used: Container[Path], skipped: Skipped) -> None:
    """Add every entry of `folder` that is not in `used` to `skipped`."""
    for entry in sorted(folder.glob("*")):
        if entry not in used:
            skipped.add(entry, "and folders that this configuration does not read")


def files_below(
    folder: Path,
    above: tuple[Path, ...],
    skipped: Skipped,
    whole: Callable[[Path], bool] = lambda _: False,
) -> Iterator[Path]:
    """Yield the files below `folder` in sorted order, and add unusable entries to `skipped`.

    `above` holds the folders already entered, to detect cycles of links; start with `()`. `whole`
    says whether a folder counts as one file, as a Zarr store does.
    """
    above = (*above, folder.resolve())
    for entry in sorted(folder.iterdir()):
        if is_hidden(entry.name):
            skipped.add(entry, HIDDEN)
        elif entry.is_file() or whole(entry):
            yield entry
        elif not entry.is_dir():
            skipped.add(entry, NOT_REGULAR_FILES)
        elif any(outer.is_relative_to(entry.resolve()) for outer in above):
            skipped.add(entry, "that link to a folder above them")
        else:
            yield from files_below(entry, above, skipped, whole)


def member_path(name: str) -> PurePosixPath:
    """Return an archive member's name as a relative path. Windows tools may write backslashes."""
    return PurePosixPath(name.replace("\\", "/").lstrip("/"))


def is_hidden(name: str) -> bool:
    parts = member_path(name).parts
    return any(part == "__MACOSX" or (part[0] == "." and part != "..") for part in parts)
