"""Helpers for text mesh formats: splitting lines into words, and errors that quote a line."""

import io
from collections.abc import Iterator

from deepsphere_tf.io._tables import text as _text

Statements = Iterator[tuple[int, list[str]]]


def text_prefix(data: bytes) -> str:
    """Decode the first 64 KiB of a file, which need not be text, and return it in lower case."""
    return _text.decoded(_stream(data[:65536])).read().lower()


def read_statements(data: bytes) -> Statements:
    """Yield the number and the words of each non-empty line.

    Comments are removed. A backslash at the end continues a vertex or a face on the next line.
    """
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
        raise ValueError("the file is truncated: its last line ends in a backslash.")


def extend_words(words: list[str], count: int, statements: Statements) -> None:
    """Append the next lines' words to `words` until it has `count`. Long faces span lines."""
    while len(words) < count:
        if (statement := next(statements, None)) is None:
            raise ValueError(f"expected {count} numbers: the file is truncated")
        words += statement[1]


def coordinates(words: list[str], count: int = 3) -> list[float]:
    """Parse the first `count` words as floats."""
    try:
        # Exporters in some countries write decimal commas.
        values = [float(word.replace(",", ".")) for word in words[:count]]
    except ValueError:
        values = []
    if len(values) < count:
        raise ValueError(f"expected {count} coordinates")
    return values


def line_error(number: int, words: list[str], error: object) -> ValueError:
    return ValueError(f"line {number}, {' '.join(words[:50])[:50]!r}: {error}")


def _stream(data: bytes) -> io.BufferedReader:
    return io.BufferedReader(io.BytesIO(data))  # type: ignore[arg-type]
