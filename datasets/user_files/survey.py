"""A first look at every file: its steps, its channels and where its data lies."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepsphere_tf._support import digest, one_of, ordered_map, track, whole_number
from deepsphere_tf.datasets.user_files.agreement import merged_classes
from deepsphere_tf.io import maps
from deepsphere_tf.jobs import Item, Opener
from deepsphere_tf.samplings import Points, Sampling
from deepsphere_tf.tasks import SPLITS

_MAX_PIXELS = 2**16  # Unless `nside` asks for more.


@dataclasses.dataclass(frozen=True)
class Survey:
    """What one file holds, or all of them together. The channels are those of the first."""

    label: str
    kind: str
    channels: dict[str, maps.Channel]
    spins: tuple[int, ...]
    calendar: str
    frame: str
    footprint: maps.Footprint
    finest_nside: int
    """The highest resolution that all the files have."""
    stations: np.ndarray | None
    max_stations: int
    """The most stations that one file has."""
    unused: tuple[str, ...]
    """Variables that lie on another grid than the rest."""
    earliest: str | None
    """The first time in any file."""
    headers: dict[str, tuple[Path, ...]]
    """One file for each way in which the files describe their channels."""

    def __or__(self, other: Survey) -> Survey:
        earliest = min(filter(None, [self.earliest, other.earliest]), default=None)
        if self.earliest and other.earliest:
            calendar = maps.common_calendar(self.calendar, other.calendar, earliest)
        else:
            calendar = self.calendar if self.earliest else other.calendar
        for what in "kind", "frame", *([] if calendar else ["calendar"]):
            ours, theirs = (getattr(survey, what) for survey in (self, other))
            if ours and theirs and ours != theirs:
                raise ValueError(
                    f"{other.label}: expected the {what} {ours}, as in {self.label}. "
                    f"Received {theirs}."
                )
        stations, most = None, max(self.max_stations, other.max_stations)
        if self.stations is not None and other.stations is not None:
            stations = np.unique(np.concatenate([self.stations, other.stations]), axis=0)
        names = [name for name in self.channels if self.kind != "mesh" or name in other.channels]
        return dataclasses.replace(
            self,
            channels={n: merged_classes(self.channels[n], other.channels.get(n)) for n in names},
            calendar=calendar or self.calendar,
            earliest=earliest,
            headers=self.headers
            | {k: v for k, v in other.headers.items() if k not in self.headers},
            frame=self.frame or other.frame,
            footprint=self.footprint | other.footprint,
            finest_nside=min(self.finest_nside, other.finest_nside),
            stations=stations if stations is None or len(stations) <= 2 * most else None,
            max_stations=most,
        )

    def sampling(self, nside: int) -> Sampling:
        """Return the model's pixels: stations that recur, and HEALPix for everything else."""
        if nside:
            return self.footprint.at(nside).sampling
        if self.stations is not None and len(self.stations) <= _MAX_PIXELS:
            return Points(*self.stations.T)
        return self.footprint.within(_MAX_PIXELS).sampling


def survey_files(items: list[Item], opener: Opener, nside: int) -> tuple[Survey, list[Item]]:
    """Open every file, and return their joint survey and an item for each step that is listed."""
    if nside and whole_number("data.nside", nside, 2, 8192) & (nside - 1):
        raise ValueError(f"Expected `data.nside` to be a power of 2. Received {nside}.")
    files = list(dict.fromkeys(item.paths for item in items))
    results = ordered_map(functools.partial(_survey_file, opener, nside), files)
    whole, steps = None, {}
    for paths, result in zip(files, track(results, "Surveying", len(files)), strict=True):
        whole, steps[paths] = whole | result[0] if whole else result[0], result[1]
    assert whole
    listed = collections.defaultdict(list)
    for item in items:
        listed[item.paths].append(item)
    return whole, [step for paths in files for step in _dated_steps(listed[paths], steps[paths])]


@dataclasses.dataclass(frozen=True)
class _Steps:
    """The steps of one file."""

    count: int
    times: list[str] | None
    splits: list[str] | None
    observed: str | None
    """The date that the header of a file without times states."""
    digest: str


def _survey_file(opener: Opener, nside: int, paths: tuple[Path, ...]) -> tuple[Survey, _Steps]:
    with opener(paths) as file:
        footprint, stations = file.footprint(), file.stations()
        if not len(footprint.parents):
            raise ValueError(f"{file.label}: expected a map. Every pixel of it is missing.")
        survey = Survey(
            file.label,
            file.kind,
            file.channels,
            file.spins(),
            file.calendar,
            file.frame,
            footprint.at(min(nside, footprint.nside)) if nside else footprint.within(_MAX_PIXELS),
            footprint.nside,
            stations,
            0 if stations is None else len(stations),
            file.unused,
            min(file.times) if file.times else None,
            {repr([dataclasses.replace(c, classes={}) for c in file.channels.values()]): paths},
        )
        checksum = digest(paths[0]) if file.steps == 1 and paths[0].is_file() else ""
        return survey, _Steps(file.steps, file.times, file.splits, file.observed, checksum)


def _dated_steps(items: list[Item], steps: _Steps) -> Iterator[Item]:
    for item in _listed_steps(items, steps):
        yield dataclasses.replace(item, date=item.time or item.date or steps.observed)


def _listed_steps(items: list[Item], steps: _Steps) -> Iterator[Item]:
    """Yield all steps of a file, or those at the times that labels.csv gives."""
    first, times = dataclasses.replace(items[0], digest=steps.digest), steps.times or []
    if first.time is None:
        for step in range(steps.count):
            split = first.split
            if word := steps.splits and steps.splits[step].lower():
                split = SPLITS[one_of(f"a split in {first.paths[0]}", word, SPLITS)]
            yield dataclasses.replace(
                first, step=step, time=times[step] if times else None, split=split
            )
    elif steps.count == len(items) == 1:
        yield first
    else:
        at_time = maps.steps_at({str(item.time) for item in items}, times)
        for item in items:
            if len(matches := at_time[str(item.time)]) != 1:
                span = f"from {times[0]} to {times[-1]}" if times else "without dates"
                raise ValueError(
                    f"{item.paths[0]}: expected one step at {item.time}, as labels.csv says. It "
                    f"has {len(matches)} there, of {steps.count} {span}."
                )
            yield dataclasses.replace(item, step=matches[0], time=times[matches[0]])
