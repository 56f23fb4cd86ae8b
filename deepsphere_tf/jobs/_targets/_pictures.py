"""Pictures of the errors of predictions for whole maps."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from deepsphere_tf._support import lettering, text_width

_MAX_NAMED = 40
_MAX_DRAWN = 500


def confusion(truth: np.ndarray, guesses: np.ndarray, classes: list[str], split: str) -> Figure:
    """Draw how many examples of each true class were given each class."""
    count = len(classes)
    table = np.bincount(truth * count + guesses, minlength=count**2).reshape(count, count)
    named = classes if count <= _MAX_NAMED else []
    names, font = lettering(named, max_lines=3 if count <= 6 else 2 if count <= 10 else 1)
    longest = max(map(text_width, names), default=0)
    side = min(12, 4 + count / 4) + longest / 12  # Inches, with room for the names.
    figure = Figure(figsize=(side, side), layout="constrained")
    ax = figure.subplots()
    shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    ax.set(xlabel="predicted class", ylabel="true class", title=f"Examples of the {split} split")
    if count <= _MAX_NAMED:
        slanted: dict[str, Any] = font | {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(range(count), names, usetex=False, **slanted)
        ax.set_yticks(range(count), names, usetex=False, **font)
        for row, column in zip(*table.nonzero(), strict=True):
            colour = "white" if shares[row, column] > 0.5 else "black"
            ax.text(column, row, table[row, column], ha="center", va="center", color=colour)
    return figure


def estimates(
    truth: np.ndarray, value: np.ndarray, std: np.ndarray, names: list[str], split: str
) -> Figure:
    """Draw each estimate against the truth, from arrays of `(examples, names)`."""
    names, font = lettering(names[:_MAX_NAMED], width=36)
    columns = min(3, len(names))
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(4.2 * columns, 4 * rows), layout="constrained")
    figure.suptitle(f"The {split} split, with one standard deviation")
    for n, name in enumerate(names):
        ax, (x, y, spread) = (
            figure.add_subplot(rows, columns, n + 1),
            (a[:_MAX_DRAWN, n] for a in (truth, value, std)),
        )
        ax.errorbar(x, y, spread, fmt=".", elinewidth=0.6, alpha=0.7)
        ax.plot(*[[np.fmin.reduce(x), np.fmax.reduce(x)]] * 2, color="black", linewidth=0.8)
        ax.set_xlabel(f"true {name}", usetex=False, **font)
        ax.set_ylabel("estimate")
    return figure
