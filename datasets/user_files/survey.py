"""A first look at every file: its steps, its channels and where its data lies."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._support import digest, one_of, ordered_map, say, track, whole_number
from deepsphere_tf.datasets.user_files.listing import Item
from deepsphere_tf.datasets.user_files.options import Options
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Healpix, Points, Sampling, checked_spins
from deepsphere_tf.tasks import SPLITS

Opener = Callable[..., AbstractContextManager[maps.Maps]]

_MOST_PIXELS = 2**16  # Unless `nside` asks for more.


@dataclasses.dataclass(frozen=True)
class Survey:
    """Of one file, or of all. The channels are those of the first."""

    label: str
    kind: str
    channels: dict[str, maps.Channel]
    spins: tuple[int, ...]
    calendar: str
    frame: str
    footprint: maps.Footprint
    finest: int
    """The nside that all the files can give."""
    stations: np.ndarray | None
    most_stations: int
    """In one file."""
    unused: tuple[str, ...]

    def __or__(self, other: Survey) -> Survey:
        for what in "kind", "calendar", "frame":
            own, theirs = (_plain(getattr(survey, what)) for survey in (self, other))
            if own and theirs and own != theirs:
                raise ValueError(
                    f"{other.label}: expected the {what} {own}, as in {self.label}. "
                    f"Received {theirs}."
                )
        stations, most = None, max(self.most_stations, other.most_stations)
        if self.stations is not None and other.stations is not None:
            stations = np.unique(np.concatenate([self.stations, other.stations]), axis=0)
        names = [name for name in self.channels if self.kind != "mesh" or name in other.channels]
        return dataclasses.replace(
            self,
            channels={n: _joined(self.channels[n], other.channels.get(n)) for n in names},
            frame=self.frame or other.frame,
            footprint=self.footprint | other.footprint,
            finest=min(self.finest, other.finest),
            stations=stations if stations is None or len(stations) <= 2 * most else None,
            most_stations=most,
        )

    def sampling(self, nside: int) -> Sampling:
        """Stations that recur are the pixels. Everything else goes onto HEALPix."""
        if nside:
            return self.footprint.at(nside).sampling
        if self.stations is not None and len(self.stations) <= _MOST_PIXELS:
            return Points(*self.stations.T)
        return self.footprint.within(_MOST_PIXELS).sampling


def surveyed(items: list[Item], opener: Opener, nside: int) -> tuple[Survey, list[Item]]:
    """The survey of all files, and an item for each step that is listed."""
    if nside and whole_number("data.nside", nside, 2, 8192) & (nside - 1):
        raise ValueError(f"Expected `data.nside` to be a power of 2. Received {nside}.")
    files = list(dict.fromkeys(item.paths for item in items))
    looks = ordered_map(functools.partial(_look, opener, nside), files)
    whole, steps = None, {}
    for paths, (survey, *own) in zip(files, track(looks, "Surveying", len(files)), strict=True):
        whole, steps[paths] = whole | survey if whole else survey, own
    assert whole
    if whole.unused:
        say(f"{whole.label}: left out {', '.join(whole.unused)}, on another grid than the rest.")
    listed = collections.defaultdict(list)
    for item in items:
        listed[item.paths].append(item)
    return whole, [step for paths in files for step in _steps(listed[paths], *steps[paths])]


def layout_for(
    survey: Survey, options: Options, ordering: str, label: str | None, like: dict[str, Any]
) -> maps.Layout:
    """The model's input. `label` is no part of it, and `like` is what an earlier model takes."""
    nside, sampling = options.nside, Sampling.from_config(like["pixels"]) if like else None
    if isinstance(sampling, Healpix) and like.get("movable") and not sampling.is_whole_sky:
        nside, sampling = sampling.nside, None
    sampling = sampling or survey.sampling(nside)
    if "count" in like and (options.nside not in (0, sampling.effective_nside) or options.spins):
        raise ValueError("Expected no data.nside and no data.spins: they are those of `from`.")
    layout = maps.Layout(survey.kind, sampling.get_config(), (), ordering, survey.frame)
    if like.get("channels"):
        earlier = maps.Layout.from_config(layout.get_config() | like)
        earlier = _renamed(earlier, maps.names(options.inputs)) if "count" in like else earlier
        return dataclasses.replace(
            layout,
            channels=earlier.channels,
            frame=earlier.frame,
            history=earlier.history,
            spacing=earlier.spacing,
        )
    channels = _inputs(survey, options, label, sized=options.job == "regress" and not like)
    if like and like["count"] != len(channels):
        raise ValueError(
            f"{survey.label}: expected {like['count']} channels, as the model to start from has. "
            f"Received {', '.join(c.name for c in channels)}. Choose with --set data.inputs=A,B."
        )
    if options.spins is not None:
        pairs = zip(
            channels, checked_spins(options.spins, len(channels), "data.spins"), strict=True
        )
        channels = [dataclasses.replace(channel, spin=spin) for channel, spin in pairs]
    elif not like:
        channels = maps.with_spins(channels, survey.spins)
    for n in np.flatnonzero([channel.spin for channel in channels])[::2]:
        channels[n + 1] = dataclasses.replace(channels[n + 1], unit=channels[n].unit)
    return dataclasses.replace(layout, channels=tuple(channels))


