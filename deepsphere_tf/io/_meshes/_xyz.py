"""Point clouds as text: a line of numbers for each point."""

import array
import re

import numpy as np

from deepsphere_tf.io._meshes._mesh_text import at_line, coordinates, statements_of
from deepsphere_tf.io._meshes._polygons import check_count
from deepsphere_tf.io._tables import text

_GAP = re.compile(text.GAP, re.IGNORECASE)


def parse_xyz(data: bytes) -> np.ndarray:
    """The first three columns, or those that a header calls x, y and z."""
    found, columns, width, claimed = array.array("d"), [0, 1, 2], 0, 0
    for number, words in statements_of(data):
        if len(words) < 3 or any(word.endswith(",") for word in words):
            words = [cell.strip() for cell in " ".join(words).split(",")]
        if not any(cells := [word.strip("\"'") for word in words]):
            continue
        if len(cells) == 1 and cells[0].isdecimal():  # The length of a scan, as in PTS.
            claimed += int(cells[0])
            continue
        if not width or cells[-1][:1].isalpha():
            names = list(map(text.column_name, cells[cells[0] == "//" :]))
            if {*"xyz"} <= set(names):
                columns, width = list(map(names.index, "xyz")), len(names)
                continue
            if not (width or any(name[:1].isdecimal() for name in names[:2]) or "nan" in names):
                continue  # A title.
        width = width or len(cells)
        try:
            if len(cells) != width or width < 3:
                raise ValueError(f"expected {max(3, width)} columns")
            found.extend(coordinates([_or_nan(cells[n]) for n in columns]))
        except ValueError as error:
            raise at_line(number, words, error) from None
    check_count("points", len(found) // 3)
    if claimed not in (0, len(found) // 3):
        raise ValueError(f"expected the {claimed} points that it states. Found {len(found) // 3}.")
    return np.array(found).reshape(-1, 3)


def _or_nan(cell: str) -> str:
    return cell if cell[-1:].isdecimal() or not _GAP.fullmatch(cell) else "nan"
