"""Finding the files of a real data set, and dividing them into splits."""

from __future__ import annotations

import dataclasses
import functools
import io
import os
import re
import zipfile
from pathlib import Path, PurePosixPath

import numpy as np

from deepsphere_tf._support import say
from deepsphere_tf.datasets.cam5 import formats
from deepsphere_tf.io import archives, text
from deepsphere_tf.tasks import SPLITS, Examples

_MAX_BYTES = 2**32
_DAY = r"\d{4}-\d\d-\d\d"


@dataclasses.dataclass(frozen=True)
class Source:
    """A file, or a member of a zip file, that any process can open."""

    file: Path
    member: str | None = None

    @property
    def path(self) -> PurePosixPath:
        return PurePosixPath(self.member or self.file.as_posix())

    def examples(self) -> Examples:
        label = str(self.file) if self.member is None else f"{self.file}:{self.member}"
        content: Path | io.BytesIO = self.file
        if self.member is not None:
            member = archives.zip_member(
                _open_zip(self.file, self.file.stat().st_mtime_ns, os.getpid()), self.member
            )
            content = io.BytesIO(member.read(_MAX_BYTES))
        weather = formats.read(content, self.path.suffix, label)
        if weather.labels is None:
            raise ValueError(f"{label}: expected labels beside the fields. Found none.")
        return [
            (
                f"{self.path.stem}:{n}",
                {"fields": fields, "labels": labels.astype(np.int8), "name": self.path.stem},
            )
            for n, (fields, labels) in enumerate(zip(weather.fields, weather.labels, strict=True))
        ]


def find_splits(folder: Path, suffix: str) -> dict[str, list[Source]]:
    """By the published lists if they are there, or else by folder names, or else by date."""
    sources: dict[str, tuple[Source, str]] = {}
    lists = {}
    for member in archives.walk(folder, lambda name: name.endswith((suffix, ".zip", "_split.txt"))):
        if member.suffix == suffix:
            source = Source(member.file.resolve(), member.name_in_archive)
            sources.setdefault(
                _key(member.path.name), (source, member.path.parent.name or folder.name)
            )
        elif match := re.fullmatch(r"(train|val|test)_split\.txt", member.path.name.lower()):
            lists[SPLITS[match[1]]] = _listed(member)
    if not sources:
        raise FileNotFoundError(
            f"{folder}: expected files named data-YYYY-MM-DD-HH-R{suffix}. Found none."
        )
    splits: dict[str, list[str]] = {"train": [], "validation": [], "test": []}
    if lists:
        splits = _by_lists(folder, lists, set(sources))
    else:
        for key, (_, parent) in sorted(sources.items()):
            splits[SPLITS.get(parent.lower(), "train")].append(key)
        total = len(splits["train"])
        for name, share in ("test", 0.2), ("validation", 0.1):
            if not splits[name]:
                splits["train"], splits[name] = _cut_by_day(splits["train"], share * total)
    if empty := [name for name, keys in splits.items() if not keys]:
        raise ValueError(
            f"{folder}: expected files of at least three days. None is left for {empty[0]}."
        )
    return {name: [sources[key][0] for key in keys] for name, keys in splits.items()}


def _key(name: str) -> str:
    """A file's name without its folder and ending, so that one list serves every format."""
    return re.sub(r"(-mesh)?(\.\w+)?$", "", re.split(r"[/\\]", name)[-1].lower())


def _listed(member: archives.Member) -> set[str]:
    with text.open_lines(member) as lines:
        names = [line.strip(" \t\u00a0\"',;") for line in lines]
    keys = {_key(name) for name in names if re.search(_DAY, name) and not name.startswith("#")}
    if not keys:
        raise ValueError(f"{member.label}: expected names like data-YYYY-MM-DD-HH-R. Found none.")
    return keys


def _by_lists(folder: Path, lists: dict[str, set[str]], present: set[str]) -> dict[str, list[str]]:
    if len(lists) < 3:
        raise ValueError(
            f"{folder}: expected train_, val_ and test_split.txt. Found only {', '.join(lists)}."
        )
    listed = set().union(*lists.values())
    if len(listed) < sum(map(len, lists.values())):
        twice = min(key for key in listed if sum(key in own for own in lists.values()) > 1)
        raise ValueError(f"{folder}: {twice} is in two split lists.")
    if listed != present:
        say(
            f"{len(listed - present)} listed files are absent, and {len(present - listed)} are "
            "in no list."
        )
    return {name: sorted(lists[name] & present) for name in ("train", "validation", "test")}


def _cut_by_day(keys: list[str], count: float) -> tuple[list[str], list[str]]:
    """Set the last files apart. One day shows the same storms, so it stays together."""
    if not keys:
        return [], []
    days = [match[0] if (match := re.search(_DAY, key)) else key for key in keys]
    first = sorted(days)[-max(1, min(len(days), round(count)))]
    return (
        [key for key, day in zip(keys, days, strict=True) if day < first],
        [key for key, day in zip(keys, days, strict=True) if day >= first],
    )


@functools.lru_cache(maxsize=2)
def _open_zip(file: Path, _modified: int, _process: int) -> zipfile.ZipFile:
    """Reading the index of 60,000 members again for each of them would take hours."""
    return zipfile.ZipFile(file)
