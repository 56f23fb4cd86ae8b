"""What `predict` was asked."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

import keras


@dataclasses.dataclass(frozen=True)
class Request:
    """A call of `predict`, as a task sees it."""

    model: keras.Model
    """The trained model, with all its outputs."""
    metadata: dict[str, Any]
    """What `Task.describe` said when the model was trained."""
    inputs: list[Path]
    """The user's files."""
    output: Path | None = None
    """The file for the answers, if one was named."""
    plot: Path | None = None
    """The file for a picture, if one was named."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Those of the task's `predict_options` that were given."""
    failed: dict[Path, str] = dataclasses.field(default_factory=dict)
    """The inputs that got no answer, and why."""
    protected: list[Path] = dataclasses.field(default_factory=list)
    """Other files that no result may replace, such as the model's."""

    def path_for(self, wanted: Path, source: Path) -> Path:
        """Where one input's result goes: with several inputs, their number and name are added."""
        if len(self.inputs) > 1:
            number = self.inputs.index(source) + 1
            wanted = wanted.with_stem(f"{wanted.stem}-{number}-{source.stem[:60]}")
        return self.writable(wanted)

    def writable(self, result: Path) -> Path:
        """The same path, unless it is an input under any of its names."""
        if result.exists() and _identity(result) in self._read_files:
            raise ValueError(f"{result} is an input: choose another name for the result.")
        return result

    @functools.cached_property
    def _read_files(self) -> set[tuple[int, int]]:
        named = [value for value in self.options.values() if isinstance(value, str | os.PathLike)]
        paths = [*self.inputs, *self.protected, *filter(os.path.isfile, named)]
        return {_identity(Path(path)) for path in paths if os.path.exists(path)}  # noqa: PTH110


def _identity(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_dev, status.st_ino
