"""Gathering the readings of many files. Each is used whole, or named."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from deepsphere_tf._support import Skipped, one_of, say, track
from deepsphere_tf.datasets.ghcn import answers, dly, formats
from deepsphere_tf.datasets.ghcn.readings import UNITS, UnitsOfFile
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
    """Read files, folders and archives.

    A bad file is an error, and so are two that disagree. Given `failed`, a bad file is entered
    there and none of its values is used, and a value in dispute counts as missing.
    """
    if units is not None:
        one_of("`units`", units, UNITS)
    sources, found = list(sources), Observations(np.arange(first, last + 1))
    with Skipped() as skipped:
        reader = _Reader(found.dates, elements, units, set(sources), failed, skipped)
        for _ in track(reader.gather(sources, found), "Reading station files"):
            pass
    if reader.units_unused:
        say(f"NOAA's own files, such as {reader.units_unused}, were read as tenths, not {units}.")
    if found.disputes:
        disputes = f"{found.first_dispute} Values in dispute: {found.disputes}"
        if failed is None:
            raise ValueError(f"{disputes}. Remove or correct one of the files.")
        say(f"Warning: {disputes}. They count as missing.")
    if not found.reporting():
        raise ValueError(
            " ".join((failed or {}).values())
            or f"{', '.join(map(str, sources))}: expected GHCN-Daily files (.dly or .csv) with "
            f"{' or '.join(elements)} between {first} and {last}. Found no such value."
        )
    return found


@dataclasses.dataclass
class _Reader:
    dates: np.ndarray
    elements: list[str]
    units: str | None
    named: set[Path]
    failed: dict[Path, str] | None
    skipped: Skipped
    units_unused: str = ""

    def gather(self, sources: list[Path], found: Observations) -> Iterator[Member]:
        """Merge every file into `found`, and yield each as it is read."""
        files: list[Path] = []  # One walk for each, since a damaged archive ends its walk.
        for source in sources:
            with self._attempt(source):
                files += (
                    archives.files_below(source, (), self.skipped) if source.is_dir() else [source]
                )
        for file in files:
            with self._attempt(file):
                # Only at its end is an archive known to be whole.
                packed = Observations(self.dates)
                for member in archives.walk(file, skipped=self.skipped):
                    with self._attempt(Path(member.label)):
                        packed.merge(self._member(member))
                    yield member
                found.merge(packed)

    @contextlib.contextmanager
    def _attempt(self, path: Path) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            if self.failed is None:
                raise
            self.failed[path] = str(error) if str(path) in str(error) else f"{path}: {error}"

    def _member(self, member: Member) -> Observations:
        if is_station_list(member.path.name):
            return Observations(self.dates, {member.label: read_stations(member)})
        named, reason = Path(member.label) in self.named, "that are not .dly, .csv or .tsv"
        if named or member.suffix in (".dly", ".csv", ".tsv"):
            try:
                if (found := self._daily(member)).reporting():
                    return found
                reason = f"without {' or '.join(self.elements)} in the period"
            except text.NotATableError as error:
                own = isinstance(error, answers.AnswersError) or answers.is_answer(member.file)
                if named and not own:
                    raise
                reason = answers.REASON if own else "that are no tables of stations and dates"
        self.skipped.add(member.label, reason)
        return Observations(self.dates)

    def _daily(self, member: Member) -> Observations:
        found, units = Observations(self.dates), UnitsOfFile(self.units)
        if member.suffix == ".dly":
            batches = dly.read(member, self.elements)
        else:
            batches = formats.read(member, self.elements, self.units)
        for readings in batches:
            if not readings.values.size:
                continue
            unit = units.of(readings)
            if self.units not in (None, unit):
                self.units_unused = member.label
            if readings.element in self.elements:
                inside = (readings.dates >= self.dates[0]) & (readings.dates <= self.dates[-1])
                needed = readings.where(inside)
                # A wrong unit may show on any day.
                (needed if readings.noaa else readings).require_possible(unit)
                found.add(needed, unit)
        if found.reporting():
            units.require_proof()
        return found
