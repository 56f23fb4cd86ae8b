"""Reading the files that examples are made of."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from deepsphere_tf.io import maps
from deepsphere_tf.jobs._items import Item
from deepsphere_tf.jobs._symmetries import Symmetry
from deepsphere_tf.samplings import Healpix

Opener = maps.Opener

_MAX_OPEN_FILES = 48
_MAX_KEPT_MAPS = 64
_MAX_FILLED_SHARE = 0.01


class ExampleFiles(contextlib.AbstractContextManager["ExampleFiles"]):
    """Reads items onto a model's pixels. Within a `with` block it keeps recent files open.

    Attributes:
        layout: The model's pixels and input channels.

    Examples:
        >>> sphere = ds.Healpix(2)
        >>> for n in range(8):
        ...     ds.io.write_healpix(f"maps/{n % 2}/{n}.fits", n + sphere.xyz[:, 2], sphere)
        >>> builder = ds.tasks.prepared(ds.tasks.builder("user_files/classify", source="maps"))
        >>> data = ds.jobs.Classify.with_defaults().data(builder)
        >>> with data.files() as files:
        ...     values = files.inputs(data.items["1/3.fits:0"])
        >>> values.shape, round(float(values.mean()))
        ((48, 1), 3)
    """

    def __init__(self, opener: Opener, layout: maps.Layout) -> None:
        self.layout, self._opener = layout, opener
        self._open: dict[tuple, tuple[maps.Maps, contextlib.ExitStack]] = {}
        # A step of a series is in the history or the target of several examples.
        self._read_step = functools.lru_cache(_MAX_KEPT_MAPS if layout.history > 1 else 2)(
            self._read
        )

    def open(
        self,
        paths: tuple[Path, ...],
        labels: bool = False,
        wanted: tuple[str, ...] = (),
        like: maps.Maps | None = None,
    ) -> maps.Maps:
        """Return an open file. With `labels`, a picture holds class numbers and not colours.

        Of a file with several grids, that of the inputs is read, or that of the `wanted` channels.
        A picture that states no crop has that of the panorama `like`.
        """
        crop = getattr(like, "crop", None)
        key = paths, labels, wanted, crop
        if key not in self._open:
            if len(self._open) >= _MAX_OPEN_FILES:
                self._open.pop(next(iter(self._open)))[1].close()
            stack = contextlib.ExitStack()
            opened = self._opener(paths, labels=labels, wanted=wanted, crop=crop)
            self._open[key] = stack.enter_context(opened), stack
        self._open[key] = self._open.pop(key)  # The latest to be used is the last to be closed.
        return self._open[key][0]

    def inputs(self, item: Item) -> np.ndarray:
        """Return an item's input channels, `(pixels, channels)`, in their units."""
        if not item.paths:
            return np.full((self.layout.sampling.size, len(self.layout.names)), np.nan, np.float32)
        return self._read_step(item.paths, item.step)

    def turned_inputs(self, item: Item, rotation: Rotation) -> np.ndarray:
        """Return the inputs of a mesh after it has been rotated."""
        file = self.open(item.paths)
        file.rotation = rotation.as_matrix()
        try:
            return self._read(item.paths, item.step)
        finally:
            file.rotation = None

    def other_footprint(self, item: Item, symmetry: Symmetry) -> np.ndarray | None:
        """Return the inputs of a sky after it has been turned under its mask.

        That is None if it brings in a part that was not simulated: gaps, or a filling such as 0.
        """
        sky, masked = self.layout.sampling, self.inputs(item)
        assert isinstance(sky, Healpix)
        numbers = symmetry.sources(sky)
        with self._opener(item.paths, mask="") as file:
            turned = Healpix(sky.nside, sky.nest, np.sort(numbers))
            values = file.read(turned, file.matched(self.layout), item.step)
        values = values[np.searchsorted(turned.pixels, numbers)].astype(np.float32)
        values[np.isnan(masked)] = np.nan
        has_gaps = np.isnan(values).sum() > np.isnan(masked).sum()
        if has_gaps or _commonest_share(values) > _commonest_share(masked) + _MAX_FILLED_SHARE:
            return None
        return values * symmetry.signs(self.layout.spins)

    def channels(self, item: Item, channels: tuple[maps.Channel, ...]) -> np.ndarray:
        """Return any channels of an item's file, `(pixels, channels)`, in the units asked for."""
        return self._read(item.paths, item.step, channels)

    def __exit__(self, *_: object) -> None:
        while self._open:
            self._open.popitem()[1][1].close()

    def _read(
        self, paths: tuple[Path, ...], step: int, channels: tuple[maps.Channel, ...] = ()
    ) -> np.ndarray:
        wanted = dataclasses.replace(self.layout, channels=channels) if channels else self.layout
        return read_step(self.open(paths), wanted, step)


def read_step(file: maps.Maps, layout: maps.Layout, step: int) -> np.ndarray:
    """Return a layout's channels on its pixels, in float32."""
    values = file.read_as(layout, file.matched(layout), step)
    if (abs(values) > 1e29).any():
        raise ValueError(f"{file.label}: it has values above 1e29. Use a larger unit.")
    return values.astype(np.float32)


def _commonest_share(values: np.ndarray) -> float:
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    return counts.max(initial=0) / max(1, counts.sum())
