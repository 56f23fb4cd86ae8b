"""Digests of files and folders, and lists of them in the format of `sha256sum`."""

import hashlib
import os
import re
from pathlib import Path

from deepsphere_tf._support._confinement import leaves_folder
from deepsphere_tf._support._files import write_text

CHECKSUMS = "SHA256SUMS"


def digest(path: Path) -> str:
    """Return the hex SHA-256 of a file, or of the names and contents of a folder's tree."""
    if path.is_dir():
        parts = (f"{entry.name}\0{digest(entry)}" for entry in sorted(path.iterdir()))
        return hashlib.sha256(os.fsencode("".join(parts))).hexdigest()
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def write_checksums(folder: Path, digests: dict[str, str]) -> None:
    """Write the folder's SHA256SUMS, from a digest for each file name."""
    write_text(folder / CHECKSUMS, "".join(f"{digests[n]}  {n}\n" for n in sorted(digests)))


def checksums(folder: Path) -> dict[str, str]:
    """Read the folder's SHA256SUMS, and return the digest for each file name."""
    lines = (folder / CHECKSUMS).read_text(encoding="utf-8", errors="replace").splitlines()
    if not all(re.fullmatch(r"[0-9a-f]{64}  [^\0]+", line) for line in lines):
        raise ValueError(
            f"{folder / CHECKSUMS} is damaged: each line must hold a checksum and a file name. "
            "Restore it from a copy."
        )
    digests = {line[66:]: line[:64] for line in lines}
    if name := next(filter(leaves_folder, digests), None):
        raise ValueError(
            f"{folder / CHECKSUMS} lists {name!r}, but names there must lie inside its folder, "
            "with no `..`. Remove that line."
        )
    return digests


def mismatches(folder: Path, digests: dict[str, str]) -> list[str]:
    """Return the names of the files that are missing, or that differ from their digest."""
    return [
        name
        for name, expected in digests.items()
        if not (folder / name).is_file() or digest(folder / name) != expected
    ]
