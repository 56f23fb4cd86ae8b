"""Folders and archives by their names, and which of their entries are passed over."""

import re
from collections.abc import Callable, Container, Iterable, Iterator
from pathlib import Path, PurePosixPath

from deepsphere_tf._support import Skipped

ARCHIVE_ENDING = re.compile(r"\.(zip|tar|tgz|txz|tbz2|tar\.(gz|xz|bz2))$", re.IGNORECASE)
HIDDEN = "that are hidden"
NO_FILES = "that are links in archives, broken links or devices"


def stem(path: Path) -> str:
    """The name of a folder, or of an archive without its endings."""
    return ARCHIVE_ENDING.sub("", path.name)


def entry_named(folder: Path, stems: Iterable[str]) -> Path | None:
    """A folder or an archive in `folder`, by the first of the lower-case `stems` that one has.

    An archive comes before its folder, which may be only partly unpacked.
    """
    entries = sorted(folder.glob("*"), key=lambda entry: (entry.is_dir(), entry))
    entries = [entry for entry in entries if entry.is_dir() or stem(entry) != entry.name]
    return next((e for name in stems for e in entries if stem(e).lower() == name), None)


def skip_others(folder: Path, used: Container[Path], skipped: Skipped) -> None:
    """Name the entries of a folder of which only some are read."""
    for entry in sorted(folder.glob("*")):
        if entry not in used:
            skipped.add(entry, "and folders that this configuration does not read")


def files_below(
    folder: Path,
    above: tuple[Path, ...],
    skipped: Skipped,
    whole: Callable[[Path], bool] = lambda _: False,
) -> Iterator[Path]:
    """`whole` tells the folders that count as one file."""
    above = (*above, folder.resolve())
    for entry in sorted(folder.iterdir()):
        if is_hidden(entry.name):
            skipped.add(entry, HIDDEN)
        elif entry.is_file() or whole(entry):
            yield entry
        elif not entry.is_dir():
            skipped.add(entry, NO_FILES)
        elif any(outer.is_relative_to(entry.resolve()) for outer in above):
            skipped.add(entry, "that link to a folder above them")
        else:
            yield from files_below(entry, above, skipped, whole)


def member_path(name: str) -> PurePosixPath:
    """Some archivers on Windows divide folders by backslashes."""
    return PurePosixPath(name.replace("\\", "/").lstrip("/"))


def is_hidden(name: str) -> bool:
    parts = member_path(name).parts
    return any(part == "__MACOSX" or (part[0] == "." and part != "..") for part in parts)
