"""Decoding bytes into lines of text, in any common encoding and with any line ending."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from typing import Any

from deepsphere_tf.io._archives import Member

_MAX_LINE_LENGTH = 2**24


def _decode_as_cp1252(error: Any) -> tuple[str, int]:
    """Decode bytes that are invalid UTF-8 as Windows-1252. They occur in names and comments."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("deepsphere_tf.code_page", _decode_as_cp1252)


def decoded(stream: io.BufferedReader) -> io.TextIOWrapper:
    """Decode a stream in UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ending."""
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


def lines_with_endings(stream: io.BufferedReader, label: str) -> Iterator[str]:
    """Yield the lines with their endings, which the last line may lack.

    Byte order marks and end-of-file marks, which concatenated files leave behind, are removed.
    """
    text = decoded(stream)
    while line := text.readline(_MAX_LINE_LENGTH):
        # One final NUL may end a C string. Any other NUL means lost or binary data.
        if len(line) == _MAX_LINE_LENGTH or (
            "\0" in line and not re.fullmatch(r"[^\0]*(?<!\d)\0", line)
        ):
            raise ValueError(f"{label} is not text, or is damaged: it holds binary data.")
        yield line.strip("\ufeff\x1a\0")


def lines_of(stream: io.BufferedReader, label: str = "the file") -> Iterator[str]:
    """Yield the lines of a stream without their endings. `label` names the file in errors."""
    return (line.rstrip("\n\ufeff\x1a") for line in lines_with_endings(stream, label))


@contextlib.contextmanager
def open_lines(member: Member) -> Iterator[Iterator[str]]:
    """Open a text file, and give an iterator over its lines without their endings."""
    with member.open() as stream:
        yield lines_of(stream, member.label)
