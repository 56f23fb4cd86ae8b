"""The numbers in FITS tables, with their scales and their marks for gaps."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepsphere_tf._support import is_missing, one_of, whole_number
from deepsphere_tf.io._skies._fits import Hdu

Choice = Sequence[str | int] | str | int | None

_TYPES = {
    "L": "u1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8",
    "A": "S1", "C": ">c8", "M": ">c16", "P": "V8", "Q": "V16",
}  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Column:
    """Stored numbers, `(rows, repeat)`, and what they mean."""

    raw: np.ndarray
    name: str = ""
    unit: str = ""
    scale: float = 1
    zero: float = 0
    null: float | None = None
    """A gap, before scaling."""
    bad: float | None = None
    """A gap, after scaling."""
    band: int | None = None

    @property
    def label(self) -> str:
        return self.name if self.band is None or not self.name else f"{self.name}_{self.band}"

    def bands(self) -> list[Column]:
        """A column for each of the values in a row."""
        if self.raw.shape[1] == 1:
            return [self]
        return [dataclasses.replace(self, raw=raw, band=n) for n, raw in enumerate(self.raw.T)]

    def numbers(self) -> np.ndarray:
        """The scaled values, in one row."""
        raw = self.raw.ravel()
        if raw.dtype.kind not in "fiub":
            raise ValueError(f"column {self.label} holds no numbers. Choose `columns`.")
        if self.scale == 1 and self.zero == 0:
            return raw
        if self.scale == 1 and raw.dtype.kind == "i" and self.zero == -np.iinfo(raw.dtype).min:
            return raw.astype(f"u{raw.itemsize}") + int(self.zero)  # FITS has no unsigned types.
        with np.errstate(all="ignore"):
            return raw.astype(np.float64) * float(self.scale) + float(self.zero)

    def floats(self) -> np.ndarray:
        """The scaled values, in one row, with NaN for every gap."""
        numbers = self.numbers().reshape(self.raw.shape)
        gaps = is_missing(self.raw) | is_missing(numbers)
        with np.errstate(all="ignore"):
            if self.null is not None:
                # astropy writes the null of an unsigned column unscaled, where it cannot occur.
                unscaled = self.raw.dtype.kind == "i" and self.null > np.iinfo(self.raw.dtype).max
                gaps |= (numbers if unscaled else self.raw) == self.null
            if self.bad is not None:
                gaps |= numbers == self.bad
            floats = numbers.astype(np.result_type(np.float32, numbers))
        floats[gaps] = np.nan
        return floats.ravel()


def stacked(columns: Sequence[Column]) -> np.ndarray:
    """`(pixels, channels)`."""
    return np.stack([column.floats() for column in columns], axis=1)


def chosen(columns: Sequence[Column], choice: Choice) -> list[Column]:
    """By number or by name. The name of a column with several bands stands for them all."""
    found = list(columns) if choice is None else []
    for wanted in listed(choice):
        found += _matching(columns, wanted)
    if not found:
        raise ValueError("expected at least one column of values. Received none.")
    return found


def listed(choice: Any) -> list:
    """Nothing, one or several, as a list."""
    if choice is None:
        return []
    return list(choice) if np.iterable(choice) and not isinstance(choice, str) else [choice]


def _matching(columns: Sequence[Column], wanted: str | int) -> list[Column]:
    if isinstance(wanted, str):
        named = [c for c in columns if wanted.upper() in (c.name.upper(), c.label.upper())]
        if len({column.band for column in named}) < len(named):
            raise ValueError(f"{len(named)} columns are named {wanted}. Choose one by its number.")
        if named:
            return named
        if not wanted.isdecimal():
            labels = [column.label.upper() or str(n) for n, column in enumerate(columns)]
            one_of("the column", wanted.upper(), labels)
        wanted = int(wanted)
    return [columns[whole_number("columns", wanted, 0, len(columns) - 1)]]


def names_in(table: Hdu) -> list[str]:
    fields = range(1, table.count("TFIELDS", most=999) + 1)
    return [str(table.get(f"TTYPE{n}", "")).strip() for n in fields]


def formats_in(table: Hdu) -> list[tuple[int, str]]:
    """How many values each column has in a row, and the letter of their type."""
    formats = []
    for n in range(1, len(names_in(table)) + 1):
        if not (match := re.match(rf"(\d*)([{''.join(_TYPES)}])", form := table.word(f"TFORM{n}"))):
            raise ValueError(f"expected TFORM{n} to be a column's format. Received {form!r}.")
        formats.append((int(match[1] or 1), match[2]))
    return formats


def table_columns(table: Hdu) -> list[Column]:
    rows, width, formats = table.count("NAXIS2"), table.count("NAXIS1"), formats_in(table)
    sizes = [
        -(-n // 8) if kind == "X" else n * np.dtype(_TYPES[kind]).itemsize for n, kind in formats
    ]
    if sum(sizes) != width or not 0 < rows * width <= table.size:
        raise ValueError(
            f"HDU {table} is empty or damaged: its header claims {rows} rows of {width} bytes "
            f"(NAXIS1), and columns of {sum(sizes)} bytes (TFORM)."
        )
    cells = np.hsplit(np.ndarray((rows, width), "u1", table.data), np.cumsum(sizes)[:-1])
    columns = []
    for n, (name, (repeat, kind), raw) in enumerate(
        zip(names_in(table), formats, cells, strict=True), 1
    ):
        if not repeat:
            continue
        raw, null = raw.view(_TYPES[kind]), table.real(f"TNULL{n}")
        if kind == "L":
            raw, null = (raw == ord("T")).astype(np.int8) - (raw == 0), -1
        elif kind == "X":
            raw = np.unpackbits(raw, axis=1, count=repeat)
        elif kind == "A":
            raw = raw.view(f"S{repeat}")
        meaning = meaning_in(table, f"TUNIT{n}", f"TSCAL{n}", f"TZERO{n}")
        columns.append(Column(raw, name, null=null, **meaning))
    return columns


def meaning_in(hdu: Hdu, unit: str, scale: str, zero: str) -> dict[str, Any]:
    """The fields of a `Column` that stand under these keywords."""
    return {
        "unit": str(hdu.get(unit, "")).strip(),
        "scale": hdu.real(scale) or 1,
        "zero": hdu.real(zero) or 0,
        "bad": hdu.real("BAD_DATA") if re.search(r"\d", hdu.word("BAD_DATA")) else None,
    }
