"""Digests of files and folders, and lists of them in the format of `sha256sum`."""

import hashlib
import os
import re
from pathlib import Path

from deepsphere_tf._support._files import write_text

CHECKSUMS = "SHA256SUMS"


def digest(path: Path) -> str:
    """The SHA-256 of a file, or of the names and contents of all below a folder."""
    if path.is_dir():
        parts = (f"{entry.name}\0{digest(entry)}" for entry in sorted(path.iterdir()))
        return hashlib.sha256(os.fsencode("".join(parts))).hexdigest()
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def write_checksums(folder: Path, digests: dict[str, str]) -> None:
    write_text(folder / CHECKSUMS, "".join(f"{digests[n]}  {n}\n" for n in sorted(digests)))


def checksums(folder: Path) -> dict[str, str]:
    """The digest of each file that the folder's list names."""
    lines = (folder / CHECKSUMS).read_text(encoding="utf-8", errors="replace").splitlines()
    if not all(re.fullmatch(r"[0-9a-f]{64}  [^\0]+", line) for line in lines):
        raise ValueError(f"{folder / CHECKSUMS} is damaged: expected a checksum and a name a line.")
    return {line[66:]: line[:64] for line in lines}


def mismatches(folder: Path, digests: dict[str, str]) -> list[str]:
    """The files that are missing or have changed."""
    return [
        name
        for name, expected in digests.items()
        if not (folder / name).is_file() or digest(folder / name) != expected
    ]
