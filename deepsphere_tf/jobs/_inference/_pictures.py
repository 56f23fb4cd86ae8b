"""Pictures of estimates against the truth, of their coverage, and of one posterior."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from deepsphere_tf import layers
from deepsphere_tf._support import lettering

_MAX_PANELS, _MAX_CORNER_NUMBERS = 40, 8
_MAX_DRAWN = 500
_GRID, _REACH = 121, 4  # A contour's points along an axis, over so many deviations either way.
_SHADES = {0.95: "#a6c8e6", 0.68: "#2b7bba"}


def estimates(
    truth: np.ndarray,
    value: np.ndarray,
    std: np.ndarray,
    names: list[str],
    split: str,
    levels: Mapping[str, np.ndarray] | None = None,
) -> Figure:
    """Draw each estimate against the truth, from arrays of `(examples, names)`.

    `levels` has each method's `credible_levels`, for a last panel of their coverage.
    """
    names, font = lettering(names[:_MAX_PANELS], width=36)
    panels = len(names) + bool(levels)
    columns = min(3, panels)
    rows = math.ceil(panels / columns)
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
    if levels:
        _draw_coverage(figure.add_subplot(rows, columns, panels), levels)
    return figure


def _draw_coverage(ax: Axes, levels: Mapping[str, np.ndarray]) -> None:
    expected = np.linspace(0, 1, 101)
    chance = 2 * np.sqrt(expected * (1 - expected) / len(levels["model"]))
    ax.fill_between(expected, expected - chance, expected + chance, color="0.88", label="by chance")
    for method, values in levels.items():
        ax.plot(expected, np.mean(values[:, None] <= expected, axis=0), label=method)
    ax.set(xlabel="expected joint coverage", ylabel="observed coverage", xlim=(0, 1), ylim=(0, 1))
    ax.legend(loc="upper left")


def contours(posterior: np.ndarray, names: list[str], title: str) -> Figure:
    """Draw each number's density, and each pair's 68 and 95% regions, from one posterior."""
    mean, std = layers.PosteriorMoments(marginal=True)(posterior[None]).numpy()[0].T
    grids = mean[:, None] + std[:, None] * np.linspace(-_REACH, _REACH, _GRID)
    count = min(len(names), _MAX_CORNER_NUMBERS)
    (title, *labels), font = lettering([title, *names[:count]], width=36)

    def density(*numbers: int) -> np.ndarray:
        points = np.full((_GRID ** len(numbers), len(names)), np.nan)
        points[:, numbers] = np.reshape(np.meshgrid(*grids[[*numbers]]), (len(numbers), -1)).T
        logs = layers.Posterior.log_density(posterior[None], points)
        return np.exp(logs - logs.max()).reshape([_GRID] * len(numbers))

    figure = Figure(figsize=(2 + 2.2 * count,) * 2, layout="constrained")
    figure.suptitle(title, usetex=False, **font)
    axes = figure.subplots(count, count, sharex="col", squeeze=False)
    for (row, column), ax in np.ndenumerate(axes):
        if row < column:
            ax.remove()
            continue
        ax.locator_params(nbins=4)
        if row == column:
            ax.plot(grids[row], density(row), color=_SHADES[0.68])
            first, last = np.floor(np.log10([abs(mean[row]) + std[row], std[row]]))
            digits = int(first - last) + 2
            ax.set(yticks=[], ylim=(0, 1.05), title=f"{mean[row]:#.{digits}g} ± {std[row]:#.2g}")
        else:
            values = density(column, row)
            falling = np.sort(values, axis=None)[::-1]
            limits = falling[np.searchsorted(falling.cumsum() / falling.sum(), [*_SHADES])]
            limits = limits * [1 - 1e-9, 1]  # They must differ, even if one point holds it all.
            ax.contourf(grids[column], grids[row], values, [*limits, 2], colors=[*_SHADES.values()])
            ax.tick_params(labelleft=not column)
        if row and not column:
            ax.set_ylabel(labels[row], usetex=False, **font)
        if row == count - 1:
            ax.set_xlabel(labels[column], usetex=False, **font)
    if count > 1:
        patches = [Patch(color=shade, label=f"{share:.0%}") for share, shade in _SHADES.items()]
        figure.legend(handles=patches[::-1], loc="center", bbox_to_anchor=(0.8, 0.8), frameon=False)
    return figure
