"""Dividing the files of a real data set into splits."""

from __future__ import annotations

import re
from pathlib import Path

from deepsphere_tf._support import Skipped, say
from deepsphere_tf.io import Member, archives, text
from deepsphere_tf.tasks import SPLITS

_SPLIT_NAMES = ("train", "validation", "test")
_DAY = r"\d{4}-\d\d-\d\d"

Splits = dict[str, list[Member]]
Lists = dict[Member, set[str]]
"""For each split list, the `key` of each file that it names."""


def key(name: str) -> str:
    """Return a file's name without its folder and endings, so that one list serves every format."""
    return re.sub(r"(-mesh)?(\.\w+)?(\.gz|\.xz|\.bz2)?$", "", re.split(r"[/\\]", name)[-1].lower())


def split_listed_by(member: Member) -> str | None:
    """Return the split that a list such as `val_split.txt` or `val.txt` is for, or else None."""
    named = SPLITS.get(member.path.stem.lower().removesuffix("_split"))
    return named if member.suffix == ".txt" else None


def keys_in(member: Member) -> set[str]:
    """Return the `key` of each file that a split list names."""
    with text.open_lines(member) as lines:
        names = [line.strip(" \t\u00a0\"',;") for line in lines]
    return {key(name) for name in names if not name.startswith("#")}


def divide(folder: Path, files: list[Member], lists: Lists, skipped: Skipped) -> Splits:
    """Split the files by the lists if there are any, or else by folder names, or else by date."""
    files = sorted(files, key=lambda file: key(file.path.name))
    listed = _read_lists(folder, lists, {key(file.path.name) for file in files}, skipped)
    splits = _by_lists(files, listed, skipped) if listed else _by_folders(folder, files)
    if empty := [name for name in _SPLIT_NAMES if not splits[name]]:
        names = ", ".join(member.path.name for member in lists)
        wanted = (
            f"files of each of {names}" if listed else "at least three days outside test folders"
        )
        raise ValueError(f"{folder}: expected {wanted}. No file is left for {empty[0]}.")
    return splits


def _read_lists(folder: Path, lists: Lists, present: set[str], skipped: Skipped) -> dict[str, str]:
    """Return the split of each key. Skip a `test.txt` that holds only somebody's notes."""
    keys = {
        member: {name for name in lines if name in present or re.search(_DAY, name)}
        for member, lines in lists.items()
    }
    chosen = [member for member in lists if "_split" in member.path.name.lower()]
    chosen = chosen or (list(lists) if any(keys.values()) else [])
    for member in lists:
        if member not in chosen:
            skipped.add(member.label, "that are not the split lists in use")
    list_of_split: dict[str, Member] = {}
    splits: dict[str, str] = {}
    for member in chosen:
        split = str(split_listed_by(member))
        if not keys[member]:
            raise ValueError(
                f"{member.label}: expected names like data-YYYY-MM-DD-HH-R. Found none."
            )
        if keys[list_of_split.setdefault(split, member)] != keys[member]:
            raise ValueError(
                f"{list_of_split[split].label} and {member.label} differ. Keep one of them."
            )
        for name in sorted(keys[member]):
            if splits.setdefault(name, split) != split:
                other = list_of_split[splits[name]].label
                raise ValueError(f"{name} is in two split lists: {other} and {member.label}.")
    if 0 < len(list_of_split) < len(_SPLIT_NAMES):
        labels = ", ".join(member.label for member in chosen)
        raise ValueError(f"{folder}: expected lists for train, val and test. Found only {labels}.")
    if absent := sorted(splits.keys() - present):
        say(f"{len(absent)} listed files are absent, such as {absent[0]}.")
    return splits


def _by_lists(files: list[Member], listed: dict[str, str], skipped: Skipped) -> Splits:
    splits: Splits = {name: [] for name in _SPLIT_NAMES}
    for file in files:
        split = listed.get(key(file.path.name))
        if split is None:
            skipped.add(file.label, "that are in no split list")
        else:
            splits[str(file.split(SPLITS, split))].append(file)
    return splits


def _by_folders(folder: Path, files: list[Member]) -> Splits:
    # A source named `test` is no split itself if it holds folders of splits.
    if SPLITS.get(archives.stem(folder).lower()) == "test" and not any(
        file.split(SPLITS) for file in files
    ):
        raise ValueError(
            f"{folder}: expected files to train on, but all lie in a test folder. Name the folder "
            "above it as the source, or rename it."
        )
    splits = {
        name: [f for f in files if (f.split(SPLITS) or "train") == name] for name in _SPLIT_NAMES
    }
    total = len(splits["train"])
    for name, share in ("test", 0.2), ("validation", 0.1):
        if splits["train"] and not splits[name]:
            # The files of one day show the same storms, so they stay in one split.
            days = sorted(map(_day, splits["train"]))
            first = days[-max(1, min(len(days), round(share * total)))]
            splits[name] = [file for file in splits["train"] if _day(file) >= first]
            splits["train"] = [file for file in splits["train"] if _day(file) < first]
            order = "date" if all(re.fullmatch(_DAY, day) for day in days) else "date or else name"
            say(
                f"Found no split lists and no {name} folder, so splitting by {order}: "
                f"{name} has the {len(splits[name])} files from {first} on."
            )
    return splits


def _day(file: Member) -> str:
    """Return the date in a file's name, or else in its nearest folder's, or else its `key`."""
    days = re.findall(_DAY, file.path.name) or re.findall(_DAY, "/".join(file.folders))[-1:]
    return days[0] if days else key(file.path.name)
