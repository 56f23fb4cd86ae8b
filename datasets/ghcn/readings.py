"""A batch of readings, and their unit: proved by the format, named by the user, or asked for."""

from __future__ import annotations

import dataclasses

import numpy as np

ELEMENTS = ["TMAX", "TMIN", "PRCP"]
UNITS = ("tenths", "celsius", "fahrenheit")

# Just beyond the world's records: -89.2 and 56.7 degrees, and 1,825 mm in a day.
_POSSIBLE = {"TMAX": (-90, 60), "TMIN": (-90, 60), "PRCP": (0, 2000)}
_ADVICE = f"Say which with --units (to prepare or train, --set data.units=): {', '.join(UNITS)}"


@dataclasses.dataclass(frozen=True)
class Readings:
    """Values of one element that are neither missing nor flagged, as the file has them."""

    label: str
    element: str
    noaa: bool
    """Whether they are in one of NOAA's archive formats, which are always in tenths."""
    lines: np.ndarray
    stations: np.ndarray
    dates: np.ndarray
    values: np.ndarray

    def where(self, keep: np.ndarray) -> Readings:
        names = "lines", "stations", "dates", "values"
        return dataclasses.replace(self, **{name: getattr(self, name)[keep] for name in names})

    def converted(self, units: str) -> np.ndarray:
        """In degrees Celsius or millimetres."""
        if units == "fahrenheit":
            return self.values * 25.4 if self.element == "PRCP" else (self.values - 32) / 1.8
        return self.values / 10 if units == "tenths" else self.values

    def impossible(self, units: str) -> np.ndarray:
        (least, most), values = _POSSIBLE[self.element], self.converted(units)
        return (values < least) | (values > most)

    def require_possible(self, units: str) -> None:
        if (wrong := self.impossible(units)).any():
            least, most = _POSSIBLE[self.element]
            expected = f"{least} to {most} {'mm' if self.element == 'PRCP' else 'degrees Celsius'}"
            problem = (
                f"read as {units}, that is {self.converted(units)[wrong][0]:.1f}. Expected "
                f"{expected}: {'' if self.noaa else 'check the units, or '}set the value to -9999"
            )
            raise self.error(wrong, problem)

    def error(self, rows: np.ndarray, problem: str) -> ValueError:
        """An error that points at the first of the marked readings."""
        line, value = self.lines[rows][0], self.values[rows][0]
        return ValueError(f"{self.label}, line {line}: {self.element} is {value:g}: {problem}.")


class UnitsOfFile:
    """The unit of one file. Unless it is known, tenths are tried, and must be proved by the end."""

    def __init__(self, named: str | None) -> None:
        self._named = named
        self._noaa: bool | None = None
        self._doubt: ValueError | None = None
        self._only_as_tenths: set[float] = set()
        self._any_in_degrees = False

    def of(self, readings: Readings) -> str:
        """The unit in which to take these readings."""
        if self._named not in (None, "tenths") and self._noaa not in (None, readings.noaa):
            problem = "only part of the file is in NOAA's format, and so in tenths. Split it"
            raise readings.error(np.ones(len(readings.values), bool), problem)
        self._noaa = readings.noaa
        if readings.noaa or self._named:
            return "tenths" if readings.noaa else str(self._named)
        if (fractional := readings.values % 1 != 0).any():
            raise readings.error(fractional, f"the file does not tell its unit. {_ADVICE}")
        # No rain is the same in every unit.
        telling = (readings.values != 0) | (readings.element != "PRCP")
        beyond = readings.impossible("celsius") & readings.impossible("fahrenheit")
        self._only_as_tenths.update(np.unique(readings.values[beyond])[:2])
        self._any_in_degrees |= bool((telling & ~beyond).any() and readings.element != "PRCP")
        if telling.any() and self._doubt is None:
            problem = (
                f"the values may be tenths, Celsius and mm, or Fahrenheit and inches. {_ADVICE}"
            )
            self._doubt = readings.error(telling, problem)
        return "tenths"

    def require_proof(self) -> None:
        """One value that is impossible in degrees, among others that are not, may be a slip."""
        if self._doubt and len(self._only_as_tenths) <= self._any_in_degrees:
            raise self._doubt
