"""Tables of points as maps."""

from __future__ import annotations

import functools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from deepsphere_tf._support import (
    is_missing_label,
    label_key,
    merged_spellings,
    say,
    unique_names,
    write_text,
)
from deepsphere_tf.io import _tables as tables
from deepsphere_tf.io._grids import Regridder, pooling, spreading
from deepsphere_tf.io._maps._base import Answers, Maps
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.samplings import Healpix, Points, Sampling, frames, to_xyz

COUNT = "count"
WORDS = "words"
"""The standard name of a column of text, whose words are numbered as classes."""
_ID_COLUMNS = r"(station|site|point|object)(id|name|code)|id|name|station|site"
_POSSIBLE_ID_COLUMNS = r"index|code"
_LABEL_COLUMNS = r"labels?|class(es)?"
_CLASS_WORD = r"(?!(?:na|nan|null|n/a|err:\d+)$)[^\W\d].*"
_MAX_STATION_DISTANCE = 2e-5  # Radians, about 100 m on Earth.
_MAX_CLASSES = 256


class TableMaps(Maps):
    """A table with a row for each point, and a step for each `time`.

    If no column holds data, the channel `count` has the number of points in each pixel.
    """

    kind, endings = "points", (".csv",)
    calendar = "proleptic_gregorian"

    def __init__(self, path: Path) -> None:
        self.label = str(path)
        table, self._lat, self._lon = tables.read_places(path)
        self._table = table
        self.frame = "" if tables.column_role(table.written("lat")) else "C"  # Then it is `dec`.
        self._rows = [np.arange(len(self._lat))]
        times = np.zeros(len(self._lat))
        if "time" in table:
            times = table.times("time", any_calendar=False)
            by_time = pd.Series(self._rows[0]).groupby(times).indices
            self.times, self._rows, self.steps = list(by_time), list(by_time.values()), len(by_time)
        if "split" in table:
            words = pd.Series(table.text("split"))
            first = words.groupby(times).transform("first")
            if (wrong := (words != first).to_numpy()).any():
                raise table.error("split", wrong, "expected one split for all rows of a time")
            self.splits = [words[rows[0]] for rows in self._rows]
        others = [
            c for c in table.cells if not re.fullmatch(rf"lat|lon|time|split|{_ID_COLUMNS}", c)
        ]
        self._columns = {table.written(column): column for column in others}
        self._numeric = {
            name for name, column in self._columns.items() if self._holds_numbers(column)
        }
        self.channels = self._numeric_channels()
        for name in sorted(self._columns.keys() - self._numeric):
            if classes := self._classes_in(self._columns[name]):
                self.channels[name] = Channel(name, "", WORDS, classes=dict(enumerate(classes)))
        self._numbers = functools.cache(lambda name: tables.channel(table, self._columns[name]))

    def _holds_numbers(self, column: str) -> bool:
        """Tell numbers from words. Among labels, a word such as "none" is a class and no gap."""
        if re.fullmatch(_LABEL_COLUMNS, column) and self._table.matches(column, _CLASS_WORD).any():
            return False
        return self._table.is_numeric(column)

    def _numeric_channels(self) -> dict[str, Channel]:
        """Return a channel for each column of numbers, or else one that counts the points."""
        channels = {
            name: Channel(name, auxiliary=self._identifies_points(column))
            for name, column in self._columns.items()
            if name in self._numeric
        }
        has_data = not all(channel.auxiliary for channel in channels.values())
        # Stored runs have counted the points of a table that has only such columns.
        was_counted = all(
            re.fullmatch(f"|{_POSSIBLE_ID_COLUMNS}", tables.text.column_name(name))
            for name in channels
        )
        if was_counted or not has_data:
            channels[COUNT] = Channel(COUNT, auxiliary=has_data)
        return channels

    def _identifies_points(self, column: str) -> bool:
        """Tell whether an index or a code only identifies rows or places, unlike a heat index."""
        if not re.fullmatch(rf"{_POSSIBLE_ID_COLUMNS}|unnamed0", column):
            return False
        rows = pd.DataFrame({"cell": self._table.text(column), "lat": self._lat, "lon": self._lon})
        has_fractions = self._table.matches(column, r"-?\d*[.,]\d+").any()
        return rows.cell.nunique() == len(rows.drop_duplicates()) and not has_fractions

    def _classes_in(self, column: str) -> list[str]:
        """Return the words of a column, each in one spelling, unless they are names."""
        words = self._table.text(column)
        missing = {word for word in set(words) if is_missing_label(word)}
        is_too_varied = len(set(map(label_key, set(words) - missing))) >= _MAX_CLASSES
        if is_too_varied or self._identifies_points(column):
            return []
        gaps = pd.Series(words).isin(missing - {""}).to_numpy()
        self._table.note(gaps, f"{column} has no label, but an error value or a mark for a gap")
        spellings = merged_spellings(
            (word for word in words if word not in missing),
            lambda message: say(f"{self.label}, column {column}: {message}"),
        )
        return sorted(set(spellings.values()))

    def footprint(self) -> Footprint:
        """Return the footprint at the finest resolution with two points of a step to a pixel."""
        xyz = to_xyz(self._lat, self._lon)
        fullest, nside = xyz[max(self._rows, key=len)], 2
        while nside < 4096 and 2 * len(set(Healpix(2 * nside).nearest(fullest))) <= len(fullest):
            nside *= 2
        return Footprint.around(xyz, nside)

    def stations(self) -> np.ndarray | None:
        counts_points = COUNT in self.channels and COUNT not in self._columns
        if counts_points and not self.channels[COUNT].auxiliary:
            return None
        places = np.unique(np.stack([self._lat, self._lon % 360], axis=1).round(5), axis=0)
        return places if len(places) <= 2 * max(map(len, self._rows)) else None

    def read(self, sampling: Sampling, channels: Sequence[Channel], step: int) -> np.ndarray:
        values, bins = super().read(sampling, channels, step), self._bins(sampling, step)
        if isinstance(sampling, Points) and (bins < 0).any():
            warnings.warn(
                f"{self.label}: points that are not at the model's stations are left out.",
                stacklevel=2,
            )
        for n, channel in enumerate(channels):
            if channel.name not in self._columns:
                values[:, n] = np.bincount(bins[bins >= 0], minlength=sampling.size)
        return values

    def write(self, path: Path, answers: Answers) -> None:
        """Write a CSV file with the predictions beside each row's position and names."""
        table, parts, safe = self._table, [], tables.text.spreadsheet_safe
        measured = {
            column
            for name, column in self._columns.items()
            if name in self.channels
            and (name in answers.outputs or not re.fullmatch(_POSSIBLE_ID_COLUMNS, column))
        }
        kept = {c: table.written(c) for c in table.cells if c not in measured}
        names = pd.DataFrame({name: table.text(column) for column, name in kept.items()}).map(safe)
        names[kept["lat"]], names[kept["lon"]] = self._lat, self._lon
        step_heading, headings = _free_headings(list(answers.outputs), list(kept.values()))
        for n, (step, prediction) in enumerate(zip(answers.steps, answers.values, strict=True)):
            rows = names.iloc[self._rows[step]].copy()
            if answers.times:
                rows[kept["time"]] = answers.times[n]
            elif len(answers.steps) > self.steps:
                rows[step_heading] = n + 1
            results = pd.DataFrame(dict(prediction), rows.index).rename(columns=headings)
            if answers.classes:
                words = {value: safe(word) for value, word in answers.classes.items()}
                results[results.columns[0]] = results.iloc[:, 0].map(words)
            parts.append(pd.concat([rows, results], axis=1))
        rows = pd.concat(parts) if answers.times else pd.concat(parts).sort_index(kind="stable")
        write_text(path, rows.rename(columns=safe).to_csv(index=False, lineterminator="\n"))

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        rows = self._rows[step]
        if channel.name not in self._columns:
            return np.ones(len(rows))
        # In one file of several, the words may all look like numbers, or all be "none".
        is_numeric = channel.name in self._numeric and channel.standard_name != WORDS
        if is_numeric or not channel.classes:
            return self._numbers(channel.name)[rows]
        exact = {word: value for value, word in channel.classes.items()}
        by_key = {label_key(word): value for word, value in exact.items()}
        codes, words = pd.factorize(self._table.text(self._columns[channel.name])[rows])
        numbers = [exact.get(word, by_key.get(label_key(word), np.nan)) for word in words]
        return np.array(numbers, float)[codes]

    def point_directions(self, step: int) -> np.ndarray:
        return to_xyz(self._lat[self._rows[step]], self._lon[self._rows[step]])

    def _bins(self, sampling: Sampling, step: int) -> np.ndarray:
        """Return the pixel or the station of each point of a step, or -1 if it has none."""
        xyz = self.point_directions(step)
        nearest = sampling.nearest(xyz)
        if not isinstance(sampling, Points):
            return nearest
        distances = np.linalg.norm(sampling.xyz[nearest] - xyz, axis=1)
        return np.where(distances < _MAX_STATION_DISTANCE, nearest, -1)

    def _regridder_to(self, sampling: Sampling, step: int) -> Regridder:
        return pooling(self._bins(sampling, step), sampling.size)

    def _regridder_from(self, sampling: Sampling, step: int) -> Regridder:
        return spreading(self._bins(sampling, step), sampling.size)

    def _frames(self, first: Channel, step: int) -> np.ndarray:
        return frames(self._lat[self._rows[step]], self._lon[self._rows[step]])


def _free_headings(outputs: list[str], kept: list[str]) -> tuple[str, dict[str, str]]:
    """Return headings for the step and for the outputs that no reader confuses with another."""

    def key(heading: str) -> str:
        return tables.column_role(heading) or tables.text.heading_key(heading)

    *free, step = unique_names([*outputs, "step"], kept, key)
    for name, heading in zip(outputs, free, strict=True):
        if heading != name:
            say(f"The heading {name} is taken, so that output is written as {heading}.")
    return step, dict(zip(outputs, free, strict=True))
