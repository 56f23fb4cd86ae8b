"""Numbers with a decimal point or comma, and with or without groups of thousands."""

import contextlib
import math
import re
from collections.abc import Collection, Iterable

import numpy as np

from deepsphere_tf._support import is_missing

GAP = r"|-|#?n/a|na|<na>|null|none|[-+]?(?:nan|inf|infinity)"
"""A cell without a value, for `Table.matches`."""

_SENTINELS = [-9999, -9999.9, -9999.99]
_SENTINELS += np.array(_SENTINELS, np.float32).tolist()  # As a program in float32 prints them.
_PLAIN = re.compile(r"[-+.0-9]*")


def _spelling(decimal: str, groups: str) -> re.Pattern[str]:
    # India groups by hundreds above the first thousand.
    whole = (
        rf"\d*|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+|[1-9]\d?(?:[{groups}]\d\d)+[{groups}]\d{{3}}"
    )
    return re.compile(rf"[-+]?(?=[{decimal}]?\d)(?:{whole})(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?")


_SPACES = " '\u2019\u00a0\u2009\u202f"
_GROUPS = {".": f",{_SPACES}", ",": f".{_SPACES}"}
_SPELLINGS = {mark: _spelling(mark, groups) for mark, groups in _GROUPS.items()}
_TO_PYTHON = {mark: str.maketrans(mark, ".", groups) for mark, groups in _GROUPS.items()}


def are_plain(cells: Iterable[str]) -> bool:
    """Whether they hold only digits, points and signs. Most columns do, and need no closer look."""
    return _PLAIN.fullmatch("".join(cells)) is not None


def parse(cells: Collection[str], mark: str) -> np.ndarray:
    """The floats that the cells spell with this decimal mark, and NaN for all others."""
    values = np.array(_floats(cells, mark))
    return np.where(np.isfinite(values), values, np.nan)


def _floats(cells: Collection[str], mark: str) -> list[float]:
    if mark == "." and are_plain(cells):
        with contextlib.suppress(ValueError):
            return [float(cell or "nan") for cell in cells]
    spelling, plain = _SPELLINGS[mark], _TO_PYTHON[mark]
    signed = (cell.replace("\u2212", "-") for cell in cells)
    return [float(s.translate(plain)) if spelling.fullmatch(s) else math.nan for s in signed]


def smaller(point: np.ndarray, comma: np.ndarray) -> np.ndarray:
    """Of the two readings, the one that takes a lone mark for the decimal one."""
    return np.where(np.isnan(point) | (abs(comma) < abs(point)), comma, point)


def marks_proved(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some cell would be no number."""
    marked = [cell for cell in cells if "." in cell or "," in cell]
    point, comma = (np.isfinite(parse(marked, mark)) for mark in ".,")
    return {mark for mark, only in [(".", point & ~comma), (",", comma & ~point)] if only.any()}


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(cell.strip()) for spelling in _SPELLINGS.values())


def without_sentinels(values: np.ndarray) -> np.ndarray:
    return np.where(is_missing(values) | np.isin(values, _SENTINELS), np.nan, values)
