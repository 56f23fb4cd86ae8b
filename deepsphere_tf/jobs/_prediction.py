"""What all jobs share in `predict`: finding files, reading them, and naming the results."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import keras
import numpy as np
import pandas as pd

from deepsphere_tf._support import Skipped, StrPath, one_of, say
from deepsphere_tf.io import grids, maps
from deepsphere_tf.jobs._spec import Channel, Layout
from deepsphere_tf.jobs._target import Target
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.samplings import Healpix, unpack
from deepsphere_tf.tasks import Request, Rows, collect_rows

_FORMS_OF_KIND = {"sky": ("sky", "array"), "panorama": ("panorama", "array")}
_MAX_SHARE_BEYOND = 0.25

Series = Mapping[tuple[str, str], Callable[[], np.ndarray]]
"""A function that reads each map, by its member and its time. One series has the member ""."""


@dataclasses.dataclass(frozen=True)
class InputFile:
    """One of the user's files, open and seen as the model's input.

    Attributes:
        path: The input as the user named it.
        maps: The open file. `maps.placed(values, sampling, step)` moves predictions to its own
            points, and `maps.write` writes them in its own form.
        channels: The model's input channels, under this file's names for them.
        layout: The model's pixels and channels.
        request: The call of `predict`.

    Examples:
        A target's `predict` gets one. This shows what it reads and what the model makes of it:

        >>> class Inspect(ds.jobs.Target, frozen=True):
        ...     def predict(self, file):
        ...         inputs = file.read_checked(step=0)
        ...         return {"shapes": (inputs.shape, file.apply_model(inputs).shape)}
        >>> ds.io.write_healpix("sky.fits", np.ones(192), ds.Healpix(4), ["T"])
        >>> model = ds.networks.classifier(ds.Healpix(2), 1, 3, filters=(4,))
        >>> with ds.jobs.InputFile.open("sky.fits", model) as file:
        ...     Inspect().predict(file)
        {'shapes': ((48, 1), (3,))}
    """

    path: Path
    maps: maps.Maps
    channels: list[Channel]
    layout: Layout
    request: Request
    predictor: Predictor

    @staticmethod
    @contextlib.contextmanager
    def open(path: StrPath, model: keras.Model) -> Iterator[InputFile]:
        """Open a file with all its channels for any model, to try a target outside a run."""
        with maps.open_maps([Path(path)]) as file:
            channels = tuple(c for c in file.channels.values() if not c.auxiliary)
            layout = Layout(file.kind, input_sampling(model).get_config(), channels)
        request = Request(model, {"layout": layout.get_config()}, [Path(path)])
        with Predictor(request, Target()).input_file(Path(path)) as opened:
            yield opened

    def read(self, step: int) -> np.ndarray:
        """Read a step onto the model's pixels, as `(pixels, channels)`."""
        values = self.maps.read_as(self.layout, self.channels, step).astype(np.float32)
        if np.isnan(values).all() and self.maps.steps == 1:
            raise ValueError(f"{self.maps.label}: it has no value at any of the model's pixels.")
        return values

    def read_checked(self, step: int) -> np.ndarray:
        """Read a step, and warn of the file if it is unlike the training data."""
        values = self.read(step)
        if not np.isnan(values).all():
            self.request.check(self.path, values, count=self.maps.steps)
        return values

    def apply_model(self, *latest_first: np.ndarray) -> np.ndarray:
        """Return the model's output for one map, or for the maps of a history."""
        width = len(self.channels) * self.layout.history
        is_whole = latest_first[0].shape[1] == width
        inputs = latest_first[0] if is_whole else self.layout.stacked(latest_first)
        return self.request.model.predict_on_batch(inputs[None])[0]

    def result_path(self, word: str, endings: Sequence[str] = ()) -> Path:
        """Return `--output`, or else the input's name with a word added, in the current folder.

        It has one of the `endings`, which by default are those of the input's form.
        """
        request, endings = self.request, endings or self.maps.endings
        if request.output:
            one_of("the ending of --output", request.output.suffix.lower(), endings)
            return request.path_for(request.output, self.path)
        return self.named_result(word, endings[0])

    def named_result(self, word: str, ending: str) -> Path:
        """Return the input's name with a word and an ending, in the current folder."""
        if self.predictor.has_namesake(self.path):
            return self.request.path_for(Path(word + ending), self.path)
        return self.request.writable(Path(f"{maps.stem(self.path)}_{word}{ending}"))

    def write(
        self, word: str, channels: Sequence[Channel], predictions: Iterable[np.ndarray]
    ) -> Path:
        """Write maps `(pixels, channels)`, one for each step, at the file's points and in its form.

        Returns the file's path, which is `result_path(word)`.
        """
        names, path = [channel.name for channel in channels], self.result_path(word)
        outputs = {
            c.name: grids.Output(np.float32, {"units": c.unit} if c.unit else {}) for c in channels
        }
        placed = (
            self.maps.placed(values, self.layout.sampling, step, channels)
            for step, values in enumerate(predictions)
        )
        steps = (dict(zip(names, values.T, strict=True)) for values in placed)
        self.maps.write(path, maps.Answers(outputs, range(self.maps.steps), steps))
        return path

    def picture_path(self) -> Path | None:
        """Return where this file's picture goes, if one was asked for."""
        return self.request.plot and self.request.path_for(self.request.plot, self.path)


