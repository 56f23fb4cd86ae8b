"""Finding the files of a real data set."""

from __future__ import annotations

import collections
import dataclasses
import functools
import io
import os
import zipfile
from pathlib import Path

import numpy as np

from deepsphere_tf._support import Skipped, printable, track
from deepsphere_tf.datasets.cam5 import formats, splits
from deepsphere_tf.io import Member, archives
from deepsphere_tf.tasks import SPLITS, Examples

_MAX_BYTES = 2**32
_HELD_OUT_FIRST = ["test", "validation", "train", None]


@dataclasses.dataclass(frozen=True)
class Source:
    """A file, or a member of a zip file, that any process can open."""

    file: Path
    position: int | None
    """The member's position in the zip file's index, or None for a loose file."""
    suffix: str
    name: str
    """The name that its examples get."""

    @classmethod
    def of(cls, member: Member, name: str = "") -> Source:
        position = None if member.name_in_archive is None else member.position
        # Not resolved: a link's target may have any name.
        return cls(member.file.parent.resolve() / member.file.name, position, member.suffix, name)

    def member(self) -> Member:
        if self.position is None:
            return archives.single(self.file)
        archive = _open_zip(self.file, self.file.stat().st_mtime_ns, os.getpid())
        return archives.zip_member(archive, self.position)

    def examples(self) -> Examples:
        """Read the file, and return a key and an example for each of its snapshots."""
        member = self.member()
        packed = member.compression or self.position is not None
        content = io.BytesIO(member.read(_MAX_BYTES)) if packed else self.file
        examples: Examples = []
        with formats.opened(content, self.suffix, member.label) as blocks:
            for weather in blocks:
                if weather.labels is None:
                    raise ValueError(
                        f"{member.label}: expected labels beside the fields, but it has none. "
                        "Remove the file from the source."
                    )
                for fields, labels in zip(weather.fields, weather.labels, strict=True):
                    example = {
                        "fields": fields,
                        "labels": labels.astype(np.int8),
                        "name": self.name,
                    }
                    examples.append((f"{self.name}:{len(examples)}", example))
        return examples


def find_splits(folder: Path, suffix: str) -> dict[str, list[Source]]:
    """Return the files of each split, and report every other file as skipped."""
    with Skipped() as skipped:
        files, lists = _find_files_and_lists(folder, suffix, skipped)
        files = _without_copies(files, bool(lists), skipped)
        divided = splits.divide(folder, files, lists, skipped)
    names = _distinct_names([file for members in divided.values() for file in members])
    return {split: [Source.of(f, names[f]) for f in members] for split, members in divided.items()}


def _find_files_and_lists(
    folder: Path, suffix: str, skipped: Skipped
) -> tuple[list[Member], splits.Lists]:
    def wanted(name: str) -> bool:
        return any(ending in Path(name).suffixes[-2:] for ending in (suffix, ".zip", ".txt"))

    files, lists = [], {}
    for member in archives.walk(folder, wanted, skipped):
        if member.name_in_archive is not None and member.file.suffix.lower() != ".zip":
            raise ValueError(f"{member.file}: expected a folder or a zip file. Unpack it first.")
        if splits.split_listed_by(member):
            lists[member] = splits.keys_in(member)
        elif member.suffix != suffix:
            skipped.add(member.label, "of another kind")
        elif member.path.stem.lower() == "stats":
            skipped.add(member.label, "that hold DeepCAM's statistics")
        else:
            files.append(member)
    if not files:
        raise FileNotFoundError(
            f"{folder}: expected files named data-YYYY-MM-DD-HH-R{suffix}, loose or in zip files. "
            "Found none."
        )
    return files, lists


def _without_copies(files: list[Member], has_lists: bool, skipped: Skipped) -> list[Member]:
    """Drop links to one file, and equal files of one name. Keep a test copy before a train one."""
    counts = collections.Counter(splits.key(file.path.name) for file in files)
    files = sorted(files, key=lambda file: _HELD_OUT_FIRST.index(file.split(SPLITS)))
    kept, seen = [], set[object]()
    for file in track(files, "Checking for duplicates", len(files)):
        # Lists go by name, so there a link under another name is a file of its own.
        identities: set[object] = set() if has_lists else {(file.file.resolve(), file.position)}
        if counts[key := splits.key(file.path.name)] > 1:
            identities.add((key, Source.of(file).member().digest()))
        if identities & seen:
            skipped.add(file.label, "that are copies of others")
        else:
            kept.append(file)
        seen |= identities
    return kept


def _distinct_names(files: list[Member]) -> dict[Member, str]:
    """Name each file by its stem, and by its folders too if several share that stem."""
    stems = collections.Counter(file.path.stem for file in files)
    names, taken = {}, collections.Counter[str]()
    for file in files:
        name = "/".join([*(file.folders if stems[file.path.stem] > 1 else ()), file.path.stem])
        name = printable(name)  # TFDS stores UTF-8, which a file's name need not be.
        taken[name] += 1
        names[file] = name if taken[name] == 1 else f"{name}~{taken[name]}"
    return names


@functools.lru_cache(maxsize=2)
def _open_zip(file: Path, _modified: int, _process: int) -> zipfile.ZipFile:
    """Open a zip file once in a process: rereading an index of 60,000 members would take hours."""
    return zipfile.ZipFile(file)
