"""Which files are examples, and what their folders or `labels.csv` say of their splits."""

from __future__ import annotations

import collections
import dataclasses
import functools
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepsphere_tf._sources._bins import skies_in_bins, with_bins_joined, with_rows_joined
from deepsphere_tf._sources._dating import dates_in_table
from deepsphere_tf._sources._items import SPLITS, Files, Item
from deepsphere_tf._support import Skipped, is_missing_label, label_key
from deepsphere_tf.io import archives, maps, text

_ALIASES = {
    **dict.fromkeys(["filename", "path", "filepath"], "file"),
    **text.TIME_ALIASES,
}
_RESERVED = ("file", "split", "group", "time")
_STEP_COLUMNS = "index", "example", "row"

Paths = tuple[Path, ...]
Grouping = Callable[[Sequence[Path], Skipped, Collection[str]], list[Paths]]


@dataclasses.dataclass(frozen=True)
class Wishes:
    """What a job asks of its source."""

    per_pixel: bool = False
    """Whether it has a target at each pixel."""
    may_list_events: bool = False
    """Whether labels.csv may be a table of events, and no list of files."""
    targets: Sequence[str] = ()
    channels: Sequence[str] = ()
    """The model's inputs, if they are known."""
    wanted: Sequence[str] = ()
    """All the variables that are read, if they are known."""


def list_files(
    source: Path,
    aside: list[Path],
    wishes: Wishes,
    skipped: Skipped,
    together: Grouping = maps.together,
) -> Files:
    """List a source's examples. The files and folders `aside` hold masks or targets."""
    if archives.stem(source) != source.name:
        raise ValueError(f"{source}: expected a folder or a file with maps. Unpack this archive.")
    files = [
        file
        for file in maps.files_in(source, skipped)
        if not any(file.resolve().is_relative_to(other) for other in aside)
    ]
    skies = [] if wishes.per_pixel else skies_in_bins(source, files, wishes.channels)
    for file in files:
        if file.parent == source and file.name.lower() == "labels.csv":
            others = [other for other in files if other != file]
            if table := _read_list(file, others, wishes.may_list_events):
                return _from_table(table, source, others, skies, wishes, skipped)
    root = source.parent if source in files else source
    examples = _of_one_kind(source, files, skipped)
    items = []
    # Without a table, folders that are named like bins may be classes.
    skies = [sky for sky in skies if sky.paths[0].parent == sky.paths[1].parent]
    for paths in with_bins_joined(together(examples, skipped, wishes.wanted), skies):
        relative = paths[0].relative_to(root)
        items.append(Item(paths, relative.as_posix(), _split_of_folders(relative)))
    return Files(source, items, other_tables=_tables_among({*files} - {*examples}))


def _read_list(file: Path, others: list[Path], may_list_events: bool) -> text.Table | None:
    """Read labels.csv, unless it is a table of events. Beside one file it need not name that."""
    read = functools.partial(text.read_table, archives.single(file), every_column=False)
    try:
        table = read(["file"], _ALIASES)
    except text.NotATableError:
        holders = [other for other in others if maps.form_of(other) in ("array", "grid")]
        if len(holders) != 1:
            if not may_list_events:
                raise
            return None
        table = read([], _ALIASES)
        if may_list_events and any(re.search("lat|dec", column) for column in table.cells):
            return None
        name = holders[0].relative_to(file.parent).as_posix()
        table = dataclasses.replace(table, cells=table.cells.assign(file=name))
    return None if may_list_events and {"lat", "latitude", "dec"} & {*table.cells} else table


def _of_one_kind(source: Path, files: list[Path], skipped: Skipped) -> list[Path]:
    """Return the files of the commonest kind. Tables and pictures often lie beside other data."""
    kinds = {file: (maps.form_of(file) or "").replace("array", "sky") for file in files}
    counts = collections.Counter(filter(None, kinds.values()))
    unread = {
        file: title for file in files if not kinds[file] and (title := maps.unread_format(file))
    }
    if not counts.keys() - {"points"} and len(unread) > counts.total():
        raise maps.unread_error(next(iter(unread)))
    if not counts:
        endings = ", ".join(sorted({file.suffix for file in files} - {""})[:8])
        raise FileNotFoundError(
            f"{source}: expected FITS, netCDF, Zarr, GRIB, CSV, .npy, mesh or picture files. Found "
            f"none{endings and f', but only {endings}'}."
        )
    if any(map(maps.holds_surface_values, files)):
        del counts["mesh"]  # Those are the surfaces that the values lie on.
    chosen = max(counts, key=lambda kind: (kind not in ("points", "panorama"), counts[kind]))
    for file in files:
        if file in unread:
            skipped.add(file, f"in a format that is not read, {unread[file]}")
        elif kinds[file] != chosen:
            skipped.add(file, "of another kind than the examples")
    return [file for file in files if kinds[file] == chosen]


def _tables_among(files: set[Path]) -> tuple[Path, ...]:
    return tuple(sorted(file for file in files if maps.form_of(file) == "points"))


