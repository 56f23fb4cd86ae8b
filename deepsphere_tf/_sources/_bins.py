"""Making one example of a sky that has a file for each redshift bin or frequency."""

from __future__ import annotations

import collections
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from deepsphere_tf._support import say
from deepsphere_tf.io import maps, text

Files = tuple[Path, ...]


def skies_in_bins(source: Path, files: list[Path], channels: Sequence[str]) -> list[maps.BinnedSky]:
    """Return the skies that come in several files, unless one file has the channels to read."""
    named = maps.binned_skies(file.relative_to(source) for file in files)
    paths = [p for sky in named for p in sky.paths if maps.form_of(source / p) in ("sky", "array")]
    skies = [
        maps.BinnedSky(source / sky.name, tuple(source / path for path in sky.paths))
        for sky in maps.binned_skies(paths)
    ]
    if not skies or len(channels) == 1:
        return []
    with maps.open_maps(skies[0].paths[:1], "ring") as file:
        if file.kind != "sky" or file.steps > 1:
            return []
        if channels:
            return [] if {*map(str.lower, channels)} <= {*map(str.lower, file.channels)} else skies
    # A few folders of files called shell1, shell2 and so on hold many skies.
    return skies if len(skies) >= len(skies[0].paths) else []


def with_bins_joined(examples: list[Files], skies: list[maps.BinnedSky]) -> list[Files]:
    """Replace the files of each sky by one example, and raise if a sky lacks a bin."""
    if not skies:
        return examples
    sky_of = {path: sky for sky in skies for path in sky.paths}
    usual = max(skies, key=lambda sky: len(sky.paths))
    for first, *_ in examples:
        if (own := sky_of[first].bins if first in sky_of else ()) != usual.bins:
            raise ValueError(
                f"{first}: expected a file for each of the bins {', '.join(usual.bins)} of its "
                f"sky. Found {', '.join(own) or 'no other'}. To take each file for an example of "
                "its own, name its columns in data.inputs."
            )
    names = ", ".join(path.name for path in usual.paths)
    say(f"Each sky is read from {len(usual.paths)} files, as in {names}.")
    return list(dict.fromkeys(sky_of[first].paths for first, *_ in examples))


def with_rows_joined(
    table: text.Table, listed: list[Files], skies: list[maps.BinnedSky], targets: Sequence[str]
) -> tuple[text.Table, list[Files]]:
    """Keep one row for each sky, if labels.csv lists its bins and gives them the same targets."""
    if skies and any(files[1:] for files in listed):
        # The rows name whole skies already. This raises if one of them lacks a bin.
        with_bins_joined(listed, skies)
        return table, listed
    known = {first for first, *_ in listed}
    skies = [
        maps.BinnedSky(sky.name, paths)
        for sky in skies
        if len(paths := tuple(path for path in sky.paths if path in known)) > 1
    ]
    named = {*map(text.column_name, targets)} & {*table.cells}
    columns = (named | {"split", "group", "time"} if named else {*table.cells}) - {"file"}
    cells = [table.text(column) for column in table.cells if column in columns]
    sky_of = {path: sky.paths for sky in skies for path in sky.paths}
    rows = collections.defaultdict(list)
    for row, files in enumerate(listed):
        rows[sky_of.get(files[0], files)].append(row)
    if not skies or any(len({*column[own]}) > 1 for column in cells for own in rows.values()):
        return table, listed
    firsts = [own[0] for own in rows.values()]
    return table.where(np.isin(np.arange(len(listed)), firsts)), with_bins_joined(listed, skies)
