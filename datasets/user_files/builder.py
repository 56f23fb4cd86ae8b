"""The `user_files` data set."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath

from deepsphere_tf import jobs
from deepsphere_tf._sources import (
    Wishes,
    escaped,
    inferred_ordering,
    list_files,
    survey_files,
    with_dates_from_names,
)
from deepsphere_tf._support import Skipped, ordered_map, say, track, whole_number
from deepsphere_tf.datasets.user_files.examples import Reader
from deepsphere_tf.datasets.user_files.inputs import input_layout
from deepsphere_tf.datasets.user_files.splitting import Dependence, Division, divide
from deepsphere_tf.io import maps
from deepsphere_tf.jobs import DataOptions, EarlierModel, Item, Source
from deepsphere_tf.samplings import Healpix, pack
from deepsphere_tf.tasks import Builder, array

_WANTED_TRAINING_MESHES, _MAX_VIEWS = 2000, 8
_SPLITS = "train", "validation", "test"
_EMPTY = "in one of the splits, no example has both inputs and targets on the model's pixels."


@dataclasses.dataclass(frozen=True)
class _Plan:
    """All that is decided before the examples are written."""

    source: Source
    reader: Reader
    items: list[Item]
    splitting: jobs.Splitting
    preparation: jobs.Preparation
    noise: np.ndarray
    """Its deviation, `(pixels, channels)`."""


class UserFiles(Builder):
    """Any maps that `ds.io` reads, on one sampling, with the targets of one of `ds.jobs`.

    It has a configuration for each job. An example has `maps`, `(pixels, channels)` in physical
    units with NaN for gaps, its `target` and an `id`.

    Args:
        like: What an earlier model takes, so that the examples suit it.
        **kwargs: Those of `ds.tasks.Builder`. The `source` is required.

    Examples:
        >>> sphere, rng = ds.Healpix(2), np.random.default_rng(0)
        >>> for n in range(20):
        ...     ds.io.write_healpix(f"maps/{n % 2}/{n}.fits", rng.normal(size=48), sphere)
        >>> data = ds.tasks.prepared(ds.tasks.builder("user_files/classify", source="maps"))
        >>> {name: split.num_examples for name, split in data.info.splits.items()}
        {'train': 14, 'validation': 3, 'test': 3}
    """

    pkg_dir_path = epath.Path(__file__).parent
    BUILDER_CONFIGS = [  # noqa: RUF012
        job.target.options_type(name=name) for name, job in sorted(jobs.Job.all().items())
    ]

    def __init__(self, *, like: dict[str, Any] | None = None, **kwargs: Any) -> None:
        self._like = like or {}
        super().__init__(**kwargs)

    def identity(self) -> dict[str, Any]:
        """Add the source to the options, so that each source is prepared in its own folder."""
        return {**self.options, "source": self.source, "like": self._like}

    def source_files(self, source: Path) -> list[Path]:
        return [source, *(path for path in self._set_aside() if not path.is_relative_to(source))]

    @property
    def _target_type(self) -> type[jobs.Target]:
        return jobs.Job.all()[self.builder_config.name.partition("-")[0]].target

    def _base_config(self, config: Any) -> Any:
        # A user's job may have been defined after this class.
        if isinstance(config, str) and (job := jobs.Job.all().get(config)):
            return job.target.options_type(name=config)
        return super()._base_config(config)

    def _create_builder_config(self, builder_config: Any, version: Any) -> Any:
        """Every configuration here is custom, which TFDS would warn of at length."""
        return builder_config

    def _info(self) -> tfds.core.DatasetInfo:
        target = array((None, None), self._target_type.dtype)
        return self.make_info({"maps": array((None, None)), "target": target, "id": np.str_})

    def _download_and_prepare(self, dl_manager: Any, download_config: Any) -> None:
        try:
            super()._download_and_prepare(dl_manager, download_config)
        except AssertionError as error:
            if "No examples" not in str(error):
                raise
            raise ValueError(f"{self.source}: {_EMPTY}") from None
        plan, sizes = self._plan, {n: split.num_examples for n, split in self.info.splits.items()}
        if lost := sum(map(plan.reader.views_of, plan.items)) - sum(sizes.values()):
            say(f"Left out {lost} examples that have no input or no target on the model's pixels.")
        if not all(sizes.values()):
            raise ValueError(f"{self.source}: {_EMPTY}")
        stored = {name: functools.partial(self._stored, name) for name in _SPLITS if name in sizes}
        layout = plan.reader.layout
        statistics = jobs.input_statistics((x for x, _ in next(iter(stored.values()))()), layout)
        target = plan.reader.target.measured(stored, layout, plan.source)
        spec = jobs.DataSpec(layout, target, statistics, plan.splitting, plan.preparation)
        inputs = (x for examples in stored.values() for x, _ in examples())
        spec = jobs.observing.with_noise(spec, plan.noise, inputs, Path(self.data_dir))
        self.metadata.update(spec.to_json())
        jobs.write_items(Path(self.data_dir), plan.items)

    def _split_generators(self, dl_manager: Any) -> dict[str, Any]:
        by_split = {name: [i for i in self._plan.items if i.split == name] for name in _SPLITS}
        return {name: self._generate_examples(items) for name, items in by_split.items() if items}

    def _generate_examples(self, items: list[Item]) -> Any:
        return self.examples_of(self._plan.reader, self._plan.reader.parts(items))

    @functools.cached_property
    def _plan(self) -> _Plan:
        """List, survey and divide the files."""
        if self.source is None:
            raise FileNotFoundError("Name a folder or a file with your maps, with --source.")
        options, earlier = self.builder_config, EarlierModel.from_json(self._like)
        known = earlier.channels if earlier else ()
        channels = maps.names(options.inputs) or [channel.name for channel in known]
        with Skipped() as skipped:
            wishes = _wishes(self._target_type, options, channels)
            files = list_files(self.source, self._set_aside(), wishes, skipped)
            listing = jobs.Listing(**vars(files), earlier_model=earlier)
            for name in self._target_type.foreign_options() if listing.checks_options else ():
                jobs.refuse_option(options, name, "it is a setting of another job")
            target, items = self._target_type.from_listing(listing, options, skipped)

        ordering = options.ordering or inferred_ordering(files)
        mask = options.mask and str(Source.find(self.source, options.mask) or options.mask)
        selection = maps.Selection.parse(options.select)
        reading: dict[str, Any] = {"ordering": ordering, "select": str(selection)}
        is_stack = files.is_stacked or bool(earlier and earlier.is_stack)
        withheld = target.withheld_channels()
        opener = maps.portable_opener(
            mask=mask, unwanted=withheld, expected=channels, stacked=is_stack, **reading
        )
        by_file = collections.defaultdict(list)
        for item in items:
            by_file[item.paths].append(item)
        survey, items = survey_files(list(by_file.values()), opener, options.nside, selection)
        turns_skies = survey.kind == "sky" and bool(mask and options.noise) and not target.per_pixel
        if listing.checks_options and survey.kind != "mesh" and not turns_skies:
            reason = "only meshes, point clouds, and skies with data.mask and data.noise have views"
            jobs.refuse_option(options, "views", reason)
        if listing.checks_options and survey.kind != "sky":
            jobs.refuse_option(options, "ordering", "only HEALPix maps have an ordering")
        items = with_dates_from_names(items)
        source = Source(
            listing,
            items,
            survey.channels,
            survey.label,
            survey.calendar,
            options,
            opener,
            survey.finest_nside,
        )
        target, items = target.with_source(source)
        source = dataclasses.replace(source, items=items)
        used = {*target.other_inputs(), *target.withheld_channels()}
        if unused := [name for name in survey.unused if name not in used]:
            say(f"{survey.label}: left out {', '.join(unused)}, on another grid than the rest.")
        for line in survey.losses():
            say(line)
        usual = input_layout(survey, source, target, opener)
        usual = dataclasses.replace(usual, is_stack=is_stack, **reading)
        target, layout = target.with_inputs(usual, source)

        beams = jobs.observing.beams(options.smoothing, layout)
        noise = Source.find(self.source, options.noise) or options.noise
        reader = Reader(target, opener, layout)
        shares = _observed_shares(items, reader) if noise and survey.kind == "sky" else 1
        deviations = jobs.observing.noise_deviations(noise, layout, survey.finest_nside, shares)

        division = _divide(items, reader, source)
        splitting = jobs.Splitting(
            division.method,
            division.gap,
            division.reach,
            survey.calendar,
            groups={escaped(i.title): i.group for i in items if i.group},
            dates={escaped(i.title): i.date for i in items if i.date and not i.time},
            memory=division.memory,
        )
        linked = target.linked(division.items + division.left_out, layout, survey.calendar)
        items = [item for item in linked if item.split]
        views = _views(options, items) if survey.kind == "mesh" else 1
        training = [item for item in items if item.split == "train"]
        footprints = _footprints(options, training[0], reader) if turns_skies and training else ()
        reader = dataclasses.replace(reader, views=len(footprints) or views, footprints=footprints)
        preparation = jobs.Preparation(
            survey.finest_nside,
            reader.views,
            mask,
            self._like,
            smoothing=beams,
            constant_channels=_constant_channels(items, reader),
        )
        return _Plan(source, reader, items, splitting, preparation, deviations)

    def _stored(self, split: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        examples = self.as_dataset(split, read_config=tfds.ReadConfig(try_autocache=False))
        for example in track(
            tfds.as_numpy(examples), f"Measuring the {split} split", len(examples)
        ):
            yield example["maps"], example["target"]

    def _set_aside(self) -> list[Path]:
        """Return the files and folders that hold masks, noise or targets."""
        options = self.builder_config
        names = [options.mask, options.noise, *self._target_type.named_files(options)]
        return [path for name in names if self.source and (path := Source.find(self.source, name))]


def _wishes(target: type[jobs.Target], options: DataOptions, channels: list[str]) -> Wishes:
    targets = maps.names(options.target)
    others = [*targets, *maps.names(getattr(options, "forcings", ""))]
    wanted = [*channels, *others] if channels else []
    return Wishes(target.per_pixel, target.lies_in_files, targets, channels, wanted)


def _constant_channels(items: list[Item], reader: Reader) -> dict[str, str]:
    """Return the maps of a file of constants, so that `predict` can do without that file."""
    if not (items and items[0].paths[1:]):
        return {}
    with jobs.ExampleFiles(reader.opener, reader.layout) as files:
        file, first, last = files.open(items[0].paths), *map(files.inputs, (items[0], items[-1]))
        return {
            name: pack(first[:, n], "<f4")
            for n, name in enumerate(reader.layout.names)
            if isinstance(file, maps.GridMaps) and file.times and file.is_constant(name)
            if np.array_equal(first[:, n], last[:, n], equal_nan=True)
        }


def _divide(items: list[Item], reader: Reader, source: Source) -> Division:
    """Read every item, to find its copies and its target's memory, and give it a split."""
    if source.options.test == 1:
        return Division([dataclasses.replace(item, split="test") for item in items], "not at all")
    parts = reader.parts(items)
    results = track(ordered_map(reader.summaries, parts), "Checking for duplicates", len(parts))
    by_step = {
        (item.paths, item.step): summary
        for part, summaries in zip(parts, results, strict=True)
        for item, summary in zip(part, summaries, strict=True)
    }
    summaries = [by_step[item.paths, item.step] for item in items]
    dependence = Dependence(
        np.array([summary.fingerprint for summary in summaries]),
        [np.array(part) for part in zip(*(summary.target for summary in summaries), strict=False)],
        source.calendar,
        reader.target.lead_time(),
        whole_files=reader.target.is_shared_by_steps and _can_spare_files(items, source),
    )
    return divide(items, source.options, dependence)


