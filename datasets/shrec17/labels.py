"""The contest's label files."""

import re
from pathlib import Path

import numpy as np

from deepsphere_tf.io import archives, text
from deepsphere_tf.tasks import SPLITS, Shape


def read_labels(file: Path, split: str | None = None) -> list[Shape]:
    """The rows of `train.csv`, `val.csv` or `test.csv`, given its split, or of `all.csv`."""
    required = ["id", "synsetid", "subsynsetid", *([] if split else ["split"])]
    table = text.read_table(archives.single(file), required)
    ids, synsets, subsynsets = (
        _padded(table, column, digits) for column, digits in zip(required, (6, 8, 8), strict=False)
    )
    splits = np.char.lower(table.text("split").astype(str)) if split is None else [split] * len(ids)
    if (unknown := ~np.isin(splits, list(SPLITS))).any():
        raise table.error("split", unknown, "expected train, val or test")
    shapes: dict[str, Shape] = {}
    for row, shape in enumerate(map(Shape, ids, map(str, splits), synsets, subsynsets)):
        if shapes.setdefault(shape.id, shape) != shape:
            raise table.error("id", np.arange(len(ids)) == row, "it has other labels further up")
    return list(shapes.values())


def _padded(table: text.Table, column: str, digits: int) -> list[str]:
    """Ids with the leading zeros that a spreadsheet drops."""
    matches = [re.fullmatch(r"(\d+)(?:[.,]0+)?", cell) for cell in table.text(column)]
    if not all(matches):
        raise table.error(column, np.array([not match for match in matches]), "expected digits")
    return [str(int(match[1])).zfill(digits) for match in matches if match]
