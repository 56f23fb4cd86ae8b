"""What the TFDS builders share: options, a source folder, and no calls to TFDS's own bucket."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import hashlib
import itertools
import json
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import tensorflow as tf
import tensorflow_datasets as tfds
from google.protobuf import json_format
from tensorflow_datasets.core import shuffle

from deepsphere_tf._sources import in_memory
from deepsphere_tf._support import (
    StrPath,
    field_value,
    naming_failure,
    one_of,
    optional_module,
    ordered_map,
    read_json,
    say,
    track,
    write_json,
)
from deepsphere_tf.tasks import _provenance

_SHUFFLE_BYTES = 2**27

T = TypeVar("T")
Examples = list[tuple[str, dict[str, Any]]]


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """These data sets are not in the bucket, and asking stalls a machine that is offline."""


class Builder(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """A TFDS builder with the splits `train`, `validation` and `test`.

    A subclass writes TFDS's `_info`, `_split_generators` and `_generate_examples`. Its options are
    the fields of its `BUILDER_CONFIGS`, if it has any, and can be overridden by keyword:

        tfds.load("ghcn", builder_kwargs={"source": "noaa/", "min_coverage": 0.9})

    Args:
        source: The raw files. By default they are looked for in TFDS's manual folder.
        beam: Whether to build with Apache Beam, where the builder can.
        config: The configuration or its name. By default the first.
        data_dir: For prepared data. By default TFDS's folder.
        version: As in TFDS.
        file_format: As in TFDS.
        **options: Fields of the configuration. Each choice is stored under its own name.

    Examples:
        >>> class Squares(ds.tasks.Builder):
        ...     def _info(self):
        ...         return self.make_info({"number": np.int64})
        ...     def _split_generators(self, dl_manager):
        ...         sizes = {"train": 6, "validation": 2, "test": 2}
        ...         return {name: self._generate_examples(size) for name, size in sizes.items()}
        ...     def _generate_examples(self, size):
        ...         return ((n, {"number": n * n}) for n in range(size))
        >>> data = ds.tasks.prepared(Squares())
        >>> sorted(int(example["number"]) for example in data.as_dataset("train"))
        [0, 1, 4, 9, 16, 25]
    """

    VERSION = tfds.core.Version("1.0.0")

    _arguments: tuple[tuple, dict[str, Any]]
    _selection: Mapping[str, Mapping[str, np.ndarray]] = {}

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        self._arguments = args, kwargs  # A subclass may have its own, which `rebuilt` must repeat.
        return self

    def __init__(
        self,
        *,
        source: Any = None,
        beam: bool = False,
        config: Any = None,
        data_dir: StrPath | None = None,
        version: Any = None,
        file_format: Any = None,
        **options: Any,
    ) -> None:
        source = as_path(source, data_dir)
        if source is not None and not Path(source).exists():
            raise FileNotFoundError(
                f"{source}: no such file or folder. If it has moved, name it with --source."
            )
        self.source = None if source is None else Path(source).resolve()
        self._beam = beam
        base = self._base_config(config)
        self.dataset = f"{self.name}/{base.name}" if base else self.name
        """The name that a recipe gives this data set, before its `options`."""
        self.options = self._changes(base, options)
        """The options that differ from the configuration's."""
        if identity := self.identity():
            digest = hashlib.sha256(json.dumps(identity, default=str).encode()).hexdigest()[:8]
            config = dataclasses.replace(base, name=f"{base.name}-{digest}", **self.options)
        try:
            super().__init__(
                config=config, data_dir=data_dir, version=version, file_format=file_format
            )
        except (json.JSONDecodeError, UnicodeDecodeError, json_format.ParseError) as error:
            raise ValueError(
                f"{self.data_dir} is damaged ({error}). Remove that folder, to prepare it again."
            ) from error

    @property
    def metadata(self) -> dict[str, Any]:
        """What was found while preparing: stations, classes, statistics."""
        return self.info.metadata

    def download_and_prepare(self, *, download_config: Any = None, **kwargs: Any) -> None:
        """Build the data set, unless it is on disk."""
        config = copy.copy(download_config or tfds.download.DownloadConfig())
        config.try_download_gcs = False
        self._beam = self._beam or bool(config.beam_runner or config.beam_options)
        if self.is_prepared() and not config.download_mode.overwrite_dataset:
            self._check_source()
        else:
            self.metadata["source"] = self.source and str(self.source)
        with naming_failure(self.data_dir), _small_shuffle_buffer():
            super().download_and_prepare(download_config=config, **kwargs)

    def rebuilt(self) -> Self:
        """Prepare the data again, and return its builder. The old data stays until that is done."""
        root, (args, kwargs) = Path(self.data_dir_root), self._arguments
        if source := self.source or self.metadata.get("source"):
            kwargs = {**kwargs, "source": source}
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".rebuild-", dir=root) as scratch:
            fresh = type(self)(*args, **dict[str, Any](kwargs, data_dir=scratch))
            fresh.download_and_prepare(download_dir=root / "downloads")
            Path(self.data_dir).parent.mkdir(parents=True, exist_ok=True)
            if self.is_prepared():
                Path(self.data_dir).rename(Path(scratch, ".old"))
            Path(fresh.data_dir).rename(self.data_dir)
        return type(self)(*args, **kwargs)

    def identity(self) -> dict[str, Any]:
        """Return what sets this data apart from its configuration, and so names its folder."""
        return self.options

    def source_files(self, source: Path) -> list[Path]:
        """Return the files and folders that are read for a source. A change in them is noticed."""
        return [source]

    def examples_of(self, make: Callable[[T], Examples], items: Sequence[T]) -> Any:
        """Return the examples that `make` gives for each item, made on all cores or by Beam."""
        if self._beam:
            beam = optional_module("apache_beam", "beam")
            return beam.Create(items) | beam.FlatMap(make)
        made = track(ordered_map(make, items), f"Preparing {self.name}", len(items))
        return itertools.chain.from_iterable(made)

    def make_info(self, features: dict[str, Any], **kwargs: Any) -> tfds.core.DatasetInfo:
        """Return the result of `_info`, with a package's `README.md` and `CITATIONS.bib`."""
        # TFDS cannot look beside a lone module, a script or a notebook.
        if "." in type(self).__module__:
            texts = self.get_metadata()
            kwargs = {"description": texts.description, "citation": texts.citation, **kwargs}
        return _LocalInfo(
            builder=self,
            features=tfds.features.FeaturesDict(features),
            metadata=tfds.core.MetadataDict(),
            **kwargs,
        )

    def source_path(self, dl_manager: tfds.download.DownloadManager) -> Path:
        """Return the path that `--source` gave, or else TFDS's folder for manual downloads."""
        if self.source is not None:
            return self.source
        try:
            manual = Path(dl_manager.manual_dir)
        except (AssertionError, ValueError):
            raise FileNotFoundError(
                f"{self.name} needs files that cannot be downloaded automatically. Name their "
                f"folder with --source. {self.MANUAL_DOWNLOAD_INSTRUCTIONS or ''}"
            ) from None
        self.metadata["manual_dir"] = str(manual.resolve())
        return manual

    def _in_order(self, split: str, decoders: Any) -> tf.data.Dataset:
        """Return all examples of a split, in an order that is always the same."""
        reading = tfds.ReadConfig(try_autocache=False, skip_prefetch=True)
        return super()._as_dataset(split, decoders, reading, shuffle_files=False)

    @contextlib.contextmanager
    def selecting(self, selection: Mapping[str, Mapping[str, np.ndarray]]) -> Iterator[None]:
        """Within the block, let some splits hold only chosen examples.

        `selection` gives, for each such split, a mask over the examples of each split to draw from.
        """
        self._selection = selection
        try:
            yield
        finally:
            self._selection = {}

    def _as_dataset(
        self, split: Any, decoders: Any, read_config: Any, shuffle_files: bool
    ) -> tf.data.Dataset:
        if not (isinstance(split, str) and split in self._selection):
            return super()._as_dataset(split, decoders, read_config, shuffle_files)
        parts = [
            tf.data.Dataset.zip(
                self._in_order(name, decoders), tf.data.Dataset.from_tensor_slices(mask)
            )
            .filter(lambda _, is_chosen: is_chosen)
            .map(lambda example, _: example)
            .apply(tf.data.experimental.assert_cardinality(int(mask.sum())))
            for name, mask in self._selection[split].items()
        ]
        return functools.reduce(tf.data.Dataset.concatenate, parts)

    def _download_and_prepare(self, dl_manager: Any, download_config: Any) -> None:
        # Listed first, so that a file that changes meanwhile counts as changed.
        if self.source is not None:
            files = _provenance.listing(self.source_files(self.source), Path(self.data_dir_root))
            write_json(Path(self.data_dir, _provenance.SOURCE_FILES), files, indent=None)
        super()._download_and_prepare(dl_manager, download_config)

    def _check_source(self) -> None:
        """Refuse a given source that is not the data's. Of one that is not given, only warn."""
        recorded = Path(self.data_dir, _provenance.SOURCE_FILES)
        earlier = self.metadata.get("source") or self.metadata.get("manual_dir")
        source, root = self.source or Path(earlier or ""), Path(self.data_dir_root)
        if not (self.source or (earlier and source.exists())):
            return
        if recorded.exists():
            before = read_json(recorded)
            now = _provenance.listing(self.source_files(source), root, before)
            difference, certain = _provenance.changes(before, now), True
        elif earlier != str(source):
            difference, certain = f"it was {earlier or 'another'}", True
        else:
            # 0.1.0 kept no list, and the manual folder may hold any amount of other data.
            made = Path(self.data_dir, "dataset_info.json").stat().st_mtime
            files = _provenance.named_files(self.source_files(source), root)
            newer = (f"newer: {name}" for name, file in files if file.stat().st_mtime > made)
            difference, certain = next(newer, ""), False
        if difference:
            stale = (
                f"{self.data_dir} was prepared from other files than {source} has ({difference})"
            )
            if self.source and certain:
                raise ValueError(
                    f"{stale}. Add --rebuild to prepare it again (in Python, call the builder's "
                    "rebuilt()), or choose another --data-dir."
                    + ("" if "source" in self.identity() else " Leave the source out to use it.")
                )
            say(f"Warning: {stale}. Add --rebuild to prepare it again.")

    def _base_config(self, config: Any) -> Any:
        named = {choice.name: choice for choice in self.BUILDER_CONFIGS}
        if isinstance(config, str):
            return named[one_of(f"the configuration of {self.name}", config, named)]
        return config or next(iter(named.values()), None)

    def _changes(self, base: Any, options: dict[str, Any]) -> dict[str, Any]:
        generic = {field.name for field in dataclasses.fields(tfds.core.BuilderConfig)}
        fields = dataclasses.fields(base) if base else ()
        known = [field.name for field in fields if field.name not in generic]
        if options and not known:
            raise ValueError(f"{self.name} has no options, but got {', '.join(options)}.")
        for name, value in options.items():
            usual = getattr(base, one_of(f"an option of {self.name}", name, known))
            # 0 and 1 may stand for booleans, and 20180801 for a date.
            whole = type(value) is int
            if not (
                whole and (isinstance(usual, str) or (type(usual) is bool and value in (0, 1)))
            ):
                field_value(type(base), name, value)
        return {
            name: value for name, value in sorted(options.items()) if value != getattr(base, name)
        }


@contextlib.contextmanager
def _small_shuffle_buffer() -> Iterator[None]:
    """Make TFDS shuffle on disk sooner. It would first hold a gigabyte of each split in memory."""
    usual, shuffle.MAX_MEM_BUFFER_SIZE = shuffle.MAX_MEM_BUFFER_SIZE, _SHUFFLE_BYTES
    try:
        yield
    finally:
        shuffle.MAX_MEM_BUFFER_SIZE = usual


def as_path(source: Any, data_dir: StrPath | None) -> StrPath | None:
    """Return a source's path. Data in memory is first stored beside the prepared data sets."""
    if not in_memory.is_data(source):
        return source
    root = data_dir or os.environ.get("TFDS_DATA_DIR", tfds.core.constants.DATA_DIR)
    return in_memory.stored(source, Path(root).expanduser() / "sources")


def array(shape: tuple[int | None, ...], dtype: type = np.float32) -> tfds.features.Tensor:
    """Return a feature stored as raw bytes, which is many times faster to write than a list."""
    return tfds.features.Tensor(shape=shape, dtype=dtype, encoding=tfds.features.Encoding.BYTES)
