"""Reading NOAA's `.dly` files, which have a fixed-width line per station, month and element."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from deepsphere_tf._support import say
from deepsphere_tf.datasets.ghcn.readings import Readings
from deepsphere_tf.datasets.ghcn.stations import STATION_ID
from deepsphere_tf.io import Member, text

_MISSING = -9999
_RECORD_START = re.compile(rf"{STATION_ID}\d{{6}}[A-Z0-9*]{{4}}", re.ASCII)
_RECORD_WIDTH = 21 + 31 * 8
_DAY_FIELDS = [("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")]
_MAX_TITLE_LINES = 20
_VALUES = re.compile(r"(?:[- \d]{4}\d[ \w]{3}){3}")


def read(member: Member, elements: list[str]) -> Iterator[Readings]:
    """Yield a `.dly` file's readings of the `elements`, in batches. Flagged values are left out."""
    with text.open_lines(member) as lines:
        records = _records(member.label, lines)
        while batch := list(itertools.islice(records, 20_000)):
            for element in elements:
                chosen = {number: line for number, line in batch if line[17:21] == element}
                if chosen:
                    yield _to_readings(member.label, chosen, element)


def _records(label: str, lines: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Yield the line number and text of each record, skipping titles and comments."""
    started = False
    for number, line in enumerate(lines, 1):
        line = line.strip().upper()
        if _RECORD_START.match(line):
            # Editors trim the last day's three flags if they are blank.
            if not _RECORD_WIDTH - 3 <= len(line) <= _RECORD_WIDTH:
                raise ValueError(
                    f"{label}, line {number}: expected {_RECORD_WIDTH} characters. Found "
                    f"{len(line)}: the file is truncated, or its spacing was changed."
                )
            started = True
            yield number, line.ljust(_RECORD_WIDTH)
        elif line.startswith("#") and _VALUES.search(line):
            say(f"{label}, line {number}: left out as a comment.")
        elif not line or line.startswith("#"):
            continue
        elif started or number > _MAX_TITLE_LINES or _VALUES.search(line):
            raise ValueError(
                f"{label}, line {number}: expected a .dly record. Found {line[:30]!r}."
            )
    if not started:
        raise text.NotATableError(f"{label}: the file has no .dly records.")


def _to_readings(label: str, lines: dict[int, str], element: str) -> Readings:
    try:
        dates, values, valid = _parse(list(lines.values()))
    except ValueError:
        for number, line in lines.items():  # Find the line to blame.
            try:
                _parse([line])
            except ValueError as error:
                raise ValueError(
                    f"{label}, line {number}: the record is damaged ({error})."
                ) from error
        raise
    rows = valid.nonzero()[0]
    numbers, stations = np.array(list(lines)), np.array([line[:11] for line in lines.values()])
    return Readings(
        label, element, True, numbers[rows], stations[rows], dates[valid], values[valid]
    )


def _parse(lines: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the dates, the values in tenths, and a mask of the valid ones, each `(lines, 31)`."""
    days = np.frombuffer("".join(line[21:] for line in lines).encode("ascii"), _DAY_FIELDS).reshape(
        -1, 31
    )
    months = np.array([[f"{line[11:15]}-{line[15:17]}"] for line in lines], "datetime64[M]")
    dates, values = months.astype("datetime64[D]") + np.arange(31), days["value"].astype(np.int32)
    valid = (days["quality"] == b" ") & (values != _MISSING)
    if (valid & (dates.astype("datetime64[M]") != months)).any():
        raise ValueError("it has a value for a day that does not exist in that month")
    return dates, values, valid
