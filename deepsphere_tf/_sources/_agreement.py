"""Making files agree on what their channels are, whichever of them comes first."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from pathlib import Path

from deepsphere_tf._support import label_key, merged_spellings, say
from deepsphere_tf.io import maps


def reconciled(
    layout: maps.Layout, files: Iterable[tuple[Path, ...]], opener: maps.Opener
) -> list[maps.Channel]:
    """Return the layout's channels, with the units and levels that any of the files states.

    Every file is later converted to these, or refused.
    """
    channels, files = list(layout.channels), list(files)
    without_unit: dict[int, str] = {}
    for paths in files if len(files) > 1 else []:
        with opener(paths) as file:
            matched = file.matched(dataclasses.replace(layout, channels=tuple(channels)))
            for n, stated in enumerate(file.channels[channel.name] for channel in matched):
                channels[n] = _completed(channels[n], stated)
                if not stated.unit:
                    without_unit.setdefault(n, file.label)
    for n, label in without_unit.items():
        if channels[n].unit:
            say(
                f"Warning: {label} states no unit for {channels[n].name}, though other files do. "
                f"It is taken to be in {channels[n].unit}, to which the others are converted."
            )
    return channels


def merged_classes(channel: maps.Channel, other: maps.Channel | None) -> maps.Channel:
    """Add another file's classes to the labels. A name is one class, whatever its number."""
    if not (other and other.classes) or other.classes.items() <= channel.classes.items():
        return channel
    if other.standard_name == maps.WORDS and not channel.classes:
        return other  # The first file has only marks for a gap, or words that look like them.
    known = list(channel.classes.values())
    spellings = merged_spellings(other.classes.values(), say, known)
    if channel.standard_name == maps.WORDS:
        words = sorted({*known, *spellings.values()})
        return dataclasses.replace(channel, classes=dict(enumerate(words)))
    classes = dict(channel.classes)
    for value, name in other.classes.items():
        if label_key(name) not in map(label_key, classes.values()):
            classes[max(classes | other.classes) + 1 if value in classes else value] = name
    return dataclasses.replace(channel, classes=classes)


def _completed(channel: maps.Channel, stated: maps.Channel) -> maps.Channel:
    levelled = stated if channel.level is None else channel
    same_level = channel.level == stated.level
    return dataclasses.replace(
        channel,
        unit=channel.unit or stated.unit,
        standard_name=channel.standard_name or stated.standard_name,
        level=levelled.level,
        level_unit=levelled.level_unit or (stated.level_unit if same_level else ""),
        level_positive=levelled.level_positive,
        possible_levels=channel.possible_levels or stated.possible_levels,
    )