class Predictor:
    """Applies a job's model to the files of one call of `predict`.

    Files with other variables at the same times, or with the bins of one sky, are read as one,
    under the first one's name.
    """

    def __init__(self, request: Request, target: Target) -> None:
        self.target = target
        self.layout = maps.Layout.from_config(request.metadata["layout"])
        self.options = request.options
        self.request = request
        self._paths = self._read_together(request.inputs)
        self._stems = collections.Counter(map(maps.stem, self._paths))
        protected = [*request.protected, *request.inputs]
        self.request = dataclasses.replace(request, inputs=list(self._paths), protected=protected)

    def table(self) -> pd.DataFrame:
        """Return the rows of all files."""
        return collect_rows(self.request, self.rows)

    def rows(self, path: Path) -> Rows:
        """Return the rows of one file, and write its maps."""
        with self.input_file(path) as file:
            _check_coverage(file)
            return self.predict(file)

    def predict(self, file: InputFile) -> Rows:
        """Leave an open file to the target."""
        return self.target.predict(file)

    def variable_names(self, file: maps.Maps) -> list[str] | None:
        """Return a file's name for each channel, or None to look for the model's own names."""
        if "variables" not in self.options:
            return None
        return named_variables(file, maps.names(self.options["variables"]), self.layout.names)

    def has_namesake(self, path: Path) -> bool:
        """Tell whether another input has the same name, but for its folder or its ending."""
        return self._stems[maps.stem(path)] > 1

    @functools.cached_property
    def series_by_folder(self) -> dict[Path, Series]:
        """The maps of each folder's inputs by their times, unless a time recurs among them."""

        @functools.lru_cache(maxsize=8)
        def read(path: Path, step: int) -> np.ndarray:
            with self.input_file(path) as file:
                return file.read_checked(step)

        steps = collections.defaultdict(list)
        for path in self._paths if len(self._paths) > 1 else ():
            # A file that fails here fails again when it is predicted for, and is named then.
            with contextlib.suppress(OSError, ValueError), self.input_file(path) as file:
                for step, moment in enumerate(file.maps.moments()):
                    steps[path.parent].append((moment, functools.partial(read, path, step)))
        return {f: dict(pairs) for f, pairs in steps.items() if len(dict(pairs)) == len(pairs)}

    def _read_together(self, inputs: list[Path]) -> dict[Path, tuple[Path, ...]]:
        skies = (path for path in inputs if path.is_file() and is_of_kind("sky", path))
        with Skipped() as skipped:
            try:
                groups = maps.together(inputs, skipped, self.layout.names)
            except ValueError:  # Files that are not one series may still suit the model one by one.
                if not any(map(self._is_enough_alone, inputs)):
                    raise
                groups = [(path,) for path in inputs]
            # A user who names such a file expects its result, or to be told why it has none.
            alone = {Path(label) for labels in skipped.by_reason.values() for label in labels}
            if any(map(self._is_enough_alone, alone)):
                skipped.by_reason.clear()
                alone.clear()
        together: dict[Path, tuple[Path, ...]] = {
            path: (path,) for path in inputs if path not in alone
        }
        for paths in *groups, *(sky.paths for sky in maps.binned_skies(skies)):
            is_globe = paths[1:] and maps.globes(paths)[0][1:]
            if is_globe or (paths[1:] and sum(map(self._is_enough_alone, paths)) < 2):
                say(f"Reading as one: {', '.join(map(str, paths))}.")
                for other in paths[1:]:
                    together.pop(other, None)
                together[paths[0]] = paths
        return together

    def _is_enough_alone(self, path: Path) -> bool:
        with contextlib.suppress(OSError, ValueError), self._opened((path,)):
            return True
        return False

    @contextlib.contextmanager
    def input_file(self, path: Path) -> Iterator[InputFile]:
        """Open one of the inputs, with the files that are read together with it."""
        with self._opened(self._paths[path]) as (file, channels):
            yield InputFile(path, file, channels, self.layout, self.request, self)

    @contextlib.contextmanager
    def _opened(self, paths: tuple[Path, ...]) -> Iterator[tuple[maps.Maps, list[maps.Channel]]]:
        path, layout, options = paths[0], self.layout, self.options
        ordering = str(options.get("ordering", layout.ordering)).lower()
        if ordering:
            one_of("--ordering", ordering, ["ring", "nested"])
        mask, withheld = str(options.get("mask", "")), self.target.withheld_channels()
        selection = maps.Selection.parse(options.get("select", layout.select))
        if selection.times:
            raise ValueError("--select does not take times. For a forecast, give --start.")
        reading = {"ordering": ordering, "mask": mask, "select": str(selection)}
        with maps.opener_for(layout, unwanted=withheld, **reading)(paths) as file:
            for name, _ in selection.along if "select" in options else ():
                one_of(f"a dimension of {path}", name, getattr(file, "dimensions", ()))
            constants = self.request.metadata.get("constant_channels", {})
            for channel in layout.channels:
                if channel.name in constants and channel.name not in file.channels:
                    file.assume(channel, layout.sampling, unpack(constants[channel.name], "<f4"))
            if (file.kind == "mesh") != (layout.kind == "mesh"):
                raise ValueError(f"{path}: expected a {layout.kind} file. Received a {file.kind}.")
            if "ordering" in options and file.kind != "sky":
                raise ValueError(f"{path}: --ordering would not be used, as it is no HEALPix map.")
            if maps.form_of(path) == "array" and file.kind == "sky" and "ordering" not in options:
                _check_ordering(path, ordering, layout.is_stack)
            yield file, file.matched(layout, self.variable_names(file))


