"""What the TFDS builders share: options, a source folder, and no calls to TFDS's own bucket."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import itertools
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tensorflow_datasets as tfds

from deepsphere_tf._support import (
    StrPath,
    one_of,
    optional_module,
    ordered_map,
    track,
)

T = TypeVar("T")
Examples = list[tuple[str, dict[str, Any]]]

SPLITS = {"train": "train", "val": "validation", "validation": "validation", "test": "test"}
"""Our name for each split, by the names that folders and lists give it."""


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
    """

    VERSION = tfds.core.Version("1.0.0")

    def __init__(
        self,
        *,
        source: StrPath | None = None,
        beam: bool = False,
        config: Any = None,
        data_dir: StrPath | None = None,
        version: Any = None,
        file_format: Any = None,
        **options: Any,
    ) -> None:
        if source is not None and not Path(source).exists():
            raise FileNotFoundError(f"{source}: no such file or folder.")
        self.source = None if source is None else Path(source).resolve()
        self._beam = beam
        base = self._base_config(config)
        self.dataset = f"{self.name}/{base.name}" if base else self.name
        """The name that a recipe gives this data set, before its `options`."""
        self.options = self._changes(base, options)
        """The options that differ from the configuration's."""
        if self.options:
            digest = hashlib.sha256(json.dumps(self.options, default=str).encode()).hexdigest()[:8]
            config = dataclasses.replace(base, name=f"{base.name}-{digest}", **self.options)
        super().__init__(
            config=config,
            data_dir=data_dir,
            version=version,
            file_format=file_format,
        )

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
            earlier = self.metadata.get("source")
            if self.source is not None and earlier != str(self.source):
                raise ValueError(
                    f"{self.data_dir} was prepared from {earlier or 'other files'}, not from "
                    f"{self.source}. Leave the source out to use it, or choose another data_dir."
                )
        else:
            self.metadata["source"] = self.source and str(self.source)
        super().download_and_prepare(download_config=config, **kwargs)

    def examples_of(self, make: Callable[[T], Examples], items: Sequence[T]) -> Any:
        """The examples that `make` gives for each item, from all cores or as a Beam transform."""
        if self._beam:
            beam = optional_module("apache_beam", "beam")
            return beam.Create(items) | beam.FlatMap(make)
        made = track(ordered_map(make, items), f"Preparing {self.name}", len(items))
        return itertools.chain.from_iterable(made)

    def make_info(self, features: dict[str, Any], **kwargs: Any) -> tfds.core.DatasetInfo:
        """For `_info`. In a package, a `README.md` and a `CITATIONS.bib` are taken in."""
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
        """The given source, or else the manual folder."""
        if self.source is not None:
            return self.source
        try:
            return Path(dl_manager.manual_dir)
        except AssertionError:
            raise FileNotFoundError(
                f"{self.name} needs files that cannot be downloaded automatically. Name their "
                f"folder with --source. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}"
            ) from None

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
            raise ValueError(f"Expected no options for {self.name}. Received {', '.join(options)}.")
        return {
            name: value
            for name, value in sorted(options.items())
            if value != getattr(base, one_of(f"an option of {self.name}", name, known))
        }


def array(shape: tuple[int | None, ...], dtype: type = np.float32) -> tfds.features.Tensor:
    """A feature stored as raw bytes, which is many times faster to write than a list."""
    return tfds.features.Tensor(shape=shape, dtype=dtype, encoding=tfds.features.Encoding.BYTES)
