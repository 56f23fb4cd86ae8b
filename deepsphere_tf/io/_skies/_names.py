"""Storing users' names in FITS headers, which hold only ASCII and ignore the case of names."""

from __future__ import annotations

import re
import string
import unicodedata
import urllib.parse
from collections.abc import Iterable, Sequence

from deepsphere_tf._support import unique_names

_MAX_NAME_LENGTH = 64  # A card holds 68 characters, and a name may still get a number.
_UNESCAPED = string.punctuation.replace("%", "").replace("&", "").replace("'", "") + " "


def column_names(names: Sequence[str], reserved: Iterable[str]) -> list[str]:
    """Return a valid FITS name for each column, unique regardless of letter case."""
    return unique_names(map(_fits_name, names), reserved, str.upper)


def encode_name(name: str) -> str:
    """Return any text as ASCII, with UTF-8 escaped as in a URL."""
    return urllib.parse.quote(name, _UNESCAPED, errors="replace")


def restore_name(column: str, stated: str) -> str:
    """Return the full name from the TNAME card `stated`, unless the column was renamed since."""
    name = urllib.parse.unquote(stated)
    return (
        name if name and re.fullmatch(rf"{re.escape(_fits_name(name))}(_\d+)?", column) else column
    )


def ascii_unit(unit: str) -> str:
    """Return a unit as FITS spells it, such as uK for a microkelvin."""
    plain = unicodedata.normalize("NFKC", unit).translate({0x3BC: "u", 0xB0: "deg", 0x2212: "-"})
    return _escape_non_ascii(plain)


def _fits_name(name: str) -> str:
    # A card writes each quote twice.
    return _escape_non_ascii(name)[: max(1, _MAX_NAME_LENGTH - name.count("'"))].strip() or "_"


def _escape_non_ascii(text: str) -> str:
    return re.sub(r"[^ -~]", lambda match: f"u{ord(match[0]):04x}", text)