def _can_spare_files(items: list[Item], source: Source) -> bool:
    """Tell whether whole files can be held out.

    They cannot if labels.csv labels single steps, or if a class has fewer files than splits.
    """
    files = {(item.label, item.origin) for item in items if item.label}
    counts = collections.Counter(label for label, _ in files).values()
    return not source.listing.lists_steps and all(count >= len(_SPLITS) for count in counts)


def _views(options: DataOptions, items: list[Item]) -> int:
    """Return how many examples each training mesh gives."""
    meshes = max(1, sum(item.split == "train" for item in items))
    usual = min(_MAX_VIEWS, math.ceil(_WANTED_TRAINING_MESHES / meshes))
    return whole_number("data.views", options.views or usual, 1)


def _footprints(options: DataOptions, item: Item, reader: Reader) -> tuple[jobs.Symmetry, ...]:
    """Return the rotations that bring other parts of a simulated sky under the mask."""
    sky = reader.layout.sampling
    assert isinstance(sky, Healpix)
    with jobs.ExampleFiles(reader.opener, reader.layout) as files:
        identity, *others = jobs.further_footprints(sky, ~np.isnan(files.inputs(item)).all(axis=1))
        found = [identity, *(x for x in others if files.other_footprint(item, x) is not None)]
    found = found[: whole_number("data.views", options.views, 0) or None]
    if found[1:]:
        say(
            f"Each training sky is turned to bring {len(found)} of its parts under the mask. If "
            "the skies are not statistically isotropic, set data.views=1."
        )
    return tuple(found)


def _observed_shares(items: list[Item], reader: Reader) -> np.ndarray:
    """Return how much of each of the model's pixels is observed, in the best of a few skies."""
    sky, shares = reader.layout.sampling, []
    assert isinstance(sky, Healpix)
    for item in items[:: 1 + len(items) // 3]:
        with reader.opener(item.paths) as file:
            is_seen = ~np.isnan(file.values(file.matched(reader.layout), item.step)).all(axis=1)
            areas = file.point_areas()
            assert areas is not None
            nside = round(math.sqrt(math.pi / 3 / areas[0]))
            directions = file.point_directions(item.step)[is_seen]
        shares.append(jobs.observing.observed_shares(sky, directions, nside))
    return np.max(shares, axis=0)
