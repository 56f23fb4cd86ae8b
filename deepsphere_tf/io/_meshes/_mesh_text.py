"""What the text formats share: lines as people save them, and errors that point at one."""

import io
from collections.abc import Iterator

from deepsphere_tf.io._tables import text as _text

Statements = Iterator[tuple[int, list[str]]]


def start_of(data: bytes) -> str:
    """The beginning of a file that may or may not be text, in lower case."""
    return _text.decoded(_stream(data[:65536])).read().lower()


def statements_of(data: bytes) -> Statements:
    """The words of each line that has any, without comments. A backslash continues a line."""
    carried: list[str] = []
    for number, line in enumerate(_text.lines_of(_stream(data)), 1):
        line = line.partition("#")[0].replace(";", " ").rstrip()
        if line.endswith("\\") and (carried or line.lower().split()[0] in ("v", "f")):
            carried += line[:-1].split()
        elif carried or line:
            if words := carried + line.split():
                yield number, words
            carried = []
    if carried:
        raise ValueError("expected a line after the last backslash: the file is truncated.")


def extend(words: list[str], count: int, statements: Statements) -> None:
    """Join the lines that follow, until there are `count` words. Long faces are wrapped."""
    while len(words) < count:
        if (statement := next(statements, None)) is None:
            raise ValueError(f"expected {count} numbers: the file is truncated")
        words += statement[1]


def coordinates(words: list[str], count: int = 3) -> list[float]:
    try:
        # Exporters in some countries write decimal commas.
        values = [float(word.replace(",", ".")) for word in words[:count]]
    except ValueError:
        values = []
    if len(values) < count:
        raise ValueError(f"expected {count} coordinates")
    return values


def at_line(number: int, words: list[str], error: object) -> ValueError:
    return ValueError(f"line {number}, {' '.join(words[:50])[:50]!r}: {error}")


def _stream(data: bytes) -> io.BufferedReader:
    return io.BufferedReader(io.BytesIO(data))  # type: ignore[arg-type]
