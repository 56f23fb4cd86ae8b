"""Progress and notices, on standard error."""

import re
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_SECONDS_BETWEEN_LINES = 15
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def say(message: str) -> None:
    """Print a notice to standard error, with its control characters escaped."""
    print(printable(message), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Escape control characters, so that a user's names cannot send commands to a terminal.

    The bytes of a file name that is not UTF-8 are escaped too.
    """

    def escape(match: re.Match[str]) -> str:
        if "\udc80" <= match[0] <= "\udcff":
            return f"\\x{ord(match[0]) - 0xDC00:02x}"
        return ascii(match[0])[1:-1]

    return UNPRINTABLE.sub(escape, text)


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield the items and show progress: a bar on a terminal, or an occasional line in a log."""
    if sys.stderr.isatty():
        from rich import console, progress

        terminal = console.Console(stderr=True)
        yield from progress.track(items, description, total, console=terminal, transient=True)
        return
    last = time.monotonic()
    for count, item in enumerate(items, 1):
        yield item
        if time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            say(f"{description}: {count}{f' of {total}' if total else ''}")
            last = time.monotonic()
