"""Which files are examples, and what their folders or `labels.csv` say of them."""

from __future__ import annotations

import collections
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepsphere_tf._support import Skipped, one_of
from deepsphere_tf.datasets.user_files.options import Options
from deepsphere_tf.io import archives, maps, text
from deepsphere_tf.tasks import SPLITS

_ALIASES = {
    **dict.fromkeys(["filename", "path", "filepath"], "file"),
    **text.TIME_ALIASES,
}
_RESERVED = ("file", "split", "group", "time")


@dataclasses.dataclass(frozen=True)
class Item:
    """A file, and later one step of it."""

    paths: tuple[Path, ...]
    name: str
    split: str | None = None
    group: str | None = None
    time: str | None = None
    target: Any = None
    """A class, numbers, a file of labels, events, or the items that follow."""
    step: int = 0
    digest: str = ""
    earlier: tuple[Item, ...] = ()
    """The steps before it that a forecast also sees, the latest first."""


@dataclasses.dataclass(frozen=True)
class Listing:
    items: list[Item]
    columns: list[str] = dataclasses.field(default_factory=list)
    """The list's columns that hold the targets."""
    tables: list[Path] = dataclasses.field(default_factory=list)
    """Tables that are no examples, and so may hold events."""


def listed(source: Path, options: Options, aside: list[Path], skipped: Skipped) -> Listing:
    """`aside` are files and folders that hold masks or labels."""
    if archives.stem(source) != source.name:
        raise ValueError(f"{source}: expected a folder or a file with maps. Unpack this archive.")
    files = [
        file
        for file in maps.files_in(source, skipped)
        if not any(file.resolve().is_relative_to(other) for other in aside)
    ]
    root = source if source not in files else source.parent
    for file in files:
        is_list = file.parent == source and file.name.lower() == "labels.csv"
        if is_list and (table := _list_in(file, options.job)):
            return _from_table(table, root, [f for f in files if f != file], options, skipped)
    if options.job == "regress":
        raise FileNotFoundError(
            f"{source}: expected a folder with labels.csv, which has the column file and one "
            "column for each number to learn."
        )
    examples = _of_one_kind(source, files, skipped)
    items = [_by_folders(paths, root, options.job) for paths in maps.together(examples)]
    if options.job == "classify":
        for item in items:
            if item.target is None:
                skipped.add(item.paths[0], "that lie in no folder of a class")
        if not (items := [item for item in items if item.target]):
            raise FileNotFoundError(
                f"{source}: expected a folder for each class, or labels.csv with the columns "
                "file and label."
            )
    return Listing(items, tables=[f for f in {*files} - {*examples} if maps.form_of(f) == "points"])


def _list_in(file: Path, job: str) -> text.Table | None:
    """For `segment`, a table of this name that has positions holds events."""
    try:
        table = text.read_table(archives.single(file), ["file"], _ALIASES, every_column=False)
    except text.NotATableError:
        if job != "segment":
            raise
        return None
    return None if job == "segment" and {"lat", "latitude", "dec"} & {*table.cells} else table


def _of_one_kind(source: Path, files: list[Path], skipped: Skipped) -> list[Path]:
    """The commonest. Notes and pictures often lie beside other data, so they come last."""
    kinds = {file: (maps.form_of(file) or "").replace("array", "sky") for file in files}
    counts = collections.Counter(filter(None, kinds.values()))
    if not counts:
        raise FileNotFoundError(
            f"{source}: expected FITS, netCDF, Zarr, CSV, .npy, mesh or picture files. Found none."
        )
    kind = max(counts, key=lambda own: (own not in ("points", "panorama"), counts[own]))
    for file in files:
        if kinds[file] != kind:
            skipped.add(file, "of another kind than the examples")
    return [file for file in files if kinds[file] == kind]


