"""The one reader of text: files as people, Windows and spreadsheets save them.

What a file marks is detected. What is ambiguous is an error that names the line, never a guess.
"""

from __future__ import annotations

import codecs
import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from deepsphere_tf.io._archives import Member
from deepsphere_tf.io._tables._dates import parse_dates

_MAX_LINE = 2**24
_PREAMBLE_LINES = 100  # How far down a header may stand.
_ROWS_AT_A_TIME = 200_000
_DELIMITERS = ",;\t|"
_MISSING = ["", "nan", "na", "n/a", "#n/a", "null", "none", "-"]


def _from_code_page(error: Any) -> tuple[str, int]:
    """A byte that is not UTF-8 is from a Windows code page, and stands in a name or a comment."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("deepsphere_tf.code_page", _from_code_page)


def decoded(stream: io.BufferedReader) -> io.TextIOWrapper:
    """Text from bytes in UTF-8, UTF-16, UTF-32 or a Windows code page, with any line ending."""
    start = stream.peek(256)[:256]
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.count(0) > len(start) // 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return io.TextIOWrapper(stream, encoding, errors="deepsphere_tf.code_page")


def lines_of(stream: io.BufferedReader, label: str = "the file") -> Iterator[str]:
    """The lines, without their endings and the marks that joined files leave behind."""
    text = decoded(stream)
    while line := text.readline(_MAX_LINE):
        if len(line) == _MAX_LINE or "\0" in line.rstrip("\0"):
            raise ValueError(f"{label} is not text: it holds binary data.")
        yield line.strip("\n\ufeff\x1a\0")


@contextlib.contextmanager
def open_lines(member: Member) -> Iterator[Iterator[str]]:
    with member.open() as stream:
        yield lines_of(stream, member.label)


def column_name(text: str) -> str:
    """A header cell without regard to case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", text).lower()


@dataclasses.dataclass(frozen=True)
class Table:
    """Consecutive rows of a file. Cells are strings, and the index is the line number."""

    label: str
    cells: pd.DataFrame
    delimiter: str
    has_header: bool

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def where(self, keep: np.ndarray) -> Table:
        return dataclasses.replace(self, cells=self.cells[keep])

    def text(self, column: str) -> np.ndarray:
        """The trimmed cells, without the `="..."` or `'` that keeps them text in a spreadsheet."""
        codes, distinct = pd.factorize(self.cells[column])
        return np.array([_bare(cell) for cell in distinct], object)[codes]

    def numbers(self, column: str) -> np.ndarray:
        """The cells as floats, with NaN for empty ones."""
        codes, distinct = pd.factorize(self.text(column))
        cells = pd.Series(distinct, dtype=object).str.replace("\u2212", "-")
        grouped = cells.str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}").to_numpy(bool)
        comma = cells.str.contains(",").to_numpy(bool)
        if grouped.any() and (grouped == comma).all() and self.delimiter != ";":
            problem = "its comma may mark decimals or thousands. Save numbers with a decimal point"
            raise self.error(column, grouped[codes], problem)
        grouped = cells.str.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}").to_numpy(bool)
        point = cells.str.contains(".", regex=False).to_numpy(bool)
        if point.any() and comma.any():
            raise self.error(column, point[codes], "other numbers in the column use a comma")
        if grouped.any() and (grouped == point).all() and self._has_decimal_commas():
            problem = "its point may mark decimals or thousands. Save numbers without grouping"
            raise self.error(column, grouped[codes], problem)
        values = pd.to_numeric(cells.str.replace(",", "."), errors="coerce").to_numpy(float)
        wrong = ~np.isfinite(values) & ~cells.str.lower().isin(_MISSING).to_numpy()
        if wrong.any():
            raise self.error(column, wrong[codes], "expected a number")
        return values[codes]

    def dates(self, column: str) -> np.ndarray:
        """The cells as `datetime64[D]`."""
        codes, distinct = pd.factorize(self.text(column))
        return parse_dates(list(distinct), lambda n, why: self.error(column, codes == n, why))[
            codes
        ]

    def error(self, column: str, rows: np.ndarray, problem: str) -> ValueError:
        """An error that points at the first of the marked rows."""
        line = self.cells.index[rows][0]
        cell = self.cells[column].loc[line].strip()
        return ValueError(f"{self.label}, line {line}: {column} is {cell!r}: {problem}.")

    def _has_decimal_commas(self) -> bool:
        cells = self.cells.head(_PREAMBLE_LINES).to_numpy().ravel()
        return any(re.fullmatch(r"\s*[-+]?\d+,\d+\s*", cell) for cell in cells)


