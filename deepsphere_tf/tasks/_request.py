"""What `predict` was asked."""

import dataclasses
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

    def path_for(self, wanted: Path, source: Path) -> Path:
        """Where one input's result goes: with several inputs, their number and name are added."""
        if len(self.inputs) == 1:
            return wanted
        return wanted.with_stem(f"{wanted.stem}-{self.inputs.index(source) + 1}-{source.stem}")
