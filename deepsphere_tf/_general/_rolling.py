"""`predict` for a forecast: from a file's maps, and those before them, to later ones."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf import plot
from deepsphere_tf._general._answering import Reading, result_path
from deepsphere_tf._support import say, whole_number
from deepsphere_tf.io import grids, maps, tables

Readers = dict[str, Callable[[], np.ndarray]]
"""For each time, a function that reads its map."""


def series_by_folder(
    paths: list[Path], opened: Callable[[Path], AbstractContextManager[Reading]]
) -> dict[Path, Readers]:
    """The files of a folder are one series, unless times recur in them."""

    @functools.lru_cache(maxsize=8)
    def read(path: Path, step: int) -> np.ndarray:
        with opened(path) as reading:
            return reading.inputs(step)

    steps = collections.defaultdict(list)
    for path in paths:
        # A file that fails here fails again when it is answered, and is named then.
        with contextlib.suppress(OSError, ValueError), opened(path) as reading:
            for step, time in enumerate(reading.file.times or ()):
                steps[path.parent].append((time, functools.partial(read, path, step)))
    return {folder: dict(own) for folder, own in steps.items() if len(dict(own)) == len(own)}


class Rolling:
    """One file's forecasts. `others` are the maps of the files beside it."""

    def __init__(self, reading: Reading, others: Readers) -> None:
        self._reading, self._file, self._layout = reading, reading.file, reading.layout
        self._read = functools.lru_cache(self._layout.history + 1)(reading.inputs)
        self._starts, self._count = _starts(self._file, reading.request.options)
        places = map(self._layout.names.index, reading.request.metadata["targets"])
        self._targets = {reading.channels[n].name: n for n in places}
        self._readers: Readers = {}
        self._before: dict[str, str] = {}
        if (times := self._file.times) and self._layout.history > 1:
            if len(set(times)) < len(times):
                raise ValueError(f"{self._file.label}: expected each time once, to forecast.")
            own = {time: functools.partial(self._read, n) for n, time in enumerate(times)}
            self._readers, step = others | own, maps.Lead.parse(self._layout.spacing)
            links = step.links(self._readers, self._file.calendar, step)
            self._before = {later: time for time, later in links.items()}

    def write(self, path: Path) -> dict[str, Any]:
        """Write the forecasts and any picture of the last, and give their row."""
        file, request, layout = self._file, self._reading.request, self._layout
        output = result_path(self._reading, path, "forecast")
        picture = request.plot and request.path_for(request.plot, path)
        lead = maps.Lead.parse(request.metadata["lead"])
        plan = [(step, n) for step in self._starts for n in range(1, self._count + 1)]
        times = file.times and [lead.after(file.times[s], file.calendar, n) for s, n in plan]
        outputs = {name: _output(file.channels[name]) for name in self._targets}
        file.write(output, maps.Answers(outputs, [s for s, _ in plan], self._answers(), times))
        if picture:
            name, n = next(iter(self._targets.items()))
            when = f"at {times[-1]}" if times else f"after {self._count} steps of {lead}"
            words: dict[str, Any] = {"title": f"{name} {when}", "label": layout.channels[n].unit}
            plot.values(layout.sampling, self._latest[:, n], path=picture, **words)
        if all(len(self._earlier(step)) < layout.history - 1 for step in self._starts):
            say(
                f"{file.label}: the model does better with {layout.history} maps in a row, "
                f"{layout.spacing} apart."
            )
        span = {"first": min(times), "last": max(times)} if times else {}
        return {"output": str(output), "maps": len(plan), **span}

    def _earlier(self, step: int) -> list[str]:
        """The times before a step, as far as the model looks or up to a gap."""
        times = [self._file.times[step] if self._file.times else ""]
        while len(times) < self._layout.history and times[-1] in self._before:
            times.append(self._before[times[-1]])
        return times[1:]

    def _answers(self) -> Iterator[dict[str, np.ndarray]]:
        file, channels = self._file, self._reading.channels
        factors = np.array([file.conversion(channel)[0] for channel in channels])
        as_stored = [file.channels[channel.name] for channel in channels]
        for step in self._starts:
            first, earlier = self._read(step), (self._readers[t]() for t in self._earlier(step))
            state = self._layout.stacked([first, *earlier])
            start = file.values(as_stored, step)
            for _ in range(self._count):
                state = self._reading.applied(state)
                self._latest = state[:, : len(channels)]
                # Only the change is regridded, so detail below the model's pixels stays.
                change = file.placed(self._latest - first, self._layout.sampling, step, channels)
                values = start + change / factors
                yield {name: values[:, n] for name, n in self._targets.items()}


def _starts(file: maps.Maps, given: dict[str, Any]) -> tuple[list[int], int]:
    """The steps to forecast from, and how often to apply the model to each."""
    if not given.keys() & {"steps", "start"}:
        return list(range(file.steps)), 1
    count = given.get("steps", 1)
    count = whole_number("--steps", int(count) if str(count).isdecimal() else count, 1)
    if "start" not in given:
        return [file.times.index(max(file.times)) if file.times else file.steps - 1], count
    start, times = tables.parse_time("--start", given["start"]), file.times or []
    if not (found := maps.steps_at([start], times)[start]):
        span = f"from {min(times)} to {max(times)}" if times else "without dates"
        raise ValueError(f"{file.label}: expected a step at {start}. Its steps are {span}.")
    return found[:1], count


def _output(channel: maps.Channel) -> grids.Output:
    attrs = {"units": channel.unit, "standard_name": channel.standard_name}
    return grids.Output(np.float32, {key: text for key, text in attrs.items() if text})
