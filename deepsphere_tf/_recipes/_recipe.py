"""Recipes: everything that defines a training run."""

import dataclasses
import math
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from deepsphere_tf._support import field_value, one_of, whole_number


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A model's data, architecture and optimiser. A run stores it as `config.json`."""

    model: str
    task: str
    """One of ours as its folder and class, `ghcn.Forecast`; any other as `module:Class`."""
    preset: str
    dataset: str
    epochs: int = 10
    batch_size: int = 32
    learning_rate: float = 1e-3
    optimizer: Literal["adam", "rmsprop", "sgd"] = "adam"
    schedule: Literal["constant", "cosine", "exponential"] = "constant"
    """Cosine follows a short warm-up, and exponential is 0.999 a step."""
    weight_decay: float = 0.0
    monitor: str = "val_loss"
    """The epoch that is best by this validation figure gives the final weights. Where the
    name does not tell which way is better, it begins with `min:` or `max:`."""
    seed: int = 0
    data: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Options of the data set's builder."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The task's own settings, which the task checks against its `Options`."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            vars(self)[field.name] = field_value(Recipe, field.name, vars(self)[field.name])
        whole_number("epochs", self.epochs, 1)
        whole_number("batch_size", self.batch_size, 1)
        whole_number("seed", self.seed, 0, 2**31 - 1)
        if not 0 <= self.weight_decay < math.inf:
            raise ValueError(
                f"Expected a `weight_decay` of 0 or more. Received {self.weight_decay}."
            )
        if not 0 < self.learning_rate < math.inf:
            raise ValueError(f"Expected a positive `learning_rate`. Received {self.learning_rate}.")

    def in_first(self, share: float, epoch: int | None) -> bool:
        """Tell whether an epoch ends within the run's first share. None stands for evaluation."""
        return epoch is not None and epoch + 1 <= share * self.epochs

    def mixup_seed(self, epoch: int | None) -> int:
        """Return a seed that differs for each epoch, and is the same when a run is resumed."""
        return self.seed * self.epochs + (epoch or 0)


SETTINGS = [
    field.name
    for field in dataclasses.fields(Recipe)
    if field.name not in ("model", "task", "preset", "data", "options")
]
"""The fields that a user may change."""


def from_preset(
    model: str, task: str, presets: Mapping[str, Mapping[str, Any]], preset: str | None
) -> Recipe:
    """Return the recipe of a preset, by default the first. The data set is named for the model."""
    preset = one_of(f"the preset of {model}", preset or next(iter(presets)), presets)
    return changed(Recipe(model, task, preset, dataset=model), presets[preset])


def changed(recipe: Recipe, settings: Mapping[str, Any]) -> Recipe:
    """Apply settings. A key is a field, `data.OPTION`, or else one of the task's options."""
    fields = dataclasses.asdict(recipe)
    for key, value in settings.items():
        if key.startswith("data."):
            fields["data"][key.removeprefix("data.")] = value
        else:
            (fields if key in SETTINGS else fields["options"])[key] = value
    return Recipe(**fields)


def parse_changes(changes: Iterable[str]) -> dict[str, Any]:
    """Read `KEY=VALUE` words. Numbers, booleans and lists are TOML; the rest is text."""
    parsed = {}
    for change in changes:
        key, equals, text = change.partition("=")
        if not equals:
            raise ValueError(f"Expected KEY=VALUE, as in epochs=10. Received {change!r}.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        parsed[key] = value if isinstance(value, int | float | list | str) else text
    return parsed
