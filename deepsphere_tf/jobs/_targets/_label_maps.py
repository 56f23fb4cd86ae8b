"""For `segment`: where the label of each pixel comes from, and reading it."""

from __future__ import annotations

import dataclasses
import re
from pathlib import Path

import numpy as np

from deepsphere_tf._support import label_key, one_of
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._files import ExampleFiles
from deepsphere_tf.jobs._items import Item, Source
from deepsphere_tf.jobs._options import refuse_option
from deepsphere_tf.jobs._targets._events import with_events
from deepsphere_tf.jobs._targets._target_folder import TargetFolder


def find_labels(source: Source) -> tuple[maps.Channel, list[Item]]:
    """Return the channel of the labels, and the items with any events or files of their own.

    The channel has no name if the labels lie in a folder, or come from a table of events.
    """
    options, listing = source.options, source.listing
    path = Source.find(listing.source, options.target)
    if not options.target and options.radius and len(listing.other_tables) == 1:
        path = listing.other_tables[0]
    if path and not path.is_dir():
        known = source.earlier_model.classes if source.earlier_model else ()
        items, classes = with_events(source.items, path, options.radius, known)
        return maps.Channel("", classes=dict(enumerate(classes))), items
    if listing.checks_options:
        refuse_option(options, "radius", "the labels are not a table of events")
    if path:
        items = _with_label_files(source.items, path)
        return _classes_of_label_files(items, source), items
    return source.channels[_label_variable(source)], source.items


def ignored_values(source: Source, label: maps.Channel) -> tuple[int, ...]:
    """Return the label values that `data.ignore` names, by their classes or their numbers."""
    options = source.options
    words = options.ignore if isinstance(options.ignore, list) else maps.names(str(options.ignore))
    by_name = _numbers_by_name(label.classes)
    values = []
    for word in map(str, words):
        if label_key(word) in by_name:
            values.append(by_name[label_key(word)])
        # The numbers that stand for words are ours, so the user cannot mean one of them.
        elif re.fullmatch(r"-?\d+", word) and not (
            label.standard_name == maps.WORDS or options.radius
        ):
            values.append(int(word))
        elif not source.listing.checks_options:
            continue  # The files on which a model is scored need not have that label.
        elif label.classes:
            one_of("data.ignore", word, label.classes.values())
        else:
            raise ValueError(f"data.ignore is {word!r}, but the labels are numbers without names.")
    return tuple(values)


@dataclasses.dataclass(frozen=True)
class LabelMap:
    """One step of a channel of labels in an open file."""

    file: maps.Maps
    channel: maps.Channel
    step: int
    classes: dict[int, str]
    """The names of the label values in the whole data set."""

    @classmethod
    def of(cls, item: Item, label: maps.Channel, files: ExampleFiles) -> LabelMap:
        """Find an item's labels: in its file of labels, or else in its own file."""
        if item.target_file is None:
            file = files.open(item.paths)
            (channel,) = file.matched(dataclasses.replace(files.layout, channels=(label,)))
            return cls(file, channel, item.step, label.classes)
        file = files.open((item.target_file,), labels=True, like=files.open(item.paths))
        step = item.step
        channels = _label_channels(file)
        if len(channels) != 1 or file.steps != files.open(item.paths).steps:
            raise ValueError(
                f"{file.label}: expected one channel of class numbers, for each step of "
                f"{item.name}. Received {len(channels)} channels and {file.steps} steps."
            )
        if file.times and item.time and file.steps > 1:
            steps = maps.steps_at([item.time], file.times)[item.time]
            steps = [n for n in steps if not file.members or file.members[n] == item.member]
            if len(steps) != 1:
                raise ValueError(f"{file.label}: expected one step of labels at {item.time}.")
            step = steps[0]
        return cls(file, channels[0], step, label.classes)

    def on_pixels(self, files: ExampleFiles) -> np.ndarray:
        """Return the label of each of the model's pixels, with NaN where it is missing."""
        return self._checked(self.file.read_labels(files.layout.sampling, self.channel, self.step))

    def at_points(self) -> np.ndarray:
        """Return the label of each of the file's own points, with NaN where it is missing."""
        return self._checked(self.file.labels(self.channel, self.step))

    def _checked(self, labels: np.ndarray) -> np.ndarray:
        if (labels % 1 > 0).any():
            raise ValueError(
                f"{self.file.label}: expected whole numbers as labels. {self.channel.name} has "
                f"{labels[labels % 1 > 0][0]:g}."
            )
        stated = self.file.channels[self.channel.name]
        # Words have been numbered by the classes of `self.channel`, and not by the file's.
        numbering = self.channel if stated.standard_name == maps.WORDS else stated
        labels = _renumbered(labels, numbering.classes or self.classes, self.classes)
        return np.where((labels >= 0) | np.isin(labels, list(self.channel.classes)), labels, np.nan)


