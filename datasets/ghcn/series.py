"""Daily values by station, stored in blocks of days so that empty periods take no memory."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepsphere_tf.datasets.ghcn.readings import Readings
from deepsphere_tf.datasets.ghcn.stations import merge_station_lists

HISTORY_DAYS = 5

_BLOCK_DAYS = 256
_ROUNDING = 0.051  # NOAA's tenths are rounded from Fahrenheit and inches.
_DISPUTED = np.inf  # Marks a value on which two files disagree.


class _Block(NamedTuple):
    """One element at one station, for `_BLOCK_DAYS` consecutive days."""

    values: np.ndarray
    origin: str | np.ndarray
    """The name of the file that the values came from, or an array with a name per day."""


@dataclasses.dataclass
class Observations:
    """Daily values in degrees Celsius and millimetres, and any station lists that were read."""

    dates: np.ndarray
    lists: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    """The station lists, by the name of their file."""
    disputes: int = 0
    """How many values are left out since two files disagree."""
    first_dispute: str = ""
    """A message that describes the first disagreement."""
    _blocks: dict[tuple[str, str, int], _Block] = dataclasses.field(default_factory=dict)

    @property
    def stations(self) -> pd.DataFrame | None:
        """The `lat`, `lon` and `elevation` of each listed station, or None without a list."""
        return merge_station_lists(self.lists) if self.lists else None

    def reporting(self) -> set[str]:
        """Return the ids of the stations that have at least one value."""
        return {station for _, station, _ in self._blocks}

    def table(self, element: str, stations: Sequence[str], days: slice = slice(None)) -> np.ndarray:
        """Return an element's values, `(days, stations)`, with NaN where there is no valid one."""
        start, stop, _ = days.indices(len(self.dates))
        block_numbers = range(start // _BLOCK_DAYS, (stop - 1) // _BLOCK_DAYS + 1)
        table = np.full((len(stations), len(block_numbers), _BLOCK_DAYS), np.nan, np.float32)
        for row, station in enumerate(stations):
            for column, number in enumerate(block_numbers):
                if block := self._blocks.get((element, station, number)):
                    table[row, column] = block.values
        table = table.reshape(len(stations), -1)[:, start % _BLOCK_DAYS :][:, : stop - start].T
        return np.where(table == _DISPUTED, np.float32(np.nan), table)

    def spans(self, days: slice) -> Iterator[slice]:
        """Yield slices of `days`, one for each block that has values or follows one that has."""
        block_numbers = {number for _, _, number in self._blocks}
        for number in sorted(block_numbers | {number + 1 for number in block_numbers}):
            start = max(days.start, number * _BLOCK_DAYS)
            stop = min(days.stop, (number + 1) * _BLOCK_DAYS)
            if start < stop:
                yield slice(start, stop)

    def windows(
        self, element: str, stations: Sequence[str], days: slice, before: int
    ) -> Iterator[tuple[np.datetime64, np.ndarray]]:
        """Yield each date in `spans(days)`, with the values `(stations, before + 1)` up to it."""
        for span in self.spans(days):
            table = self.table(element, stations, slice(span.start - before, span.stop))
            windows = np.lib.stride_tricks.sliding_window_view(table, before + 1, axis=0)
            yield from zip(self.dates[span], windows, strict=True)

    def add(self, readings: Readings, units: str) -> None:
        """Add more readings of the same file. Their dates must lie within `dates`."""
        block_numbers, days_in_block = np.divmod(
            (readings.dates - self.dates[0]).astype(int), _BLOCK_DAYS
        )
        stations, codes = np.unique(readings.stations, return_inverse=True)
        keys, rows = np.unique(block_numbers * len(stations) + codes, return_inverse=True)
        block_keys = [
            (readings.element, str(stations[code]), number)
            for number, code in (divmod(key, len(stations)) for key in keys.tolist())
        ]
        table = np.full((len(keys), _BLOCK_DAYS), np.nan, np.float32)
        for row, block_key in enumerate(block_keys):
            if block_key in self._blocks:
                table[row] = self._blocks[block_key].values
        values, earlier = readings.converted(units), table[rows, days_in_block]
        table[rows, days_in_block] = values
        differs = (
            np.fmax(abs(earlier - values), abs(table[rows, days_in_block] - values)) > _ROUNDING
        )
        if differs.any():
            station_and_day = f"{readings.stations[differs][0]} on {readings.dates[differs][0]}"
            raise readings.error(differs, f"another line has another value for {station_and_day}")
        for block_key, row_values in zip(block_keys, table, strict=True):
            self._blocks[block_key] = _Block(row_values.copy(), readings.label)

    def merge(self, other: Observations) -> None:
        """Add the observations of other files. A value on which they disagree becomes missing."""
        self.lists |= other.lists
        self.disputes += other.disputes
        self.first_dispute = self.first_dispute or other.first_dispute
        for key, new in other._blocks.items():
            old = self._blocks.get(key)
            self._blocks[key] = new if old is None else self._merged(key, old, new)

    def _merged(self, key: tuple[str, str, int], old: _Block, new: _Block) -> _Block:
        origins = [
            np.broadcast_to(np.array(block.origin, object), _BLOCK_DAYS) for block in (old, new)
        ]
        already_disputed = (old.values == _DISPUTED) | (new.values == _DISPUTED)
        differs = abs(np.where(already_disputed, np.nan, old.values) - new.values) > _ROUNDING
        if differs.any() and not self.first_dispute:
            (element, station, number), day = key, differs.argmax()
            self.first_dispute = (
                f"{origins[0][day]} and {origins[1][day]} disagree about {element} at {station} "
                f"on {self.dates[number * _BLOCK_DAYS + day]}: {old.values[day]:.1f} and "
                f"{new.values[day]:.1f}."
            )
        self.disputes += int(differs.sum())
        keep_old = np.isnan(new.values)
        values = np.where(keep_old, old.values, new.values)
        values[already_disputed | differs] = _DISPUTED
        return _Block(values, np.where(keep_old, *origins))
