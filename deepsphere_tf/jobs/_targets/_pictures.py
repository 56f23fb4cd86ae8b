"""The picture of a classifier's errors."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from deepsphere_tf._support import lettering, text_width

_MAX_NAMED = 40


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
