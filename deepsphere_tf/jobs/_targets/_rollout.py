"""`predict` for a forecast: from a file's maps, and those before them, to later ones."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf import plot
from deepsphere_tf._support import say, whole_number, without_math
from deepsphere_tf.io import grids, maps, tables
from deepsphere_tf.jobs._prediction import InputFile, Series


class Rollout:
    """One file's forecasts. Their history may come from the other inputs in its folder."""

    def __init__(self, file: InputFile, targets: Sequence[str], lead: maps.Lead) -> None:
        self._file, self._maps, self._layout, self._lead = file, file.maps, file.layout, lead
        self._read = functools.lru_cache(file.layout.history + 1)(file.read_checked)
        self._starts, self._count = _starts_and_count(file.maps, file.request.options)
        self._columns = {name: file.layout.names.index(name) for name in targets}
        self._series: Series = {}
        self._before: dict[str, str] = {}
        if (times := file.maps.times) and file.layout.history > 1:
            if len(set(times)) < len(times):
                raise ValueError(f"{file.maps.label}: expected each time once, to forecast.")
            in_file = {time: functools.partial(self._read, n) for n, time in enumerate(times)}
            self._series = {**file.predictor.series_by_folder.get(file.path.parent, {}), **in_file}
            step = maps.Lead.parse(file.layout.spacing)
            links = step.links(self._series, file.maps.calendar, step)
            self._before = {later: time for time, later in links.items()}

    def write(self) -> dict[str, Any]:
        """Write the forecasts and any picture of the last, and return their row."""
        file, layout = self._maps, self._layout
        output, picture = self._file.result_path("forecast"), self._file.picture_path()
        plan = [(step, n) for step in self._starts for n in range(1, self._count + 1)]
        times = file.times and [self._lead.after(file.times[s], file.calendar, n) for s, n in plan]
        names = {self._file.channels[n].name: n for n in self._columns.values()}
        outputs = {name: _output(file.channels[name]) for name in names}
        last: list[np.ndarray] = []

        def steps() -> Iterator[dict[str, np.ndarray]]:
            for on_pixels, at_points in self._forecasts():
                last[:] = [on_pixels]
                yield {name: at_points[:, n] for name, n in names.items()}

        file.write(output, maps.Answers(outputs, [step for step, _ in plan], steps(), times))
        if picture:
            self._draw(last[0], times[-1] if times else None, picture)
        if all(len(self._history(step)) < layout.history - 1 for step in self._starts):
            say(
                f"{file.label}: the model does better with {layout.history} maps in a row, "
                f"{layout.spacing} apart."
            )
        span = {"first": min(times), "last": max(times)} if times else {}
        return {"output": str(output), "maps": len(plan), **span}

    def _history(self, step: int) -> list[str]:
        """Return the times before a step, as far back as the model looks or up to a gap."""
        times = [self._maps.times[step] if self._maps.times else ""]
        while len(times) < self._layout.history and times[-1] in self._before:
            times.append(self._before[times[-1]])
        return times[1:]

    def _forecasts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each forecast on the model's pixels, and at the file's points in its units."""
        file, channels, total = self._maps, self._file.channels, len(self._starts) * self._count
        factors = np.array([file.conversion(channel)[0] for channel in channels])
        as_stored = [file.channels[channel.name] for channel in channels]
        for step in self._starts:
            first, start = self._read(step), file.values(as_stored, step)
            state = self._layout.stacked([first, *(self._series[t]() for t in self._history(step))])
            for _ in range(self._count):
                state = self._file.apply_model(state)
                latest = state[:, : len(channels)]
                predictions = {name: latest[:, n] for name, n in self._columns.items()}
                self._file.request.check(self._file.path, predictions=predictions, count=total)
                # Only the change is regridded, so detail below the model's pixels stays.
                change = file.placed(latest - first, self._layout.sampling, step, channels)
                yield latest, start + change / factors

    def _draw(self, forecast: np.ndarray, time: str | None, path: Path) -> None:
        n = next(iter(self._columns.values()))
        when = f"at {time}" if time else f"after {self._count} steps of {self._lead}"
        title, unit = f"{self._file.channels[n].name} {when}", self._layout.channels[n].unit
        plot.values(
            self._layout.sampling, forecast[:, n], title=title, label=without_math(unit), path=path
        )


def _starts_and_count(file: maps.Maps, options: Mapping[str, Any]) -> tuple[list[int], int]:
    """Return the steps to forecast from, and how often to apply the model to each."""
    if not options.keys() & {"steps", "start"}:
        return list(range(file.steps)), 1
    count = options.get("steps", 1)
    count = whole_number("--steps", int(count) if str(count).isdecimal() else count, 1)
    if "start" not in options:
        return [file.times.index(max(file.times)) if file.times else file.steps - 1], count
    start, times = tables.parse_time("--start", options["start"]), file.times or []
    if not (steps := maps.steps_at([start], times)[start]):
        span = f"from {min(times)} to {max(times)}" if times else "without dates"
        raise ValueError(f"{file.label}: expected a step at {start}. Its steps are {span}.")
    return steps[:1], count


def _output(channel: maps.Channel) -> grids.Output:
    attrs = {"units": channel.unit, "standard_name": channel.standard_name}
    return grids.Output(np.float32, {key: text for key, text in attrs.items() if text})
