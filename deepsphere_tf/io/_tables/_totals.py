"""Detecting rows of totals or statistics in a table of points."""

import dataclasses

import numpy as np
import pandas as pd

from deepsphere_tf.io._tables import _numbers
from deepsphere_tf.io._tables._table import Table

_TOTAL_WORD = (
    r"(?:grand\W?|sub\W?)?(?:totals?|totale|sums?|summe|somme|suma|gesamt|overall"
    r"|means?|averages?|avg|median|mittelwert|moyenne|promedio)"
)
TOTALS = rf"\W*{_TOTAL_WORD}\W*"
"""The pattern of a label such as Total or Mean, for `Table.matches`."""

_STATISTIC_WORD = "min|max|minimum|maximum|count|std|stdev"
_MENTIONS_SUMMARY = (
    rf"(?:.*\W)?(?:{_TOTAL_WORD}|{_STATISTIC_WORD})(?:\W.*)?|all(?: (?:stations|sites|points))?"
)
_STATISTIC = rf"\W*(?:{_STATISTIC_WORD}|sd|std?\W*dev|standard deviation|(?:25|50|75)%)\W*"
_TEXT = rf"(?!(?:{_numbers.GAP}|[-+.,\d]+e[-+\d]+)$).*(?:[^\W\d]|%).*"
_ROUNDING = 0.051
_MIN_SUMMED_ROWS = 4  # With fewer, the next row may equal their sum by chance.


def without_totals(table: Table) -> Table:
    """Drop the rows that summarise other rows, with a notice.

    The label alone does not decide, since a gauge may be called Total or Mean Creek. The row's
    coordinates and its place in the table count too.
    """
    position = np.stack([_numbers_or_nan(table, name) for name in ("lat", "lon")], axis=1)
    has_position = (abs(position) <= [90, 360]).all(axis=1)
    labels = _row_labels(table)
    labelled_total, mentions_summary = (
        labels.matches("label", pattern) for pattern in (TOTALS, _MENTIONS_SUMMARY)
    )
    totals = mentions_summary & ~has_position
    statistic = labels.matches("label", _STATISTIC)
    in_final_summary = np.logical_and.accumulate((mentions_summary | statistic)[::-1])[::-1]
    mentions_summary |= in_final_summary
    # If every row says "mean", that names the measurement and not a summary.
    if (ordinary := has_position & ~mentions_summary).any():
        totals |= mentions_summary & (
            _matches_aggregate(position, ordinary) | ~position.any(axis=1)
        )
        ambiguous = labelled_total & ~totals
        if not ambiguous[: np.flatnonzero(ordinary)[-1]].any():
            totals |= ambiguous
        # Max is also a town and SD a state, unless a summary has begun above them.
        totals |= statistic & np.logical_or.accumulate(totals & in_final_summary)
        table.note(ambiguous & ~totals, "read as a point. If it is a row of totals, remove it")
    totals[-1:] |= _ends_in_unlabelled_sum(table, position)
    return table.without(totals, "a row of totals")


def _numbers_or_nan(table: Table, column: str) -> np.ndarray:
    """Return a column as floats, with NaN instead of an error for cells that are not numbers."""
    cells = table.text(column)
    return _numbers.prefer_decimal_mark(_numbers.parse(cells, "."), _numbers.parse(cells, ","))


def _row_labels(table: Table) -> Table:
    """Return a table whose one column, `label`, holds the first text cell of each row."""
    labels = np.full(len(table.cells), "", object)
    for column in reversed(table.cells.columns):
        if _numbers.has_only_digits(table.cells[column].to_numpy()):
            continue
        is_text = table.matches(column, _TEXT)
        labels[is_text] = table.where(is_text).text(column)
    return dataclasses.replace(table, cells=pd.DataFrame({"label": labels}, dtype=object))


def _matches_aggregate(position: np.ndarray, ordinary: np.ndarray) -> np.ndarray:
    """Return a mask of the rows whose `position`, `(rows, 2)`, aggregates the `ordinary` rows.

    It may be the sum or mean of the run of ordinary rows just above. At the top or bottom of the
    table, it may also be the sum, mean, minimum, maximum or count of all ordinary rows.
    """
    # The running sums of latitude and longitude, and the running count.
    running = np.cumsum(np.c_[np.where(ordinary[:, None], position, 0), ordinary], axis=0)
    candidates = np.flatnonzero(~ordinary)
    at_an_end = np.isin(running[candidates, 2:], [0, running[-1, 2]])
    matches = np.zeros(len(position), bool)
    for sums in np.diff(running[candidates], axis=0, prepend=0), running[-1] * at_an_end:
        for expected in sums[:, :2], sums[:, :2] / np.maximum(sums[:, 2:], 1):
            matches[candidates] |= (abs(position[candidates] - expected) < _ROUNDING).all(axis=1)
    for exact in position[ordinary].min(axis=0), position[ordinary].max(axis=0), ordinary.sum():
        matches[candidates] |= at_an_end[:, 0] & (position[candidates] == exact).all(axis=1)
    return matches


def _ends_in_unlabelled_sum(table: Table, position: np.ndarray) -> bool:
    """Return whether the last row is the sum of every column, which leaves no cell for a label."""

    def adds_up(values: np.ndarray) -> bool:
        return bool(np.isclose(np.nansum(values[:-1]), np.nan_to_num(values[-1]), rtol=1e-6))

    return (
        len(position) > _MIN_SUMMED_ROWS
        and bool(np.nan_to_num(position[-1]).all())
        and all(map(adds_up, position.T))
        and all(adds_up(_numbers_or_nan(table, column)) for column in table.cells)
    )
