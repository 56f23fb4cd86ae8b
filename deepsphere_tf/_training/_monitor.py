"""The figure by which the best epoch is chosen."""

import collections
import re
from collections.abc import Collection
from typing import Any

import keras

from deepsphere_tf._support import one_of

_LOWER = "loss|error|entropy|divergence|hinge|(^|_)(r?mse|mae|mape|msle)$"
_HIGHER = "accuracy|precision|recall|score|similarity|(^|_)(acc|auc|ap|map|iou|io_u|f1|r2)(_|$)"


def plainly_named(options: Any) -> Any:
    """The same structure. Keras numbers each new `AUC()` of a process; these start again."""
    counts: collections.Counter[str] = collections.Counter()
    for metric in keras.tree.flatten(options):
        if isinstance(metric, keras.Metric):
            stem = re.sub(r"_\d+$", "", metric.name)
            if stem.replace("_", "") == type(metric).__name__.lower():
                metric.name = f"{stem}_{counts[stem]}" if counts[stem] else stem
                counts[stem] += 1
    return options


def check_ending(monitor: str, metrics: Any) -> None:
    """What can be told before there is a network. Keras puts an output's name before a figure."""
    name, figures = (
        _parsed(monitor)[0],
        ["loss", *map(_name, keras.tree.flatten(plainly_named(metrics)))],
    )
    if not any(name == figure or name.endswith(f"_{figure}") for figure in figures):
        one_of("`monitor`", name, [f"val_{figure}" for figure in figures])
    _sign(monitor)


def check(monitor: str, figures: Collection[str]) -> None:
    one_of("`monitor`", _parsed(monitor)[0], [*(f"val_{name}" for name in figures), *figures])


def best_epoch(history: list[dict[str, float]], monitor: str) -> int:
    """Of equal epochs, the last."""
    name, sign = _parsed(monitor)[0], _sign(monitor)
    return min(reversed(range(len(history))), key=lambda epoch: sign * history[epoch][name])


def _name(metric: Any) -> str:
    name = getattr(metric, "name", None) or getattr(metric, "__name__", metric)
    return str(name)


def _parsed(monitor: str) -> tuple[str, int | None]:
    direction, _, name = monitor.rpartition(":")
    if not direction:
        return name, None
    return name, 1 if one_of("the prefix of `monitor`", direction, ["min", "max"]) == "min" else -1


def _sign(monitor: str) -> int:
    name, sign = _parsed(monitor)
    for pattern, usual in (_LOWER, 1), (_HIGHER, -1):
        if sign or re.search(pattern, name, re.IGNORECASE):
            return sign or usual
    raise ValueError(
        f"Expected to know whether a low or a high {name} is better. "
        f"Set monitor=min:{name} or monitor=max:{name}."
    )
