"""`predict` for a forecast: from a file's maps, and those before them, to later ones."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

from deepsphere_tf import plot
from deepsphere_tf._support import say, unique_names, whole_number, without_math
from deepsphere_tf.io import grids, maps, tables
from deepsphere_tf.jobs._forecasting._forecaster import Forecaster
from deepsphere_tf.jobs._prediction import InputFile, Series


class Rollout:
    """One file's forecasts. Their history and forcings may come from other inputs in its folder."""

    def __init__(self, file: InputFile, targets: Sequence[str], lead: maps.Lead) -> None:
        self._file, self._maps, self._layout, self._lead = file, file.maps, file.layout, lead
        self._forecaster = _forecaster(file.request.model, file.predictor)
        self._read = functools.lru_cache(2 * file.layout.history + 1)(file.read)
        self._columns = {name: file.layout.names.index(name) for name in targets}
        count = file.request.options.get("steps", 1)
        self._count = whole_number("--steps", int(count) if str(count).isdecimal() else count, 1)
        self._series: Series = {}
        self._before: dict[str, str] = {}
        self._moments = file.maps.moments()
        if times := file.maps.times:
            if len({*self._moments}) < len(times) and (
                file.layout.history > 1 or self._has_forcings
            ):
                raise ValueError(f"{file.maps.label}: expected each time once, to forecast.")
            in_file = {m: functools.partial(self._read, n) for n, m in enumerate(self._moments)}
            self._series = {**file.predictor.series_by_folder.get(file.path.parent, {}), **in_file}
            self._step = maps.Lead.parse(file.layout.spacing)
            known = {time for _, time in self._series}
            links = self._step.links(known, file.maps.calendar, self._step)
            self._before = {later: time for time, later in links.items()}
            self._dates = maps.SeriesDates(known, file.maps.calendar, self._step)
        elif self._forecaster.own_parts:
            self._warn("it has no dates, so the season and the hour are inferred from its values.")
        self._starts = self._with_forcings(self._with_values())

    def write(self) -> dict[str, Any]:
        """Write the forecasts and any picture of the last, and return their row."""
        file, layout = self._maps, self._layout
        output, picture = self._file.result_path("forecast"), self._file.picture_path()
        plan = [(step, n) for step in self._starts for n in range(1, self._count + 1)]
        times = file.times and [self._dates.after(file.times[s], self._lead, n) for s, n in plan]
        names = {self._file.channels[n].name: n for n in self._columns.values()}
        outputs = {name: grids.Output(np.float32, file.description(name)) for name in names}
        spreads = {}
        if self._forecaster.own_parts:
            free = unique_names([f"{name}_std" for name in names], taken=names)
            spreads = dict(zip(names, free, strict=True))
            title = "standard deviation of the forecast's error"
            outputs |= {spreads[name]: outputs[name].deviation(name, title) for name in names}
        last: list[np.ndarray] = []

        def steps() -> Iterator[dict[str, np.ndarray]]:
            for on_pixels, values, std in self._forecasts():
                last[:] = [on_pixels]
                yield {name: values[:, n] for name, n in names.items()} | {
                    spread: std[:, names[name]] for name, spread in spreads.items()
                }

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

    # The steps to forecast from

    def _with_values(self) -> list[int]:
        """Return the steps that were asked for. Those without values are named and left out."""
        file, options = self._maps, self._file.request.options
        times = file.times or []
        steps = sorted(range(file.steps), key=times.__getitem__ if times else int)
        if "start" in options:
            start = tables.parse_time("--start", options["start"])
            steps = maps.steps_at([start], times)[start]
            if not (steps := steps if file.members else steps[:1]):
                span = f"from {min(times)} to {max(times)}" if times else "without dates"
                raise ValueError(f"{file.label}: expected a step at {start}. Its steps are {span}.")
        if "steps" in options:
            starts, empty = list[int](), list[int]()
            for member in dict.fromkeys(file.members or [""]):
                own = [n for n in steps if not file.members or file.members[n] == member]
                last = next(([n] for n in reversed(own) if all(self._has_targets(n))), [])
                starts, empty = starts + last, empty + own[own.index(last[0]) + 1 if last else 0 :]
        else:
            starts = sorted(n for n in steps if any(self._has_targets(n)))
            empty = sorted({*steps} - {*starts})
        lack = f"it has no values of {' or '.join(self._columns)} {self._when(empty)}"
        if not starts:
            raise ValueError(f"{file.label}: {lack}, so there is nothing to forecast from.")
        if empty and "steps" in options:
            message = f"{lack}, so the forecast starts {self._when(starts)}."
            # Steps that hold only the forcings are as they should be.
            say(f"{file.label}: {message}") if self._has_forcings else self._warn(message)
        elif empty:
            self._warn(f"{lack}, so no forecast starts there.")
        return starts

    def _has_targets(self, step: int) -> np.ndarray:
        channels = [self._file.channels[n] for n in self._columns.values()]
        return ~np.isnan(self._maps.values(channels, step)).all(axis=0)

    @property
    def _has_forcings(self) -> bool:
        return bool(self._forecaster.forcings)

    def _with_forcings(self, starts: list[int]) -> list[int]:
        """Return the starts whose forcings are known at each lead, and name the others."""
        if not self._has_forcings:
            return starts
        forcings, file = self._forecaster.forcings, self._maps
        names = ", ".join(self._layout.names[n] for n in forcings)
        if not file.times:
            raise ValueError(f"{file.label}: it needs dates, to give {names} for later times.")

        def lacking(step: int) -> list[str]:
            times = (self._later_times(step, n)[0] for n in range(1, self._count + 1))
            known = ((t, self._map_at(step, t)[:, forcings]) for t in times)
            return [time for time, values in known if np.isnan(values).all(axis=0).any()]

        if not (kept := [step for step in starts if not lacking(step)]):
            raise ValueError(
                f"{file.label}: the model must know {names} in advance, and has none for "
                f"{lacking(starts[-1])[0]}. Add the times to forecast to the file, with the other "
                "variables missing, or choose an earlier --start."
            )
        if left := sorted({*starts} - {*kept}):
            self._warn(f"it lacks {names} a lead later, so no forecast starts {self._when(left)}.")
        return kept

    def _when(self, steps: Sequence[int]) -> str:
        names = [self._maps.times[n] if self._maps.times else f"step {n + 1}" for n in steps]
        if len(names) > 3:
            return f"at {len(names)} steps from {names[0]} to {names[-1]}"
        return f"at {', '.join(names)}"

    def _warn(self, message: str) -> None:
        self._file.request.warn(self._file.path, message)

    # The forecasts

    def _history(self, step: int) -> list[str]:
        """Return the times before a step, as far back as the model looks and the series goes."""
        times = [self._maps.times[step] if self._maps.times else ""]
        while len(times) < self._layout.history and times[-1] in self._before:
            times.append(self._before[times[-1]])
        if times[0] and self._forecaster.own_parts:
            counts = range(len(times), self._layout.history)
            times += [self._dates.after(times[0], self._step, -count) for count in counts]
            while (self._moments[step][0], times[-1]) not in self._series:
                times.pop()
        return times[1:]

    def _later_times(self, step: int, leads: int) -> list[str]:
        """Return the times of the new maps so many leads after a step, the latest first."""
        assert self._maps.times
        time = self._dates.after(self._maps.times[step], self._lead, leads)
        count = self._layout.new_maps(self._lead)
        return [self._dates.after(time, self._step, -n) for n in range(count)]

    def _map_at(self, step: int, time: str) -> np.ndarray:
        """Return the map of a step's own member at another time."""
        if (moment := (self._moments[step][0], time)) in self._series:
            return self._series[moment]()
        return np.full((self._layout.sampling.size, len(self._layout.names)), np.nan, np.float32)

    def _forecasts(self) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        """Yield each forecast on the pixels, and with its deviation at the file's points."""
        file, channels, total = self._maps, self._file.channels, len(self._starts) * self._count
        factors = np.array([file.conversion(channel)[0] for channel in channels])
        as_stored = [file.channels[channel.name] for channel in channels]
        check = functools.partial(self._file.request.check, self._file.path)
        for index in self._starts:
            start, latest = file.values(as_stored, index), self._read(index)
            map_at = functools.partial(self._map_at, index)
            history = [latest, *map(map_at, self._history(index))]
            # An earlier map needs a check of its own only if no forecast starts from it.
            for values in history if len(self._starts) == 1 else history[:1]:
                if not np.isnan(values).all():
                    check(values, count=file.steps)
            later = (
                [*map(map_at, self._later_times(index, n + 1))] if self._has_forcings else []
                for n in range(self._count)
            )
            date = file.times[index] if file.times else file.observed
            for step in self._forecaster.roll(self._layout.stacked(history), date, later):
                forecast = step.forecasts["model"]
                check(
                    predictions={k: forecast[:, n] for k, n in self._columns.items()}, count=total
                )
                changes, _, std = self._forecaster.at_points(step, file, index, channels, True)
                values = start + changes["model"] / factors
                yield forecast, values, None if std is None else std / abs(factors) + 0 * values

    def _draw(self, forecast: np.ndarray, time: str | None, path: Path) -> None:
        n = next(iter(self._columns.values()))
        when = (
            f"at {time.removesuffix('T00:00:00')}"
            if time
            else f"after {self._count} steps of {self._lead}"
        )
        title, unit = (
            f"Forecast of {self._file.channels[n].name} {when}",
            self._layout.channels[n].unit,
        )
        plot.values(
            self._layout.sampling,
            forecast[:, n],
            title=title,
            label=without_math(unit),
            backdrop=self._layout.backdrop,
            path=path,
        )


def starts_elsewhere(file: InputFile) -> bool:
    """Tell whether `--start` is a time of another part of the file's series, and not its own."""
    if "start" not in file.request.options:
        return False
    start = tables.parse_time("--start", file.request.options["start"])
    series = [time for _, time in file.predictor.series_by_folder.get(file.path.parent, ())]
    own, known = (maps.steps_at([start], times)[start] for times in (file.maps.times or [], series))
    return bool(known and not own)


@functools.lru_cache(maxsize=1)  # One for all files, so that the model is traced once.
def _forecaster(model: keras.Model, predictor: Any) -> Forecaster:
    return Forecaster(model, predictor.layout)
