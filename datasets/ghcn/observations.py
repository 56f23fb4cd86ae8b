"""Merging the readings of many files. Each file is either used whole or reported."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from deepsphere_tf._support import Skipped, one_of, say, track
from deepsphere_tf.datasets.ghcn import dly, formats, predictions
from deepsphere_tf.datasets.ghcn.readings import UNITS, UnitDetector
from deepsphere_tf.datasets.ghcn.series import Observations
from deepsphere_tf.datasets.ghcn.stations import is_station_list, read_stations
from deepsphere_tf.io import Member, archives, text


def read_observations(
    sources: Iterable[Path],
    elements: list[str],
    first: np.datetime64,
    last: np.datetime64,
    units: str | None = None,
    failed: dict[Path, str] | None = None,
) -> Observations:
    """Read the `elements` from the day `first` to `last`, out of files, folders and archives.

    `units` applies to files that are not in NOAA's own formats.

    A bad file raises an error, and so do two files that disagree. If `failed` is given, a bad
    file's error is recorded there instead, none of its values is used, and values on which files
    disagree count as missing.
    """
    if units is not None:
        one_of("`units`", units, UNITS)
    sources = list(sources)
    observations = Observations(np.arange(first, last + 1))
    with Skipped() as skipped:
        reader = _Reader(observations.dates, elements, units, set(sources), failed, skipped)
        for _ in track(reader.gather(sources, observations), "Reading station files"):
            pass
    if reader.file_ignoring_units:
        say(
            f"NOAA's own files, such as {reader.file_ignoring_units}, were read as tenths, not "
            f"{units}."
        )
    if observations.disputes:
        disputes = (
            f"{observations.first_dispute} Number of conflicting values: {observations.disputes}"
        )
        if failed is None:
            raise ValueError(f"{disputes}. Remove or correct one of the files.")
        say(f"Warning: {disputes}. They count as missing.")
    if not observations.reporting():
        raise ValueError(
            " ".join((failed or {}).values())
            or f"{', '.join(map(str, sources))}: expected GHCN-Daily files (.dly or .csv) with "
            f"{' or '.join(elements)} between {first} and {last}. Found no such value."
        )
    return observations


@dataclasses.dataclass
class _Reader:
    """The options and the state of one call to `read_observations`."""

    dates: np.ndarray
    elements: list[str]
    units: str | None
    explicit_paths: set[Path]
    """The paths that the user named, which are read whatever their suffix."""
    failed: dict[Path, str] | None
    skipped: Skipped
    file_ignoring_units: str = ""
    """A file in NOAA's format, to which the user's `units` did not apply."""

    def gather(self, sources: list[Path], observations: Observations) -> Iterator[Member]:
        """Merge every file into `observations`, and yield each as it is read."""
        files: list[Path] = []  # Walked one by one, since a damaged archive ends its walk.
        for source in sources:
            with self._recording_failure(source):
                files += (
                    archives.files_below(source, (), self.skipped) if source.is_dir() else [source]
                )
        for file in files:
            with self._recording_failure(file):
                # Keep an archive's values apart until its end shows that it is undamaged.
                from_file = Observations(self.dates)
                for member in archives.walk(file, skipped=self.skipped):
                    with self._recording_failure(Path(member.label)):
                        from_file.merge(self._read_member(member))
                    yield member
                observations.merge(from_file)

    @contextlib.contextmanager
    def _recording_failure(self, path: Path) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            if self.failed is None:
                raise
            self.failed[path] = str(error) if str(path) in str(error) else f"{path}: {error}"

    def _read_member(self, member: Member) -> Observations:
        """Read a station list or a daily file. Any other file is skipped, with the reason."""
        if is_station_list(member.path.name):
            return Observations(self.dates, {member.label: read_stations(member)})
        is_explicit = Path(member.label) in self.explicit_paths
        reason = "that are not .dly, .csv or .tsv"
        if is_explicit or member.suffix in (".dly", ".csv", ".tsv"):
            try:
                observations = self._read_daily_file(member)
                if observations.reporting():
                    return observations
                reason = f"without {' or '.join(self.elements)} in the period"
            except text.NotATableError as error:
                refused = isinstance(error, predictions.PredictionsError)
                is_prediction = refused or predictions.is_answer(member.file)
                if is_explicit and not is_prediction:
                    raise
                reason = (
                    predictions.SKIP_REASON
                    if is_prediction
                    else "that are not tables of stations and dates"
                )
        self.skipped.add(member.label, reason)
        return Observations(self.dates)

    def _read_daily_file(self, member: Member) -> Observations:
        observations, detector = Observations(self.dates), UnitDetector(self.units)
        if member.suffix == ".dly":
            batches = dly.read(member, self.elements)
        else:
            batches = formats.read(member, self.elements, self.units)
        for readings in batches:
            if not readings.values.size:
                continue
            unit = detector.of(readings)
            if self.units not in (None, unit):
                self.file_ignoring_units = member.label
            if readings.element in self.elements:
                inside = (readings.dates >= self.dates[0]) & (readings.dates <= self.dates[-1])
                in_period = readings.where(inside)
                # A wrong unit may show on any day, so check all of a user's own file.
                to_check = in_period if readings.noaa else readings
                to_check.require_possible(unit)
                observations.add(in_period, unit)
        if observations.reporting():
            detector.require_proof()
        return observations
