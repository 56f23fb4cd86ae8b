"""A forecast's scores by area, as WeatherBench defines them, and their picture."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from deepsphere_tf import plot
from deepsphere_tf._support import lettering, without_math
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._forecasting._verification import LONG_ROLLS, Verified
from deepsphere_tf.jobs._scoring import pixels_of
from deepsphere_tf.samplings import Sampling
from deepsphere_tf.tasks import Evaluation, Measure, root_mean_of_sums

# Each is a sum over the points, weighted by area. Anomalies are from the baseline `climatology`.
_SUMS = _ERROR, _AREA, _PRODUCT, _FORECAST, _TRUTH, _WITHIN = range(6)


def score_forecasts(
    forecasts: Iterable[Verified],
    layout: maps.Layout,
    targets: Sequence[str],
    lead: maps.Lead,
    place: str,
    split: str,
) -> tuple[Evaluation, Figure]:
    """Return each target's scores at the first lead, and a picture of those of the first target."""
    columns = [layout.names.index(name) for name in targets]
    first_lead: dict[str, list[np.ndarray]] = collections.defaultdict(list)
    by_lead: dict[str, dict[int, np.ndarray]] = collections.defaultdict(dict)
    on_pixels: dict[str, np.ndarray] = collections.defaultdict(
        lambda: np.zeros(layout.sampling.size + 1)
    )
    has_points = np.zeros(layout.sampling.size + 1, bool)
    for each in forecasts:
        pixels = pixels_of(each.xyz, layout.sampling) if each.leads == 1 else None
        for method, forecast in each.forecasts.items():
            terms = _terms(each, forecast)[:, :, columns]
            sums = terms.sum(axis=1)
            if each.example < LONG_ROLLS:
                by_lead[method][each.leads] = by_lead[method].get(each.leads, 0) + sums[:, 0]
            if pixels is not None:
                first_lead[method].append(sums)
                np.add.at(on_pixels[method], pixels, terms[_ERROR, :, 0])
                has_points[pixels] = True

    measures = []
    further: dict[str, dict[str, float]] = collections.defaultdict(dict)
    for n, (name, column) in enumerate(zip(targets, columns, strict=True)):
        sums_of = {method: np.array(rows)[:, :, n] for method, rows in first_lead.items()}
        errors = {method: rows[:, [_ERROR, _AREA]] for method, rows in sums_of.items()}
        unit = layout.channels[column].unit
        measures.append(Measure(f"{name}_rmse", errors, root_mean_of_sums, unit=unit))
        for method, rows in sums_of.items():
            total = rows.sum(axis=0)
            if method != "climatology" and np.isfinite(correlation := _correlation(total)):
                further[method][f"{name}_acc"] = correlation
            if method == "model" and total[_AREA] and np.isfinite(total[_WITHIN]):
                further[method][f"{name}_within_std"] = total[_WITHIN] / total[_AREA]
    scores = Evaluation(measures=measures, place=place)
    for method, figures in further.items():
        scores[method] |= figures

    figure = Figure(figsize=(10, 9), layout="constrained")
    (title,), font = lettering([f"{targets[0]} on the {split} split"], width=80)
    figure.suptitle(title, usetex=False, **font)
    panels = figure.add_gridspec(2, 2, height_ratios=(2, 3))
    axes = [figure.add_subplot(panels[0, n]) for n in (0, 1)]
    _draw_skill(axes, by_lead, lead, measures[0].unit)
    errors_by_method = measures[0].values()
    best = min(errors_by_method.keys() - {"model"}, key=errors_by_method.__getitem__)
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = 100 * (1 - np.sqrt(on_pixels["model"] / on_pixels[best]))[:-1]
    gain[np.isinf(gain)] = np.nan
    limit = max(1.0, float(np.quantile(abs(np.append(gain[~np.isnan(gain)], 0)), 0.98)))
    plot.values(
        layout.sampling,
        _filled(gain, has_points[:-1], layout.sampling),
        title=f"The gain over {best.replace('_', ' ')}, {lead} ahead",
        label="how much lower the model's RMSE is (%)",
        ax=figure.add_subplot(panels[1, :], projection="mollweide"),
        backdrop=layout.backdrop,
        zoom=True,
        cmap="RdBu",
        vmin=-limit,
        vmax=limit,
    )
    return scores, figure


def _terms(each: Verified, forecast: np.ndarray) -> np.ndarray:
    """Return what each point adds to each of the sums. What a model lacks is NaN."""
    errors, usual = forecast - each.truth, each.forecasts.get("climatology", np.nan)
    predicted, true = forecast - usual, each.truth - usual
    within = errors * np.nan if each.std is None else abs(errors) <= each.std
    terms = [errors**2, np.ones_like(errors), predicted * true, predicted**2, true**2, within]
    return np.where(each.weights > 0, terms, 0) * each.weights


def _filled(values: np.ndarray, has_points: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Give the pixels that lie between a file's points the value of a neighbour that has one."""
    reach = 2 * np.sqrt(sampling.areas.mean())
    nearest = KDTree(sampling.xyz[has_points]).query(sampling.xyz, distance_upper_bound=reach)[1]
    return np.append(values[has_points], np.nan)[nearest]


def _correlation(sums: np.ndarray) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(sums[_PRODUCT] / np.sqrt(sums[_FORECAST]) / np.sqrt(sums[_TRUTH]))


def _draw_skill(
    axes: list[Axes], by_lead: Mapping[str, Mapping[int, np.ndarray]], lead: maps.Lead, unit: str
) -> None:
    highest = 0.0
    for n, (method, sums) in enumerate(by_lead.items()):
        leads = [count for count in sorted(sums) if sums[count][_AREA]]
        errors = [root_mean_of_sums(sums[count][[_ERROR, _AREA]]) for count in leads]
        style, width = f"C{n}o-", 4 if method == "model" else 1
        # Persistence across the seasons is so poor that it would press all other lines together.
        # It gets dots alone, since a line would zigzag in and out of the picture.
        if method == "persistence":
            style = f"C{n}o"
        else:
            highest = float(np.max([highest, *errors]))
        axes[0].plot(leads, errors, style, linewidth=width, label=method.replace("_", " "))
        if method != "climatology":
            axes[1].plot(
                leads, [_correlation(sums[count]) for count in leads], style, linewidth=width
            )
    axes[0].set_ylabel(f"RMSE ({without_math(unit)})" if unit else "RMSE")
    axes[0].set_ylim(0, min(axes[0].get_ylim()[1], 1.5 * highest) or 1)
    axes[0].legend(fontsize="small")
    axes[1].set_ylabel("anomaly correlation")
    for ax in axes:
        ax.set(xlabel=f"leads of {lead}", xticks=sorted(by_lead["model"]))
        ax.grid(alpha=0.25)
