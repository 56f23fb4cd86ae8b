"""Daily values by station. They take memory where there are readings, whatever the period."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepsphere_tf.datasets.ghcn.readings import Readings
from deepsphere_tf.datasets.ghcn.stations import joined

HISTORY_DAYS = 5

_BLOCK_DAYS = 256
_ROUNDING = 0.051  # NOAA's tenths are rounded from Fahrenheit and inches.
_DISPUTED = np.inf


class _Block(NamedTuple):
    values: np.ndarray
    origin: str | np.ndarray
    """The file that gave the values, or that of each."""


@dataclasses.dataclass
class Observations:
    """Degrees Celsius and millimetres on some dates, and any station list met on the way."""

    dates: np.ndarray
    lists: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    """Of stations, by their file."""
    disputes: int = 0
    """How many values are left out since two files disagree."""
    first_dispute: str = ""
    _blocks: dict[tuple[str, str, int], _Block] = dataclasses.field(default_factory=dict)

    @property
    def stations(self) -> pd.DataFrame | None:
        """The positions from all lists."""
        return joined(self.lists) if self.lists else None

    def reporting(self) -> set[str]:
        """The stations that have a value."""
        return {station for _, station, _ in self._blocks}

    def table(self, element: str, stations: Sequence[str], days: slice = slice(None)) -> np.ndarray:
        """`(dates, stations)`, with NaN where there is no valid value."""
        start, stop, _ = days.indices(len(self.dates))
        numbers = range(start // _BLOCK_DAYS, (stop - 1) // _BLOCK_DAYS + 1)
        table = np.full((len(stations), len(numbers), _BLOCK_DAYS), np.nan, np.float32)
        for row, station in enumerate(stations):
            for place, number in enumerate(numbers):
                if block := self._blocks.get((element, station, number)):
                    table[row, place] = block.values
        table = table.reshape(len(stations), -1)[:, start % _BLOCK_DAYS :][:, : stop - start].T
        return np.where(table == _DISPUTED, np.float32(np.nan), table)

    def spans(self, days: slice) -> Iterator[slice]:
        """Short runs of these days, which cover all that have a value or closely follow one."""
        numbers = {number for _, _, number in self._blocks}
        for number in sorted(numbers | {number + 1 for number in numbers}):
            start = max(days.start, number * _BLOCK_DAYS)
            stop = min(days.stop, (number + 1) * _BLOCK_DAYS)
            if start < stop:
                yield slice(start, stop)

    def windows(
        self, element: str, stations: Sequence[str], days: slice, before: int
    ) -> Iterator[tuple[np.datetime64, np.ndarray]]:
        """Each date of the `spans`, with `(stations, before + 1)` values that end on it."""
        for span in self.spans(days):
            table = self.table(element, stations, slice(span.start - before, span.stop))
            windows = np.lib.stride_tricks.sliding_window_view(table, before + 1, axis=0)
            yield from zip(self.dates[span], windows, strict=True)

    def add(self, readings: Readings, units: str) -> None:
        """Take in more readings of the one file, all within the period."""
        numbers, places = np.divmod((readings.dates - self.dates[0]).astype(int), _BLOCK_DAYS)
        stations, codes = np.unique(readings.stations, return_inverse=True)
        keys, rows = np.unique(numbers * len(stations) + codes, return_inverse=True)
        names = [
            (readings.element, str(stations[code]), number)
            for number, code in (divmod(key, len(stations)) for key in keys.tolist())
        ]
        table = np.full((len(keys), _BLOCK_DAYS), np.nan, np.float32)
        for row, name in enumerate(names):
            if name in self._blocks:
                table[row] = self._blocks[name].values
        values, earlier = readings.converted(units), table[rows, places]
        table[rows, places] = values
        differs = np.fmax(abs(earlier - values), abs(table[rows, places] - values)) > _ROUNDING
        if differs.any():
            which = f"{readings.stations[differs][0]} on {readings.dates[differs][0]}"
            raise readings.error(differs, f"another line has another value for {which}")
        for name, row_values in zip(names, table, strict=True):
            self._blocks[name] = _Block(row_values.copy(), readings.label)

    def merge(self, other: Observations) -> None:
        """Take in other files. Where they disagree with these, neither value counts."""
        self.lists |= other.lists
        self.disputes += other.disputes
        self.first_dispute = self.first_dispute or other.first_dispute
        for name, new in other._blocks.items():
            old = self._blocks.get(name)
            self._blocks[name] = new if old is None else self._merged(name, old, new)

    def _merged(self, name: tuple[str, str, int], old: _Block, new: _Block) -> _Block:
        origins = [np.broadcast_to(np.array(b.origin, object), _BLOCK_DAYS) for b in (old, new)]
        withheld = (old.values == _DISPUTED) | (new.values == _DISPUTED)
        differs = abs(np.where(withheld, np.nan, old.values) - new.values) > _ROUNDING
        if differs.any() and not self.first_dispute:
            (element, station, number), day = name, differs.argmax()
            self.first_dispute = (
                f"{origins[0][day]} and {origins[1][day]} disagree about {element} at {station} "
                f"on {self.dates[number * _BLOCK_DAYS + day]}: {old.values[day]:.1f} and "
                f"{new.values[day]:.1f}."
            )
        self.disputes += int(differs.sum())
        kept = np.isnan(new.values)
        values = np.where(kept, old.values, new.values)
        values[withheld | differs] = _DISPUTED
        return _Block(values, np.where(kept, *origins))
