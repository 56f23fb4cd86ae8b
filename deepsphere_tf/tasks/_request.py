"""What `predict` was asked."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np

from deepsphere_tf._support import say
from deepsphere_tf.layers import input_sampling
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks._profile import Doubts, Profile


@dataclasses.dataclass(frozen=True)
class Request:
    """A call of `predict`, as a task sees it: the model, the user's files and where results go.

    Examples:
        >>> from pathlib import Path
        >>> inputs = [Path("north.fits"), Path("south.fits")]
        >>> request = ds.tasks.Request(keras.Sequential(), metadata={}, inputs=inputs)
        >>> request.path_for(Path("labels.fits"), inputs[1]).name
        'labels-2-south.fits'
    """

    model: keras.Model
    """The trained model, with all its outputs."""
    metadata: dict[str, Any]
    """What `Task.describe` said when the model was trained."""
    inputs: list[Path]
    """The user's files."""
    output: Path | None = None
    """The file for the predictions, if one was named."""
    plot: Path | None = None
    """The file for a picture, if one was named."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Those of the task's `predict_options` that were given."""
    failed: dict[Path, str] = dataclasses.field(default_factory=dict)
    """The inputs that got no prediction, each with the reason."""
    protected: list[Path] = dataclasses.field(default_factory=list)
    """Other files that no result may replace, such as the model's."""
    profile: Profile | None = None
    """What the model's training data was like, if that is known."""
    warnings: dict[Path, Doubts] = dataclasses.field(default_factory=dict)
    """What each input was warned of. `Task.predict` adds it to the input's rows."""

    def warn(self, path: Path, message: str, subject: str = "") -> None:
        """Warn of an input, on the screen and in its rows, unless it was warned of this subject."""
        earlier = self.warnings.setdefault(path, {})
        if (subject := subject or message) not in earlier:
            earlier[subject] = message
            say(f"Warning: {path}: {message}")

    def check(
        self,
        path: Path,
        maps: np.ndarray | None = None,
        predictions: Mapping[str, np.ndarray] | None = None,
        count: int = 1,
    ) -> None:
        """Warn if a map or a prediction lies far outside the model's training data.

        Args:
            path: The input that they belong to.
            maps: The model's input, `(pixels, channels)`, with NaN where it is missing.
            predictions: Outputs under the names that `Task.named_targets` gives them.
            count: How many maps of this file are checked. With more, each may lie further out.
        """
        for subject, message in self.doubts(maps, predictions, count).items():
            self.warn(path, message, subject)

    def doubts(
        self,
        maps: np.ndarray | None = None,
        predictions: Mapping[str, np.ndarray] | None = None,
        count: int = 1,
    ) -> Doubts:
        """Return the warnings of `check` without giving them, for a row that has its own."""
        if self.profile is None:
            return {}
        doubts = {} if maps is None else self.profile.input_doubts(maps, self._sampling, count)
        return doubts | self.profile.prediction_doubts(predictions or {}, count)

    def path_for(self, wanted: Path, source: Path) -> Path:
        """Return the path for one input's result. With several, its number and name are added."""
        if len(self.inputs) > 1:
            number = self.inputs.index(source) + 1
            wanted = wanted.with_stem(f"{wanted.stem}-{number}-{source.stem[:60]}")
        return self.writable(wanted)

    def writable(self, result: Path) -> Path:
        """Return the path, or raise if it is an input, also through a link."""
        if result.exists() and _identity(result) in self._read_files:
            raise ValueError(f"{result} is an input: choose another name for the result.")
        return result

    @functools.cached_property
    def _sampling(self) -> Sampling:
        return input_sampling(self.model)

    @functools.cached_property
    def _read_files(self) -> set[tuple[int, int]]:
        named = [value for value in self.options.values() if isinstance(value, str | os.PathLike)]
        paths = [*self.inputs, *self.protected, *filter(os.path.isfile, named)]
        return {_identity(Path(path)) for path in paths if os.path.exists(path)}  # noqa: PTH110


def _identity(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_dev, status.st_ino
