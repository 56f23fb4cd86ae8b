"""Users' names and labels: which spellings mean the same, and how to keep names apart."""

from __future__ import annotations

import collections
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable

SPREADSHEET_ERROR = (
    r"#(?:n/?[adv]|n/b|#+|getting_data|(?:n/d|nom|nome|naam|name|nombre|namn)\?"
    r"|[¡¿]?[^\W\d_][\w/.' ]*[!?])|err:\d{3}"
)
"""A pattern for cells such as #N/A, #DIV/0!, #WERT! and Err:502. Match it ignoring case."""

_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x2060, 0xFEFF])


def is_missing_label(label: str) -> bool:
    """Tell whether a cell is empty, a spreadsheet's error value, or a printed NaN.

    "NA" and "none" are labels: they may mean the North Atlantic, or no event.
    """
    return bool(re.fullmatch(rf"|nan|<na>|n/a|{SPREADSHEET_ERROR}", label_key(label)))


def label_key(label: str) -> str:
    """Return a form that is equal for labels that differ only in case, spacing or Unicode form.

    A whole number also equals the same number with a decimal point, as 3 and 3.0.
    """
    composed = unicodedata.normalize("NFKC", label.translate(_INVISIBLE))
    folded = unicodedata.normalize("NFKC", composed.casefold())
    return re.sub(r"^(-?\d+)\.0+$", r"\1", " ".join(folded.split()))


def merged_spellings(
    labels: Iterable[str], notify: Callable[[str], None], preferred: Iterable[str] = ()
) -> dict[str, str]:
    """Map each label to the one spelling that stands for all its variants.

    Args:
        labels: All labels, with repeats. The commonest spelling wins, and then the shortest.
        notify: Receives a sentence for each set of spellings that was merged.
        preferred: Spellings that win however rare they are, such as a trained model's classes.
    """
    counts, preferred = collections.Counter(labels), list(preferred)
    variants = collections.defaultdict(list)
    for label in sorted(counts, key=lambda label: (-counts[label], len(label), label)):
        variants[label_key(label)].append(label)
    preferred_by_key = {label_key(label): label for label in preferred}
    mapping: dict[str, str] = {}
    for key, spellings in variants.items():
        canonical = preferred_by_key.get(key, spellings[0])
        # A model that was trained before spellings were merged may have several of them.
        mapping |= {label: label if label in preferred else canonical for label in spellings}
        if merged := [repr(label) for label in spellings if mapping[label] != label]:
            notify(
                f"Merged the label {' and '.join(merged)} into {canonical!r}: they differ only in "
                "letter case, white space or how the characters are written."
            )
    return mapping


def unique_names(
    names: Iterable[str], taken: Iterable[str] = (), key: Callable[[str], str] = str
) -> list[str]:
    """Return the names, with _2, _3 and so on added to each that is taken or came earlier.

    Args:
        names: The names, in order of priority. A name that collides with none stays as it is.
        taken: Names that are in use already.
        key: A function that normalises names for comparison, such as `str.upper` for FITS.
    """
    names, used = list(names), set(map(key, taken))
    requested, unique = set(map(key, names)), []
    for name in names:
        if key(name) in used:
            numbered = (f"{name}_{n}" for n in itertools.count(2))
            name = next(
                candidate for candidate in numbered if key(candidate) not in used | requested
            )
        used.add(key(name))
        unique.append(name)
    return unique
