"""Pooling and interpolation for samplings with rows and columns."""

import numpy as np


def halved(count: int) -> np.ndarray:
    """Return the parent of each of `count` cells in a row of `ceil(count / 2)` coarser cells.

    The parent contains the cell's centre. Integer arithmetic avoids rounding errors.
    """
    return (2 * np.arange(count) + 1) * ((count + 1) // 2) // (2 * count)


def quartered(nrows: int, ncolumns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's parent, and its rank (0 to 3) among that parent's 2 by 2 children."""
    rows, columns = halved(nrows), halved(ncolumns)
    is_second_row = np.diff(rows, prepend=-1) == 0
    is_second_column = np.diff(columns, prepend=-1) == 0
    parents = rows[:, None] * (columns[-1] + 1) + columns
    return parents.ravel(), (2 * is_second_row[:, None] + is_second_column).ravel()


def bilinear(row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns and bilinear weights of the cells around fractional positions.

    All three are `(..., 4)`.
    """
    row, column = row[..., None], column[..., None]
    rows, columns = np.floor(row) + [0, 0, 1, 1], np.floor(column) + [0, 1, 0, 1]
    weights = (1 - abs(rows - row)) * (1 - abs(columns - column))
    return rows.astype(np.int64), columns.astype(np.int64), weights
