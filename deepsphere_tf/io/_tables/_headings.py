"""Column headings: which spellings name the same column, and which stay distinct."""

from __future__ import annotations

import collections
import functools
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence


def column_name(text: str) -> str:
    """Return a heading in lower case without spaces or punctuation, to look up a known column."""
    if text.isascii():
        return re.sub(r"[\W_]+", "", text).lower()
    # Many scripts write their vowels as marks, which \w does not match.
    composed = unicodedata.normalize("NFC", text)
    return "".join(char for char in composed if unicodedata.category(char)[0] in "LMN").lower()


def heading_key(text: str) -> str:
    """Return a heading in lower case without spaces or underscores, but with its punctuation."""
    composed = unicodedata.normalize("NFC", text).lower()
    visible = "".join(char for char in composed if char.isprintable() or char.isspace())
    separated = re.sub(r"(?<=\d)[\s_]+(?=\d)", "\0", visible.strip())  # 1_2 is not 12.
    return re.sub(r"[\s_]+", "", separated).replace("\0", "_") or visible.strip()


@functools.lru_cache(maxsize=4096)
def spelling_key(text: str) -> str:
    """Return a key that matches a name across files, such as "T-max (K)" with "tmax [K]".

    The keys of t+1 and t-1 differ, as do those of B-V and B+V, and of 1.5 and 15.
    """
    key = heading_key(text)
    return re.sub(r"[()\[\]{}\u00b0]|^'|(?<=\w)[-.,:](?=[^\W\d]|$)", "", key) or key


def column_keys(
    headings: Sequence[str], aliases: Mapping[str, str], required: Collection[str]
) -> list[str]:
    """Return the key of each column, or "" for a column without a heading.

    The key is the `column_name` or its alias. If that is empty, or would merge two columns that are
    neither required nor aliased, the key is the `heading_key`.
    """
    names = [aliases.get(name, name) for name in map(column_name, headings)]
    counts, known = collections.Counter(names), {*required, *aliases.values()}
    keys = [
        name if name in known or (name and counts[name] == 1) else heading_key(heading)
        for name, heading in zip(names, headings, strict=True)
    ]
    # A first column headed # holds a spreadsheet's row numbers.
    return ["", *keys[1:]] if keys[:1] == ["#"] else keys
