"""The examples that a run has learned from, and finding them again in other data."""

from __future__ import annotations

import dataclasses
import hashlib
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from deepsphere_tf import _runs
from deepsphere_tf._support import replacing
from deepsphere_tf.tasks._fingerprints import FINGERPRINT_SIZE, copy_tolerances
from deepsphere_tf.tasks._identity import Identity


@dataclasses.dataclass(frozen=True)
class ExampleSet:
    """The identities of some examples, as arrays. Texts are hashed, and 0 stands for none.

    A run can thus be shared without the names of its files.
    """

    fingerprints: np.ndarray
    sources: np.ndarray
    names: np.ndarray
    groups: np.ndarray
    keys: np.ndarray
    times: np.ndarray
    reaches: np.ndarray
    """In seconds. Another time of the same series is no fair test if it lies closer than this."""
    validates: np.ndarray
    """Whether the example only chose the best epoch."""

    @classmethod
    def of(
        cls, identities: Sequence[Identity], source: str, reach: float, validates: bool = False
    ) -> ExampleSet:
        """Collect the identities of one split of the data that was prepared from `source`."""
        unknown, count = np.full(FINGERPRINT_SIZE, np.nan), len(identities)
        fingerprints = [unknown if i.fingerprint is None else i.fingerprint for i in identities]
        return cls(
            fingerprints=np.array(fingerprints, np.float32).reshape(count, FINGERPRINT_SIZE),
            sources=_hashed([source] * count),
            names=_hashed([each.name for each in identities]),
            groups=_hashed([each.group for each in identities]),
            keys=_hashed([each.key for each in identities]),
            times=np.array([each.time for each in identities], np.float64),
            reaches=np.full(count, float(reach)),
            validates=np.full(count, validates),
        )

    @classmethod
    def read(cls, run: Path) -> ExampleSet | None:
        """Read the examples that a run remembers, if it does."""
        if not (file := run / _runs.EXAMPLES).exists():
            return None
        try:
            with np.load(file) as arrays:
                return cls(**arrays)
        except (ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{file} is damaged ({error}).") from error

    def write(self, run: Path) -> None:
        """Store the examples in a run's folder."""
        with replacing(run / _runs.EXAMPLES) as temporary, temporary.open("wb") as stream:
            np.savez_compressed(stream, **vars(self))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, chosen: np.ndarray) -> ExampleSet:
        return ExampleSet(*(array[chosen] for array in vars(self).values()))

    def __add__(self, other: ExampleSet) -> ExampleSet:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return ExampleSet(*map(np.concatenate, pairs))


def seen_among(candidates: ExampleSet, seen: ExampleSet, same_data: bool) -> np.ndarray:
    """Mark the candidates that a run has `seen`: itself, or a copy, or a close relative.

    Args:
        candidates: The examples of one data set.
        seen: Those of the run, and of any run that it started from.
        same_data: Whether the run trained on this very data set. Its series may then repeat a
            map at a later time, as a climatology does, of which the user has been warned.
    """
    marked = _shared(candidates.keys, seen.keys)
    for source in np.unique(seen.sources):
        part = seen[seen.sources == source]
        same_source = bool(source and np.all(candidates.sources == source))
        nearest, is_copy, is_twin = _nearest_by_values(candidates, part)
        same_time = candidates.times == part.times[nearest]
        marked |= is_copy & (same_time | np.isnan(candidates.times) | (not same_data))
        if same_source:
            marked |= _shared(candidates.names, part.names)
        # Other data may number its groups alike by chance, but not if copies keep their groups.
        if same_source or np.any(is_copy & (candidates.groups == part.groups[nearest])):
            marked |= in_known_groups(candidates, part)
        # Another member of an ensemble has the same times, but not the same weather.
        concurrent = np.isin(candidates.times, part.times)
        same_series = same_source or 2 * np.sum(is_twin & same_time) > concurrent.sum()
        if same_series and not (same_data and same_source):
            marked |= _within_reach(candidates.times, part)
    return marked


def in_known_groups(candidates: ExampleSet, seen: ExampleSet) -> np.ndarray:
    """Mark the candidates whose group has the name of one that the run has seen."""
    return _shared(candidates.groups, seen.groups)


def within_period(candidates: ExampleSet, seen: ExampleSet) -> np.ndarray:
    """Mark the candidates that date from the period of the run's series, or from its gap."""
    times = seen.times[np.isfinite(seen.times) & (seen.reaches > 0)]
    reach = seen.reaches.max(initial=0)
    first, last = times.min(initial=np.inf) - reach, times.max(initial=-np.inf) + reach
    return (first <= candidates.times) & (candidates.times <= last)


def _nearest_by_values(candidates: ExampleSet, seen: ExampleSet) -> tuple[np.ndarray, ...]:
    """Return each candidate's nearest example, whether it is a copy, and whether it is a twin.

    A twin is far closer than any other, as the same map is after it has been regridded.
    """
    nearest, distances = np.zeros(len(candidates), int), np.full((len(candidates), 2), np.inf)
    known, asked = (np.isfinite(x.fingerprints).all(axis=1) for x in (seen, candidates))
    tolerances = np.zeros(len(candidates))
    if known.any() and asked.any():
        tree = KDTree(seen.fingerprints[known])
        distances[asked], indices = tree.query(candidates.fingerprints[asked], 2)
        nearest[asked] = np.flatnonzero(known)[indices[:, 0]]
        tolerances[asked] = copy_tolerances(seen.fingerprints[known])[indices[:, 0]]
    is_copy = distances[:, 0] <= tolerances
    return nearest, is_copy, is_copy | (distances[:, 0] < distances[:, 1] / 2)


def _within_reach(times: np.ndarray, seen: ExampleSet) -> np.ndarray:
    in_series = np.isfinite(seen.times) & (seen.reaches > 0)
    if not in_series.any():
        return np.zeros(len(times), bool)
    known = np.unique(seen.times[in_series])
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
    return abs(times - nearest) <= seen.reaches.max()


def _shared(hashes: np.ndarray, known: np.ndarray) -> np.ndarray:
    return (hashes != 0) & np.isin(hashes, known)


def _hashed(texts: Sequence[str]) -> np.ndarray:
    digests = [hashlib.sha256(ascii(text).encode()).digest()[:8] for text in texts]
    return np.array(
        [int.from_bytes(d) if t else 0 for t, d in zip(texts, digests, strict=True)], "u8"
    )
