"""What the four jobs share in `predict`: finding files, reading them, and naming results."""

from __future__ import annotations

import abc
import collections
import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from deepsphere_tf._support import Skipped, one_of, say
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Healpix
from deepsphere_tf.tasks import Request, Rows, Task

_FORMS = {"sky": ("sky", "array"), "panorama": ("panorama", "array")}
_UNUSUAL = 6  # Standard deviations of the training data, or times that spread.


@dataclasses.dataclass
class Reading:
    """An open file, seen as a model's input."""

    file: maps.Maps
    layout: maps.Layout
    channels: list[maps.Channel]
    request: Request
    has_namesake: bool
    """Whether another input has the same name, but for its ending."""
    _warned: set[str] = dataclasses.field(default_factory=set)

    def inputs(self, step: int) -> np.ndarray:
        values = self.file.read(self.layout.sampling, self.channels, step).astype(np.float32)
        if not np.isnan(values).all():
            self._check(values)
        elif self.file.steps == 1:
            raise ValueError(f"{self.file.label}: it has no value at any of the model's pixels.")
        return values

    def applied(self, inputs: np.ndarray) -> np.ndarray:
        return self.request.model.predict_on_batch(inputs[None])[0]

    def outputs(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each step, its inputs, and the model's outputs."""
        for step in range(self.file.steps):
            inputs = self.inputs(step)
            yield step, inputs, self.applied(self.layout.stacked([inputs]))

    def _check(self, values: np.ndarray) -> None:
        typical = self.request.metadata["typical"]
        for channel, own, mean, std in zip(
            self.channels, values.T, typical["mean"], typical["std"], strict=True
        ):
            seen = own[~np.isnan(own)].astype(np.float64)
            if channel.name and len(seen) < len(own) and not typical["gaps"]:
                self.warn("gaps", "it has gaps, and the model was trained on maps without any.")
            elif len(seen) == len(own) and self.request.metadata.get("masked"):
                self.warn(
                    "mask", "it has no gaps, and the model was trained with a mask: see --mask."
                )
            if len(seen) and np.sqrt(np.mean((seen - mean) ** 2)) > _UNUSUAL * std:
                self.warn(
                    channel.name,
                    f"{channel.name} is {seen.mean():.4g} ± {seen.std():.3g}, but was {mean:.4g} ± "
                    f"{std:.3g} in training. Check its unit.",
                )

    def warn(self, subject: str, message: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            say(f"Warning: {self.file.label}: {message}")


class Answering(Task):
    """Reads whatever its model was trained on."""

    predict_options: ClassVar[tuple[str, ...]] = ("variables", "ordering", "mask")

    def files_for(self, inputs: list[Path], metadata: dict[str, Any]) -> list[Path]:
        """A folder stands for its files of the model's kind."""
        kind, found = metadata["layout"]["kind"], []
        with Skipped() as skipped:
            for given in inputs:
                files = maps.files_in(given, skipped)
                if files != [given]:
                    for file in (others := {f for f in files if not _is_of(kind, f)}):
                        skipped.add(file, "of another kind than the model's")
                    if not (files := [file for file in files if file not in others]):
                        raise FileNotFoundError(f"{given}: expected {kind} files. Found none.")
                found += files
        return list(dict.fromkeys(found))

    def predict(self, request: Request) -> pd.DataFrame:
        """Files with other variables of the same times get one answer, under the first's name."""
        self._together: dict[Path, tuple[Path, ...]] = {path: (path,) for path in request.inputs}
        self._stems = collections.Counter[str]()
        for paths in maps.together(request.inputs):
            if paths[1:] and sum(self._is_enough(path, request) for path in paths) < 2:
                say(f"Reading as one: {', '.join(map(str, paths))}.")
                self._together = {k: own for k, own in self._together.items() if k not in paths[1:]}
                self._together[paths[0]] = paths
        self._stems = collections.Counter(map(maps.stem, self._together))
        protected = [*request.protected, *request.inputs]
        return self._predict(
            dataclasses.replace(request, inputs=list(self._together), protected=protected)
        )

    def _is_enough(self, path: Path, request: Request) -> bool:
        with contextlib.suppress(OSError, ValueError), self._reading(path, request):
            return True
        return False

    def _predict(self, request: Request) -> pd.DataFrame:
        return super().predict(request)

    def answer(self, path: Path, request: Request) -> Rows:
        with self._reading(path, request) as reading:
            _check_coverage(reading.file, reading.layout)
            return self._answer(reading, path)

    @contextlib.contextmanager
    def _reading(self, path: Path, request: Request) -> Iterator[Reading]:
        layout, given = maps.Layout.from_config(request.metadata["layout"]), request.options
        ordering = str(given.get("ordering", layout.ordering)).lower()
        if ordering:
            one_of("--ordering", ordering, ["ring", "nested"])
        with maps.open_maps(self._together[path], ordering, str(given.get("mask", ""))) as file:
            if (file.kind == "mesh") != (layout.kind == "mesh"):
                raise ValueError(f"{path}: expected a {layout.kind} file. Received a {file.kind}.")
            if maps.form_of(path) == "array" and file.kind == "sky" and "ordering" not in given:
                _check_ordering(path, ordering)
            channels = file.matched(layout, self._variables(file, layout, given))
            yield Reading(file, layout, channels, request, self._stems[maps.stem(path)] > 1)

    @abc.abstractmethod
    def _answer(self, reading: Reading, path: Path) -> Rows: ...

    def _variables(
        self, file: maps.Maps, layout: maps.Layout, given: dict[str, Any]
    ) -> list[str] | None:
        """The file's name for each channel, where it is not to be found by the model's."""
        if "variables" not in given:
            return None
        names = maps.names(given["variables"])
        if len(names) != len(layout.channels):
            raise ValueError(
                f"Expected --variables for {', '.join(layout.names)}. Received {names}."
            )
        return [one_of(f"a variable of {file.label}", name, file.channels) for name in names]


def result_path(reading: Reading, path: Path, word: str) -> Path:
    """`--output`, or else the input's name with a word added, in the current folder."""
    request, ending = reading.request, reading.file.endings[0]
    if request.output:
        one_of("the ending of --output", request.output.suffix.lower(), reading.file.endings)
        return request.path_for(request.output, path)
    if reading.has_namesake:
        return request.path_for(Path(word + ending), path)
    return request.writable(Path(f"{maps.stem(path)}_{word}{ending}"))


def _is_of(kind: str, file: Path) -> bool:
    return maps.form_of(file) in _FORMS.get(kind, [kind]) and file.name.lower() != "labels.csv"


def _check_ordering(path: Path, trained: str) -> None:
    if (evident := maps.evident_ordering([path])) not in ("", trained):
        raise ValueError(
            f"{path}: it looks {evident.upper()}, and the training maps were {trained.upper()}. "
            "Say which it is with --ordering."
        )


def _check_coverage(file: maps.Maps, layout: maps.Layout) -> None:
    sampling = layout.sampling
    if isinstance(sampling, Healpix) and not sampling.is_whole_sky:
        covered = file.footprint()
        centres = Healpix(covered.nside // 2, pixels=covered.parents).xyz
        if (beyond := np.mean(sampling.nearest(centres) < 0)) > 0.25:
            say(f"Warning: {file.label}: {beyond:.0%} of it lies beyond the model's pixels.")