def read_tables(
    member: Member,
    required: Sequence[str],
    aliases: dict[str, str] | None = None,
    headerless: tuple[Sequence[str], Callable[[list[str]], bool]] | None = None,
) -> Iterator[Table]:
    """Stream a delimited file as tables of bounded size.

    The header is the first line that has the `required` columns. Titles above it, blank rows,
    comments and repeated headers are dropped.

    Args:
        member: The file.
        required: Column names, as `column_name` spells them.
        aliases: Other names that a column may have, and the name to give it.
        headerless: For formats without a header: the columns, and a test for a row of data.
    """

    def names(cells: list[str]) -> list[str]:
        return [(aliases or {}).get(name, name) for name in map(column_name, cells)]

    with open_lines(member) as lines:
        for number, line in enumerate(itertools.islice(lines, _PREAMBLE_LINES), 1):
            for delimiter in _DELIMITERS:
                cells = _split(line[:100_000], delimiter)
                if set(required) <= set(names(cells)):
                    layout = _Layout(member.label, names(cells), delimiter, cells, names)
                    yield from layout.tables(lines, number)
                    return
                if headerless and headerless[1](cells):
                    layout = _Layout(member.label, list(headerless[0]), delimiter, None, names)
                    yield from layout.tables(itertools.chain([line], lines), number - 1)
                    return
    raise NotATableError(
        f"{member.label}: expected a table with the columns {', '.join(required)}. "
        "Found no such header at the top of the file."
    )


def read_table(
    member: Member, required: Sequence[str], aliases: dict[str, str] | None = None
) -> Table:
    """A whole table, which must have rows."""
    parts = list(read_tables(member, required, aliases))
    if not parts:
        raise ValueError(f"{member.label}: expected rows below the header. Found none.")
    return dataclasses.replace(parts[0], cells=pd.concat([part.cells for part in parts]))


class NotATableError(ValueError):
    """The file is not the kind of table that was asked for."""


def spreadsheet_safe(text: str) -> str:
    """Text for a CSV cell that no spreadsheet will run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


@dataclasses.dataclass
class _Layout:
    label: str
    columns: list[str]
    delimiter: str
    header: list[str] | None
    names: Callable[[list[str]], list[str]]

    def tables(self, lines: Iterable[str], lines_above: int) -> Iterator[Table]:
        named = [name for name in self.columns if name]
        if repeated := {name for name in named if named.count(name) > 1}:
            raise ValueError(f"{self.label}: the header has two columns for {min(repeated)}.")
        rows = self._rows(lines, lines_above)
        while batch := dict(itertools.islice(rows, _ROWS_AT_A_TIME)):
            cells = pd.DataFrame(list(batch.values()), list(batch), self.columns, dtype=object)
            yield Table(self.label, cells[named], self.delimiter, self.header is not None)

    def _rows(self, lines: Iterable[str], lines_above: int) -> Iterator[tuple[int, list[str]]]:
        ended = (f"{line}\n" for line in lines)  # A quoted cell keeps its line breaks.
        reader = csv.reader(ended, delimiter=self.delimiter, skipinitialspace=True)
        width = len(self.columns)
        short_rows, number, last_short = 0, 0, -1
        heading = self.header and self.header[0].strip().lower()
        try:
            for row in reader:
                first = row[0].strip() if row else ""
                if first.startswith("#") or not (first or "".join(row).strip()):
                    continue
                if first.lower() == heading and self.names(row)[:width] == self.columns:
                    continue
                number = lines_above + reader.line_num
                if len(row) < width:
                    short_rows, last_short = short_rows + 1, number
                if len(row) != width:
                    row = self._fitted(row, number)
                yield number, row
        except csv.Error as error:
            raise ValueError(
                f"{self.label}, line {lines_above + reader.line_num}: {error}."
            ) from error

        # In a long file, a last row that alone is short was cut, perhaps within a number.
        if short_rows == 1 and last_short == number > lines_above + 10:
            raise ValueError(
                f"{self.label}, line {number}: expected {width} cells, as in every other row. "
                "Found fewer: the file is truncated."
            )

    def _fitted(self, row: list[str], number: int) -> list[str]:
        """Spreadsheets add and drop empty cells at the end of a row. More than that is damage."""
        width = len(self.columns)
        if "".join(row[width:]).strip() or len(row) == 1:
            raise ValueError(
                f"{self.label}, line {number}: expected {width} cells divided by "
                f"{self.delimiter!r}. Found {len(row)}: {self.delimiter.join(row)[:60]!r}."
            )
        return (row + [""] * width)[:width]


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _bare(cell: str) -> str:
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell.removeprefix("'")
