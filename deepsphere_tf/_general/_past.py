"""The maps before the one that a forecast starts from."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from deepsphere_tf._general._answering import Reading
from deepsphere_tf.io import maps

Elsewhere = dict[str, Callable[[], np.ndarray]]
"""For each time in other files, a function that reads its map."""


class Past:
    """Follows a series back from a step, as far as the model looks or up to a gap."""

    def __init__(self, reading: Reading, elsewhere: Elsewhere) -> None:
        file, self._layout, self.short = reading.file, reading.layout, 0
        self._read = functools.lru_cache(self._layout.history + 1)(reading.inputs)
        self._times, self._before, self._maps = file.times, {}, elsewhere
        if file.times and self._layout.history > 1:
            step = maps.Lead.parse(self._layout.spacing)
            own = {time: functools.partial(self._read, n) for n, time in enumerate(file.times)}
            if len(own) < file.steps:
                raise ValueError(f"{file.label}: expected each time once, to forecast from it.")
            self._maps = elsewhere | own
            self._before = step.links(self._maps, file.calendar, -1, step)

    def inputs(self, step: int) -> np.ndarray:
        found, time = [self._read(step)], self._times[step] if self._times else ""
        while len(found) < self._layout.history and (time := self._before.get(time, "")):
            found.append(self._maps[time]())
        self.short += len(found) < self._layout.history
        return self._layout.stacked(found)
