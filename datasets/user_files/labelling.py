"""For `segment`: where the label of each pixel comes from."""

from __future__ import annotations

import collections
import dataclasses
import re
from pathlib import Path

from deepsphere_tf._support import Skipped, one_of
from deepsphere_tf.datasets.user_files.events import with_events
from deepsphere_tf.datasets.user_files.listing import Item
from deepsphere_tf.datasets.user_files.options import Options
from deepsphere_tf.datasets.user_files.survey import Survey
from deepsphere_tf.io import maps


def labelled(
    items: list[Item], survey: Survey, options: Options, named: Path | None
) -> tuple[list[Item], maps.Channel]:
    """The items with their targets, and the labels' channel. `named` is a table or a folder."""
    if named is None:
        return items, survey.channels[_variable(survey, str(options.target))]
    if named.is_dir():
        return _with_files(items, named), maps.Channel("")
    items, classes = with_events(items, named, options.radius)
    return items, maps.Channel("", classes=dict(enumerate(classes)))


def _variable(survey: Survey, target: str) -> str:
    named = [name for name in survey.channels if re.fullmatch(r"(?i)(label|class)(s|es)?", name)]
    found = named or [name for name, channel in survey.channels.items() if channel.classes]
    if not target and len(found) != 1:
        raise ValueError(
            f"{survey.label}: expected to know where the labels are. Give --set data.target= one "
            f"of {', '.join(survey.channels)}, or a table of events, or a folder of label maps."
        )
    spelled = [name for name in survey.channels if name.lower() == target.lower()]
    target = spelled[0] if len(spelled) == 1 else target or found[0]
    return one_of(
        f"data.target, unless it is a file or a folder, for {survey.label},",
        target,
        survey.channels,
    )


def _with_files(items: list[Item], folder: Path) -> list[Item]:
    """The label map has the example's name, but for the ending. Of several, also its folders."""
    by_stem = collections.defaultdict(list)
    with Skipped() as skipped:
        for file in filter(maps.form_of, maps.files_in(folder, skipped)):
            by_stem[maps.stem(file)].append(file)

    def labels_of(item: Item) -> Path:
        found = by_stem[maps.stem(item.paths[0])]
        if len(found) > 1:
            found = [f for f in found if item.paths[0].match(f"{f.relative_to(folder).parent}/*")]
        if len(found) != 1:
            raise FileNotFoundError(
                f"{folder}: expected one file of labels named as {item.name}. Found {len(found)}."
            )
        return found[0]

    return [dataclasses.replace(item, target=labels_of(item)) for item in items]
