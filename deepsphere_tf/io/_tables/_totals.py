"""Rows that sum up other rows, and are no points."""

import dataclasses

import numpy as np
import pandas as pd

from deepsphere_tf.io._tables import _numbers
from deepsphere_tf.io._tables._table import Table

_WORD = (
    r"(?:grand\W?|sub\W?)?(?:totals?|totale|sums?|summe|somme|suma|gesamt|overall"
    r"|means?|averages?|avg|median|mittelwert|moyenne|promedio)"
)
TOTALS = rf"\W*{_WORD}\W*"
"""The label of such a row, for `Table.matches`."""

_OTHER_WORD = "min|max|minimum|maximum|count|std|stdev"
_MENTION = rf"(?:.*\W)?(?:{_WORD}|{_OTHER_WORD})(?:\W.*)?|all(?: (?:stations|sites|points))?"
_STATISTIC = rf"\W*(?:{_OTHER_WORD}|sd|std?\W*dev|standard deviation|(?:25|50|75)%)\W*"
_TEXT = rf"(?!(?:{_numbers.GAP}|[-+.,\d]+e[-+\d]+)$).*(?:[^\W\d]|%).*"
_ROUNDING = 0.051
_ENOUGH_ROWS = 4  # Of fewer, the next may be the sum by chance.


def without_totals(table: Table) -> Table:
    """A word alone does not decide, since a gauge may be called Total or Mean Creek."""
    position = np.stack([_roughly(table, name) for name in ("lat", "lon")], axis=1)
    placed = (abs(position) <= [90, 360]).all(axis=1)
    labels = _labels(table)
    labelled, mentioned = (labels.matches("label", pattern) for pattern in (TOTALS, _MENTION))
    totals = mentioned & ~placed
    statistic = labels.matches("label", _STATISTIC)
    closing = np.logical_and.accumulate((mentioned | statistic)[::-1])[::-1]
    mentioned |= closing
    # Where every row says "mean", that is what was measured.
    if (ordinary := placed & ~mentioned).any():
        totals |= mentioned & (_sums_up(position, ordinary) | ~position.any(axis=1))
        doubtful = labelled & ~totals
        if not doubtful[: np.flatnonzero(ordinary)[-1]].any():
            totals |= doubtful
        # Max is also a town and SD a state, unless a summary has begun above them.
        totals |= statistic & np.logical_or.accumulate(totals & closing)
        table.note(doubtful & ~totals, "read as a point. If it is a row of totals, remove it")
    totals[-1:] |= _is_bare_sum(table, position)
    return table.without(totals, "a row of totals")


def _roughly(table: Table, column: str) -> np.ndarray:
    """The cells that are numbers, with no complaint about the others."""
    cells = table.text(column)
    return _numbers.smaller(_numbers.parse(cells, "."), _numbers.parse(cells, ","))


def _labels(table: Table) -> Table:
    """The first cell of each row that is text."""
    labels = np.full(len(table.cells), "", object)
    for column in reversed(table.cells.columns):
        if _numbers.are_plain(table.cells[column].to_numpy()):
            continue
        worded = table.matches(column, _TEXT)
        labels[worded] = table.where(worded).text(column)
    return dataclasses.replace(table, cells=pd.DataFrame({"label": labels}, dtype=object))


def _sums_up(position: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
    """Which other rows have the sum or mean of the positions just above, or at an end, of all.

    At an end, also which have their extremes or their count.
    """
    running = np.cumsum(np.c_[np.where(ordinary[:, None], position, 0), ordinary], axis=0)
    others = np.flatnonzero(~ordinary)
    at_an_end = np.isin(running[others, 2:], [0, running[-1, 2]])
    found = np.zeros(len(position), bool)
    for sums in np.diff(running[others], axis=0, prepend=0), running[-1] * at_an_end:
        for expected in sums[:, :2], sums[:, :2] / np.maximum(sums[:, 2:], 1):
            found[others] |= (abs(position[others] - expected) < _ROUNDING).all(axis=1)
    for exact in position[ordinary].min(axis=0), position[ordinary].max(axis=0), ordinary.sum():
        found[others] |= at_an_end[:, 0] & (position[others] == exact).all(axis=1)
    return found


def _is_bare_sum(table: Table, position: np.ndarray) -> bool:
    """Whether the last row is the sum of every column, which has left no room for a label."""

    def adds_up(values: np.ndarray) -> bool:
        return bool(np.isclose(np.nansum(values[:-1]), np.nan_to_num(values[-1]), rtol=1e-6))

    return (
        len(position) > _ENOUGH_ROWS
        and bool(np.nan_to_num(position[-1]).all())
        and all(map(adds_up, position.T))
        and all(adds_up(_roughly(table, column)) for column in table.cells)
    )
