"""Pictures of the errors of answers for whole maps."""

import math

import numpy as np
from matplotlib.figure import Figure

_MOST_NAMED = 40
_MOST_DRAWN = 500


def confusion(truth: np.ndarray, guesses: np.ndarray, classes: list[str], split: str) -> Figure:
    count = len(classes)
    table = np.bincount(truth * count + guesses, minlength=count**2).reshape(count, count)
    side = min(12, 4 + count / 4)
    figure = Figure(figsize=(side, side), layout="constrained")
    ax = figure.subplots()
    shares = table / np.maximum(table.sum(axis=1, keepdims=True), 1)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    ax.set(xlabel="answer", ylabel="true class", title=f"Examples of the {split} split")
    if count <= _MOST_NAMED:
        ax.set_xticks(range(count), classes, rotation=45, ha="right", parse_math=False)
        ax.set_yticks(range(count), classes, parse_math=False)
        for row, column in zip(*table.nonzero(), strict=True):
            colour = "white" if shares[row, column] > 0.5 else "black"
            ax.text(column, row, table[row, column], ha="center", va="center", color=colour)
    return figure


def estimates(
    truth: np.ndarray, value: np.ndarray, std: np.ndarray, names: list[str], split: str
) -> Figure:
    names, columns = names[:_MOST_NAMED], min(3, len(names))
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(4.2 * columns, 4 * rows), layout="constrained")
    figure.suptitle(f"The {split} split, with one standard deviation")
    for n, name in enumerate(names):
        ax, (x, y, spread) = (
            figure.add_subplot(rows, columns, n + 1),
            (a[:_MOST_DRAWN, n] for a in (truth, value, std)),
        )
        ax.errorbar(x, y, spread, fmt=".", elinewidth=0.6, alpha=0.7)
        ax.plot(*[[np.fmin.reduce(x), np.fmax.reduce(x)]] * 2, color="black", linewidth=0.8)
        ax.set_xlabel(f"true {name}", parse_math=False)
        ax.set_ylabel("estimate")
    return figure
