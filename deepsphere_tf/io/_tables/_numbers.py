"""Parsing numbers with a decimal point or comma, with or without thousands separators."""

import contextlib
import math
import re
from collections.abc import Collection, Iterable

import numpy as np

from deepsphere_tf._support import is_missing

GAP = r"|-|#?n/a|na|<na>|null|none|[-+]?(?:nan|inf|infinity)"
"""The pattern of a cell that has no value, such as an empty one or N/A, for `Table.matches`."""

_SENTINELS = [-9999, -9999.9, -9999.99]
_SENTINELS += np.array(_SENTINELS, np.float32).tolist()  # As a program in float32 prints them.
_PLAIN = re.compile(r"[-+.0-9]*")


def _number_pattern(decimal: str, separators: str) -> re.Pattern[str]:
    # The last alternative is the Indian grouping, as in 1,25,000.
    integer = (
        r"\d*"
        rf"|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+"
        rf"|[1-9]\d?(?:[{separators}]\d\d)+[{separators}]\d{{3}}"
    )
    return re.compile(rf"[-+]?(?=[{decimal}]?\d)(?:{integer})(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?")


_SPACES = " '\u2019\u00a0\u2009\u202f"
_THOUSANDS_SEPARATORS = {".": f",{_SPACES}", ",": f".{_SPACES}"}
_NUMBER_PATTERNS = {
    mark: _number_pattern(mark, groups) for mark, groups in _THOUSANDS_SEPARATORS.items()
}
_TO_PYTHON = {
    mark: str.maketrans(mark, ".", groups) for mark, groups in _THOUSANDS_SEPARATORS.items()
}


def has_only_digits(cells: Iterable[str]) -> bool:
    """Return whether the cells hold only digits, points and signs, which allows a fast path."""
    return _PLAIN.fullmatch("".join(cells)) is not None


def parse(cells: Collection[str], mark: str) -> np.ndarray:
    """Parse cells with the decimal mark "." or ",". A cell that is not a finite number is NaN."""
    values = np.array(_parse_floats(cells, mark))
    return np.where(np.isfinite(values), values, np.nan)


def _parse_floats(cells: Collection[str], mark: str) -> list[float]:
    if mark == "." and has_only_digits(cells):
        with contextlib.suppress(ValueError):
            return [float(cell or "nan") for cell in cells]
    pattern, to_python = _NUMBER_PATTERNS[mark], _TO_PYTHON[mark]
    ascii_cells = (cell.replace("\u2212", "-") for cell in cells)
    return [
        float(cell.translate(to_python)) if pattern.fullmatch(cell) else math.nan
        for cell in ascii_cells
    ]


def prefer_decimal_mark(point: np.ndarray, comma: np.ndarray) -> np.ndarray:
    """Merge the values parsed with a decimal point and with a decimal comma.

    Where both are valid, as for 1,250, the smaller wins: it reads the mark as a decimal mark.
    """
    return np.where(np.isnan(point) | (abs(comma) < abs(point)), comma, point)


def proven_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return each decimal mark that is the only valid reading of some cell."""
    marked = [cell for cell in cells if "." in cell or "," in cell]
    point, comma = (np.isfinite(parse(marked, mark)) for mark in ".,")
    return {mark for mark, only in [(".", point & ~comma), (",", comma & ~point)] if only.any()}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.strip()) for pattern in _NUMBER_PATTERNS.values())


def without_sentinels(values: np.ndarray) -> np.ndarray:
    """Replace -9999 and the other markers of missing data with NaN."""
    return np.where(is_missing(values) | np.isin(values, _SENTINELS), np.nan, values)
