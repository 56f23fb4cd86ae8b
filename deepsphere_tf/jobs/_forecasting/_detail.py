"""What the files hold beyond the model's pixels, and how that is forecast.

The *detail* is a file's own value less that which comes back from the pixels. It has its own
cycles, and its anomalies fade by one factor for each channel.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.spatial import KDTree

from deepsphere_tf._support import track
from deepsphere_tf.jobs._anomalies._climatology import VALUES_IN_MEMORY, Climatology, DatedValues
from deepsphere_tf.jobs._anomalies._timing import Record, as_times
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._items import Item
from deepsphere_tf.jobs._scoring import JobData, point_weights
from deepsphere_tf.layers import series

_MAX_STEPS = 3000
_SAME_PLACE = 2e-6  # Radians, about 10 m on Earth.


class Places:
    """Finds points among those of the training files, whatever their order."""

    def __init__(self, xyz: np.ndarray) -> None:
        self.xyz = np.nan_to_num(xyz).astype(np.float32)
        self._tree = KDTree(self.xyz)
        self._last = self.xyz, np.arange(len(xyz))

    def index_of(self, xyz: np.ndarray) -> np.ndarray:
        """Return the index of each direction, or -1 for one that is not among the places."""
        xyz = np.nan_to_num(xyz).astype(np.float32)
        if not np.array_equal(xyz, self._last[0]):
            distances, nearest = self._tree.query(xyz, distance_upper_bound=_SAME_PLACE)
            self._last = xyz, np.where(np.isfinite(distances), nearest, -1)
        return self._last[1]


@dataclasses.dataclass(frozen=True)
class Detail:
    """The cycles of the detail at the training files' points, and the fading of its anomalies."""

    places: Places
    climatology: Climatology
    damping: np.ndarray

    @classmethod
    def fit(cls, data: JobData, timing: series.Timing, record: Record) -> Detail:
        items, layout = list((data.items or {}).values()), data.spec.inputs
        with data.files() as files:
            last = [item for item in items if item.split == "train"][-1]
            file = files.open(last.paths)
            places = Places(file.point_directions(last.step))
            areas = np.nan_to_num(point_weights(file, last.step, layout.sampling))
            count = min(_MAX_STEPS, VALUES_IN_MEMORY // 4 // len(areas) // len(layout.channels))
            starts, held_out = (
                _some([item for item in items if item.split == split], max(2, count))
                for split in ("train", "validation")
            )
            steps = {i.id: i for start in starts for i in (start, start.later[0])}
            training, validation = (
                _details(chosen, files, places, timing) for chosen in ([*steps.values()], held_out)
            )
        climatology = Climatology.fit(training, validation, areas, record)
        std = np.array(data.spec.statistics.std, np.float32)
        anomalies = dict(
            zip(steps, (training.values - climatology.at(training.waves)) / std, strict=True)
        )
        sums = np.zeros((2, len(layout.channels)))
        for start in starts:
            now, later = anomalies[start.id], anomalies[start.later[0].id]
            sums += areas @ np.nan_to_num([now * later, np.where(np.isnan(later), 0, now**2)])
        return cls(places, climatology, np.clip(sums[0] / (sums[1] + 1e-30), 0, 1))

    @classmethod
    def from_layer(cls, layer: series.Fitted) -> Detail:
        xyz, mean, amplitudes, terms, is_known, damping = (
            layer.array(name).numpy()
            for name in ("xyz", "mean", "amplitudes", "terms", "is_known", "damping")
        )
        climatology = Climatology(mean, amplitudes, terms.astype(int).tolist(), is_known > 0)
        return cls(Places(xyz), climatology, damping)

    def as_layer(self) -> series.Fitted:
        """Return a layer that does nothing, but keeps the detail in the model's file."""
        arrays = vars(self.climatology) | {"xyz": self.places.xyz, "damping": self.damping}
        return series.Fitted(arrays, name="detail")

    def cycles(self, xyz: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """Return `(points, channels)` for a clock's terms, with NaN at points that are new."""
        index = self.places.index_of(xyz)
        is_known = (index >= 0)[:, None] & self.climatology.is_known[index]
        return np.where(is_known, self.climatology.at(waves)[index], np.nan)


def _some(items: list[Item], count: int) -> list[Item]:
    """Choose at random, since evenly spaced steps could all be at one hour. Keep their order."""
    return [items[n] for n in sorted(np.random.default_rng(0).permutation(len(items))[:count])]


def _details(
    items: list[Item], files: ExampleFiles, places: Places, timing: series.Timing
) -> DatedValues:
    layout = files.layout
    values = np.full((len(items), len(places.xyz), len(layout.channels)), np.nan, np.float32)
    for row, item in zip(values, track(items, "Reading the files' own points"), strict=True):
        file = files.open(item.paths)
        channels, index = file.matched(layout), places.index_of(file.point_directions(item.step))
        coarse = file.placed(files.inputs(item), layout.sampling, item.step, channels)
        row[index[index >= 0]] = (file.values(channels, item.step) - coarse)[index >= 0]
    clock = timing.clock(as_times(str(item.time) for item in items)).numpy()
    return DatedValues(values, clock[:, -layout.history])
