"""Progress and notices, on standard error."""

import re
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_SECONDS_BETWEEN_LINES = 15
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that a user's names cannot steer a terminal.

    So are the bytes of a file name that is not UTF-8.
    """

    def spelled(found: re.Match[str]) -> str:
        if "\udc80" <= found[0] <= "\udcff":
            return f"\\x{ord(found[0]) - 0xDC00:02x}"
        return ascii(found[0])[1:-1]

    return _CONTROL.sub(spelled, text)


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Show a bar on a terminal, and an occasional line in a log."""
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
