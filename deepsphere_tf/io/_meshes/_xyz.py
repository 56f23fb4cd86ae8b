"""Parsing point clouds from text, with a line of numbers for each point."""

import array
import itertools
import re

import numpy as np

from deepsphere_tf.io._meshes._mesh_text import (
    coordinates,
    line_error,
    read_statements,
    text_prefix,
)
from deepsphere_tf.io._meshes._polygons import check_count
from deepsphere_tf.io._tables import text

_GAP = re.compile(text.GAP, re.IGNORECASE)
_TOTALS = re.compile(text.TOTALS, re.IGNORECASE)
_AXES = (
    "xyz",
    [f"{axis}(?:[mck]?m|ft)" for axis in "xyz"],
    ["points0", "points1", "points2"],  # ParaView's.
    ["easting", "northing", "elevation|height|z"],
)


def parse_xyz(data: bytes) -> np.ndarray:
    """Parse points `(n, 3)` from the columns that a header calls x, y and z, or the first three."""
    values, start = array.array("d"), text_prefix(data)
    width, declared_count = 0, 0
    columns, header = [0, 1, 2], _commented_header(start)
    for number, words in read_statements(data):
        cells = _cells(words)
        if not any(cells):
            continue
        if len(cells) == 1 and cells[0].isdecimal():  # A count of points, as PTS files have.
            declared_count += int(cells[0])
            continue
        try:
            if not width and _is_header(cells, start):
                if _axes(cells) or not _axes(header):
                    header = cells
                continue
            if not width:
                columns, width = _choose_columns(header, len(cells)), len(cells)
            if cells[-1][:1].isalpha() and _axes(cells):
                columns = _choose_columns(cells, width)
                continue
            if len(cells) != width or width < 3:
                raise ValueError(f"expected {max(3, width)} columns")
            if _TOTALS.fullmatch(cells[0]):
                raise ValueError("this is a row of totals, not a point. Remove it")
            values.extend(coordinates([_gap_to_nan(cells[n]) for n in columns]))
        except ValueError as error:
            raise line_error(number, words, error) from None
    check_count("points", len(values) // 3)
    if declared_count not in (0, len(values) // 3):
        raise ValueError(
            f"it has {len(values) // 3} points instead of the {declared_count} points that it "
            "declares."
        )
    points = np.array(values).reshape(-1, 3)
    if width > 100 and len(points) <= 6:
        raise ValueError(
            f"expected a line for each point. Found {len(points)} lines of {width} numbers: "
            "transpose the table."
        )
    if width > 3 and len(points) > 20 and not _axes(header) and np.all(np.diff(points[:, 0]) == 1):
        raise ValueError("the first column counts the rows. Add a header that names x, y and z.")
    return points


def _cells(words: list[str]) -> list[str]:
    """Split a line into cells: at commas if they are delimiters, and otherwise at spaces."""
    line = " ".join(words)
    if len(words) < 3 or re.search(r",(\s|$|[\"']?[a-z])", line, re.IGNORECASE):
        words = line.split(",")
    return [word.strip(" \"'") for word in words]


def _commented_header(start: str) -> list[str]:
    """Return a header from the leading `#` comments, where `np.savetxt` writes it, or []."""
    comments = itertools.takewhile(lambda line: line.startswith("#"), start.splitlines())
    headers = (_cells(line.lstrip("#").replace(";", " ").split()) for line in comments)
    return next(filter(_axes, headers), [])


def _is_header(cells: list[str], start: str) -> bool:
    """Return whether a line above the first point is a header or a title."""
    if _is_numbered(cells):
        return cells[0] == "" or ("." in start and start.startswith("0,1,2"))
    names = list(map(text.column_name, cells))
    return bool(_axes(cells)) or not ("nan" in names or any(n[:1].isdecimal() for n in names[:2]))


def _is_numbered(cells: list[str]) -> bool:
    """Return whether the cells are 0, 1, 2, ..., as pandas heads columns that have no name."""
    headings = cells[1:] if cells[:1] == [""] else cells  # The index has an empty heading.
    return len(headings) > 2 and headings == list(map(str, range(len(headings))))


def _axes(header: list[str]) -> list[int]:
    """Return the column indices of x, y and z, or [] if the header does not name each once."""
    if _is_numbered(header):
        return [header.index(axis) for axis in "012"]
    names = [text.column_name(cell) for cell in _column_headings(header)]
    for spelling in _AXES:
        matches = [
            [n for n, name in enumerate(names) if re.fullmatch(axis, name)] for axis in spelling
        ]
        if all(len(indices) == 1 for indices in matches):
            return [indices[0] for indices in matches]
    return []


def _column_headings(header: list[str]) -> list[str]:
    """Return a header's cells without a lone `//` and units in brackets, which are not columns."""
    return [cell for cell in header if not re.fullmatch(r"//|[(\[].*[)\]]", cell)]


def _choose_columns(header: list[str], width: int) -> list[int]:
    """Return the indices of x, y and z in rows of `width` cells. Raise if they are ambiguous."""
    axes, names = _axes(header), _column_headings(header)
    if axes and (len(names) == width or axes == [0, 1, 2]):
        return axes
    if width > 3 and axes:
        raise ValueError(f"expected the {len(names)} columns of the header, {' '.join(header)}")
    # A header such as "id x y" has three columns, but no z.
    has_late_x_and_y = {"x", "y"} <= {text.column_name(name) for name in names[1:]}
    if len(names) == width and (width > 3 or has_late_x_and_y):
        raise ValueError(f"expected the header to name x, y and z. It has {', '.join(names)}")
    return [0, 1, 2]


def _gap_to_nan(cell: str) -> str:
    return cell if cell[-1:].isdecimal() or not _GAP.fullmatch(cell) else "nan"
