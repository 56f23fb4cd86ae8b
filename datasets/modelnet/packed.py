"""All the clouds of a data set in one `.npz` file."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepsphere_tf._support import printable
from deepsphere_tf.io import grids, read_npy
from deepsphere_tf.tasks import SPLITS, Shape


def clouds_in(path: Path) -> Iterator[tuple[Shape, bytes]]:
    """Each cloud, as the contents of a `.npy` file."""
    arrays = {}
    with grids.parsing(str(path)), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as stream:
                arrays[Path(name).stem] = read_npy(stream, name, words=True)
    parts = [word for word in SPLITS if {f"{word}_points", f"{word}_labels"} <= set(arrays)]
    if not parts:
        raise ValueError(
            f"{path}: expected train_points, train_labels, test_points and test_labels. "
            f"Found {', '.join(arrays)}."
        )
    for word in parts:
        clouds, labels = arrays[f"{word}_points"], _words(path, arrays, word)
        names = arrays.get(f"{word}_names", np.arange(len(labels))).ravel()
        if clouds.ndim != 3 or not len(clouds) == len(labels) == len(names):
            raise ValueError(
                f"{path}: expected {word}_points of shape (clouds, n, 3), with a label for each. "
                f"Received {clouds.shape}, {len(labels)} labels and {len(names)} names."
            )
        for cloud, label, name in zip(clouds, labels, names, strict=True):
            np.save(stream := io.BytesIO(), cloud)
            own = printable(f"{label}/{word}/{name}")
            yield Shape(own, SPLITS[word], label, label, f"{path}: {own}"), stream.getvalue()


def _words(path: Path, arrays: dict[str, np.ndarray], split: str) -> list[str]:
    labels = arrays[f"{split}_labels"].ravel()
    if "classes" in arrays and labels.dtype.kind != "U":
        classes = arrays["classes"].ravel()
        if not np.isin(labels, np.arange(len(classes))).all():
            raise ValueError(f"{path}: expected {split}_labels from 0 to {len(classes) - 1}.")
        labels = classes[labels.astype(np.int64)]
    return [printable(str(label)) for label in labels]
