"""Reading maps from FITS tables: whole skies, partial skies and multi-order maps."""

from __future__ import annotations

import dataclasses

import numpy as np

from deepsphere_tf.io._skies._cells import FINEST_NSIDE, Cells, pixel_area
from deepsphere_tf.io._skies._columns import (
    Column,
    ColumnChoice,
    fits_names,
    select_columns,
    table_columns,
)
from deepsphere_tf.io._skies._fits import Hdu
from deepsphere_tf.io._skies._stored import StoredMap, is_whole_sky, whole_sky_nside
from deepsphere_tf.samplings import Healpix

_PIXEL_NAMES = "PIXEL", "PIX", "IPIX", "HPIX", "HPXPIX", "HEALPIX"
_HEALPY_ROW_LENGTH = 1024


def is_multi_order(table: Hdu) -> bool:
    return table.word("ORDERING") in ("NUNIQ", "RANGE") or "UNIQ" in map(
        str.upper, fits_names(table)
    )


def read_table(table: Hdu, choice: ColumnChoice, nest: bool) -> StoredMap:
    """Read a map of a single resolution: a whole sky, or a partial one with pixel numbers."""
    columns = table_columns(table)
    nside = None if table.get("NSIDE") is None else table.count("NSIDE")
    if (index := _pixel_column(table, columns)) is None:
        size = _whole_sky_size(table, columns, nside)
        sampling = Healpix(whole_sky_nside(size, nside), nest)
    elif nside is None:
        raise ValueError("the table has pixel numbers, but no NSIDE. Add NSIDE to its header.")
    else:
        sampling = Healpix(nside, nest, columns.pop(index).numbers())
    return StoredMap.of(_select_channels(columns, sampling.size, choice), sampling)


def read_multi_order(table: Hdu, choice: ColumnChoice) -> StoredMap:
    """Read a NUNIQ map, or a coverage map (MOC), which gets the value 1 in each of its cells."""
    columns, has_ranges = table_columns(table), table.word("ORDERING") == "RANGE"
    if (kind := table.word("MOCDIM")) not in ("", "SPACE"):
        raise ValueError(
            f"its MOCDIM is {kind}, but only spatial coverage maps (SPACE) can be read."
        )
    index = next((n for n, column in enumerate(columns) if column.name.upper() == "UNIQ"), 0)
    numbers = columns.pop(index).numbers()
    if numbers.dtype.kind not in "iu":
        raise ValueError(
            f"a multi-order map's cell numbers must be integers, but are {numbers.dtype}."
        )
    cells = _from_ranges(numbers) if has_ranges else _from_uniq(numbers.astype(np.int64))
    order = np.argsort(cells.starts)
    cells = cells[order]
    if (cells.starts[1:] < cells.ends[:-1]).any():
        raise ValueError(
            "some cells of the multi-order map overlap. Each place may occur only once."
        )
    covered = Column(np.ones((len(order), 1), bool), "COVERED")
    stored = StoredMap.of(_select_channels(columns or [covered], len(order), choice), cells)
    # The MOC standard allows only the equatorial frame.
    return dataclasses.replace(stored, values=stored.values[order], frame=None if columns else "C")


def _pixel_column(table: Hdu, columns: list[Column]) -> int | None:
    """Return the index of the column of pixel numbers, or None if the rows are a whole sky."""
    scheme = table.word("INDXSCHM")
    if scheme in ("SPARSE", "LOCAL"):
        raise ValueError(f"its INDXSCHM is {scheme}, but only IMPLICIT and EXPLICIT can be read.")
    integer_columns = [n for n, column in enumerate(columns) if column.raw.dtype.kind in "iu"]
    pixel_columns = [n for n in integer_columns if columns[n].name.upper() in _PIXEL_NAMES]
    if "EXPLICIT" in (scheme, table.word("OBJECT")):
        if len(columns) > 1 and (pixel_columns or 0 in integer_columns):
            return pixel_columns[0] if pixel_columns else 0
        raise ValueError(
            "the header says EXPLICIT, which needs a column of whole pixel numbers and one of "
            f"values. The columns are {', '.join(column.name for column in columns)}."
        )
    if not pixel_columns or len(columns) == 1:
        return None
    # A column that only counts the rows of a whole sky does not make the map partial.
    numbers = columns[pixel_columns[0]].numbers()
    if is_whole_sky(len(numbers)) and np.array_equal(numbers, np.arange(len(numbers))):
        if scheme or columns[0].name.upper() != "PIXEL":
            return None
    elif scheme == "IMPLICIT":
        raise ValueError(
            f"the header says IMPLICIT, but column {columns[pixel_columns[0]].name} gives the rows "
            "other pixels. If it is right, set INDXSCHM to EXPLICIT."
        )
    return pixel_columns[0]


