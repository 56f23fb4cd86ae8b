"""Gathering the readings of many files into one series for each station."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from deepsphere_tf._support import one_of, say, track
from deepsphere_tf.datasets.ghcn import formats
from deepsphere_tf.datasets.ghcn.stations import is_station_list, read_stations
from deepsphere_tf.io import archives, tables

HISTORY_DAYS = 5


@dataclasses.dataclass
class Observations:
    """Daily values of some elements between two dates, and any station list met on the way."""

    elements: list[str]
    dates: np.ndarray
    series: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """`(elements, dates)` for each station that has a valid value in the period."""
    stations: pd.DataFrame | None = None

    def table(self, element: str, stations: Iterable[str]) -> np.ndarray:
        """`(dates, stations)`, with NaN where there is no valid value."""
        row, absent = self.elements.index(element), np.full(len(self.dates), np.nan, np.float32)
        return np.stack([self.series[s][row] if s in self.series else absent for s in stations], 1)

    def add(self, readings: formats.Readings) -> None:
        days = (readings.dates - self.dates[0]).astype(int)
        inside = np.flatnonzero((days >= 0) & (days < len(self.dates)))
        inside = inside[np.argsort(readings.stations[inside], kind="stable")]
        stations, starts = np.unique(readings.stations[inside], return_index=True)
        shape, row = (len(self.elements), len(self.dates)), self.elements.index(readings.element)
        for station, own in zip(stations.tolist(), np.split(inside, starts[1:]), strict=False):
            if station not in self.series:
                self.series[station] = np.full(shape, np.nan, np.float32)
            self.series[station][row, days[own]] = readings.values[own]


def read_observations(
    sources: Iterable[Path],
    elements: list[str],
    first: np.datetime64,
    last: np.datetime64,
    units: str | None = None,
) -> Observations:
    """Read files, folders and archives. Where two files give a day, the later one counts."""
    if units is not None:
        one_of("`units`", units, formats.UNITS)
    sources = list(sources)
    found = Observations(elements, np.arange(first, last + 1))
    members = (member for source in sources for member in archives.walk(source))
    for member in track(members, "Reading station files"):
        named = Path(member.label) in sources
        if is_station_list(member.path.name):
            found.stations = read_stations(member)
        elif named or member.suffix in (".dly", ".csv", ".tsv"):
            try:
                for readings in formats.read(member, elements, units):
                    found.add(readings)
            except tables.NotATableError as error:
                if named:
                    raise
                say(f"Passed over {error}")
    if not found.series:
        raise ValueError(
            f"{', '.join(map(str, sources))}: expected GHCN-Daily files (.dly or .csv) with "
            f"{' or '.join(elements)} between {first} and {last}. Found no such value."
        )
    return found


def histories(values: np.ndarray) -> np.ndarray:
    """From `(days, stations)`, the five days before each day from the sixth on, oldest first."""
    return np.lib.stride_tricks.sliding_window_view(values[:-1], HISTORY_DAYS, axis=0)
