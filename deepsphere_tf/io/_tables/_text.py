"""Reading delimited text files, as editors and spreadsheets save them.

The encoding, delimiter and header are detected. Anything ambiguous raises an error that names the
line, instead of being guessed.
"""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from deepsphere_tf._support import say
from deepsphere_tf.io._archives import Member
from deepsphere_tf.io._tables._headings import column_keys, column_name, heading_key, spelling_key
from deepsphere_tf.io._tables._lines import decoded, lines_of, lines_with_endings, open_lines
from deepsphere_tf.io._tables._numbers import GAP
from deepsphere_tf.io._tables._rows import NumberedLines, RowReader, split
from deepsphere_tf.io._tables._table import Table
from deepsphere_tf.io._tables._totals import TOTALS

__all__ = [
    "GAP",
    "TIME_ALIASES",
    "TOTALS",
    "NotATableError",
    "Table",
    "column_name",
    "decoded",
    "heading_key",
    "lines_of",
    "open_lines",
    "read_table",
    "read_tables",
    "spelling_key",
    "spreadsheet_safe",
]

TIME_ALIASES = dict.fromkeys(["date", "datetime", "validtime", "isotime", "timestamp"], "time")

_MAX_PREAMBLE_LINES = 100  # The header must be within this many lines of the top.
_MAX_HEADER_LENGTH = 100_000
_CELLS_PER_BATCH = 1_000_000
_DELIMITERS = ",;\t|"


class NotATableError(ValueError):
    """The file is not the kind of table that was asked for."""


def read_tables(
    member: Member,
    required: Sequence[str],
    aliases: dict[str, str] | None = None,
    headerless: tuple[Sequence[str], Callable[[list[str]], bool]] | None = None,
    tell: Callable[[str], None] = say,
    every_column: bool = True,
) -> Iterator[Table]:
    """Yield the rows of a delimited file in batches, each as a `Table`.

    The header is the first line that has the `required` columns. Titles above it, blank rows,
    comments and repeated headers are dropped. Iterate to the end, where truncation is detected.

    Args:
        member: The file.
        required: Column names, as `column_name` spells them.
        aliases: Maps other names that a column may have to the name to give it.
        headerless: For formats without a header: the column names, and a function that says
            whether a list of cells is a row of data.
        tell: Called with a notice for each assumption, and for possible data that is left out.
        every_column: If False, drop the unnamed index column of pandas and R without a notice.
    """

    def keys_of(cells: list[str]) -> list[str]:
        return column_keys(cells, aliases or {}, required)

    def reader_for(line: str) -> RowReader | None:
        for delimiter in _DELIMITERS:
            cells = split(line, delimiter)
            if set(required) <= set(keys_of(cells)):
                return RowReader(member.label, delimiter, keys_of(cells), cells, True, keys_of)
            if headerless and headerless[1](cells):
                return RowReader(
                    member.label, delimiter, list(headerless[0]), cells, False, keys_of
                )
        return None

    with member.open() as stream:
        lines = enumerate(lines_with_endings(stream, member.label), 1)
        preamble: list[tuple[int, str]] = []
        for number, line in itertools.islice(lines, _MAX_PREAMBLE_LINES):
            if reader := reader_for(line[:_MAX_HEADER_LENGTH]):
                for title in preamble:
                    reader.skip_preamble_line(*title)
                first_row = [] if reader.has_header else [(number, line)]
                yield from _tables(reader, itertools.chain(first_row, lines), tell, every_column)
                return
            preamble.append((number, line[:_MAX_HEADER_LENGTH]))
    raise NotATableError(
        f"{member.label}: expected a table with the columns {', '.join(required)}. "
        "Found no such header at the top of the file."
    )


def read_table(
    member: Member,
    required: Sequence[str],
    aliases: dict[str, str] | None = None,
    tell: Callable[[str], None] = say,
    every_column: bool = True,
) -> Table:
    """Read a whole file as one `Table`, as `read_tables` does. Raise if it has no rows."""
    parts = list(read_tables(member, required, aliases, tell=tell, every_column=every_column))
    if not parts:
        raise ValueError(f"{member.label}: the table has no rows below the header.")
    return dataclasses.replace(parts[0], cells=pd.concat([part.cells for part in parts]))


def spreadsheet_safe(text: str) -> str:
    """Escape the text of a CSV cell, so that no spreadsheet runs it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _tables(
    reader: RowReader, lines: NumberedLines, tell: Callable[[str], None], every_column: bool
) -> Iterator[Table]:
    name_counts = collections.Counter(filter(None, reader.columns))
    if repeated := [name for name, count in name_counts.items() if count > 1]:
        raise ValueError(
            f"{reader.label}: the header has two columns for {repeated[0]}. Rename one."
        )
    unnamed = [n for n, name in enumerate(reader.columns) if not name and (n or every_column)]
    dropped_columns, spellings = set(), dict(zip(reader.columns, reader.first_row, strict=False))
    rows = reader.read(lines)
    while batch := dict(itertools.islice(rows, 1 + _CELLS_PER_BATCH // len(reader.columns))):
        cells = pd.DataFrame(list(batch.values()), list(batch), reader.columns, dtype=object)
        dropped_columns |= {n + 1 for n in unnamed if "".join(cells.iloc[:, n]).strip()}
        yield Table(
            reader.label,
            cells[list(name_counts)],
            reader.delimiter,
            reader.has_header,
            reader.first_row,
            tell,
            spellings,
        )
    for message in reader.notices():
        tell(message)
    if dropped_columns:
        positions = ", ".join(map(str, sorted(dropped_columns)))
        tell(f"{reader.label}, column {positions}: left out because it has no name in the header.")