def _split_of_folders(relative: Path) -> str | None:
    return archives.held_out_most({SPLITS.get(folder.lower()) for folder in relative.parent.parts})


def _from_table(
    table: text.Table,
    root: Path,
    files: list[Path],
    skies: list[maps.BinnedSky],
    wishes: Wishes,
    skipped: Skipped,
) -> Files:
    listed = _listed_files(table, root, files, skies)
    table, paths = with_rows_joined(table, listed, skies, wishes.targets)
    unlisted = {*files}.difference(*paths)
    for file in sorted(unlisted):
        skipped.add(file, f"that {table.label} does not list")
    absent = [None] * len(paths)
    times = table.times("time") if "time" in table else absent
    groups = _groups(table.text("group")) if "group" in table else absent
    steps, step_column = _listed_steps(table, paths, times, wishes.targets)
    columns = [column for column in table.cells if column not in (*_RESERVED, step_column)]
    # A column that is learned, as the only one must be, does not divide the examples.
    learned = {*map(text.column_name, wishes.targets)}
    learned |= {*columns} if len(columns) == 1 and not wishes.per_pixel else set()
    dates, dating = dates_in_table(table, [column for column in columns if column not in learned])
    relatives = [first.relative_to(root) for first, *_ in paths]
    rows = zip(paths, relatives, _splits(table, relatives), groups, times, dates, strict=True)
    items = [Item(own, relative.as_posix(), *rest) for own, relative, *rest in rows]
    if steps is not None:
        pairs = zip(items, steps, strict=True)
        items = [dataclasses.replace(item, step=step, member=str(step)) for item, step in pairs]
    others = tuple(column for column in columns if column not in dating)
    return Files(root, items, table, others or tuple(columns), _tables_among(unlisted))


def _listed_steps(
    table: text.Table, paths: list[Paths], times: Any, targets: Sequence[str]
) -> tuple[list[int] | None, str]:
    """Return each row's step, if the rows are the entries of stacks, and any column for it."""
    rows = pd.DataFrame({"file": paths, "time": times})
    repeated = rows.duplicated().to_numpy()
    if not repeated.any():
        return None, ""
    if "time" in table or maps.form_of(paths[repeated.argmax()][0]) not in ("array", "grid"):
        raise table.error("file", repeated, "it is listed twice")
    others = {*table.cells} - {*_RESERVED}
    named = [c for c in _STEP_COLUMNS if c in others and c not in targets and len(others) > 1]
    if not named:
        return rows.groupby("file", sort=False).cumcount().tolist(), ""
    cells = table.text(named[0])
    if any(wrong := [not cell.isdecimal() for cell in cells]):
        raise table.error(named[0], np.array(wrong), "expected an example's number, from 0")
    steps = list(map(int, cells))
    if (repeated := rows.assign(step=steps).duplicated().to_numpy()).any():
        raise table.error(named[0], repeated, "it is listed twice")
    return steps, named[0]


def _groups(cells: np.ndarray) -> list[str | None]:
    """Return each row's group, under the first of its spellings."""
    first: dict[str, str] = {}
    return [None if is_missing_label(c) else first.setdefault(label_key(c), str(c)) for c in cells]


def _listed_files(
    table: text.Table, root: Path, files: list[Path], skies: list[maps.BinnedSky]
) -> list[tuple[Path, ...]]:
    """Return each row's file, or the bins of its sky, by a path from the folder or by a name."""
    whole = {file: globe for globe in maps.globes(files) for file in globe}
    by_path = {sky.name: {sky.paths} for sky in skies} | {file: {whole[file]} for file in files}
    by_name, by_sky = collections.defaultdict(set), collections.defaultdict(set)
    for file in files:
        by_name[file.name].add(whole[file])
        by_name[maps.stem(file)].add(whole[file])
    for sky in skies:
        by_sky[sky.name.name].add(sky.paths)
    cells = [cell.replace("\\", "/") for cell in table.text("file")]
    matches = [by_path.get(root / cell) or by_name[cell] or by_sky[cell] for cell in cells]
    counts = np.array(list(map(len, matches)))
    if (counts == 0).any():
        raise table.error("file", counts == 0, f"no such file is in {root}")
    if (counts > 1).any():
        raise table.error("file", counts > 1, "several files have that name. Give its folder too")
    return [next(iter(match)) for match in matches]


def _splits(table: text.Table, relatives: list[Path]) -> list[str | None]:
    """Return each row's split, from the column split or else from its folders."""
    by_folder = list(map(_split_of_folders, relatives))
    if "split" not in table:
        return by_folder
    words = [word.lower() for word in table.text("split")]
    if any(wrong := [word not in ("", *SPLITS) for word in words]):
        raise table.error("split", np.array(wrong), "expected train, validation or test")
    splits = list(map(SPLITS.get, words, by_folder))
    if any(wrong := [a == "test" != b for a, b in zip(by_folder, splits, strict=True)]):
        raise table.error("split", np.array(wrong), "its file lies among the test files")
    return splits
