"""The target of `translate`: other fields at the same time, or the inputs as they should be."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import keras
import msgspec
import numpy as np
import tensorflow as tf
from msgspec.structs import replace

from deepsphere_tf import losses
from deepsphere_tf._support import Skipped, as_json
from deepsphere_tf.io import maps
from deepsphere_tf.jobs._files import ExampleFiles, read_step
from deepsphere_tf.jobs._items import Item, Listing, Source
from deepsphere_tf.jobs._options import DataOptions, refuse_option
from deepsphere_tf.jobs._prediction import InputFile
from deepsphere_tf.jobs._scoring import JobData
from deepsphere_tf.jobs._spec import DataSpec
from deepsphere_tf.jobs._statistics import Moments
from deepsphere_tf.jobs._target import StoredExamples, Target
from deepsphere_tf.jobs._translation import _sources
from deepsphere_tf.jobs._translation._holes import OTHERS, chosen_gaps
from deepsphere_tf.jobs._translation._writing import Placing, write_fields
from deepsphere_tf.samplings import Sampling, checked_spins
from deepsphere_tf.tasks import Rows

_COMPARED_FILES = 12


@dataclasses.dataclass
class TranslateOptions(DataOptions):
    """The further settings `data.*` of `translate`."""

    gaps: bool | float | str = False
    holes: str | list[str] = ""
    coarsen: int = 0
    target_spins: list[int] | None = None


class OtherFields(Target, frozen=True):
    """Continuous fields on their own pixels, from the inputs' files or from a second folder."""

    per_pixel = True
    lies_in_files = True
    options_type = TranslateOptions
    special_options = ("noise",)

    names: tuple[str, ...] = ()
    """The variables that `data.target` names."""
    folder: str = ""
    """The folder or the file that it names."""
    fields: dict[str, Any] = msgspec.field(default_factory=dict)
    """The config of the targets' `layout`."""
    descriptions: dict[str, dict[str, Any]] = msgspec.field(default_factory=dict)
    """The attributes with which each target is written."""
    blank: maps.Blank | None = None
    """The points to write at, unless they are those of the input."""
    detail: tuple[float, ...] = ()
    """The size of what each target's points hold beyond the model's pixels, if those differ."""
    gaps: float | str = 0.0
    """The share of the inputs that random holes hide, or "others" for other examples' gaps."""
    holes: tuple[float, ...] = ()
    """The least and the greatest diameter of those holes, in radians."""

    @property
    def layout(self) -> maps.Layout:
        """The targets' pixels and channels."""
        return _layout(msgspec.json.encode(self.fields))

    @classmethod
    def named_files(cls, options: DataOptions) -> list[str]:
        return maps.names(options.target)

    @classmethod
    def from_listing(
        cls, listing: Listing, options: DataOptions, skipped: Skipped
    ) -> tuple[Self, list[Item]]:
        found = {word: Source.find(listing.source, word) for word in maps.names(options.target)}
        if len(paths := [path for path in found.values() if path]) > 1:
            raise ValueError(
                f"data.target names {paths[0]} and {paths[1]}. Give one folder or file."
            )
        if listing.source.resolve() in paths:
            raise ValueError("data.target names the source itself. Name its variables to predict.")
        names = tuple(word for word, path in found.items() if not path)
        return cls(names=names, folder=str(paths[0]) if paths else ""), listing.items

    def with_source(self, source: Source) -> tuple[Self, list[Item]]:
        if self.folder:
            return self, _sources.with_target_files(source, Path(self.folder), self.names)
        if not self.names:
            return self, source.items
        with source.opener(source.items[0].paths, wanted=self.names) as file:
            names = tuple(c.name for c in _sources.chosen_channels(file, self.names))
        return replace(self, names=names), source.items

    def withheld_channels(self) -> list[str]:
        return [] if self.folder else list(self.names)

    def with_inputs(self, layout: maps.Layout, source: Source) -> tuple[Self, maps.Layout]:
        options: Any = source.options
        if layout.kind == "mesh":
            raise ValueError(f"{source.label}: `translate` takes maps, and no meshes or clouds.")
        if layout.history > 1:
            raise ValueError(
                f"`from` names a forecast, which reads {layout.history} maps in a row, but "
                "`translate` reads one. Start from another model."
            )
        fields = self._channels(layout, source)
        layout, fields = _sources.with_pixels(layout, fields, source, self.names, options.coarsen)
        gaps, holes = chosen_gaps(layout, source, is_restoring=not (self.names or self.folder))
        item = source.items[0]
        with source.opener(item.paths) as inputs, self._opened(item, source) as file:
            descriptions = {
                wanted.name: maps.plain_attributes(file.description(found.name))
                | ({"units": wanted.unit} if wanted.unit else {})
                for wanted, found in zip(fields.channels, file.matched(fields), strict=True)
            }
            # Tables may list other points from file to file.
            is_alike = layout.kind == fields.kind and layout.sampling == fields.sampling
            if is_alike and layout.kind != "points":
                is_alike = np.array_equal(
                    inputs.point_directions(0), file.point_directions(0), True
                )
            blank = None if is_alike else maps.Blank.of(file, descriptions, fields.sampling)
        own = {"descriptions": descriptions, "blank": blank, "gaps": gaps, "holes": holes}
        return replace(self, fields=fields.get_config(), **own), layout

    def _opened(self, item: Item, source: Source) -> Any:
        return source.opener(item.target_files or item.paths, wanted=self.names)

    def _channels(self, layout: maps.Layout, source: Source) -> maps.Layout:
        """Return the targets' layout, with the inputs' pixels unless a model has its own."""
        options: Any = source.options
        earlier = source.earlier_model
        known = maps.Layout.from_config(earlier.fields) if earlier and earlier.fields else None
        if known and earlier and not earlier.is_fine_tuned:
            return known
        if not (self.names or self.folder):
            refuse_option(options, "target_spins", "the targets are the inputs, with data.spins")
            return dataclasses.replace(layout, averaged_from={})
        with self._opened(source.items[0], source) as file:
            channels = _sources.chosen_channels(file, self.names, options.target_spins is None)
            if layout.frame and file.frame not in ("", layout.frame):
                raise ValueError(
                    f"{file.label} has the frame {file.frame}, but the inputs {layout.frame}."
                )
            kind = file.kind
        if known and known.names == [channel.name for channel in channels]:
            return known
        if options.target_spins is not None:
            spins = checked_spins(options.target_spins, len(channels), "data.target_spins")
            channels = [
                dataclasses.replace(c, spin=s) for c, s in zip(channels, spins, strict=True)
            ]
        return dataclasses.replace(
            layout, kind=kind, channels=tuple(maps.with_one_unit_a_pair(channels))
        )

    def file_of(self, item: Item, files: ExampleFiles) -> tuple[maps.Maps, int]:
        """Return the open file with an item's target, and its step there."""
        step = item.target_step if item.target_files else item.step
        return files.open(item.target_files or item.paths, wanted=self.names), step

    def read(self, item: Item, inputs: np.ndarray, files: ExampleFiles) -> np.ndarray:
        file, step = self.file_of(item, files)
        return read_step(file, self.layout, step)

    def measured(self, examples: StoredExamples, layout: maps.Layout, source: Source) -> Self:
        counts = sum(np.sum(~np.isnan(y), axis=0) for _, y in next(iter(examples.values()))())
        if not np.all(counts):
            raise ValueError(
                f"No example to train on has a value of {self.layout.names[np.argmin(counts)]}."
            )
        detail, placing = Moments(), Placing(self.layout, (0.0,))
        with ExampleFiles(source.opener, layout) as files:
            for item in source.items[:: 1 + len(source.items) // _COMPARED_FILES]:
                file, step = self.file_of(item, files)
                back = placing.values(read_step(file, self.layout, step), file, step)
                own = file.values(file.matched(self.layout), step)
                detail.add(np.where(abs(own - back) < 1e-6 * abs(own), 0, own - back))
        return replace(self, detail=tuple(detail.std.tolist()) if detail.std.any() else ())

    def sampling(self, spec: DataSpec) -> Sampling:
        return self.layout.sampling

    def spins(self, spec: DataSpec) -> tuple[int, ...]:
        return self.layout.spins

    def encoded(self, stored: tf.Tensor, spec: DataSpec) -> tf.Tensor:
        return tf.reshape(stored, (self.layout.sampling.size, len(self.layout.channels)))

    @classmethod
    def loss(cls, options: Any) -> keras.Loss:
        return losses.EstimateError(options.scales or 1)

    def choices(self, data: JobData, settings: Mapping[str, Any]) -> dict[str, Any]:
        chosen: dict[str, Any] = {"data.gaps": self.gaps} if self.gaps else {}
        if self.holes:
            chosen["data.holes"] = [f"{np.degrees(size):.3g}deg" for size in self.holes]
        return chosen

    def remarks(self, data: JobData) -> list[str]:
        lines = [f"It predicts, on {self.layout.sampling}:"]
        lines += [f"  {channel.in_words()}" for channel in self.layout.channels]
        if self.gaps == OTHERS:
            lines.append("Each input also gets the gaps of another example.")
        elif self.gaps:
            lines.append(f"Random holes hide {self.gaps:.0%} of each input that is scored.")
        return lines

    def describe(self, data: JobData) -> dict[str, Any]:
        spec = data.spec
        harms = {
            "noise": spec.preparation.noise,
            "gaps": self.gaps,
            "coarsening": spec.inputs.averaged_from,
        }
        writing = {"descriptions": self.descriptions, "blank": self.blank, "detail": self.detail}
        return {
            "output": "(pixels, targets, 2): each target in its unit, and its standard deviation",
            "targets": self.layout.names,
            "target_units": [channel.unit for channel in self.layout.channels],
            "target_sampling": self.layout.sampling.pixel_order(),
            "fields": self.fields,
            "restores": [name for name, harm in harms.items() if harm],
            "writing": as_json(msgspec.to_builtins(writing | {"names": self.withheld_channels()})),
        }

    @classmethod
    def from_description(cls, metadata: Mapping[str, Any]) -> Self:
        return msgspec.convert(metadata["writing"] | {"fields": metadata["fields"]}, cls)

    def named_values(self, target: np.ndarray, inputs: Sequence[str]) -> Mapping[str, np.ndarray]:
        return dict(zip(self.layout.names, np.transpose(target), strict=True))

    def predict(self, file: InputFile) -> Rows:
        return write_fields(file, Placing(self.layout, self.detail), self.blank, self.descriptions)


@functools.lru_cache(maxsize=2)
def _layout(config: bytes) -> maps.Layout:
    return maps.Layout.from_config(msgspec.json.decode(config))
