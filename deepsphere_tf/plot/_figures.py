"""Titles and colour bars, which all pictures share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from deepsphere_tf._support import (
    StrPath,
    lettering,
    save_figure,
    text_width,
)
from deepsphere_tf.samplings import (
    Sampling,
)

_CAPTION_WIDTH = 80  # About how many letters fit across the figure.
_BAR_WIDTH = 60  # About how many letters fit along the colour bar.
_MAX_SLANTED_LINES = 24  # More lines of slanted class names would overlap.


def set_title(ax: Axes, title: str) -> None:
    text, font = _caption(title)
    ax.set_title(text, **font)


def _caption(text: str | None) -> tuple[str, dict[str, Any]]:
    """Return the string and the text properties that draw a caption with its line breaks."""
    lines, font = lettering(("" if text is None else str(text)).split("\n"), _CAPTION_WIDTH)
    return "\n".join(lines), font


def _is_mathtext(text: str) -> bool:
    """Return whether the text has formulas between dollar signs that Matplotlib can parse."""
    formulas = [line for line in text.split("\n") if cbook.is_math_text(line)]
    try:
        for line in formulas:
            MathTextParser("path").parse(line)
    except ValueError:
        return False
    return bool(formulas)


def lon_lat_radians(sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    return np.radians((sampling.lon + 180) % 360 - 180), np.radians(sampling.lat)


def figure_of(ax: Axes) -> Figure:
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def add_colour_bar(artist: Any, ax: Axes, label: str) -> Colorbar:
    bar = figure_of(ax).colorbar(
        artist, ax=ax, label=label, orientation="horizontal", shrink=0.7, aspect=30
    )
    if label and not _is_mathtext(str(label)):
        text, font = _caption(str(label).replace(r"\$", "$"))
        bar.set_label(text, **font)
    return bar


def name_classes(bar: Colorbar, classes: Sequence[str]) -> float:
    """Write the names below the colour bar, and return the extra height they need, in inches."""
    count = len(classes)
    names, font = lettering(classes, max_lines=max(1, min(3, _MAX_SLANTED_LINES // count)))
    longest = max(map(text_width, names))
    fit_side_by_side = longest * count <= _BAR_WIDTH
    if not fit_side_by_side:
        font |= {"rotation": 45, "ha": "right", "va": "top", "rotation_mode": "anchor"}
        if count > _MAX_SLANTED_LINES:
            font |= {"rotation": 90, "va": "center", "fontsize": np.clip(360 / count, 3, 10)}
    bar.set_ticks(range(count), labels=names, usetex=False, **font)
    return 0 if fit_side_by_side else longest / 16


def save_if_asked(figure: Figure, path: StrPath | None) -> Figure:
    if path is not None:
        save_figure(figure, path)
    return figure