def _whole_sky_size(table: Hdu, columns: list[Column], nside: int | None) -> int:
    """Return the number of pixels. A row holds either several pixels, or one pixel's bands."""
    rows, repeat = columns[0].raw.shape
    sizes = {rows, rows * repeat}
    if (last_pixel := table.get("LASTPIX")) in {size - 1 for size in sizes}:
        sizes = {int(last_pixel) + 1}
    if nside is not None:
        return 12 * nside**2 if 12 * nside**2 in sizes else rows * repeat
    sky_sizes = sorted(filter(is_whole_sky, sizes))
    if len(sky_sizes) > 1 and repeat != _HEALPY_ROW_LENGTH:
        raise ValueError(
            f"a row of {repeat} values may be {repeat} pixels or {repeat} bands of one pixel. "
            f"Set NSIDE in the header: {whole_sky_nside(sky_sizes[1], None)} for pixels, "
            f"{whole_sky_nside(sky_sizes[0], None)} for bands."
        )
    return sky_sizes[-1] if sky_sizes else rows * repeat


def _select_channels(columns: list[Column], size: int, choice: ColumnChoice) -> list[Column]:
    """Split columns with one row per pixel into bands, and select the chosen channels."""
    available: list[Column] = []
    for column in columns:
        available += column.bands() if len(column.raw) == size else [column]
    channels = select_columns(available, choice)
    for channel in channels:
        if channel.raw.size != size and channel.raw.dtype.kind in "fiub":
            raise ValueError(
                f"column {channel.label} has {len(channel.raw)} rows of {channel.raw.shape[1]} "
                f"values, which does not fit {size} pixels. Leave it out with `columns`."
            )
    return channels


def _from_uniq(uniq: np.ndarray) -> Cells:
    """Decode UNIQ numbers, each of which is 4 * nside^2 plus a NESTED pixel number."""
    if uniq.min() < 4 or uniq.max() >= 16 * FINEST_NSIDE**2:
        raise ValueError(
            f"a multi-order map's UNIQ numbers must be from 4 to 2^62, but run from {uniq.min()} "
            f"to {uniq.max()}."
        )
    nsides = 2 ** np.arange(FINEST_NSIDE.bit_length())
    nside = nsides[np.searchsorted(4 * nsides**2, uniq, "right") - 1]
    pixels, areas = uniq - 4 * nside**2, (FINEST_NSIDE // nside) ** 2
    return Cells(pixels * areas, (pixels + 1) * areas, int(nside.max()))


def _from_ranges(numbers: np.ndarray) -> Cells:
    """Decode a coverage map's pairs of start and end pixels, which are at `FINEST_NSIDE`."""
    edges = numbers.astype(np.int64)
    valid = numbers.itemsize == 8 and edges.min() >= 0 and edges.max() <= 12 * pixel_area(1)
    if not valid or len(edges) % 2 or (edges[::2] >= edges[1::2]).any():
        raise ValueError(
            "a coverage map's RANGE must hold pairs of 64-bit pixel numbers, each with its start "
            "below its end."
        )
    divisor, nside = int(np.gcd.reduce(edges)), 1
    while divisor % pixel_area(nside):
        nside *= 2
    return Cells(edges[::2], edges[1::2], nside)
