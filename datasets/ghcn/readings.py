"""A batch of readings, and how their unit is decided: by the format, the user or the values."""

from __future__ import annotations

import dataclasses

import numpy as np

ELEMENTS = ["TMAX", "TMIN", "PRCP"]
UNITS = ("tenths", "celsius", "fahrenheit")

# Just beyond the world's records: -89.2 and 56.7 degrees, and 1,825 mm in a day.
_POSSIBLE_RANGES = {"TMAX": (-90, 60), "TMIN": (-90, 60), "PRCP": (0, 2000)}
_UNITS_ADVICE = (
    f"Give the unit with --units (--set data.units= for prepare or train): {', '.join(UNITS)}"
)


@dataclasses.dataclass(frozen=True)
class Readings:
    """Valid values of one element, in the file's unit. Each array has one entry per reading."""

    label: str
    element: str
    noaa: bool
    """Whether they are in one of NOAA's archive formats, which are always in tenths."""
    lines: np.ndarray
    stations: np.ndarray
    dates: np.ndarray
    values: np.ndarray

    def where(self, keep: np.ndarray) -> Readings:
        """Return the readings where the boolean mask `keep` is true."""
        names = "lines", "stations", "dates", "values"
        return dataclasses.replace(self, **{name: getattr(self, name)[keep] for name in names})

    def converted(self, units: str) -> np.ndarray:
        """Return the values, read as `units`, in degrees Celsius or millimetres."""
        if units == "fahrenheit":
            return self.values * 25.4 if self.element == "PRCP" else (self.values - 32) / 1.8
        return self.values / 10 if units == "tenths" else self.values

    def impossible(self, units: str) -> np.ndarray:
        """Return a mask of the values that, read as `units`, are beyond the world's records."""
        (low, high), values = _POSSIBLE_RANGES[self.element], self.converted(units)
        return (values < low) | (values > high)

    def require_possible(self, units: str) -> None:
        if (wrong := self.impossible(units)).any():
            low, high = _POSSIBLE_RANGES[self.element]
            unit = "mm" if self.element == "PRCP" else "degrees Celsius"
            advice = "" if self.noaa else "check the units, or "
            problem = (
                f"read as {units}, that is {self.converted(units)[wrong][0]:.1f}. Expected "
                f"{low} to {high} {unit}: {advice}set the value to -9999"
            )
            raise self.error(wrong, problem)

    def error(self, rows: np.ndarray, problem: str) -> ValueError:
        """Return an error with the line and value of the first reading in the mask `rows`."""
        line, value = self.lines[rows][0], self.values[rows][0]
        return ValueError(f"{self.label}, line {line}: {self.element} is {value:g}: {problem}.")


class UnitDetector:
    """Decides the unit of one file as its readings arrive.

    If neither the format nor the user gives the unit, tenths are assumed. `require_proof` then
    raises unless the values ruled out degrees.
    """

    def __init__(self, user_units: str | None) -> None:
        self._user_units = user_units
        self._noaa: bool | None = None
        self._ambiguity_error: ValueError | None = None
        self._only_as_tenths: set[float] = set()
        self._any_in_degrees = False

    def of(self, readings: Readings) -> str:
        """Return the unit of these readings, and collect their evidence for tenths."""
        if self._user_units not in (None, "tenths") and self._noaa not in (None, readings.noaa):
            problem = "only part of the file is in NOAA's format, and so in tenths. Split it"
            raise readings.error(np.ones(len(readings.values), bool), problem)
        self._noaa = readings.noaa
        if readings.noaa:
            return "tenths"
        if self._user_units:
            return self._user_units
        if (fractional := readings.values % 1 != 0).any():
            raise readings.error(fractional, f"the file does not state its unit. {_UNITS_ADVICE}")
        # Zero rain is the same in every unit, so it is no evidence.
        informative = (readings.values != 0) | (readings.element != "PRCP")
        impossible_in_degrees = readings.impossible("celsius") & readings.impossible("fahrenheit")
        self._only_as_tenths.update(np.unique(readings.values[impossible_in_degrees])[:2])
        self._any_in_degrees |= bool(
            (informative & ~impossible_in_degrees).any() and readings.element != "PRCP"
        )
        if informative.any() and self._ambiguity_error is None:
            candidates = "tenths, Celsius and mm, or Fahrenheit and inches"
            problem = f"the values may be {candidates}. {_UNITS_ADVICE}"
            self._ambiguity_error = readings.error(informative, problem)
        return "tenths"

    def require_proof(self) -> None:
        """Raise if tenths were assumed, but too few values are impossible in degrees."""
        # One such value among plausible ones may be a typing error, so then two are needed.
        needed = 2 if self._any_in_degrees else 1
        if self._ambiguity_error and len(self._only_as_tenths) < needed:
            raise self._ambiguity_error