def named_variables(file: maps.Maps, names: Sequence[str], channels: Sequence[str]) -> list[str]:
    """Check that `--variables` names one of a file's variables for each of the model's channels."""
    if len(names) != len(channels):
        raise ValueError(f"Expected --variables for {', '.join(channels)}. Received {names}.")
    return [one_of(f"a variable of {file.label}", name, file.channels) for name in names]


def files_in_folders(
    inputs: Sequence[Path], accepts: Callable[[Path], bool], kind: str
) -> list[Path]:
    """Replace each folder by the files below it that are of a kind, and name the others."""
    files = []
    with Skipped() as skipped:
        for path in inputs:
            if (below := maps.files_in(path, skipped)) == [path]:
                files.append(path)
                continue
            for file in below:
                if accepts(file):
                    files.append(file)
                else:
                    skipped.add(file, f"that are no {kind} files")
            if not any(map(accepts, below)):
                raise FileNotFoundError(f"{path}: expected {kind} files. Found none.")
    return list(dict.fromkeys(files))


def is_of_kind(kind: str, file: Path) -> bool:
    """Tell, by its name, whether a file holds maps of a layout's kind."""
    forms = _FORMS_OF_KIND.get(kind, [kind])
    return maps.form_of(file) in forms and file.name.lower() != "labels.csv"


def _check_ordering(path: Path, in_training: str, stacked: bool) -> None:
    if (evident := maps.evident_ordering([path], stacked)) not in ("", in_training):
        raise ValueError(
            f"{path}: it looks {evident.upper()}, and the training maps were "
            f"{in_training.upper()}. Say which it is with --ordering."
        )


def _check_coverage(file: InputFile) -> None:
    sampling = file.layout.sampling
    if isinstance(sampling, Healpix) and not sampling.is_whole_sky:
        covered = file.maps.footprint()
        centres = Healpix(covered.nside // 2, pixels=covered.parents).xyz
        if (beyond := np.mean(sampling.nearest(centres) < 0)) > _MAX_SHARE_BEYOND:
            file.request.warn(file.path, f"{beyond:.0%} of it lies beyond the model's pixels.")
