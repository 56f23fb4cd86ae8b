"""The contest's label files."""

import re
from pathlib import Path

import numpy as np

from deepsphere_tf.io import archives, text
from deepsphere_tf.tasks import SPLITS, Shape

PARTS = ("train", "val", "test")
ORIGIN = (
    "The labels are not in the meshes' archives. Take all.csv.gz from the contest's evaluator, "
    "https://shapenet.cs.stanford.edu/shrec17/code/evaluator.zip, and put it beside them."
)


def label_files(source: Path) -> list[Path]:
    """Return `all.csv` or `all.csv.gz`, or else `train.csv`, `val.csv` and `test.csv`."""
    files = {file.name.lower(): file for file in sorted(source.glob("*"))}
    if combined := files.get("all.csv") or files.get("all.csv.gz"):
        return [combined]
    names = [f"{part}.csv" for part in PARTS]
    if absent := [name for name in names if name not in files]:
        raise FileNotFoundError(
            f"{source} has no label files: neither all.csv nor {', '.join(absent)}. {ORIGIN}"
        )
    return [files[name] for name in names]


def read_all(files: list[Path]) -> dict[str, Shape]:
    """Read the files that `label_files` returns into a `Shape` for each id."""
    shapes: dict[str, Shape] = {}
    for file in files:
        for shape in read_labels(file, file.stem.lower() if len(files) > 1 else None):
            if (earlier := shapes.setdefault(shape.id, shape)) != shape:
                raise ValueError(
                    f"{file}: the id {shape.id} is also in {earlier.split}.csv. Keep each id in "
                    "one split."
                )
    return shapes


def read_labels(file: Path, split: str | None = None) -> list[Shape]:
    """Read a `Shape` for each id of a label file. Without `split`, a column must give the split."""
    required = ["id", "synsetid", "subsynsetid", *([] if split else ["split"])]
    table = text.read_table(archives.single(file), required).without_comments("id")
    ids, synsets, subsynsets = (
        _padded(table, column, digits) for column, digits in zip(required, (6, 8, 8), strict=False)
    )
    splits = np.char.lower(table.text("split").astype(str)) if split is None else [split] * len(ids)
    if (unknown := ~np.isin(splits, list(SPLITS))).any():
        raise table.error("split", unknown, "expected train, val or test")
    shapes: dict[str, Shape] = {}
    for row, shape in enumerate(map(Shape, ids, map(str, splits), synsets, subsynsets)):
        if shapes.setdefault(shape.id, shape) != shape:
            raise table.error(
                "id", np.arange(len(ids)) == row, "an earlier row gives this id other labels"
            )
    return list(shapes.values())


def _padded(table: text.Table, column: str, digits: int) -> list[str]:
    """Return a column's ids with the leading zeros restored that a spreadsheet drops."""
    matches = [re.fullmatch(r"(\d+)(?:[.,]0+)?", cell) for cell in table.text(column)]
    if not all(matches):
        raise table.error(column, np.array([not match for match in matches]), "expected digits")
    return [str(int(match[1])).zfill(digits) for match in matches if match]
