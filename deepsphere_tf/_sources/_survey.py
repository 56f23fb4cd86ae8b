"""A first look at every file: its steps, its channels and where its data lies."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sized
from pathlib import Path

import numpy as np

from deepsphere_tf._sources._agreement import merged_classes
from deepsphere_tf._sources._items import SPLITS, Files, Item
from deepsphere_tf._support import digest, one_of, ordered_map, track, whole_number
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Points, Sampling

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
    dimensions: frozenset[str]
    """The names along which `data.select` can choose."""
    lacking_steps: int
    """How many steps are left out because only some of the variables have them."""
    rare: tuple[str, ...] = ()
    """Variables that are no channels, because the first file lacks them."""
    files: int = 1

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
        # Other names in place of ours may be synonyms, which are matched later.
        has_more = self.kind != "mesh" and other.channels.keys() > self.channels.keys()
        rare = [
            n for n, c in other.channels.items() if has_more and not (n in names or c.auxiliary)
        ]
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
            dimensions=self.dimensions | other.dimensions,
            lacking_steps=self.lacking_steps + other.lacking_steps,
            rare=tuple(dict.fromkeys([*self.rare, *rare])),
            files=self.files + other.files,
        )

    def losses(self) -> list[str]:
        """Return sentences on the steps and the variables that only some of the files have."""
        lines = []
        if self.lacking_steps:
            lines.append(f"Left out {self.lacking_steps:,} maps that lack one of the variables.")
        if self.rare:
            lines.append(f"Left out {', '.join(self.rare)}, which {self.label} lacks.")
        return lines

    def usual_inputs(self, with_size: bool = False) -> list[maps.Channel]:
        """Return the channels that hold data, and no labels. A mesh's size is one if asked for."""
        unwanted = set() if with_size else {maps.SIZE}
        if self.kind == "mesh" and set(maps.PROJECTED) <= self.channels.keys():
            unwanted.update(maps.SHELLS)
        channels = self.channels.values()
        return [c for c in channels if not (c.name in unwanted or c.auxiliary or c.classes)]

    def sampling(self, nside: int) -> Sampling:
        """Return the model's pixels: stations that recur, and HEALPix for everything else."""
        if nside:
            return self.footprint.at(nside).sampling
        if self.stations is not None and len(self.stations) <= _MAX_PIXELS:
            return Points(*self.stations.T)
        return self.footprint.within(_MAX_PIXELS).sampling


def survey_files(
    listed: Iterable[list[Item]], opener: maps.Opener, nside: int, selection: maps.Selection
) -> tuple[Survey, list[Item]]:
    """Return the joint survey of some files, and an item for each step that is listed and selected.

    `listed` has the items of each file in turn.
    """
    if nside and whole_number("data.nside", nside, 2, 8192) & (nside - 1):
        raise ValueError(f"Expected `data.nside` to be a power of 2. Received {nside}.")
    survey_one = functools.partial(_survey_items, opener, nside)
    if isinstance(listed, Sized):
        results: Iterable = track(ordered_map(survey_one, listed), "Surveying", len(listed))
    else:
        results = map(survey_one, listed)
    whole, items, unselected = None, [], []
    for result in results:
        if isinstance(result, maps.NothingSelectedError):
            unselected.append(result)
        else:
            whole = whole | result[0] if whole else result[0]
            items += result[1]
    if not whole:
        raise unselected[0]
    whole = dataclasses.replace(whole, files=whole.files + len(unselected))
    return whole, _selected(items, selection, whole)


def inferred_ordering(files: Files, files_to_try: int = 8) -> str:
    """Infer RING or NESTED for arrays, which have no header."""
    paths = list(dict.fromkeys(item.paths[0] for item in files.items))
    arrays = [p for p in paths[:: 1 + len(paths) // files_to_try] if maps.form_of(p) == "array"]
    return maps.evident_ordering(arrays, files.is_stacked)


def _selected(items: list[Item], selection: maps.Selection, survey: Survey) -> list[Item]:
    for name, _ in selection.along:
        if not survey.dimensions:
            raise ValueError(f"{survey.label}: data.select is for the dimensions of gridded files.")
        one_of(f"a dimension of {survey.label} in data.select", name, survey.dimensions)
    if not selection.times:
        return items
    if not all(times := [item.date or "" for item in items]):
        raise ValueError(f"{items[times.index('')].name} has no dates, which data.select needs.")
    if not (kept := list(itertools.compress(items, selection.keeps(times, survey.calendar)))):
        raise ValueError(f"data.select leaves none of the times {min(times)} to {max(times)}.")
    return kept


def _survey_items(
    opener: maps.Opener, nside: int, items: list[Item]
) -> tuple[Survey, list[Item]] | maps.NothingSelectedError:
    try:
        survey, steps = _survey_file(opener, nside, items[0].paths)
    except maps.NothingSelectedError as error:
        return error
    return survey, [
        dataclasses.replace(
            item,
            date=item.time or item.date or steps.observed,
            member=steps.members[item.step] if steps.members else "" if item.time else item.member,
        )
        for item in _listed_steps(items, steps)
    ]


@dataclasses.dataclass(frozen=True)
class _Steps:
    """The steps of one file."""

    count: int
    times: list[str] | None
    members: list[str] | None
    splits: list[str] | None
    observed: str | None
    """The date that the header of a file without times states."""
    digest: str


def _survey_file(opener: maps.Opener, nside: int, paths: tuple[Path, ...]) -> tuple[Survey, _Steps]:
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
            frozenset(getattr(file, "dimensions", ())),
            file.lacking_steps,
        )
        checksum = digest(paths[0]) if file.steps == 1 and paths[0].is_file() else ""
        members = [member for member, _ in file.moments()] or file.members
        return survey, _Steps(file.steps, file.times, members, file.splits, file.observed, checksum)


def _listed_steps(items: list[Item], steps: _Steps) -> Iterator[Item]:
    """Yield all steps of a file, or those that labels.csv gives by their times or numbers."""
    first, times = dataclasses.replace(items[0], digest=steps.digest), steps.times or []
    if first.member:
        if times and len(set(steps.members or ())) > 1:
            raise ValueError(
                f"{first.paths[0]}: it has several members, so its labels need a column time."
            )
        numbers = [item.step for item in items]
        is_in_order = numbers == list(range(len(items)))
        if max(numbers) >= steps.count or (is_in_order and len(items) != steps.count):
            raise ValueError(
                f"{first.paths[0]}: it holds {steps.count} maps, but it is listed {len(items)} "
                f"times in labels.csv, up to number {max(numbers)}. Give a row for each map."
            )
        for item in items:
            yield dataclasses.replace(item, time=times[item.step] if times else None)
    elif first.time is None:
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
            matches = at_time[str(item.time)]
            if len(matches) != max(1, len({steps.members[n] for n in matches if steps.members})):
                span = f"from {times[0]} to {times[-1]}" if times else "without dates"
                raise ValueError(
                    f"{item.paths[0]}: expected one step at {item.time}, as labels.csv says. It "
                    f"has {len(matches)} there, of {steps.count} {span}."
                )
            for step in matches:
                yield dataclasses.replace(item, step=step, time=times[step])
