"""Reading the columns of FITS tables, with their scaling and their missing values."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepsphere_tf._support import is_missing, one_of, whole_number
from deepsphere_tf.io._skies._fits import Hdu
from deepsphere_tf.io._skies._names import restore_name

ColumnChoice = Sequence[str | int] | str | int | None

_TYPES = {
    "L": "u1", "X": "u1", "B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8",
    "A": "S1", "C": ">c8", "M": ">c16", "P": "V8", "Q": "V16",
}  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Column:
    """A column's raw numbers, `(rows, repeat)`. Its true values are `raw * scale + zero`."""

    raw: np.ndarray
    name: str = ""
    unit: str = ""
    scale: float = 1
    zero: float = 0
    null: float | None = None
    """The raw value that marks missing data (TNULL or BLANK)."""
    bad: float | None = None
    """The scaled value that marks missing data (BAD_DATA)."""
    band: int | None = None
    """The index within the row, if this is one band of a column with several."""

    @property
    def label(self) -> str:
        """The name, followed by the band's index if there is one, as in `FLUX_2`."""
        return self.name if self.band is None or not self.name else f"{self.name}_{self.band}"

    def bands(self) -> list[Column]:
        """Split a column with several values per row into one column per band."""
        if self.raw.shape[1] == 1:
            return [self]
        return [dataclasses.replace(self, raw=raw, band=n) for n, raw in enumerate(self.raw.T)]

    def numbers(self) -> np.ndarray:
        """Return the scaled values as a flat array."""
        raw = self.raw.ravel()
        if raw.dtype.kind not in "fiub":
            raise ValueError(f"column {self.label} holds no numbers. Leave it out with `columns`.")
        if self.scale == 1 and self.zero == 0:
            return raw
        if self.scale == 1 and raw.dtype.kind == "i" and self.zero == -np.iinfo(raw.dtype).min:
            return raw.astype(f"u{raw.itemsize}") + int(self.zero)  # FITS has no unsigned types.
        with np.errstate(all="ignore"):
            return raw.astype(np.float64) * float(self.scale) + float(self.zero)

    def floats(self) -> np.ndarray:
        """Return the scaled values as a flat array of floats, with NaN for missing data."""
        numbers = self.numbers().reshape(self.raw.shape)
        missing = is_missing(self.raw) | is_missing(numbers)
        with np.errstate(all="ignore"):
            if self.null is not None:
                # astropy writes the null of an unsigned column unscaled, where it cannot occur.
                unscaled = self.raw.dtype.kind == "i" and self.null > np.iinfo(self.raw.dtype).max
                missing |= (numbers if unscaled else self.raw) == self.null
            if self.bad is not None:
                missing |= numbers == self.bad
            floats = numbers.astype(np.result_type(np.float32, numbers))
        floats[missing] = np.nan
        return floats.ravel()


def stack_columns(columns: Sequence[Column]) -> np.ndarray:
    """Stack the columns' values into floats of shape `(pixels, channels)`."""
    return np.stack([column.floats() for column in columns], axis=1)


def select_columns(columns: Sequence[Column], choice: ColumnChoice) -> list[Column]:
    """Select columns by number or name, or all for None. A name selects all its bands."""
    selected = list(columns) if choice is None else []
    for wanted in as_list(choice):
        selected += _find_columns(columns, wanted)
    if not selected:
        raise ValueError("there is no column of values to read. At least one is needed.")
    return selected


def as_list(choice: Any) -> list:
    """Return None as an empty list, a single value as a list of one, and a sequence as a list."""
    if choice is None:
        return []
    return list(choice) if np.iterable(choice) and not isinstance(choice, str) else [choice]


def _find_columns(columns: Sequence[Column], wanted: str | int) -> list[Column]:
    """Return the columns with a number or name. An exact name wins over one in another case."""
    if isinstance(wanted, str):
        named = [c for c in columns if wanted.upper() in (c.name.upper(), c.label.upper())]
        named = [column for column in named if wanted in (column.name, column.label)] or named
        if len({column.band for column in named}) < len(named):
            raise ValueError(f"{len(named)} columns are named {wanted}. Choose one by its number.")
        if named:
            return named
        if not wanted.isdecimal():
            labels = [column.label.upper() or str(n) for n, column in enumerate(columns)]
            one_of("the column", wanted.upper(), labels)
        wanted = int(wanted)
    return [columns[whole_number("columns", wanted, 0, len(columns) - 1)]]


def fits_names(table: Hdu) -> list[str]:
    """Return the columns' names as their TTYPE cards have them."""
    fields = range(1, table.count("TFIELDS", maximum=999) + 1)
    return [str(table.get(f"TTYPE{n}", "")).strip() for n in fields]


def full_names(table: Hdu) -> list[str]:
    """Return the columns' names, restoring any that `write_healpix` had to alter for FITS."""
    numbered = enumerate(fits_names(table), 1)
    return [restore_name(name, str(table.get(f"TNAME{n}", ""))) for n, name in numbered]


def column_formats(table: Hdu) -> list[tuple[int, str]]:
    """Return each column's number of values per row, and its FITS type letter."""
    formats = []
    for n in range(1, len(fits_names(table)) + 1):
        form = table.word(f"TFORM{n}")
        match = re.match(rf"(\d*)([{''.join(_TYPES)}])", form)
        if not match:
            raise ValueError(f"TFORM{n} is {form!r}, which is not a valid FITS column format.")
        formats.append((int(match[1] or 1), match[2]))
    return formats


def table_columns(table: Hdu) -> list[Column]:
    """Return the columns of a binary table, after checking their sizes against its header."""
    rows, width, formats = table.count("NAXIS2"), table.count("NAXIS1"), column_formats(table)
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
        zip(full_names(table), formats, cells, strict=True), 1
    ):
        if not repeat:
            continue
        raw, null = raw.view(_TYPES[kind]), table.real(f"TNULL{n}")
        if kind == "L":
            # True becomes 1, false 0, and undefined (a zero byte) -1.
            raw, null = (raw == ord("T")).astype(np.int8) - (raw == 0), -1
        elif kind == "X":
            raw = np.unpackbits(raw, axis=1, count=repeat)
        elif kind == "A":
            raw = raw.view(f"S{repeat}")
        scaling = read_scaling(table, f"TUNIT{n}", f"TSCAL{n}", f"TZERO{n}")
        columns.append(Column(raw, name, null=null, **scaling))
    return columns


def read_scaling(hdu: Hdu, unit: str, scale: str, zero: str) -> dict[str, Any]:
    """Return the `unit`, `scale`, `zero` and `bad` of a `Column`, given their cards' keywords."""
    return {
        "unit": str(hdu.get(unit, "")).strip(),
        "scale": hdu.real(scale) or 1,
        "zero": hdu.real(zero) or 0,
        "bad": hdu.real("BAD_DATA") if re.search(r"\d", hdu.word("BAD_DATA")) else None,
    }
