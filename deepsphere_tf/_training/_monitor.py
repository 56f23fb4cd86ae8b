"""The monitored metric, which chooses the best epoch.

`monitor` is a name such as "val_loss", with an optional prefix "min:" or "max:".
"""

import collections
import re
from collections.abc import Collection
from typing import Any

import keras

from deepsphere_tf._support import one_of

_LOWER_IS_BETTER = "loss|error|entropy|divergence|hinge|(^|_)(r?mse|mae|mape|msle)$"
_HIGHER_IS_BETTER = (
    "accuracy|precision|recall|score|similarity|(^|_)(acc|auc|ap|map|iou|io_u|f1|r2)(_|$)"
)


def plainly_named(options: Any) -> Any:
    """Renumber the automatic names of the metrics in a nested structure, and return it.

    Keras names each new `AUC()` of a process auc, auc_1 and so on. Counting from the start again
    gives a metric the same name in every run. The metrics are renamed in place.
    """
    counts: collections.Counter[str] = collections.Counter()
    for metric in keras.tree.flatten(options):
        if isinstance(metric, keras.Metric):
            stem = re.sub(r"_\d+$", "", metric.name)
            if stem.replace("_", "") == type(metric).__name__.lower():
                metric.name = f"{stem}_{counts[stem]}" if counts[stem] else stem
                counts[stem] += 1
    return options


def check_ending(monitor: str, metrics: Any) -> None:
    """Raise unless `monitor` ends with the name of a metric and has a known direction.

    This runs before the network exists. Only the ending can be checked then, since Keras may put an
    output's name before the metric's.
    """
    name, _ = _parse(monitor)
    metric_names = ["loss", *map(_metric_name, keras.tree.flatten(plainly_named(metrics)))]
    if not any(
        name == metric_name or name.endswith(f"_{metric_name}") for metric_name in metric_names
    ):
        one_of("`monitor`", name, [f"val_{metric_name}" for metric_name in metric_names])
    _sign(monitor)  # Raises if the direction is unknown.


def check(monitor: str, metric_names: Collection[str]) -> None:
    """Raise unless `monitor` is one of the logged metrics, with or without the prefix val_."""
    one_of(
        "`monitor`", _parse(monitor)[0], [*(f"val_{name}" for name in metric_names), *metric_names]
    )


def best_epoch(history: list[dict[str, float]], monitor: str) -> int:
    """Return the index of the epoch with the best monitored value. A tie goes to the later one."""
    name, sign = _parse(monitor)[0], _sign(monitor)
    return min(reversed(range(len(history))), key=lambda epoch: sign * history[epoch][name])


def _metric_name(metric: Any) -> str:
    name = getattr(metric, "name", None) or getattr(metric, "__name__", metric)
    return str(name)


def _parse(monitor: str) -> tuple[str, int | None]:
    """Return the metric's name, and 1 for the prefix "min:", -1 for "max:" or None for none."""
    direction, _, name = monitor.rpartition(":")
    if not direction:
        return name, None
    one_of("the prefix of `monitor`", direction, ["min", "max"])
    return name, 1 if direction == "min" else -1


def _sign(monitor: str) -> int:
    """Return 1 if lower values of the metric are better, and -1 if higher ones are."""
    name, sign = _parse(monitor)
    if sign is not None:
        return sign
    if re.search(_LOWER_IS_BETTER, name, re.IGNORECASE):
        return 1
    if re.search(_HIGHER_IS_BETTER, name, re.IGNORECASE):
        return -1
    raise ValueError(
        f"Cannot tell whether a low or a high {name} is better. "
        f"Set monitor=min:{name} or monitor=max:{name}."
    )
