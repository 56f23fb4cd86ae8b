"""The `user_files` data set."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from etils import epath

from deepsphere_tf._support import Skipped, say, track, whole_number
from deepsphere_tf.datasets.user_files.examples import Reader
from deepsphere_tf.datasets.user_files.labelling import labelled
from deepsphere_tf.datasets.user_files.listing import Item, listed
from deepsphere_tf.datasets.user_files.options import Options
from deepsphere_tf.datasets.user_files.pairs import paired, usual_step
from deepsphere_tf.datasets.user_files.splitting import with_splits
from deepsphere_tf.datasets.user_files.statistics import counting, statistics_of
from deepsphere_tf.datasets.user_files.survey import Survey, layout_for, surveyed
from deepsphere_tf.io import maps
from deepsphere_tf.tasks import Builder, array

_WANTED_VIEWS, _MOST_VIEWS = 2000, 8
_HISTORY, _MOST_HISTORY = 3, 32
_EMPTY = "in one of the splits, no example has both inputs and targets on the model's pixels."


class UserFiles(Builder):
    """Any maps that `ds.io` reads, on one sampling, with targets for one of the general jobs.

    Args:
        like: What an earlier model takes, so that the examples suit it.
        **kwargs: Those of `ds.tasks.Builder`. The `source` is required.
    """

    pkg_dir_path = epath.Path(__file__).parent
    BUILDER_CONFIGS = [  # noqa: RUF012
        Options(name=job) for job in ("classify", "regress", "segment", "forecast")
    ]

    def __init__(self, *, like: dict[str, Any] | None = None, **kwargs: Any) -> None:
        self._like = like or {}
        super().__init__(**kwargs)

    def identity(self) -> dict[str, Any]:
        """Each source is prepared under a name of its own."""
        return {**self.options, "source": self.source, "like": self._like}

    def source_files(self, source: Path) -> list[Path]:
        return [source, *(path for path in self._aside() if not path.is_relative_to(source))]

    def _info(self) -> tfds.core.DatasetInfo:
        exact = self.builder_config.job in ("classify", "regress")
        target = array((None, None), np.float64 if exact else np.float32)
        return self.make_info({"maps": array((None, None)), "target": target, "id": np.str_})

    def _split_generators(self, dl_manager: Any) -> dict[str, Any]:
        if self.source is None:
            raise FileNotFoundError("Expected your files. Name a folder or a file with --source.")
        options, found = self.builder_config, self.metadata
        with Skipped() as skipped:
            listing = listed(self.source, options, self._aside(), skipped)
        ordering = options.ordering or _ordering(listing.items)
        mask = options.mask and str(self._beside(options.mask) or options.mask)
        opener = functools.partial(maps.open_maps, ordering=ordering, mask=mask)
        survey, items = surveyed(listing.items, opener, options.nside)
        items, found["division"] = with_splits(items, options, bool(listing.items[0].time))
        found |= {"like": self._like, "targets": listing.columns, "finest": survey.finest}
        items, label = self._with_targets(items, survey, listing.tables)
        layout = layout_for(survey, options, ordering, label.name if label else None, self._like)
        if options.job == "forecast":
            items, layout = self._with_followers(items, survey.calendar, layout, listing.items[0])
        found["layout"], found["label"] = layout.get_config(), label and dataclasses.asdict(label)
        sizes = collections.Counter(item.split for item in items)
        found["views"] = 1
        if survey.kind == "mesh":
            wanted = min(_MOST_VIEWS, math.ceil(_WANTED_VIEWS / max(1, sizes["train"])))
            found["views"] = whole_number("data.views", options.views or wanted, 1)
        self._planned = sum(sizes.values()) + (found["views"] - 1) * sizes["train"]
        reader = Reader(options.job, opener, layout, label, found["views"])
        return {
            split: self._generate_examples(reader, [i for i in items if i.split == split])
            for split in ("train", "validation", "test")
            if sizes[split]
        }

    def _generate_examples(self, reader: Reader, items: list[Item]) -> Any:
        return self.examples_of(reader, reader.parts(items))

    def _with_targets(
        self, items: list[Item], survey: Survey, tables: list[Path]
    ) -> tuple[list[Item], maps.Channel | None]:
        options, found = self.builder_config, self.metadata
        if options.job == "segment":
            named = self._beside(options.target)
            if not options.target and options.radius and len(tables) == 1:
                named = tables[0]
            return labelled(items, survey, options, named)
        if options.job == "classify":
            found["classes"] = self._classes(sorted({item.target for item in items}, key=_natural))
            number = {name: n for n, name in enumerate(found["classes"])}
            items = [dataclasses.replace(item, target=number[item.target]) for item in items]
        return items, None

    def _with_followers(
        self, items: list[Item], calendar: str, layout: maps.Layout, as_listed: Item
    ) -> tuple[list[Item], maps.Layout]:
        options, step = self.builder_config, usual_step(items, calendar)
        lead = maps.Lead.parse(str(options.lead or self._like.get("lead") or step))
        # Where only labels.csv knows the dates, `predict` could not find the earlier maps.
        most = 1 if as_listed.time or self._like else _MOST_HISTORY
        if layout.history == 1:
            history = whole_number("data.history", options.history or min(most, _HISTORY), 1, most)
            layout = dataclasses.replace(layout, history=history, spacing=str(step))
        elif options.history not in (0, layout.history):
            raise ValueError(f"Expected the model's own data.history, {layout.history}.")
        self.metadata.update(lead=str(lead), targets=maps.names(options.target))
        return paired(items, calendar, lead, layout), layout

    def _download_and_prepare(self, dl_manager: Any, download_config: Any) -> None:
        try:
            super()._download_and_prepare(dl_manager, download_config)
        except AssertionError as error:
            if "No examples" not in str(error):
                raise
            raise ValueError(f"{self.source}: {_EMPTY}") from None
        job, found = self.builder_config.job, self.metadata
        layout = maps.Layout.from_config(found["layout"])
        sizes = {name: split.num_examples for name, split in self.info.splits.items()}
        if lost := self._planned - sum(sizes.values()):
            say(f"Left out {lost} examples that have no input or no target on the model's pixels.")
        if not all(sizes.values()):
            raise ValueError(f"{self.source}: {_EMPTY}")
        first = "train" if "train" in sizes else next(iter(sizes))
        if job not in ("classify", "segment"):
            found["statistics"] = statistics_of(self._stream(first), job, layout)
            return
        areas = layout.sampling.areas if job == "segment" else np.ones(1)
        totals = {split: collections.Counter[int]() for split in sizes}
        streams = {split: counting(self._stream(split), areas, totals[split]) for split in sizes}
        found["statistics"] = statistics_of(streams.pop(first), job, layout)
        for stream in streams.values():
            collections.deque(stream, maxlen=0)
        self._count_classes(totals[first], set().union(*totals.values()))

    def _count_classes(self, trained: collections.Counter[int], seen: set[int]) -> None:
        found = self.metadata
        if found["label"]:
            named = {value: str(value) for value in seen} | found["label"]["classes"]
            values = {name: value for value, name in sorted(named.items())}
            found["classes"] = self._classes(list(values))
            earlier = dict(zip(found["classes"], self._like.get("values", ()), strict=False))
            found["values"] = [(earlier | values)[name] for name in found["classes"]]
        else:
            found["values"] = list(range(len(found["classes"])))
        found["shares"] = [trained[value] / trained.total() for value in found["values"]]
        if len(trained) < 2 and "train" in self.info.splits:
            only = found["classes"][found["values"].index(*trained)]
            raise ValueError(f"{self.source}: expected two classes to train on. Found only {only}.")

    def _classes(self, found: list[str]) -> list[str]:
        """Data on which a model is scored may lack some of its classes."""
        earlier = self._like.get("classes", [])
        return earlier if set(found) <= set(earlier) else found

    def _stream(self, split: str) -> Iterator[dict[str, np.ndarray]]:
        examples = self.as_dataset(split, read_config=tfds.ReadConfig(try_autocache=False))
        return track(tfds.as_numpy(examples), f"Measuring the {split} split", len(examples))

    def _aside(self) -> list[Path]:
        options = self.builder_config
        named = [options.mask, options.target if options.job == "segment" else ""]
        return list(filter(None, map(self._beside, named)))

    def _beside(self, name: Any) -> Path | None:
        """A file or a folder that a setting names, within the source or beside it."""
        if not (name and isinstance(name, str) and self.source):
            return None
        places = [self.source / name, self.source.parent / name, Path(name)]
        # A bare word may be a variable, whatever lies around the source.
        return next(
            (p.resolve() for p in places[: 3 if {*name} & {*"./"} else 1] if p.exists()), None
        )


def _ordering(items: list[Item]) -> str:
    """That of HEALPix arrays, which cannot state one."""
    arrays = [item.paths[0] for item in items if maps.form_of(item.paths[0]) == "array"]
    return maps.evident_ordering(arrays[:: 1 + len(arrays) // 8])


def _natural(name: str) -> list[Any]:
    """Class 2 comes before class 10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"(\d+)", name))]
