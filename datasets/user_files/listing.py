"""Which files are examples, and what their folders or `labels.csv` say of their splits."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from deepsphere_tf._support import Skipped, is_missing_label, label_key
from deepsphere_tf.datasets.user_files.bins import skies_in_bins, with_bins_joined, with_rows_joined
from deepsphere_tf.datasets.user_files.dating import dates_in_table
from deepsphere_tf.io import archives, maps, text
from deepsphere_tf.jobs import DataOptions, Item, Listing, Target
from deepsphere_tf.tasks import SPLITS

_ALIASES = {
    **dict.fromkeys(["filename", "path", "filepath"], "file"),
    **text.TIME_ALIASES,
}
_RESERVED = ("file", "split", "group", "time")


def list_files(
    source: Path,
    aside: list[Path],
    target: type[Target],
    options: DataOptions,
    skipped: Skipped,
    channels: Sequence[str],
) -> Listing:
    """List a source's examples, for a model that reads `channels`, if those are known.

    The files and folders `aside` hold masks or targets.
    """
    if archives.stem(source) != source.name:
        raise ValueError(f"{source}: expected a folder or a file with maps. Unpack this archive.")
    files = [
        file
        for file in maps.files_in(source, skipped)
        if not any(file.resolve().is_relative_to(other) for other in aside)
    ]
    skies = [] if target.per_pixel else skies_in_bins(source, files, channels)
    for file in files:
        is_list = file.parent == source and file.name.lower() == "labels.csv"
        if is_list and (table := _read_list(file, target.lies_in_files)):
            others = [other for other in files if other != file]
            return _from_table(table, source, others, skies, target, options, skipped)
    root = source.parent if source in files else source
    examples = _of_one_kind(source, files, skipped)
    items = []
    # Without a table, folders that are named like bins may be classes.
    skies = [sky for sky in skies if sky.paths[0].parent == sky.paths[1].parent]
    for paths in with_bins_joined(maps.together(examples), skies):
        relative = paths[0].relative_to(root)
        items.append(Item(paths, relative.as_posix(), _split_of_folders(relative)))
    return Listing(source, items, other_tables=_tables_among({*files} - {*examples}))


def _read_list(file: Path, may_hold_targets: bool) -> text.Table | None:
    """Read labels.csv, unless it is no list of files but a table of events."""
    try:
        table = text.read_table(archives.single(file), ["file"], _ALIASES, every_column=False)
    except text.NotATableError:
        if not may_hold_targets:
            raise
        return None
    return None if may_hold_targets and {"lat", "latitude", "dec"} & {*table.cells} else table


def _of_one_kind(source: Path, files: list[Path], skipped: Skipped) -> list[Path]:
    """Return the files of the commonest kind. Tables and pictures often lie beside other data."""
    kinds = {file: (maps.form_of(file) or "").replace("array", "sky") for file in files}
    counts = collections.Counter(filter(None, kinds.values()))
    if not counts:
        raise FileNotFoundError(
            f"{source}: expected FITS, netCDF, Zarr, CSV, .npy, mesh or picture files. Found none."
        )
    chosen = max(counts, key=lambda kind: (kind not in ("points", "panorama"), counts[kind]))
    for file in files:
        if kinds[file] != chosen:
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
    target: type[Target],
    options: DataOptions,
    skipped: Skipped,
) -> Listing:
    table, paths = with_rows_joined(table, _listed_files(table, root, files, skies), skies, options)
    unlisted = {*files}.difference(*paths)
    for file in sorted(unlisted):
        skipped.add(file, f"that {table.label} does not list")
    absent = [None] * len(paths)
    times = table.times("time") if "time" in table else absent
    groups = _groups(table.text("group")) if "group" in table else absent
    if (repeated := pd.DataFrame({"file": paths, "time": times}).duplicated().to_numpy()).any():
        raise table.error("file", repeated, "it is listed twice")
    columns = [column for column in table.cells if column not in _RESERVED]
    # A column that is learned, as the only one must be, does not divide the examples.
    learned = {*map(text.column_name, maps.names(options.target))}
    learned |= {*columns} if len(columns) == 1 and not target.per_pixel else set()
    dates, dating = dates_in_table(table, [column for column in columns if column not in learned])
    relatives = [first.relative_to(root) for first, *_ in paths]
    rows = zip(paths, relatives, _splits(table, relatives), groups, times, dates, strict=True)
    items = [Item(own, relative.as_posix(), *rest) for own, relative, *rest in rows]
    others = tuple(column for column in columns if column not in dating)
    return Listing(root, items, table, others or tuple(columns), _tables_among(unlisted))


def _groups(cells: np.ndarray) -> list[str | None]:
    """Return each row's group, under the first of its spellings."""
    first: dict[str, str] = {}
    return [None if is_missing_label(c) else first.setdefault(label_key(c), str(c)) for c in cells]


def _listed_files(
    table: text.Table, root: Path, files: list[Path], skies: list[maps.BinnedSky]
) -> list[tuple[Path, ...]]:
    """Return each row's file, or the bins of its sky, by a path from the folder or by a name."""
    by_path = {sky.name: {sky.paths} for sky in skies} | {file: {(file,)} for file in files}
    by_name, by_sky = collections.defaultdict(set), collections.defaultdict(set)
    for file in files:
        by_name[file.name].add((file,))
        by_name[maps.stem(file)].add((file,))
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
