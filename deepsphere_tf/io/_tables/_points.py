"""A scientist's own table of latitude, longitude and values."""

from collections.abc import Sequence

import numpy as np

from deepsphere_tf._support import StrPath, one_of
from deepsphere_tf.io import _archives
from deepsphere_tf.io._tables import _text
from deepsphere_tf.samplings import Points

_ALIASES = {
    f"{name}{unit}": short
    for short, names in [("lat", ["lat", "latitude"]), ("lon", ["lon", "long", "lng", "longitude"])]
    for name in names
    for unit in ("", "deg", "degrees", "n", "e")
    if unit != {"lat": "e", "lon": "n"}[short]
}


def read_points(path: StrPath, columns: Sequence[str] | None = None) -> tuple[np.ndarray, Points]:
    """Read a CSV file with one row a point, and columns `lat` and `lon` in degrees.

    Args:
        path: The table, as any spreadsheet saves it.
        columns: The columns that become channels. By default all others, which must then be
            numbers.

    Returns:
        The values, `(points, channels)` with NaN for empty cells, and their sampling.
    """
    table = _text.read_table(_archives.single(path), ["lat", "lon"], _ALIASES)
    lat, lon = table.numbers("lat"), table.numbers("lon")
    for name, degrees, bound in ("lat", lat, 90), ("lon", lon, 360):
        if (empty := np.isnan(degrees)).any():
            raise table.error(name, empty, "expected a position in every row")
        if (wrong := abs(degrees) > bound).any():
            problem = (
                f"expected degrees from -{bound} to {bound}. Check that lat and lon are not swapped"
            )
            raise table.error(name, wrong, problem)
    others = [name for name in table.cells if name not in ("lat", "lon")]
    if columns is not None:
        others = [
            one_of(f"a column of {path}", _text.column_name(name), others) for name in columns
        ]
    try:
        values = [table.numbers(name) for name in others]
    except ValueError as error:
        if columns is not None:
            raise
        raise ValueError(f"{error} If that column is not data, choose `columns`.") from None
    return np.array(values, np.float32).reshape(-1, len(lat)).T, Points(lat, lon)
