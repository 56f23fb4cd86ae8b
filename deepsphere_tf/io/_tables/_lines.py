"""Lines of text from bytes, as people, Windows and spreadsheets save them."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from typing import Any

from deepsphere_tf.io._archives import Member

_MAX_LINE = 2**24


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


def ended_lines(stream: io.BufferedReader, label: str) -> Iterator[str]:
    """The lines, without the marks that joined files leave behind. The last may lack its ending."""
    text = decoded(stream)
    while line := text.readline(_MAX_LINE):
        # One NUL may close a C string. More of them stand where a crash lost the data.
        if len(line) == _MAX_LINE or ("\0" in line and not re.fullmatch(r"[^\0]*(?<!\d)\0", line)):
            raise ValueError(f"{label} is not text, or is damaged: it holds binary data.")
        yield line.strip("\ufeff\x1a\0")


def lines_of(stream: io.BufferedReader, label: str = "the file") -> Iterator[str]:
    """The lines, without their endings."""
    return (line.rstrip("\n\ufeff\x1a") for line in ended_lines(stream, label))


@contextlib.contextmanager
def open_lines(member: Member) -> Iterator[Iterator[str]]:
    with member.open() as stream:
        yield lines_of(stream, member.label)
