"""Tables of points as maps."""

from __future__ import annotations

import functools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from deepsphere_tf._support import write_text
from deepsphere_tf.io import _tables as tables
from deepsphere_tf.io._grids import Regridder
from deepsphere_tf.io._maps._base import Answers, Maps, pooling, spreading
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._footprint import Footprint
from deepsphere_tf.samplings import Healpix, Points, Sampling, frames, to_xyz

COUNT = "count"
WORDS = "words"
"""The standard name of a column of text, whose words are numbered as classes."""
_NAMES = r"(station|site|point|object)?(id|name|code)|station|site|index"
_SAME_PLACE = 2e-5  # Radians, about 100 m on Earth.
_MOST_CLASSES = 256


class TableMaps(Maps):
    """One row a point, and a step for each `time`. With no numbers, points are counted."""

    kind, endings = "points", (".csv",)

    def __init__(self, path: Path) -> None:
        self.label = str(path)
        self._table, self._lat, self._lon = table, *_ = tables.read_places(path)
        self._rows = [np.arange(len(self._lat))]
        times = table.times("time") if "time" in table else np.zeros(len(self._lat))
        if "time" in table:
            by_time = pd.Series(self._rows[0]).groupby(times).indices
            self.times, self._rows, self.steps = list(by_time), list(by_time.values()), len(by_time)
        if "split" in table:
            words = pd.Series(table.text("split"))
            first = words.groupby(times).transform("first")
            if (wrong := (words != first).to_numpy()).any():
                raise table.error("split", wrong, "expected one split for all rows of a time")
            self.splits = [words[rows[0]] for rows in self._rows]
        others = [c for c in table.cells if not re.fullmatch(rf"lat|lon|time|split|{_NAMES}", c)]
        self._columns = {table.written(column): column for column in others}
        self._numeric = {name for name, own in self._columns.items() if table.is_numeric(own)}
        self.channels = {name: Channel(name) for name in self._columns if name in self._numeric}
        self.channels = self.channels or {COUNT: Channel(COUNT)}
        for name in sorted(self._columns.keys() - self._numeric):
            if (
                0
                < len(classes := sorted(set(table.text(self._columns[name])) - {""}))
                < _MOST_CLASSES
            ):
                self.channels[name] = Channel(name, "", WORDS, classes=dict(enumerate(classes)))
        self._numbers = functools.cache(lambda name: tables.channel(table, self._columns[name]))

    def footprint(self) -> Footprint:
        """At the finest resolution that leaves two points of a step to a pixel."""
        xyz = to_xyz(self._lat, self._lon)
        fullest, nside = xyz[max(self._rows, key=len)], 2
        while nside < 4096 and 2 * len(set(Healpix(2 * nside).nearest(fullest))) <= len(fullest):
            nside *= 2
        return Footprint.around(xyz, nside)

    def stations(self) -> np.ndarray | None:
        if COUNT in self.channels and COUNT not in self._columns:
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
        """The rows keep their positions and names."""
        table, parts = self._table, []
        measured = {self._columns[name] for name in self.channels if name in self._columns}
        kept = {c: table.written(c) for c in table.cells if c not in measured}
        names = pd.DataFrame({name: table.text(column) for column, name in kept.items()})
        names = names.map(tables.text.spreadsheet_safe).rename(columns=tables.text.spreadsheet_safe)
        names[kept["lat"]], names[kept["lon"]] = self._lat, self._lon
        for n, (step, answer) in enumerate(zip(answers.steps, answers.values, strict=True)):
            rows = names.iloc[self._rows[step]].copy()
            if answers.times:
                rows[kept["time"]] = answers.times[n]
            elif len(answers.steps) > self.steps:
                rows["step"] = n + 1
            rows = rows.assign(**answer)
            if answers.classes:
                words = {n: tables.text.spreadsheet_safe(w) for n, w in answers.classes.items()}
                rows[next(iter(answer))] = rows[next(iter(answer))].map(words)
            parts.append(rows)
        rows = pd.concat(parts) if answers.times else pd.concat(parts).sort_index(kind="stable")
        write_text(path, rows.to_csv(index=False, lineterminator="\n"))

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        rows = self._rows[step]
        if channel.name not in self._columns:
            return np.ones(len(rows))
        if channel.name in self._numeric or not channel.classes:
            return self._numbers(channel.name)[rows]
        numbers = {word: value for value, word in channel.classes.items()}
        words = self._table.text(self._columns[channel.name])[rows]
        return np.array([numbers.get(word, np.nan) for word in words], float)

    def _bins(self, sampling: Sampling, step: int) -> np.ndarray:
        xyz = to_xyz(self._lat[self._rows[step]], self._lon[self._rows[step]])
        nearest = sampling.nearest(xyz)
        if not isinstance(sampling, Points):
            return nearest
        distances = np.linalg.norm(sampling.xyz[nearest] - xyz, axis=1)
        return np.where(distances < _SAME_PLACE, nearest, -1)

    def _onto(self, sampling: Sampling, step: int) -> Regridder:
        return pooling(self._bins(sampling, step), sampling.size)

    def _back(self, sampling: Sampling, step: int) -> Regridder:
        return spreading(self._bins(sampling, step), sampling.size)

    def _frames(self, first: Channel, step: int) -> np.ndarray:
        return frames(self._lat[self._rows[step]], self._lon[self._rows[step]])
