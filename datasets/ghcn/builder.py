"""The `ghcn` data set: one example a day."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath

from deepsphere_tf._support import say
from deepsphere_tf.datasets.ghcn.observations import (
    HISTORY_DAYS,
    Observations,
    histories,
    read_observations,
)
from deepsphere_tf.datasets.ghcn.stations import is_station_list
from deepsphere_tf.io import tables
from deepsphere_tf.tasks import Builder, array

NOAA = "https://www.ncei.noaa.gov/pub/data/ghcn/daily"

_ELEMENTS = ["TMAX", "TMIN", "PRCP"]


@dataclasses.dataclass
class GhcnConfig(tfds.core.BuilderConfig):
    """The first day of each split, and the last day of all."""

    start: str = "2018-08-01"
    validation_start: str = "2019-09-01"
    test_start: str = "2019-11-01"
    end: str = "2020-03-31"
    min_coverage: float = 0.75
    """A station is kept if it has TMAX on this share of the training days."""
    units: str | None = None

    def boundaries(self) -> np.ndarray:
        """The four days between which the three splits lie."""
        names = ["start", "validation_start", "test_start", "end"]
        days = np.array([tables.parse_date(name, getattr(self, name)) for name in names]) + [
            0,
            0,
            0,
            1,
        ]
        if (np.diff(days).astype(int) <= 0).any():
            received = ", ".join(f"{name}={getattr(self, name)}" for name in names)
            raise ValueError(f"Expected the dates of the splits in order. Received {received}.")
        return days


class Ghcn(Builder):
    """Daily temperature and precipitation at weather stations."""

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
            **{element.lower(): array((None, 1)) for element in _ELEMENTS},
        }
        return self.make_info(
            features,
            supervised_keys=("tmax_history", "tmax"),
            homepage="https://doi.org/10.7289/V5D21VHZ",
        )

    def _split_generators(self, dl_manager: tfds.download.DownloadManager) -> dict[str, Any]:
        config = self.builder_config
        days = config.boundaries()
        sources = self._local_files(dl_manager) or self._download(dl_manager, days)
        found = read_observations(
            sources, _ELEMENTS, days[0] - HISTORY_DAYS, days[-1] - 1, config.units
        )
        if found.stations is None:
            raise FileNotFoundError(
                f"{sources[0]}: expected ghcnd-stations.txt, with the stations' positions, beside "
                f"the daily files. It is at {NOAA}/ghcnd-stations.txt."
            )
        spans = [
            slice(*(bounds - found.dates[0]).astype(int)) for bounds in np.c_[days[:-1], days[1:]]
        ]
        stations = self._choose_stations(found, spans[0])
        tables = {element.lower(): found.table(element, stations) for element in _ELEMENTS}
        positions = found.stations.loc[stations]
        self.metadata.update(
            stations=stations,
            lat=positions.lat.tolist(),
            lon=positions.lon.tolist(),
            elevation=positions.elevation.fillna(0).tolist(),
            statistics={name: _statistics(table[spans[0]]) for name, table in tables.items()},
        )
        splits = dict(zip(["train", "validation", "test"], spans, strict=True))
        for name, span in splits.items():
            if np.isnan(tables["tmax"][span]).all():
                raise ValueError(
                    f"{sources[0]} has no TMAX from {found.dates[span][0]} to "
                    f"{found.dates[span][-1]}, "
                    f"the {name} split. Set start, validation_start, test_start and end to fit it."
                )
        return {
            name: self._generate_examples(found.dates, tables, span)
            for name, span in splits.items()
        }

    def _generate_examples(
        self, dates: np.ndarray, tables: dict[str, np.ndarray], span: slice
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        past = histories(tables["tmax"])
        for day in range(span.start, span.stop):
            if not np.isnan(tables["tmax"][day]).all():
                example = {
                    "date": str(dates[day]),
                    "day_of_year": day_of_year(dates[day]),
                    "tmax_history": past[day - HISTORY_DAYS],
                    **{name: table[day, :, None] for name, table in tables.items()},
                }
                yield str(dates[day]), example

    def _local_files(self, dl_manager: tfds.download.DownloadManager) -> list[Path]:
        """The source, or the manual folder if that has a station list."""
        try:
            folder = self.source_path(dl_manager)
        except FileNotFoundError:
            return []
        if folder.is_file():
            return [folder, *(f for f in folder.parent.iterdir() if is_station_list(f.name))]
        has_list = any(is_station_list(file.name) for file in folder.iterdir())
        return [folder] if self.source or has_list else []

    def _download(self, dl_manager: tfds.download.DownloadManager, days: np.ndarray) -> list[Path]:
        first, last = (days[[0, -1]] - [0, 1]).astype("datetime64[Y]")
        names = ["ghcnd-stations.txt", *(f"by_year/{y}.csv.gz" for y in np.arange(first, last + 1))]
        files = dl_manager.download([f"{NOAA}/{name}" for name in names])
        # TFDS names downloads by a hash, and our readers go by the name.
        folder = Path(files[0]).parent / "ghcn_by_name"
        folder.mkdir(exist_ok=True)
        links = [folder / Path(name).name for name in names]
        for link, file in zip(links, files, strict=True):
            link.unlink(missing_ok=True)
            link.hardlink_to(file)
        return links

    def _choose_stations(self, found: Observations, training: slice) -> list[str]:
        assert found.stations is not None
        least = self.builder_config.min_coverage
        covered = [
            station
            for station, series in sorted(found.series.items())
            if (share := np.isfinite(series[0, training]).mean()) >= least and share > 0
        ]
        placed = [station for station in covered if station in found.stations.index]
        say(
            f"{len(placed)} of {len(found.series)} stations kept: "
            f"{len(found.series) - len(covered)} "
            f"have too few training days, and {len(covered) - len(placed)} are not in the list."
        )
        if not placed:
            raise ValueError(
                f"Expected listed stations with TMAX on {least:.0%} of the days from "
                f"{found.dates[training][0]} to {found.dates[training][-1]}. Found none: "
                "set the dates or min_coverage to fit the files."
            )
        return placed


def day_of_year(date: np.datetime64) -> np.ndarray:
    """The sine and cosine of the share of the year that has passed."""
    start, end = (date.astype("datetime64[Y]") + np.arange(2)).astype("datetime64[D]")
    angle = 2 * np.pi * ((date - start) / (end - start))
    return np.array([np.sin(angle), np.cos(angle)], np.float32)


def _statistics(values: np.ndarray) -> dict[str, Any]:
    """Of `(days, stations)`. A station that never reports gets the overall mean."""
    known = np.ma.masked_invalid(values.astype(np.float64))
    mean, std = (float(known.mean()), float(known.std())) if known.count() else (0.0, 1.0)
    return {
        "mean": mean,
        "std": std or 1.0,
        "station_mean": known.mean(0).filled(mean).round(3).tolist(),
    }
