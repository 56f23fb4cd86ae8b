"""Scoring fields: their errors, and by scale their correlation with the truth and their power."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterable, Mapping

import keras
import numpy as np
from matplotlib.figure import Figure

from deepsphere_tf import layers
from deepsphere_tf._support import lettering
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Healpix
from deepsphere_tf.tasks import Evaluation, Measure, root_mean_of_sums

_OCTAVES = 4
_PIXELS_FOR_SPECTRA = 2**21  # In all the maps that they are measured on.
_SUMS = _ERROR, _AREA, _WITHIN = range(3)


@dataclasses.dataclass(frozen=True)
class Compared:
    """One example's truth and each method's estimate. All are `(points, targets)`."""

    truth: np.ndarray
    estimates: Mapping[str, np.ndarray]
    std: np.ndarray
    """The model's."""
    areas: np.ndarray
    """Of the points, `(points,)`."""

    @property
    def is_scored(self) -> np.ndarray:
        """Where the truth is known, and the model has not been given it."""
        return ~np.isnan(self.truth) & (self.std > 0)


def score_fields(
    examples: Iterable[tuple[Compared, Compared]],
    fields: maps.Layout,
    scale: np.ndarray,
    place: str,
    split: str,
) -> tuple[Evaluation, Figure]:
    """Score examples, each at the target's own points and on the model's pixels.

    `scale` is about the size of each target's anomalies.
    """
    sums, spectra = collections.defaultdict(list), _Spectra(fields, scale)
    for at_points, on_pixels in examples:
        weights = at_points.is_scored * at_points.areas[:, None]
        for method, estimate in at_points.estimates.items():
            errors = estimate.astype(np.float64) - at_points.truth
            terms = np.where(
                weights > 0, [errors**2, 1 + 0 * errors, abs(errors) <= at_points.std], 0
            )
            sums[method].append(np.sum(terms * weights, axis=1))
        spectra.add(on_pixels)
    rows = {method: np.array(each) for method, each in sums.items()}
    measures = [
        Measure(
            f"{c.name}_rmse",
            {m: x[:, :_WITHIN, n] for m, x in rows.items()},
            root_mean_of_sums,
            unit=c.unit,
        )
        for n, c in enumerate(fields.channels)
    ]
    scores, total = Evaluation(measures=measures, place=place), rows["model"].sum(axis=0)
    for n, name in enumerate(fields.names):
        scores["model"][f"{name}_within_std"] = total[_WITHIN, n] / (total[_AREA, n] or np.nan)
    for method, figures in spectra.figures().items():
        scores[method] |= figures
    return scores, spectra.picture(split)


class _Spectra:
    """Sums the band powers of the anomalies of the truth and of each estimate, where scored."""

    def __init__(self, fields: maps.Layout, scale: np.ndarray) -> None:
        sky, self._fields, self._scale = fields.sampling, fields, scale
        x = given = keras.Input((sky.size, 2 * len(fields.spins)))
        if not isinstance(sky, Healpix):
            nside = maps.Footprint.nside_for(float(np.median(sky.areas)))
            sky = maps.Footprint.around(sky.xyz, nside).sampling
            x = layers.Resample(fields.sampling, sky, spins=2 * fields.spins)(x)
        degree = min(layers.resolved_degree(fields.sampling), layers.resolved_degree(sky))
        powers = layers.BandPowers(sky, 2 * fields.spins, max(1, degree))
        self._model, self._edges = keras.Model(given, powers(x)), np.array(powers.edges)
        self._remaining = 1 + _PIXELS_FOR_SPECTRA // sky.size
        self._sums: dict[str, np.ndarray] = {}

    def add(self, example: Compared) -> None:
        if (remaining := self._remaining) == 0:
            return
        self._remaining, usual = remaining - 1, example.estimates["climatology"]
        anomalies = np.where(example.is_scored, example.truth - usual, np.nan)
        methods = [method for method in example.estimates if method != "climatology"]
        pairs = [[anomalies, example.estimates[m] - usual + 0 * anomalies] for m in methods]
        batch = np.array([np.hstack(pair) for pair in pairs]) / np.tile(self._scale, 2)
        for method, powers in zip(methods, self._model.predict_on_batch(batch), strict=True):
            self._sums[method] = self._sums.get(method, 0) + powers.astype(np.float64)

    def figures(self) -> dict[str, dict[str, float]]:
        """Return the correlation and the ratio of the powers, in a few octaves of degree."""
        wanted = np.log(self._edges[-1] / 2.0 ** np.arange(1, _OCTAVES))
        starts = np.unique([0, *abs(np.log(self._edges[:-1]) - wanted[:, None]).argmin(axis=1)])
        ends = self._edges[[*starts[1:], -1]] - 1
        figures: dict[str, dict[str, float]] = {method: {} for method in self._sums}
        for method, own in figures.items():
            for name, channels in self._fields_by_name().items():
                for figure, values in self._compared(method, channels, starts).items():
                    for first, last, value in zip(self._edges[starts], ends, values, strict=True):
                        own[f"{name}_{figure}_l{first}-{last}"] = value
        return figures

    def picture(self, split: str) -> Figure:
        """Draw both figures of the first target in every band."""
        name, channels = next(iter(self._fields_by_name().items()))
        figure = Figure(figsize=(10, 4), layout="constrained")
        (title,), font = lettering([f"{name} on the {split} split"], width=80)
        figure.suptitle(title, usetex=False, **font)
        axes, degrees = figure.subplots(1, 2), np.sqrt(self._edges[:-1] * (self._edges[1:] - 1))
        for method in self._sums:
            curves = self._compared(method, channels, np.arange(len(degrees))).values()
            for ax, values in zip(axes, curves, strict=True):
                width = 2.5 if method == "model" else 1
                ax.semilogx(degrees, values, linewidth=width, label=method.replace("_", " "))
        for ax, label in zip(
            axes, ["correlation with the truth", "power over the truth's"], strict=True
        ):
            ax.set(xlabel=r"degree $\ell$", ylabel=label, ylim=(0, 1.1))
            ticks = 2 ** np.arange(np.ceil(np.log2(degrees[0])), np.log2(degrees[-1]))
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.set_xticks([], minor=True)
            ax.grid(alpha=0.25)
        axes[0].legend(fontsize="small")
        return figure

    def _fields_by_name(self) -> dict[str, list[int]]:
        """Return the channels of each field. The E and B modes of a pair count together."""
        names, seconds = self._fields.names, np.flatnonzero(self._fields.spins)[1::2]
        groups = [
            [n, n + 1] if n + 1 in seconds else [n] for n in range(len(names)) if n not in seconds
        ]
        return {"_".join(names[n] for n in group): group for group in groups}

    def _compared(
        self, method: str, channels: list[int], starts: np.ndarray
    ) -> dict[str, np.ndarray]:
        own, other = np.array(channels), np.array(channels) + len(self._fields.names)
        powers = self._sums[method] * np.diff(self._edges**2)[:, None, None]
        truth, estimate, cross = (
            np.add.reduceat(powers[:, a, b].sum(axis=1), starts)
            for a, b in [(own, own), (other, other), (own, other)]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return {"correlation": cross / np.sqrt(truth * estimate), "power": estimate / truth}
