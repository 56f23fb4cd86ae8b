"""What the TFDS builders share: options, a source folder, and no calls to TFDS's own bucket."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import itertools
import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import tensorflow_datasets as tfds

from deepsphere_tf._checks import one_of, optional_module
from deepsphere_tf._files import StrPath
from deepsphere_tf._layout import folders_with
from deepsphere_tf._parallel import ordered_map
from deepsphere_tf._progress import say, track

T = TypeVar("T")
Examples = list[tuple[str, dict[str, Any]]]


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """These data sets are not in the bucket, and asking stalls a machine that is offline."""


class Builder(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """A builder whose configuration's fields can be overridden by keyword.

        tfds.load("ghcn", builder_kwargs={"source": "noaa/", "min_coverage": 0.9})

    Args:
        source: The raw files. By default they are looked for in TFDS's manual folder.
        beam: Whether to build with Apache Beam, where the builder can.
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
        self._source = None if source is None else Path(source).resolve()
        self._beam = beam
        super().__init__(
            config=self._configured(config, options),
            data_dir=data_dir,
            version=version,
            file_format=file_format,
        )

    @property
    def metadata(self) -> dict[str, Any]:
        """What was found while preparing: stations, classes, statistics."""
        return self.info.metadata

    def download_and_prepare(self, *, download_config: Any = None, **kwargs: Any) -> None:
        config = copy.copy(download_config or tfds.download.DownloadConfig())
        config.try_download_gcs = False
        self._beam = self._beam or bool(config.beam_runner or config.beam_options)
        if self.is_prepared() and not config.download_mode.overwrite_dataset:
            earlier = self.metadata.get("source")
            if self._source is not None and earlier != str(self._source):
                raise ValueError(
                    f"{self.data_dir} was prepared from {earlier or 'other files'}, not from "
                    f"{self._source}. Leave the source out to use it, or choose another data_dir."
                )
        else:
            self.metadata["source"] = self._source and str(self._source)
        super().download_and_prepare(download_config=config, **kwargs)

    def _examples(self, make: Callable[[T], Examples], items: Sequence[T]) -> Any:
        """The examples that `make` gives for each item, from all cores or as a Beam transform."""
        if self._beam:
            beam = optional_module("apache_beam", "beam")
            return beam.Create(items) | beam.FlatMap(make)
        made = track(ordered_map(make, items), f"Preparing {self.name}", len(items))
        return itertools.chain.from_iterable(made)

    def _describe(self, features: dict[str, Any], **kwargs: Any) -> tfds.core.DatasetInfo:
        texts = self.get_metadata()
        return _LocalInfo(
            builder=self,
            description=texts.description,
            citation=texts.citation,
            features=tfds.features.FeaturesDict(features),
            metadata=tfds.core.MetadataDict(),
            **kwargs,
        )

    def _source_path(self, dl_manager: tfds.download.DownloadManager) -> Path:
        """The given source, or else the manual folder."""
        if self._source is not None:
            return self._source
        try:
            return Path(dl_manager.manual_dir)
        except AssertionError:
            raise FileNotFoundError(
                f"{self.name} needs files that cannot be downloaded automatically. Name their "
                f"folder with --source. {self.MANUAL_DOWNLOAD_INSTRUCTIONS}"
            ) from None

    @classmethod
    def _configured(cls, config: Any, options: dict[str, Any]) -> Any:
        named = {choice.name: choice for choice in cls.BUILDER_CONFIGS}
        base = config or cls.BUILDER_CONFIGS[0]
        if isinstance(base, str):
            base = named[one_of(f"the configuration of {cls.name}", base, named)]
        generic = {field.name for field in dataclasses.fields(tfds.core.BuilderConfig)}
        known = [field.name for field in dataclasses.fields(base) if field.name not in generic]
        changes = {
            name: value
            for name, value in sorted(options.items())
            if value != getattr(base, one_of(f"an option of {cls.name}", name, known))
        }
        if not changes:
            return config
        digest = hashlib.sha256(json.dumps(changes, default=str).encode()).hexdigest()[:8]
        return dataclasses.replace(base, name=f"{base.name}-{digest}", **changes)


def array(shape: tuple[int | None, ...], dtype: type = np.float32) -> tfds.features.Tensor:
    """A feature stored as raw bytes, which is many times faster to write than a list."""
    return tfds.features.Tensor(shape=shape, dtype=dtype, encoding=tfds.features.Encoding.BYTES)


def prepared(name: str, wait: bool = False, **kwargs: Any) -> Builder:
    """The builder of `dataset` or `dataset/configuration`, with its data on disk.

    With `wait`, another process is expected to prepare it.
    """
    import deepsphere_tf.datasets  # noqa: F401

    dataset, _, config = name.partition("/")
    known = [folder.name for folder in folders_with("datasets", "CITATIONS.bib")]
    kind = tfds.builder_cls(one_of("the data set", dataset, known))
    builder = kind(config=config or None, **kwargs)
    if wait and not builder.is_prepared():
        say(f"Waiting for the chief to prepare {builder.data_dir}, which all workers must see.")
        while not builder.is_prepared():
            time.sleep(1)
        builder = kind(config=config or None, **kwargs)
    tfds.disable_progress_bar()  # The builders show their own, which also suits a log file.
    builder.download_and_prepare()
    return builder
