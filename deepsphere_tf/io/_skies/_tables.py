"""Maps in FITS tables: whole skies, numbered pixels, and cells of several sizes."""

from __future__ import annotations

import dataclasses

import numpy as np

from deepsphere_tf.io._skies._cells import FINEST, Cells, area_of
from deepsphere_tf.io._skies._columns import Choice, Column, chosen, names_in, table_columns
from deepsphere_tf.io._skies._fits import Hdu
from deepsphere_tf.io._skies._stored import Stored, is_whole_sky, nside_of
from deepsphere_tf.samplings import Healpix

_PIXEL_NAMES = "PIXEL", "PIX", "IPIX", "HPIX", "HPXPIX", "HEALPIX"
_HEALPY_ROW = 1024


def is_multi_order(table: Hdu) -> bool:
    return table.word("ORDERING") in ("NUNIQ", "RANGE") or "UNIQ" in map(str.upper, names_in(table))


def read_table(table: Hdu, choice: Choice, nest: bool) -> Stored:
    """A map of one resolution."""
    columns = table_columns(table)
    nside = None if table.get("NSIDE") is None else table.count("NSIDE")
    if (index := _pixel_column(table, columns)) is None:
        size = _whole_sky_size(table, columns, nside)
        sampling = Healpix(nside_of(size, nside), nest)
    elif nside is None:
        raise ValueError("expected NSIDE in the header of a table of pixel numbers. It has none.")
    else:
        sampling = Healpix(nside, nest, columns.pop(index).numbers())
    return Stored.of(_channels(columns, sampling.size, choice), sampling)


def read_multi_order(table: Hdu, choice: Choice) -> Stored:
    """A NUNIQ map, or a coverage map (MOC), which is 1 wherever it has a cell."""
    columns, ranges = table_columns(table), table.word("ORDERING") == "RANGE"
    if (kind := table.word("MOCDIM")) not in ("", "SPACE"):
        raise ValueError(f"expected a coverage map of the sky alone. Its MOCDIM is {kind}.")
    index = next((n for n, column in enumerate(columns) if column.name.upper() == "UNIQ"), 0)
    numbers = columns.pop(index).numbers()
    if numbers.dtype.kind not in "iu":
        raise ValueError(f"expected a multi-order map's cell numbers. Received {numbers.dtype}.")
    cells = _from_ranges(numbers) if ranges else _from_uniq(numbers.astype(np.int64))
    order = np.argsort(cells.starts)
    cells = cells[order]
    if (cells.starts[1:] < cells.ends[:-1]).any():
        raise ValueError("expected each place once in a multi-order map. Some cells overlap.")
    covered = Column(np.ones((len(order), 1), bool), "COVERED")
    stored = Stored.of(_channels(columns or [covered], len(order), choice), cells)
    # The standard for coverage maps allows no other frame.
    return dataclasses.replace(stored, values=stored.values[order], frame=None if columns else "C")


def _pixel_column(table: Hdu, columns: list[Column]) -> int | None:
    """Which column has the pixel numbers, or None if the rows are the whole sky in order."""
    scheme = table.word("INDXSCHM")
    if scheme in ("SPARSE", "LOCAL"):
        raise ValueError(f"expected INDXSCHM to be IMPLICIT or EXPLICIT. Received {scheme}.")
    whole = [n for n, column in enumerate(columns) if column.raw.dtype.kind in "iu"]
    named = [n for n in whole if columns[n].name.upper() in _PIXEL_NAMES]
    if "EXPLICIT" in (scheme, table.word("OBJECT")):
        if len(columns) > 1 and (named or 0 in whole):
            return [*named, 0][0]
        raise ValueError(
            "the header says EXPLICIT: expected a column of whole pixel numbers, and one of "
            f"values. Received {', '.join(column.name for column in columns)}."
        )
    if not named or len(columns) == 1:
        return None
    # Numbers that only count the rows of a whole sky leave it as it is.
    numbers = columns[named[0]].numbers()
    if is_whole_sky(len(numbers)) and np.array_equal(numbers, np.arange(len(numbers))):
        if scheme or columns[0].name.upper() != "PIXEL":
            return None
    elif scheme == "IMPLICIT":
        raise ValueError(
            f"the header says IMPLICIT, but column {columns[named[0]].name} gives the rows other "
            "pixels. If it is right, set INDXSCHM to EXPLICIT."
        )
    return named[0]


def _whole_sky_size(table: Hdu, columns: list[Column], nside: int | None) -> int:
    """A row holds either several pixels of one map, or several bands of one pixel."""
    rows, repeat = columns[0].raw.shape
    sizes = {rows, rows * repeat}
    if (last := table.get("LASTPIX")) in {size - 1 for size in sizes}:
        sizes = {int(last) + 1}
    if nside is not None:
        return 12 * nside**2 if 12 * nside**2 in sizes else rows * repeat
    skies = sorted(filter(is_whole_sky, sizes))
    if len(skies) > 1 and repeat != _HEALPY_ROW:
        raise ValueError(
            f"a row of {repeat} values may be {repeat} pixels or {repeat} bands of one pixel. "
            f"Set NSIDE in the header: {nside_of(skies[1], None)} for pixels, "
            f"{nside_of(skies[0], None)} for bands."
        )
    return skies[-1] if skies else rows * repeat


def _channels(columns: list[Column], size: int, choice: Choice) -> list[Column]:
    split = [band for c in columns for band in (c.bands() if len(c.raw) == size else [c])]
    channels = chosen(split, choice)
    for channel in channels:
        if channel.raw.size != size and channel.raw.dtype.kind in "fiub":
            raise ValueError(
                f"expected {size} values in column {channel.label}, or {size} rows. Received "
                f"{len(channel.raw)} rows of {channel.raw.shape[1]}. Choose `columns`."
            )
    return channels


def _from_uniq(uniq: np.ndarray) -> Cells:
    """A cell's number is 4 nside^2 plus its NESTED pixel."""
    if uniq.min() < 4 or uniq.max() >= 16 * FINEST**2:
        raise ValueError(
            f"expected a multi-order map's UNIQ numbers, from 4 to 2^62. Received {uniq.min()} to "
            f"{uniq.max()}."
        )
    nsides = 2 ** np.arange(FINEST.bit_length())
    nside = nsides[np.searchsorted(4 * nsides**2, uniq, "right") - 1]
    pixels, areas = uniq - 4 * nside**2, (FINEST // nside) ** 2
    return Cells(pixels * areas, (pixels + 1) * areas, int(nside.max()))


def _from_ranges(numbers: np.ndarray) -> Cells:
    edges = numbers.astype(np.int64)
    valid = numbers.itemsize == 8 and edges.min() >= 0 and edges.max() <= 12 * area_of(1)
    if not valid or len(edges) % 2 or (edges[::2] >= edges[1::2]).any():
        raise ValueError("expected a coverage map's RANGE to be rising pairs of 64-bit pixels.")
    common, nside = int(np.gcd.reduce(edges)), 1
    while common % area_of(nside):
        nside *= 2
    return Cells(edges[::2], edges[1::2], nside)
