"""A scientist's own table of latitude, longitude and values."""

import warnings
from collections.abc import Sequence

import numpy as np

from deepsphere_tf._support import StrPath, one_of
from deepsphere_tf.io import _archives
from deepsphere_tf.io._tables import _text
from deepsphere_tf.io._tables._totals import without_totals
from deepsphere_tf.samplings import Points

_ALIASES = {
    f"{name}{unit}": short
    for short, names in [("lat", ["lat", "latitude"]), ("lon", ["lon", "long", "lng", "longitude"])]
    for name in names
    for unit in ("", "deg", "degrees", "n", "e")
    if unit != {"lat": "e", "lon": "n"}[short]
}
_PERHAPS_GAPS = [
    *(-99999, -999.9, -999, -99.99, 999.9, 9999, 9999.9, 99999),
    *(-32768, -32767),  # The fills of 16-bit integers.
    *(-1e20, -9.99e8, 1e20),  # The fills of climate models.
]


def read_points(path: StrPath, columns: Sequence[str] | None = None) -> tuple[np.ndarray, Points]:
    """Read a CSV file with one row a point, and columns `lat` and `lon` in degrees.

    A warning names whatever is left out, such as a row of totals or a column without a name.

    Args:
        path: The table, as any spreadsheet saves it.
        columns: The columns that become channels. By default all others, which must then be
            numbers.

    Returns:
        The values, `(points, channels)` with NaN for empty cells and -9999, and their sampling.
    """
    notices: list[str] = []
    table = _text.read_table(
        _archives.single(path), ["lat", "lon"], _ALIASES, notices.append, columns is None
    )
    others = [name for name in table.cells if name not in ("lat", "lon")]
    if columns is not None:
        others = [
            one_of(f"a column of {path}", _text.column_name(name), others) for name in columns
        ]
    table, lat, lon = _placed(table, path, others)
    try:
        values = [channel(table, name) for name in others]
    except ValueError as error:
        if columns is not None:
            raise
        raise ValueError(f"{error} If that column is not data, choose `columns`.") from None
    for message in notices:
        warnings.warn(message, stacklevel=2)
    return np.array(values, np.float32).reshape(-1, len(lat)).T, Points(lat, lon)


def read_places(path: StrPath) -> tuple[_text.Table, np.ndarray, np.ndarray]:
    """A table with positions, and their latitudes and longitudes. `ra` and `dec` also do."""
    member, names = _archives.single(path), _ALIASES | _text.TIME_ALIASES
    try:
        table = _text.read_table(member, ["lat", "lon"], names, every_column=False)
    except _text.NotATableError:
        names = names | {"dec": "lat", "ra": "lon"}
        table = _text.read_table(member, ["lat", "lon"], names, every_column=False)
    return _placed(table, path, [])


def _placed(
    table: _text.Table, path: StrPath, numeric: Sequence[str]
) -> tuple[_text.Table, np.ndarray, np.ndarray]:
    """The rows that are points, and their positions."""
    table = without_totals(table.without_comments("lat", "lon", *numeric))
    if table.cells.empty:
        raise ValueError(f"{path}: expected points. Found only comments and totals.")
    return table, _degrees(table, "lat", 90), _degrees(table, "lon", 360)


def _degrees(table: _text.Table, column: str, bound: int) -> np.ndarray:
    degrees = table.numbers(column, thousands=False)
    if (empty := np.isnan(degrees)).any():
        raise table.error(column, empty, "expected a position in every row")
    if (wrong := abs(degrees) > bound).any():
        advice = "Check that lat and lon are not swapped"
        raise table.error(column, wrong, f"expected degrees from -{bound} to {bound}. {advice}")
    return degrees


def channel(table: _text.Table, column: str) -> np.ndarray:
    """A column of numbers that fit float32."""
    values = table.numbers(column)
    if (huge := abs(values) > np.finfo(np.float32).max).any():
        raise table.error(column, huge, "expected a number that fits float32. Use a larger unit")
    # Among like numbers it is a measurement, but as the extreme it may stand for a gap.
    extreme = (values == np.fmin.reduce(values)) | (values == np.fmax.reduce(values))
    kept = f"{column} has a number that often marks a gap, and was kept. If it does, empty the cell"
    table.note(extreme & np.isin(values, _PERHAPS_GAPS), kept)
    return values
