"""What prepared data was made from, and what it holds."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import keras
import numpy as np
import tensorflow_datasets as tfds

from deepsphere_tf import _runs
from deepsphere_tf._support import digest, read_json, track, write_json

SOURCE_FILES = "source_files.json"
_CONTENTS = "contents.json"

Listing = dict[str, list]
"""The size, the two times of change and the digest of each file, by its name."""


def listing(sources: Sequence[Path], without: Path, known: Listing | None = None) -> Listing:
    """List the files at or below `sources`. Those untouched since `known` are not read again."""
    entries, files = {}, list(named_files(sources, without))
    for name, file in track(files, "Checking the source", len(files)):
        status = file.stat()
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
        earlier = (known or {}).get(name, [])
        entries[name] = earlier if earlier[:3] == stamp else [*stamp, digest(file)]
    return entries


def named_files(sources: Sequence[Path], without: Path) -> Iterator[tuple[str, Path]]:
    """Yield each source file with its name, except hidden files, runs and the folder `without`."""
    seen = {without.resolve()}

    def below(folder: Path) -> Iterator[Path]:
        seen.add(folder.resolve())
        for entry in sorted(folder.glob("[!.]*")):
            if entry.is_file() and os.access(entry, os.R_OK):
                yield entry
            elif entry.is_dir() and entry.resolve() not in seen and not _is_our_output(entry):
                yield from below(entry)

    for source in sources:
        if source.is_dir():
            yield from ((file.relative_to(source).as_posix(), file) for file in below(source))
        else:
            yield source.name, source


def changes(before: Listing, now: Listing) -> str:
    """Say how two listings differ. The text is empty if they do not."""
    kinds = {
        "new": sorted(now.keys() - before.keys()),
        "gone": sorted(before.keys() - now.keys()),
        "changed": [name for name in now if name in before and now[name][3] != before[name][3]],
    }
    return "; ".join(
        f"{kind}: {names[0]}{f' and {len(names) - 1} more' if names[1:] else ''}"
        for kind, names in kinds.items()
        if names
    )


def training_digest(data: tfds.core.DatasetBuilder) -> str:
    """Return a digest of the class names and of the training and validation examples, unordered."""
    cache = Path(data.data_dir, _CONTENTS)
    if cache.exists():
        return read_json(cache)["training"]
    parts: list[object] = [
        feature.names
        for _, feature in sorted(data.info.features.items())
        if isinstance(feature, tfds.features.ClassLabel)
    ]
    for split in "train", "validation":
        examples = data.as_dataset(split, read_config=tfds.ReadConfig(try_autocache=False))
        tracked = track(tfds.as_numpy(examples), f"Checking the {split} split", len(examples))
        parts.append(sum(map(_example_digest, tracked)))
    result = hashlib.sha256(json.dumps(parts).encode()).hexdigest()
    with contextlib.suppress(OSError):  # Shared data may be read-only.
        write_json(cache, {"training": result})
    return result


def _example_digest(example: dict) -> int:
    total = hashlib.sha256()
    for leaf in keras.tree.flatten(example):
        values = np.asarray(getattr(leaf, "flat_values", leaf))
        total.update(values.tobytes() if values.dtype != object else repr(values.tolist()).encode())
    return int.from_bytes(total.digest())


def _is_our_output(folder: Path) -> bool:
    marks = [_runs.CHECKPOINT, _runs.LOSS, "dataset_info.json", "models.config"]
    return any((folder / name).exists() for name in marks)
