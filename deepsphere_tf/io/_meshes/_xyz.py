"""Point clouds as text: a line of numbers for each point."""

import array
import itertools
import re

import numpy as np

from deepsphere_tf.io._meshes._mesh_text import at_line, coordinates, start_of, statements_of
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
    """The columns that a header calls x, y and z, or else the first three."""
    found, width, claimed, start = array.array("d"), 0, 0, start_of(data)
    columns, header = [0, 1, 2], _commented_header(start)
    for number, words in statements_of(data):
        if not any(cells := _cells(words)):
            continue
        if len(cells) == 1 and cells[0].isdecimal():  # The length of a scan, as in PTS.
            claimed += int(cells[0])
            continue
        try:
            if not width and _is_header(cells, start):
                header = cells if _axes(cells) or not _axes(header) else header
                continue
            if not width:
                columns, width = _columns(header, len(cells)), len(cells)
            if cells[-1][:1].isalpha() and _axes(cells):
                columns = _columns(cells, width)
                continue
            if len(cells) != width or width < 3:
                raise ValueError(f"expected {max(3, width)} columns")
            if _TOTALS.fullmatch(cells[0]):
                raise ValueError("expected a point, and no row of totals")
            found.extend(coordinates([_or_nan(cells[n]) for n in columns]))
        except ValueError as error:
            raise at_line(number, words, error) from None
    check_count("points", len(found) // 3)
    if claimed not in (0, len(found) // 3):
        raise ValueError(f"expected the {claimed} points that it states. Found {len(found) // 3}.")
    points = np.array(found).reshape(-1, 3)
    if width > 100 and len(points) <= 6:
        raise ValueError(f"expected a line for each point. Found {len(points)} of {width} numbers.")
    if width > 3 and len(points) > 20 and not _axes(header) and np.all(np.diff(points[:, 0]) == 1):
        raise ValueError("the first column counts the rows. Add a header that names x, y and z.")
    return points


def _cells(words: list[str]) -> list[str]:
    line = " ".join(words)
    if len(words) < 3 or re.search(r",(\s|$|[\"']?[a-z])", line, re.IGNORECASE):
        words = line.split(",")
    return [word.strip(" \"'") for word in words]


def _commented_header(start: str) -> list[str]:
    """As NumPy writes it."""
    comments = itertools.takewhile(lambda line: line.startswith("#"), start.splitlines())
    headers = (_cells(line.lstrip("#").replace(";", " ").split()) for line in comments)
    return next(filter(_axes, headers), [])


def _is_header(cells: list[str], start: str) -> bool:
    """Or a title."""
    if _is_numbered(cells):
        return cells[0] == "" or ("." in start and start.startswith("0,1,2"))
    names = list(map(text.column_name, cells))
    return bool(_axes(cells)) or not ("nan" in names or any(n[:1].isdecimal() for n in names[:2]))


def _is_numbered(cells: list[str]) -> bool:
    """pandas numbers the columns that have no name, and leaves its index without one."""
    own = cells[cells[:1] == [""] :]
    return len(own) > 2 and own == list(map(str, range(len(own))))


def _axes(header: list[str]) -> list[int]:
    """Where x, y and z are among the cells that name a column, if it says."""
    if _is_numbered(header):
        return [header.index(axis) for axis in "012"]
    names = [text.column_name(cell) for cell in _named(header)]
    for spelling in _AXES:
        places = [
            [n for n, own in enumerate(names) if re.fullmatch(axis, own)] for axis in spelling
        ]
        if all(len(own) == 1 for own in places):
            return [own[0] for own in places]
    return []


def _named(header: list[str]) -> list[str]:
    return [cell for cell in header if not re.fullmatch(r"//|[(\[].*[)\]]", cell)]


def _columns(header: list[str], width: int) -> list[int]:
    axes, names = _axes(header), _named(header)
    if axes and (len(names) == width or axes == [0, 1, 2]):
        return axes
    if width > 3 and axes:
        raise ValueError(f"expected the {len(names)} columns of the header, {' '.join(header)}")
    if len(names) == width and (width > 3 or {*map(text.column_name, names[1:])} >= {*"xy"}):
        raise ValueError(f"expected the header to name x, y and z. It has {', '.join(names)}")
    return [0, 1, 2]


def _or_nan(cell: str) -> str:
    return cell if cell[-1:].isdecimal() or not _GAP.fullmatch(cell) else "nan"
