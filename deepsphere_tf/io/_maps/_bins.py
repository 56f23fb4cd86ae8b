"""Recognising the files that hold the redshift bins or the frequencies of one sky."""

from __future__ import annotations

import collections
import dataclasses
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

_BIN = re.compile(
    r"(?<![a-z])(?:(?:z|tomo)?_?bin|tomo|shell|zs?)[_-]?(\d+)(?!\.?\d)|(?<![\d.])(\d+)_?ghz",
    re.IGNORECASE,
)
_MAX_BINS = 32


@dataclasses.dataclass(frozen=True)
class BinnedSky:
    """Files whose paths differ only in a bin, such as 7_bin1.fits and 7_bin2.fits."""

    name: Path
    """Their path without the bin and the ending."""
    paths: tuple[Path, ...]

    @property
    def bins(self) -> tuple[str, ...]:
        return bins_of(self.paths)


def binned_skies(paths: Iterable[Path]) -> list[BinnedSky]:
    """Group files by the last bin that each path names. Files without a partner are left out."""
    groups = collections.defaultdict(list)
    for path in paths:
        if found := _last_bin(path):
            before, after = path.as_posix()[: found.start()], path.as_posix()[found.end() :]
            groups[before, after].append((int(found[1] or found[2]), path))
    return [
        BinnedSky(_name(*key), tuple(path for _, path in sorted(members)))
        for key, members in groups.items()
        if 1 < len(dict(members)) == len(members) <= _MAX_BINS
    ]


def bins_of(paths: Sequence[Path]) -> tuple[str, ...]:
    """Return the number of each file's bin, or else its place among them, counted from 1."""
    found = map(_last_bin, paths)
    return tuple(str(int(x[1] or x[2]) if x else n + 1) for n, x in enumerate(found))


def _last_bin(path: Path) -> re.Match | None:
    return next(reversed([*_BIN.finditer(path.as_posix())]), None)


def _name(before: str, after: str) -> Path:
    after = re.sub(r"(\.(fits?|npy|hsp|hs|gz|bz2|xz|fz|zip))+$", "", after, flags=re.IGNORECASE)
    is_first = before.endswith("/") or not before
    return Path(before + after.lstrip("_-./") if is_first else before.rstrip("_-.") + after)
