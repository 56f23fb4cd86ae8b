"""Reading a user's table of latitudes, longitudes and values."""

import warnings
from collections.abc import Sequence

import numpy as np

from deepsphere_tf._support import SPREADSHEET_ERROR, StrPath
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
_COMMON_FILL_VALUES = [
    *(-99999, -999.9, -999, -99.99, 999.9, 9999, 9999.9, 99999),
    *(-32768, -32767),  # Used with 16-bit integers.
    *(-1e20, -9.99e8, 1e20),  # Used by climate models.
]


def read_points(path: StrPath, columns: Sequence[str] | None = None) -> tuple[np.ndarray, Points]:
    """Read a CSV file with one row per point, and columns `lat` and `lon` in degrees.

    A warning lists anything that is left out, such as a row of totals or an unnamed column.

    Args:
        path: The file. Its delimiter, encoding and decimal mark are detected.
        columns: The columns that become channels. By default, all but `lat` and `lon`, which
            must then all be numeric.

    Returns:
        The float32 values of shape `(points, channels)`, in the file's units, and their `Points`
        sampling. Empty cells and -9999 become NaN.

    Examples:
        >>> with open("rain.csv", "w") as file:
        ...     print("Latitude;Longitude;Rain", file=file)
        ...     print("47,37;8,54;1,5", file=file)
        ...     print("-12,05;77,04;-9999", file=file)
        >>> values, points = ds.io.read_points("rain.csv")
        >>> values.tolist()
        [[1.5], [nan]]
        >>> points.lat.round(2).tolist()
        [47.37, -12.05]
    """
    notices: list[str] = []
    table = _text.read_table(
        _archives.single(path), ["lat", "lon"], _ALIASES, notices.append, columns is None
    )
    value_columns = [name for name in table.cells if name not in ("lat", "lon")]
    if columns is not None:
        value_columns = [table.column_for(name, value_columns) for name in columns]
    table, lat, lon = _point_rows(table, path, value_columns)
    for name in value_columns:
        if (broken := table.matches(name, rf"(?!#n/a$)(?:{SPREADSHEET_ERROR})")).any():
            raise table.error(name, broken, "expected a number. Fix its formula, or empty the cell")
    try:
        values = [channel(table, name) for name in value_columns]
    except ValueError as error:
        if columns is not None:
            raise
        raise ValueError(f"{error} If that column is not data, choose `columns`.") from None
    for message in notices:
        warnings.warn(message, stacklevel=2)
    return np.array(values, np.float32).reshape(-1, len(lat)).T, Points(lat, lon)


def read_places(path: StrPath) -> tuple[_text.Table, np.ndarray, np.ndarray]:
    """Return a table of points, and their latitudes and longitudes in degrees.

    A table without `lat` and `lon` may have `dec` and `ra` instead.
    """
    member, aliases = _archives.single(path), _ALIASES | _text.TIME_ALIASES
    try:
        table = _text.read_table(member, ["lat", "lon"], aliases, every_column=False)
    except _text.NotATableError:
        aliases = aliases | {"dec": "lat", "ra": "lon"}
        table = _text.read_table(member, ["lat", "lon"], aliases, every_column=False)
    return _point_rows(table, path, [])


def column_role(heading: str) -> str | None:
    """Return "lat", "lon" or "time" if `read_places` reads the heading as that, or else None."""
    name = _text.column_name(heading)
    return (_ALIASES | _text.TIME_ALIASES | {"time": "time"}).get(name)


def _point_rows(
    table: _text.Table, path: StrPath, numeric_columns: Sequence[str]
) -> tuple[_text.Table, np.ndarray, np.ndarray]:
    """Return the table without comments and totals, and its latitudes and longitudes."""
    table = without_totals(table.without_comments("lat", "lon", *numeric_columns))
    if table.cells.empty:
        raise ValueError(f"{path}: the table has no points, only comments and totals.")
    return table, _read_degrees(table, "lat", 90), _read_degrees(table, "lon", 360)


def _read_degrees(table: _text.Table, column: str, bound: int) -> np.ndarray:
    degrees = table.numbers(column, thousands=False)
    if (empty := np.isnan(degrees)).any():
        raise table.error(column, empty, "expected a position in every row")
    if (wrong := abs(degrees) > bound).any():
        advice = "Check that lat and lon are not swapped"
        raise table.error(column, wrong, f"expected degrees from -{bound} to {bound}. {advice}")
    return degrees


def channel(table: _text.Table, column: str) -> np.ndarray:
    """Return a column as numbers, `(rows,)`. Raise if one does not fit float32."""
    values = table.numbers(column)
    if (huge := abs(values) > np.finfo(np.float32).max).any():
        raise table.error(column, huge, "expected a number that fits float32. Use a larger unit")
    # A value such as -999 may be a measurement. It is suspect only as the minimum or maximum.
    extreme = (values == np.fmin.reduce(values)) | (values == np.fmax.reduce(values))
    table.note(
        extreme & np.isin(values, _COMMON_FILL_VALUES),
        f"{column} has a number that often marks a gap, such as -999. It was kept as data. If the "
        "value is missing, empty the cell",
    )
    return values
