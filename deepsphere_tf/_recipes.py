"""Recipes: everything that defines a training run, read from each task's `task.toml`.

Nothing here imports TensorFlow, so the command can list and check recipes at once.
"""

import dataclasses
import tomllib
from collections.abc import Iterable
from typing import Any

from deepsphere_tf._checks import one_of, whole_number
from deepsphere_tf._layout import folders_with


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A model's data, architecture and optimiser."""

    model: str
    task: str
    """The task's folder and class, as in `ghcn.Forecast`."""
    preset: str
    dataset: str
    epochs: int
    batch_size: int
    learning_rate: float
    optimizer: str = "adam"
    schedule: str = "constant"
    """`constant`, `cosine` (after a short warm-up) or `exponential` (0.999 a step)."""
    weight_decay: float = 0.0
    monitor: str = "val_loss"
    """The epoch that is best by this validation figure gives the final weights."""
    seed: int = 0
    data: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Options of the data set's builder."""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The task's own settings, such as `order`."""

    def __post_init__(self) -> None:
        whole_number("epochs", self.epochs, 1)
        whole_number("batch_size", self.batch_size, 1)
        whole_number("seed", self.seed, 0, 2**31 - 1)
        one_of("`optimizer`", self.optimizer, ["adam", "rmsprop", "sgd"])
        one_of("`schedule`", self.schedule, ["constant", "cosine", "exponential"])
        if not self.learning_rate > 0:
            raise ValueError(f"Expected a positive `learning_rate`. Received {self.learning_rate}.")


def task_files() -> dict[str, dict[str, Any]]:
    """Each task's `task.toml`, by the name of its folder."""
    return {
        folder.name: tomllib.loads((folder / "task.toml").read_text(encoding="utf-8"))
        for folder in folders_with("models", "task.toml")
    }


def presets() -> dict[str, dict[str, dict[str, Any]]]:
    """The settings of each preset of each model that can be trained."""
    found: dict[str, dict[str, dict[str, Any]]] = {}
    for folder, file in task_files().items():
        for model, table in file["models"].items():
            shared = {
                **file.get("defaults", {}),
                **table,
            }
            shared["task"] = f"{folder}.{shared['task']}"
            found[model] = {name: {**shared, **own} for name, own in shared.pop("presets").items()}
    return found


def resolve(model: str, preset: str | None = None, changes: Iterable[str] = ()) -> Recipe:
    """A preset, by default the model's first, with `KEY=VALUE` changes applied."""
    known = presets()
    choices = known[one_of("the model", model, known)]
    preset = one_of(f"the preset of {model}", preset or next(iter(choices)), choices)
    settings = choices[preset]
    fields = {field.name for field in dataclasses.fields(Recipe)}
    options = {key: settings.pop(key) for key in sorted(settings) if key not in fields}
    return changed(Recipe(model=model, preset=preset, options=options, **settings), changes)


def later_options(stored: Recipe) -> dict[str, Any]:
    """The options that a task has gained since a run was stored. Their defaults are what it did."""
    defaults = task_files().get(stored.task.partition(".")[0], {}).get("defaults", {})
    fields = {field.name for field in dataclasses.fields(Recipe)}
    return {key: defaults[key] for key in defaults.keys() - fields - stored.options.keys()}


def changed(recipe: Recipe, changes: Iterable[str]) -> Recipe:
    """Apply `KEY=VALUE` words. A key is a field, one of the task's options, or `data.OPTION`."""
    fields = dataclasses.asdict(recipe)
    known = (fields.keys() | recipe.options.keys()) - {"model", "task", "preset", "data", "options"}
    for key, value in parse_changes(changes).items():
        if key.startswith("data."):
            fields["data"][key.removeprefix("data.")] = value
            continue
        home = fields["options"] if key in recipe.options else fields
        usual = home[one_of("the setting", key, sorted(known))]
        if isinstance(usual, float) and type(value) is int:
            value = float(value)
        if type(value) is not type(usual):
            raise ValueError(f"Expected `{key}` to be a value like {usual!r}. Received {value!r}.")
        home[key] = value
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
