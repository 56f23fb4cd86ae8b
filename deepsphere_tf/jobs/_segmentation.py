"""From a model's probabilities to a file of labels, for `segment` and for the zoo."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy import special

from deepsphere_tf._support import unique_names
from deepsphere_tf.io import grids, maps
from deepsphere_tf.jobs._prediction import InputFile
from deepsphere_tf.samplings import Sampling

Observer = Callable[[int, np.ndarray, np.ndarray], None]
"""It is given a step's number, its inputs and its probabilities, on the model's pixels."""

_NO_LABEL = -(2**31) + 1


class Segmentation:
    """Sums up a file's predictions, step by step, for its row and its picture.

    Attributes:
        first_labels: The class of each pixel at the first step, or -1 where it has no input.
    """

    def __init__(self, sampling: Sampling, classes: int) -> None:
        self.first_labels = np.full(sampling.size, -1)
        self._areas, self._totals, self._steps = sampling.areas, np.zeros(classes), 0

    def add(self, probabilities: np.ndarray) -> None:
        """Take in one step's probabilities, `(pixels, classes)`, with NaN where it has no input."""
        labels = likeliest(probabilities)
        self._totals += np.bincount(
            labels[labels >= 0], self._areas[labels >= 0], len(self._totals)
        )
        self.first_labels, self._steps = (
            self.first_labels if self._steps else labels,
            self._steps + 1,
        )

    @property
    def shares(self) -> list[float]:
        """Each class's share of the observed area, over all steps."""
        return (self._totals / self._totals.sum()).round(5).tolist()


def likeliest(probabilities: np.ndarray) -> np.ndarray:
    """Return the index of the likeliest class on the last axis, or -1 where any is NaN."""
    return np.where(np.isnan(probabilities).any(axis=-1), -1, probabilities.argmax(axis=-1))


def placed_probabilities(
    probabilities: np.ndarray, file: maps.Maps, sampling: Sampling, step: int
) -> np.ndarray:
    """Move probabilities `(pixels, classes)` to a file's own points."""
    # Interpolated logits keep an edge sharp, where probabilities would blur it.
    logits = np.log(np.maximum(probabilities, 1e-7))
    return special.softmax(file.placed(logits, sampling, step), axis=1)


def write_labels(
    file: InputFile,
    output: Path,
    label: str,
    classes: Mapping[int, str],
    background: Sequence[str],
    observe: Observer,
) -> None:
    """Apply the model to each step of a file, and write labels and probabilities in its form.

    Args:
        file: The input.
        output: The file to write.
        label: The name of the variable with the labels.
        classes: The name of each label value, in the order of the model's output.
        background: Of two classes, only the one that is not among these gets a probability.
        observe: It is called for each step.
    """
    values, names = list(classes), list(classes.values())
    words = unique_names(re.sub(r"\W", "_", name) for name in names)
    columns = {f"probability_{word}": n for n, word in enumerate(words)}
    if len(names) == 2:
        columns = {"probability": 0 if list(background) == names[1:] else 1}
    columns = dict(zip(unique_names(columns, taken=[label]), columns.values(), strict=True))
    outputs = {label: grids.Output(np.int32, {"missing_value": np.int32(_NO_LABEL)})} | {
        name: grids.Output(np.float32, {"long_name": f"probability of {names[n]}"})
        for name, n in columns.items()
    }

    def steps() -> Iterator[dict[str, np.ndarray]]:
        for step in range(file.maps.steps):
            inputs = file.read_checked(step)
            is_observed = ~np.isnan(inputs).all(axis=1, keepdims=True)
            probabilities = np.where(is_observed, file.apply_model(inputs), np.nan)
            observe(step, inputs, probabilities)
            placed = placed_probabilities(probabilities, file.maps, file.layout.sampling, step)
            placed[np.isnan(file.maps.values(file.channels, step)).all(axis=1)] = np.nan
            labels = np.take([*values, np.nan], likeliest(placed))
            yield {label: labels} | {name: placed[:, n] for name, n in columns.items()}

    file.maps.write(output, maps.Answers(outputs, range(file.maps.steps), steps(), classes=classes))
