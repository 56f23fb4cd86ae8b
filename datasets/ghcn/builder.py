"""The `ghcn` data set, with one example per day."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tensorflow_datasets as tfds
from etils import epath

from deepsphere_tf._support import say
from deepsphere_tf.datasets.ghcn.download import download
from deepsphere_tf.datasets.ghcn.observations import read_observations
from deepsphere_tf.datasets.ghcn.readings import ELEMENTS
from deepsphere_tf.datasets.ghcn.series import HISTORY_DAYS, Observations
from deepsphere_tf.datasets.ghcn.stations import is_station_list
from deepsphere_tf.io import tables
from deepsphere_tf.tasks import Builder, array

NOAA = "https://www.ncei.noaa.gov/pub/data/ghcn/daily"


@dataclasses.dataclass
class GhcnConfig(tfds.core.BuilderConfig):
    """The first day of each split, the last day of the test split, and the choice of stations."""

    start: str = "2018-08-01"
    validation_start: str = "2019-09-01"
    test_start: str = "2019-11-01"
    end: str = "2020-03-31"
    min_coverage: float = 0.75
    """A station is kept if it has TMAX on this share of the training days."""
    units: str | None = None
    """The units of files that are not in NOAA's formats: tenths, celsius or fahrenheit."""

    def boundaries(self) -> np.ndarray:
        """Return four dates: the first day of each split, and the day after `end`."""
        names = ["start", "validation_start", "test_start", "end"]
        days = np.array([tables.parse_date(name, getattr(self, name)) for name in names])
        days[-1] += 1
        if (np.diff(days).astype(int) <= 0).any():
            received = ", ".join(f"{name}={getattr(self, name)}" for name in names)
            raise ValueError(
                f"The dates of the splits are not in order: {received}. Each split needs at least "
                "one day."
            )
        return days