def _by_folders(paths: tuple[Path, ...], root: Path, job: str) -> Item:
    relative = paths[0].relative_to(root)
    classes = [folder for folder in relative.parent.parts if folder.lower() not in SPLITS]
    label = classes[0] if classes and job == "classify" else None
    return Item(paths, relative.as_posix(), _split_of(relative), target=label)


def _split_of(relative: Path) -> str | None:
    return archives.held_out_most({SPLITS.get(folder.lower()) for folder in relative.parent.parts})


def _from_table(
    table: text.Table, root: Path, files: list[Path], options: Options, skipped: Skipped
) -> Listing:
    paths = _named_files(table, root, files)
    for file in sorted({*files} - {*paths}):
        skipped.add(file, f"that {table.label} does not list")
    columns, targets = _targets(table, options)
    absent = [None] * len(paths)
    times = table.times("time") if "time" in table else absent
    groups = table.text("group") if "group" in table else absent
    if (repeated := pd.DataFrame({"file": paths, "time": times}).duplicated().to_numpy()).any():
        raise table.error("file", repeated, "it is listed twice")
    relatives = [path.relative_to(root) for path in paths]
    rows = zip(paths, relatives, _splits(table, relatives), groups, times, targets, strict=True)
    items = [
        Item((path,), relative.as_posix(), split, group or None, time, target)
        for path, relative, split, group, time, target in rows
    ]
    return Listing(items, columns, [f for f in {*files} - {*paths} if maps.form_of(f) == "points"])


def _named_files(table: text.Table, root: Path, files: list[Path]) -> list[Path]:
    """A cell is a path from the folder, or the name of one file in it, with or without ending."""
    known, by_name = set(files), collections.defaultdict(set)
    for file in files:
        by_name[file.name].add(file)
        by_name[maps.stem(file)].add(file)
    cells = [cell.replace("\\", "/") for cell in table.text("file")]
    found = [{root / cell} & known or by_name[cell] for cell in cells]
    for wrong, problem in [
        ([not own for own in found], f"no such file is in {root}"),
        ([len(own) > 1 for own in found], "several files have that name. Give its folder too"),
    ]:
        if any(wrong):
            raise table.error("file", np.array(wrong), problem)
    return [next(iter(own)) for own in found]


def _splits(table: text.Table, relatives: list[Path]) -> list[str | None]:
    by_folder = list(map(_split_of, relatives))
    if "split" not in table:
        return by_folder
    words = [word.lower() for word in table.text("split")]
    if any(wrong := [word not in ("", *SPLITS) for word in words]):
        raise table.error("split", np.array(wrong), "expected train, validation or test")
    splits = [SPLITS.get(word, own) for word, own in zip(words, by_folder, strict=True)]
    if any(wrong := [own == "test" != split for own, split in zip(by_folder, splits, strict=True)]):
        raise table.error("split", np.array(wrong), "its file lies among the test files")
    return splits


def _targets(table: text.Table, options: Options) -> tuple[list[str], list[Any]]:
    if options.job not in ("classify", "regress"):
        return [], [None] * len(table.cells)
    others = [column for column in table.cells if column not in _RESERVED]
    what = f"a column of {table.label}"
    columns = [one_of(what, text.column_name(name), others) for name in maps.names(options.target)]
    if options.job == "classify":
        columns = columns or [c for c in ("label", "class") if c in others][:1] or others
    columns = columns or others
    if not columns or (options.job == "classify" and len(columns) > 1):
        raise ValueError(
            f"{table.label}: expected the column label, or to regress, columns of numbers. "
            f"Received {', '.join(table.top)}. Choose with --set data.target=NAME."
        )
    if options.job == "classify":
        if (empty := table.text(columns[0]) == "").any():
            raise table.error(columns[0], empty, "expected a class in every row")
        return [table.written(columns[0])], list(table.text(columns[0]))
    try:
        numbers = np.stack([table.numbers(column) for column in columns], axis=1)
    except ValueError as error:
        raise ValueError(f"{error} Choose the columns with --set data.target=A,B.") from None
    return list(map(table.written, columns)), list(numbers)
