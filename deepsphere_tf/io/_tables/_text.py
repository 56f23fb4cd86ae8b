"""The one reader of text: files as people, Windows and spreadsheets save them.

What a file marks is detected. What is ambiguous is an error that names the line, never a guess.
"""

import collections
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence

import pandas as pd

from deepsphere_tf._support import say
from deepsphere_tf.io._archives import Member
from deepsphere_tf.io._tables._lines import decoded, ended_lines, lines_of, open_lines
from deepsphere_tf.io._tables._numbers import GAP
from deepsphere_tf.io._tables._rows import Lines, Rows, split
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
    "lines_of",
    "open_lines",
    "read_table",
    "read_tables",
    "spreadsheet_safe",
]

TIME_ALIASES = dict.fromkeys(["date", "datetime", "validtime", "isotime", "timestamp"], "time")

_PREAMBLE_LINES = 100  # How far down a header may stand.
_MAX_HEADER = 100_000
_CELLS_AT_A_TIME = 1_000_000
_DELIMITERS = ",;\t|"


class NotATableError(ValueError):
    """The file is not the kind of table that was asked for."""


def column_name(text: str) -> str:
    """A header cell without regard to case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", text).lower()


def read_tables(
    member: Member,
    required: Sequence[str],
    aliases: dict[str, str] | None = None,
    headerless: tuple[Sequence[str], Callable[[list[str]], bool]] | None = None,
    tell: Callable[[str], None] = say,
    every_column: bool = True,
) -> Iterator[Table]:
    """Stream a delimited file as tables of bounded size. Read to the end: a cut shows there.

    The header is the first line that has the `required` columns. Titles above it, blank rows,
    comments and repeated headers are dropped.

    Args:
        member: The file.
        required: Column names, as `column_name` spells them.
        aliases: Other names that a column may have, and the name to give it.
        headerless: For formats without a header: the columns, and a test for a row of data.
        tell: Gets a notice of all that may be data and is left out, and of what is assumed.
        every_column: If not, the unnamed first column that pandas and R write needs no notice.
    """

    def names(cells: list[str]) -> list[str]:
        return [(aliases or {}).get(name, name) for name in map(column_name, cells)]

    def layout(line: str) -> Rows | None:
        for delimiter in _DELIMITERS:
            cells = split(line, delimiter)
            if set(required) <= set(names(cells)):
                return Rows(member.label, delimiter, names(cells), cells, True, names)
            if headerless and headerless[1](cells):
                return Rows(member.label, delimiter, list(headerless[0]), cells, False, names)
        return None

    with member.open() as stream:
        lines = enumerate(ended_lines(stream, member.label), 1)
        above: list[tuple[int, str]] = []
        for number, line in itertools.islice(lines, _PREAMBLE_LINES):
            if rows := layout(line[:_MAX_HEADER]):
                for title in above:
                    rows.pass_over(*title)
                first = [] if rows.has_header else [(number, line)]
                yield from _tables(rows, itertools.chain(first, lines), tell, every_column)
                return
            above.append((number, line[:_MAX_HEADER]))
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
    """A whole table, which must have rows."""
    parts = list(read_tables(member, required, aliases, tell=tell, every_column=every_column))
    if not parts:
        raise ValueError(f"{member.label}: expected rows below the header. Found none.")
    return dataclasses.replace(parts[0], cells=pd.concat([part.cells for part in parts]))


def spreadsheet_safe(text: str) -> str:
    """Text for a CSV cell that no spreadsheet will run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _tables(
    rows: Rows, lines: Lines, tell: Callable[[str], None], every_column: bool
) -> Iterator[Table]:
    named = collections.Counter(filter(None, rows.columns))
    if repeated := [name for name, count in named.items() if count > 1]:
        raise ValueError(f"{rows.label}: the header has two columns for {repeated[0]}.")
    unnamed = [n for n, name in enumerate(rows.columns) if not name and (n or every_column)]
    lost, spelled = set(), dict(zip(rows.columns, rows.top, strict=False))
    data = rows.read(lines)
    while batch := dict(itertools.islice(data, 1 + _CELLS_AT_A_TIME // len(rows.columns))):
        cells = pd.DataFrame(list(batch.values()), list(batch), rows.columns, dtype=object)
        lost |= {n + 1 for n in unnamed if "".join(cells.iloc[:, n]).strip()}
        yield Table(
            rows.label, cells[list(named)], rows.delimiter, rows.has_header, rows.top, tell, spelled
        )
    for message in rows.notices():
        tell(message)
    if lost:
        positions = ", ".join(map(str, sorted(lost)))
        tell(f"{rows.label}, column {positions}: left out, for it has no name in the header.")