class Ghcn(Builder):
    """Daily temperature and precipitation at NOAA's GHCN weather stations.

    An example is one day. `tmax` and `tmin` (degrees Celsius) and `prcp` (millimetres) have the
    shape `(stations, 1)`, with NaN where a station has no valid value. `tmax_history`, of shape
    `(stations, 5)`, holds the five days before. `day_of_year` is a sine and a cosine.

    Examples:
        The splits are consecutive periods. These are the first days of the three:

        >>> from deepsphere_tf.datasets.ghcn import Ghcn
        >>> data = Ghcn(data_dir="data", test_start="2020-01-01")
        >>> data.builder_config.boundaries()[:3].astype(str).tolist()
        ['2018-08-01', '2019-09-01', '2020-01-01']
    """

    pkg_dir_path = epath.Path(__file__).parent
    BUILDER_CONFIGS = [GhcnConfig(name="2018_2020")]  # noqa: RUF012
    MANUAL_DOWNLOAD_INSTRUCTIONS = (
        "Optional: ghcnd-stations.txt and daily files in any of NOAA's forms. "
        "Without them, the by-year files are downloaded."
    )

    def _info(self) -> tfds.core.DatasetInfo:
        features = {
            "date": tfds.features.Text(),
            "day_of_year": array((2,)),
            "tmax_history": array((None, HISTORY_DAYS)),
            **{element.lower(): array((None, 1)) for element in ELEMENTS},
        }
        return self.make_info(
            features,
            supervised_keys=("tmax_history", "tmax"),
            homepage="https://doi.org/10.7289/V5D21VHZ",
        )

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        config = self.builder_config
        days = config.boundaries()
        period = days[0] - HISTORY_DAYS, days[-1] - 1
        sources = self._local_files(dl_manager)
        if not sources and config.units not in (None, "tenths"):
            raise ValueError(
                f"units={config.units} would not be used: with no source, NOAA's files are "
                "downloaded, which are in tenths. Leave `units` out, or name your own files "
                "with --source."
            )
        sources = sources or download(dl_manager, NOAA, *period)
        observations = read_observations(sources, ELEMENTS, *period, config.units)
        listed = observations.stations
        if listed is None:
            raise FileNotFoundError(
                f"{sources[0]}: the stations' positions are missing. Put ghcnd-stations.txt beside "
                f"the daily files. It is at {NOAA}/ghcnd-stations.txt."
            )
        offsets = (days - period[0]).astype(int)
        spans = [slice(start, stop) for start, stop in itertools.pairwise(offsets)]
        splits = dict(zip(["train", "validation", "test"], spans, strict=True))
        stations = self._choose_stations(observations, listed.index, splits["train"])
        positions = listed.loc[stations]
        self.metadata.update(
            stations=stations,
            lat=positions.lat.tolist(),
            lon=positions.lon.tolist(),
            elevation=positions.elevation.fillna(0).tolist(),
            statistics={
                element.lower(): _statistics(
                    *_station_sums(observations, element, stations, splits["train"])
                )
                for element in ELEMENTS
            },
        )
        for name, span in splits.items():
            if not _station_sums(observations, "TMAX", stations, span)[0].any():
                raise ValueError(
                    f"{sources[0]} has no TMAX from {observations.dates[span][0]} to "
                    f"{observations.dates[span][-1]}, "
                    f"the {name} split. Set start, validation_start, test_start and end to fit it."
                )
        return {
            name: self._generate_examples(observations, stations, span)
            for name, span in splits.items()
        }

    def _generate_examples(
        self, observations: Observations, stations: list[str], span: slice
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        windows = (
            observations.windows(element, stations, span, HISTORY_DAYS) for element in ELEMENTS
        )
        for (date, tmax), (_, tmin), (_, prcp) in zip(*windows, strict=True):
            if not np.isnan(tmax[:, -1]).all():
                example = {
                    "date": str(date),
                    "day_of_year": day_of_year(date),
                    "tmax_history": tmax[:, :-1],
                    "tmax": tmax[:, -1:],
                    "tmin": tmin[:, -1:],
                    "prcp": prcp[:, -1:],
                }
                yield str(date), example

    def source_files(self, source: Path) -> list[Path]:
        """Return the source and, if it is a single file, any station list beside it."""
        beside = sorted(source.parent.iterdir()) if source.is_file() else []
        return [source, *(f for f in beside if is_station_list(f.name) and f != source)]

    def _local_files(self, dl_manager: tfds.download.DownloadManager) -> list[Path]:
        """Return the source's files, or the manual folder if it has a station list, or else []."""
        try:
            source = self.source_path(dl_manager)
        except FileNotFoundError:
            return []
        if self.source or any(is_station_list(file.name) for file in source.iterdir()):
            return self.source_files(source)
        return []

    def _choose_stations(
        self, observations: Observations, listed: pd.Index, training: slice
    ) -> list[str]:
        """Return the listed stations that report TMAX on enough of the training days."""
        min_coverage = self.builder_config.min_coverage
        reporting = sorted(observations.reporting())
        coverage = _station_sums(observations, "TMAX", reporting, training)[0] / (
            training.stop - training.start
        )
        covered = list(itertools.compress(reporting, (coverage >= min_coverage) & (coverage > 0)))
        kept = [station for station in covered if station in listed]
        say(
            f"{len(kept)} of {len(reporting)} stations kept: {len(reporting) - len(covered)} "
            f"have too few training days, and {len(covered) - len(kept)} are not in the list."
        )
        if not kept:
            raise ValueError(
                f"Expected listed stations with TMAX on {min_coverage:.0%} of the days from "
                f"{observations.dates[training][0]} to {observations.dates[training][-1]}. Found "
                "none: set the dates or min_coverage to fit the files."
            )
        return kept


def day_of_year(date: np.datetime64) -> np.ndarray:
    """Return the sine and cosine, `(2,)`, of the date's angle in the yearly cycle."""
    start, end = (date.astype("datetime64[Y]") + np.arange(2)).astype("datetime64[D]")
    angle = 2 * np.pi * ((date - start) / (end - start))
    return np.array([np.sin(angle), np.cos(angle)], np.float32)


def _station_sums(
    observations: Observations, element: str, stations: list[str], days: slice
) -> np.ndarray:
    """Return `(3, stations)`: the count, sum and sum of squares of the values on these days."""
    sums = np.zeros((3, len(stations)))
    for span in observations.spans(days):
        values = observations.table(element, stations, span).astype(np.float64)
        sums += [np.isfinite(values).sum(0), np.nansum(values, 0), np.nansum(values**2, 0)]
    return sums


def _statistics(counts: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> dict[str, Any]:
    """Return the overall mean and std, and each station's mean (the overall one if it has none)."""
    mean, mean_square = (float(total.sum() / (counts.sum() or 1)) for total in (sums, squares))
    variance = mean_square - mean**2
    return {
        "mean": mean,
        "std": variance**0.5 if variance > 1e-9 else 1.0,
        "station_mean": np.where(counts, sums / np.maximum(counts, 1), mean).round(3).tolist(),
    }