def _numbers_by_name(classes: dict[int, str]) -> dict[str, int]:
    """Return each class's number by its `label_key`. If it has several, take the largest."""
    return {label_key(name): value for value, name in sorted(classes.items())}


def _renumbered(labels: np.ndarray, stated: dict[int, str], wanted: dict[int, str]) -> np.ndarray:
    """Give a file's labels the numbers that the data set has for the same class names."""
    numbers = _numbers_by_name(wanted)
    renumbered = labels.copy()
    for value, name in stated.items():
        if (number := numbers.get(label_key(name), value)) != value:
            renumbered[labels == value] = number
    return renumbered


def _label_channels(file: maps.Maps) -> list[maps.Channel]:
    """Return the channels of a file of labels that name classes, or else all that hold data."""
    channels = [channel for channel in file.channels.values() if not channel.auxiliary]
    return [channel for channel in channels if channel.classes] or channels


def _classes_of_label_files(items: list[Item], source: Source) -> maps.Channel:
    """Return a channel with the classes that the files of labels name, each under one number."""
    earlier = source.earlier_model
    if earlier and earlier.classes and earlier.classes == tuple(map(str, earlier.values)):
        return maps.Channel("")  # That model knows its classes only by their numbers.
    classes, standard_name = dict[int, str](), ""
    for path in dict.fromkeys(item.target_file for item in items):
        if path is None or maps.form_of(path) not in ("grid", "points"):
            continue
        with maps.open_maps((path,), labels=True) as file:
            channels = _label_channels(file)
        for channel in channels:
            standard_name = maps.WORDS if channel.standard_name == maps.WORDS else standard_name
            for value, name in channel.classes.items():
                if label_key(name) not in map(label_key, classes.values()):
                    classes[max(classes) + 1 if value in classes else value] = name
    return maps.Channel("", standard_name=standard_name, classes=classes)


def _label_variable(source: Source) -> str:
    """Return the variable that `data.target` names in any case, or else the one evident one."""
    channels, target = source.channels, str(source.options.target)
    named = [name for name in channels if re.fullmatch(r"(?i)(label|class)(s|es)?", name)]
    candidates = named or [name for name, channel in channels.items() if channel.classes]
    if not target and len(candidates) != 1:
        raise ValueError(
            f"{source.label}: it is not clear where the labels are. Give --set data.target= one "
            f"of {', '.join(channels)}, or a table of events, or a folder of label maps."
        )
    spelled = [name for name in channels if name.lower() == target.lower()]
    target = spelled[0] if len(spelled) == 1 else target or candidates[0]
    what = f"data.target, unless it is a path such as ./labels, for {source.label},"
    return one_of(what, target, channels)


def _with_label_files(items: list[Item], folder: Path) -> list[Item]:
    """Give each item the file in a folder with its name."""
    labels = TargetFolder(folder)

    def label_file(item: Item) -> Path:
        if len(files := labels.namesakes(item)) != 1:
            raise FileNotFoundError(
                f"{folder}: expected one file of labels named as {item.name}. Found {len(files)}."
            )
        return files[0]

    return [dataclasses.replace(item, target_file=label_file(item)) for item in items]
