"""Drawing users' names as they are written, in any script."""

from __future__ import annotations

import contextlib
import functools
import unicodedata
from collections.abc import Iterable
from typing import Any

from deepsphere_tf._support._names import unique_names
from deepsphere_tf._support._progress import printable, say

# These draw a placeholder for every character, or need colour layers that Matplotlib lacks.
_UNUSABLE_FONTS = ("Last Resort", "LastResort", "Adobe Blank", "Color Emoji", "NonUnicode")


def lettering(
    names: Iterable[str], width: int = 32, max_lines: int = 3
) -> tuple[list[str], dict[str, Any]]:
    """Return the strings and the Matplotlib text properties that draw names literally.

    Installed fonts supply the characters that the default font lacks. Control characters, and
    those that no font has, are spelled as escapes.

    Args:
        names: The names to draw. Different names stay different, even when shortened.
        width: The width of a line, in Latin letters. A longer name is wrapped.
        max_lines: The limit of lines for a name. A longer name loses its middle.
    """
    from matplotlib import rcParams

    texts, families = [printable(str(name)) for name in names], list(rcParams["font.family"])
    missing = set("".join(texts))
    for family in families:
        missing -= _characters_in_font(family, missing)
    fallbacks, undrawable = _fallback_fonts(frozenset(missing)) if missing else ([], set())
    if undrawable:
        _warn_once_of_missing_font()
    fitted = {}
    for text in dict.fromkeys(texts):
        letters = [ascii(letter)[1:-1] if letter in undrawable else letter for letter in text]
        fitted[text] = _fit_to_lines(letters, width, max_lines)
    distinct = dict(zip(fitted, unique_names(fitted.values()), strict=True))
    properties = {"fontfamily": families + fallbacks, "parse_math": False}
    return [distinct[text] for text in texts], properties


def text_width(text: str) -> int:
    """Return the width of the longest line in Latin letters. A CJK character counts as two."""

    def width(letter: str) -> int:
        if unicodedata.combining(letter):
            return 0
        return 2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1

    return max(sum(map(width, line)) for line in text.split("\n"))


def without_math(text: str) -> str:
    """Escape dollar signs, so that Matplotlib does not read the text as a formula."""
    return text.replace("$", r"\$")


def _fit_to_lines(letters: list[str], width: int, max_lines: int) -> str:
    """Wrap a name, and shorten it if need be. An escape is one letter, and is never divided."""
    kept = min(len(letters), width * max_lines)
    while True:
        # Similar names mostly differ at one of their ends.
        ends = [*letters[: kept - kept // 2], "…", *letters[len(letters) - kept // 2 :]]
        lines = _wrap(letters if kept == len(letters) else ends, width)
        if len(lines) <= max_lines or not kept:
            return "\n".join(lines)
        kept -= 1


def _wrap(letters: list[str], width: int) -> list[str]:
    """Break lines after a space or a separator in their second half, or else anywhere."""
    lines: list[list[str]] = [[]]
    for letter in letters:
        line = lines[-1]
        if line and text_width("".join(line) + letter) > width:
            breaks = [n + 1 for n in range(len(line) // 2, len(line)) if line[n] in " _-/"]
            end = breaks[-1] if breaks else len(line)
            lines[-1:] = line[:end], line[end:]
        lines[-1].append(letter)
    return ["".join(line) for line in lines]


def _characters_in_font(family: str, characters: set[str]) -> set[str]:
    """Return the characters that the regular face of a font family has."""
    from matplotlib import font_manager

    file = font_manager.findfont(font_manager.FontProperties(family=[family]))
    font = font_manager.get_font(file)
    return {character for character in characters if font.get_char_index(ord(character))}


@functools.lru_cache(maxsize=64)
def _fallback_fonts(characters: frozenset[str]) -> tuple[list[str], set[str]]:
    """Return a short list of font families for these characters, and the characters none has."""
    from matplotlib import font_manager, ft2font

    manager = font_manager.fontManager
    # Matplotlib's stored list of fonts does not notice those that were installed later.
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)
    counts: dict[str, int] = {}
    for entry in manager.ttflist:
        if not any(word in entry.name for word in _UNUSABLE_FONTS):
            with contextlib.suppress(OSError, RuntimeError):
                font = ft2font.FT2Font(entry.fname)
                count = sum(bool(font.get_char_index(ord(c))) for c in characters)
                # A family's bold face, which may be listed first, often has fewer characters.
                counts[entry.name] = max(count, counts.get(entry.name, 0))
    families, missing = [], set(characters)
    for family in sorted(counts, key=lambda name: (-counts[name], "Sans" not in name, name)):
        if missing and counts[family] and (drawn := _characters_in_font(family, missing)):
            families.append(family)
            missing -= drawn
    return families, missing


@functools.cache
def _warn_once_of_missing_font() -> None:
    say(
        "No installed font has all the characters of the names in a picture, so those are drawn "
        "as escapes such as \\u732b. Install a font for their script, such as one of Noto's."
    )
