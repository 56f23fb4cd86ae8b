"""`inspect`: how `train` would read a file or a folder."""

from __future__ import annotations

import collections
import dataclasses
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from deepsphere_tf._sources._dating import dates_in_texts
from deepsphere_tf._sources._items import Files, Item
from deepsphere_tf._sources._listing import Paths, Wishes, list_files
from deepsphere_tf._sources._survey import Survey, inferred_ordering, survey_files
from deepsphere_tf._support import Skipped, one_of, without_math
from deepsphere_tf.io import maps
from deepsphere_tf.samplings import Sampling

_SETTINGS = "inputs", "select", "ordering", "mask", "nside"
_MAX_FILES, _MAX_PATTERNS = 16, 32
_SECONDS_TO_SURVEY, _SECONDS_TO_READ = 0.5, 0.2
_MAX_MAPS, _MAX_NAMED = 8, 3


@dataclasses.dataclass
class _Sampler:
    """Groups a few files of each kind of name, since grouping has to open them."""

    like: dict[Path, list[Paths]] = dataclasses.field(default_factory=dict)
    """For the first file of each sample, all those that it stands for."""

    def __call__(self, paths: Sequence[Path], skipped: Skipped, wanted: Any) -> list[Paths]:
        if len(paths) <= _MAX_FILES or maps.form_of(paths[0]) != "grid":
            return maps.together(paths, skipped, wanted)
        units = maps.globes(paths)
        for digits in r"\d{4,}", r"\d+", r"[^/]*$", ".*":
            kinds = collections.defaultdict(list)
            for unit in units:
                kinds[re.sub(digits, "#", unit[0].as_posix())].append(unit)
            if len(kinds) <= _MAX_PATTERNS:
                break
        count = max(2, _MAX_FILES // len(kinds) // len(units[0]))
        samples = [(unit, own) for own in kinds.values() for unit in _spread(own)[:count]]
        self.like = {unit[0]: own for unit, own in samples}
        groups = maps.together(sorted(p for unit, _ in samples for p in unit), skipped, wanted)
        skipped.by_reason.pop(maps.WITHOUT_PARTNER, None)  # Theirs may not be among the samples.
        return groups


@dataclasses.dataclass(frozen=True)
class Inspection:
    """What was found of a source."""

    lines: list[str]
    sampling: Sampling
    example: np.ndarray
    """The first channel of one example, `(pixels,)`."""
    title: str
    unit: str
    backdrop: str


def inspect(source: Path, settings: Mapping[str, Any]) -> Inspection:
    """Describe a source, given any of the settings `data.*` that decide how it is read."""
    options = {
        one_of("a setting", k.removeprefix("data."), _SETTINGS): v for k, v in settings.items()
    }
    if not source.exists():
        raise FileNotFoundError(f"{source}: no such file or folder.")
    names, mask = maps.names(options.get("inputs", "")), str(options.get("mask", ""))
    mask = str(source / mask) if mask and (source / mask).exists() else mask
    skipped, sampler = Skipped(), _Sampler()
    wishes = Wishes(channels=names, wanted=names, may_list_events=True)
    files = list_files(source, [Path(mask).resolve()] if mask else [], wishes, skipped, sampler)
    ordering = options.get("ordering") or inferred_ordering(files, files_to_try=2)
    selection = maps.Selection.parse(options.get("select", ""))
    reading = {"select": str(selection), "stacked": files.is_stacked, "expected": names}
    opener = maps.portable_opener(ordering=ordering, mask=mask, **reading)
    groups = list(dict.fromkeys(item.paths for item in files.items))
    # The chosen times may lie in none of the files of a sample.
    skips_times = bool(selection.times) and (bool(sampler.like) or len(groups) > _MAX_FILES)
    selection = dataclasses.replace(selection, times=()) if skips_times else selection
    survey, items = _survey_some(files, groups, opener, options.get("nside", 0), selection)
    surveyed = {item.paths for item in items}
    is_sampled = bool(sampler.like) or survey.files < len(groups)

    chosen = [survey.channels[one_of("a variable", n, survey.channels)] for n in names]
    channels = maps.with_spins(chosen or survey.usual_inputs(), survey.spins)
    if not channels:
        raise ValueError(f"{survey.label}: it has no channel of numbers.")
    sampling = survey.sampling(options.get("nside", 0))
    layout = maps.Layout(survey.kind, sampling.get_config(), tuple(channels), frame=survey.frame)
    examples = list(_read_some(items, opener, layout))
    with opener(items[0].paths) as file:
        grid, without_grid = file.in_words(), getattr(file, "without_grid", [])
    count = _estimate(items, groups, sampler, opener) if is_sampled else len(items)
    # A sample does not show at which times another variable is lacking.
    is_bound = skips_times or (is_sampled and bool(groups[0][1:]))
    about = "up to about " if is_bound else "about " * (is_sampled and count != len(groups))
    lines = [
        f"Examples: {about}{count:,}, {_files_in_words(items[0], source)}",
        f"Grid: {grid}{' (inferred)' * bool(ordering and 'ordering' not in options)}",
        f"The model's pixels: {sampling}. `translate` keeps the files' own grid.",
        *_times_in_words(items, files, survey.calendar, is_sampled),
        *_labels_in_words(files, survey),
        f"Channels, in {len(examples)} of the maps on those pixels:",
        *_channels_in_words(channels, np.stack(examples)),
        *_left_out(survey, channels, without_grid, skipped),
        *survey.losses(),
    ]
    if is_sampled:
        opened = len({path for paths in surveyed for path in paths})
        lines.append(
            f"This is from a sample of {opened} files. `train` opens all of them, and may find "
            "faults in the others."
        )
    if skips_times:
        lines.append("The selection of times is not applied here.")
    title = f"{channels[0].name} in {items[0].id.removesuffix(':0')}"
    unit = without_math(channels[0].unit)
    return Inspection(lines, sampling, examples[0][:, 0], title, unit, layout.backdrop)


def _spread(entries: Sequence[Any]) -> list[Any]:
    """Order some entries so that any first few are spread: the first, the last, the middle."""
    shares = [0, 1, *(n / 2**level for level in range(1, 6) for n in range(1, 2**level, 2))]
    return [entries[n] for n in dict.fromkeys(round(x * (len(entries) - 1)) for x in shares)]


def _survey_some(
    files: Files, groups: list[Paths], opener: maps.Opener, nside: int, selection: maps.Selection
) -> tuple[Survey, list[Item]]:
    """Survey the first and the last file, and as many others as there is time for."""
    listed = collections.defaultdict(list)
    for item in files.items:
        listed[item.paths].append(item)

    def in_time() -> Iterator[list[Item]]:
        for n, paths in enumerate(dict.fromkeys([*_spread(groups), *groups])):
            if n == 1:  # The first file has paid for the imports.
                deadline = time.monotonic() + _SECONDS_TO_SURVEY
            if n > 1 and time.monotonic() > deadline:
                return
            yield listed[paths]

    return survey_files(in_time(), opener, nside, selection)


def _estimate(items: list[Item], groups: list[Paths], sampler: _Sampler, opener: Any) -> int:
    """Return the number of examples, if all files have as many steps as those that were opened."""
    steps = collections.Counter(item.paths for item in items)
    if not sampler.like:
        return round(len(groups) * steps.total() / len(steps))
    counts = []
    for paths in [*steps][:_MAX_NAMED]:
        # The other variables' files at its times may not be among the samples.
        with opener(paths[: len(sampler.like[paths[0]][0])], expected=()) as file:
            counts.append(file.steps if paths[1:] else steps[paths])
    kinds = {sampler.like[paths[0]][0]: len(sampler.like[paths[0]]) for paths in groups}
    return round(sum(kinds.values()) * float(np.mean(counts)))


def _read_some(items: list[Item], opener: maps.Opener, layout: maps.Layout) -> Iterator[np.ndarray]:
    deadline = time.monotonic() + _SECONDS_TO_READ
    for n, item in enumerate(_spread(items)[:_MAX_MAPS]):
        if n and time.monotonic() > deadline:
            return
        with maps.one_step_at_a_time(), opener(item.paths) as file:
            yield file.read(layout.sampling, file.matched(layout), item.step)


def _files_in_words(item: Item, source: Path) -> str:
    names = [p.relative_to(source).as_posix() if p != source else p.name for p in item.paths]
    together = f"{len(names)} files read as one: " if names[1:] else ""
    return f"the first from {together}{_listed(names)}"


def _listed(names: Sequence[str], most: int = _MAX_NAMED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _times_in_words(items: list[Item], files: Files, calendar: str, is_sampled: bool) -> list[str]:
    times, by = sorted({item.date for item in items if item.date}), ""
    names = [] if any(item.time for item in items) else [item.name for item in files.items]
    if named := sorted({*filter(None, dates_in_texts(names))}):
        times, by, is_sampled = named, ", by the files' names", False
    if len(times) < 2:
        return [f"Times: {times[0] if times else 'none'}"]
    step = maps.Lead.between(times, calendar)
    title = "Times in the sample" if is_sampled else "Times"
    lines = [f"{title}: {times[0]} to {times[-1]}{by}, in the calendar {calendar}"]
    if not is_sampled or len(times) > len({item.paths for item in items}):
        lines[0] += f", every {step}"
    lengths = np.round(np.diff(maps.seconds(times, calendar)) / step.length)
    if not is_sampled and (absent := int((lengths - 1).clip(0).sum())):
        lines.append(
            f"  {absent:,} times are absent, the first after {times[np.argmax(lengths > 1)]}"
        )
    members = [*dict.fromkeys(item.member or "the control" for item in items)]
    if members[1:] and items[0].time:
        lines.append(f"  {len(members):,} series, kept together by time: {_listed(members)}")
    moments = [(item.member, item.time) for item in items if item.time]
    if repeats := len(moments) - len({*moments}):
        lines.append(f"  {repeats:,} maps repeat the time of another, and count as other runs")
    return lines


def _labels_in_words(files: Files, survey: Survey) -> Iterator[str]:
    folders = collections.Counter(Path(item.name).parent.as_posix() for item in files.items)
    if files.table:
        yield f"Labels: {', '.join(files.columns)}, in {len(files.items):,} rows of labels.csv"
    elif len(folders) > 1:
        yield f"Folders, which `classify` takes for classes: {_listed([*folders], 8)}"
    if splits := [*dict.fromkeys(item.split for item in files.items if item.split)]:
        yield f"Splits that the files give: {', '.join(splits)}"
    for channel in survey.channels.values():
        if channel.classes:
            classes = _listed([*channel.classes.values()], 8)
            yield f"Labels at each point: {channel.name} ({classes})"


def _channels_in_words(channels: list[maps.Channel], examples: np.ndarray) -> Iterator[str]:
    for channel, values in zip(channels, examples.T, strict=True):
        known = values[~np.isnan(values)]
        span = f"from {known.min():.4g} to {known.max():.4g}, " if known.size else ""
        share = 1 - known.size / values.size
        yield f"  {channel.in_words()}, {span}{f'{share:.1%} missing' if share else 'no gaps'}"


def _left_out(
    survey: Survey, channels: list[maps.Channel], without_grid: list[str], skipped: Skipped
) -> Iterator[str]:
    read = {channel.name for channel in channels}
    of_grid = [n for n, channel in survey.channels.items() if channel.auxiliary and n not in read]
    for reason, names in [
        ("that describe the grid or its steps", of_grid),
        ("on another grid", survey.unused),
        ("on no grid", [name for name in without_grid if name not in survey.channels]),
    ]:
        if names:
            yield f"Left out variables {reason}: {_listed([*dict.fromkeys(names)], 8)}"
    for reason, labels in skipped.by_reason.items():
        yield f"Skipped files {reason} ({len(labels):,}): {_listed(labels)}"