def _renamed(layout: maps.Layout, names: list[str]) -> maps.Layout:
    """To fine-tune, `inputs` are the files' names for the model's channels."""
    if not names or sorted(names) == sorted(layout.names):
        return layout
    if len(names) != len(layout.names):
        raise ValueError(f"Expected data.inputs for {', '.join(layout.names)}. Received {names}.")
    pairs = zip(layout.channels, names, strict=True)
    return dataclasses.replace(
        layout, channels=tuple(maps.Channel(name, own.unit, spin=own.spin) for own, name in pairs)
    )


def _inputs(survey: Survey, options: Options, label: str | None, sized: bool) -> list[maps.Channel]:
    usual = [
        name
        for name, channel in survey.channels.items()
        if name != label and not channel.classes and (sized or name != maps.SIZE)
    ]
    if survey.kind == "mesh" and set(maps.PROJECTED) <= set(usual):
        usual = [name for name in usual if name not in maps.SHELLS]
    chosen = maps.names(options.inputs) or usual
    if options.job == "forecast":
        chosen = list(dict.fromkeys([*chosen, *maps.names(options.target)]))
    if not chosen or label in chosen:
        raise ValueError(
            f"{survey.label}: expected inputs other than the labels. Received "
            f"{', '.join(chosen or survey.channels)}."
        )
    what = f"a variable of {survey.label}"
    return [survey.channels[one_of(what, name, survey.channels)] for name in chosen]


def _look(opener: Opener, nside: int, paths: tuple[Path, ...]) -> tuple[Any, ...]:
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
            footprint.at(min(nside, footprint.nside)) if nside else footprint.within(_MOST_PIXELS),
            footprint.nside,
            stations,
            0 if stations is None else len(stations),
            file.unused,
        )
        # Copies of a lone map must stay in one split. A series is split by its times.
        mark = digest(paths[0]) if file.steps == 1 and paths[0].is_file() else ""
        unknown = [None] * file.steps
        return survey, file.times or unknown, file.splits or unknown, mark


def _steps(items: list[Item], times: list[Any], splits: list[Any], mark: str) -> Iterator[Item]:
    """All steps of a file, or those at the times that the list gives."""
    first = dataclasses.replace(items[0], digest=mark)
    if first.time is None:
        for step, (time, word) in enumerate(zip(times, splits, strict=True)):
            split = word and SPLITS[one_of(f"a split in {first.paths[0]}", word.lower(), SPLITS)]
            yield dataclasses.replace(first, step=step, time=time, split=split or first.split)
    elif len(times) == len(items) == 1:
        yield first
    else:
        found = maps.steps_at({str(item.time) for item in items}, times if times[0] else [])
        for item in items:
            if len(steps := found[str(item.time)]) != 1:
                raise ValueError(
                    f"{item.paths[0]}: expected one step at {item.time}, as labels.csv says. It "
                    f"has {len(steps)} there, of {len(times)} from {times[0]} to {times[-1]}."
                )
            yield dataclasses.replace(item, step=steps[0], time=times[steps[0]])


def _joined(own: maps.Channel, other: maps.Channel | None) -> maps.Channel:
    """Each table numbers the words that it has by itself."""
    if not (other and other.classes) or other.classes.items() <= own.classes.items():
        return own
    if own.standard_name != maps.WORDS:
        return dataclasses.replace(own, classes=other.classes | own.classes)
    words = sorted({*own.classes.values(), *other.classes.values()})
    return dataclasses.replace(own, classes=dict(enumerate(words)))


def _plain(word: str) -> str:
    return "standard" if "gregorian" in word else word
