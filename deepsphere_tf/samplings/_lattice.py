"""What samplings with rows and columns share."""

import numpy as np


def halved(count: int) -> np.ndarray:
    """Of half as many cells, the one that holds each centre. In integers, without rounding."""
    return (2 * np.arange(count) + 1) * ((count + 1) // 2) // (2 * count)


def quartered(nrows: int, ncolumns: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's parent, and its place among that parent's 2 by 2 cells."""
    rows, columns = halved(nrows), halved(ncolumns)
    down, across = (np.diff(own, prepend=-1) == 0 for own in (rows, columns))
    parents = rows[:, None] * (columns[-1] + 1) + columns
    return parents.ravel(), (2 * down[:, None] + across).ravel()


def bilinear(row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and weights of the four cells around each place, along a last axis."""
    row, column = row[..., None], column[..., None]
    rows, columns = np.floor(row) + [0, 0, 1, 1], np.floor(column) + [0, 1, 0, 1]
    weights = (1 - abs(rows - row)) * (1 - abs(columns - column))
    return rows.astype(np.int64), columns.astype(np.int64), weights
