"""Reading a data set whose point clouds are all in one `.npz` file."""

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
    """Yield each cloud's `Shape`, and its points as the bytes of a `.npy` file."""
    arrays = {}
    with grids.parsing(str(path)), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as stream:
                arrays[Path(name).stem] = read_npy(stream, name, words=True)
    splits = [split for split in SPLITS if {f"{split}_points", f"{split}_labels"} <= set(arrays)]
    if not splits:
        raise ValueError(
            f"{path}: expected train_points, train_labels, test_points and test_labels. "
            f"Found {', '.join(arrays)}."
        )
    for split in splits:
        clouds, labels = arrays[f"{split}_points"], _class_names(path, arrays, split)
        names = arrays.get(f"{split}_names", np.arange(len(labels))).ravel()
        if clouds.ndim != 3 or not len(clouds) == len(labels) == len(names):
            raise ValueError(
                f"{path}: expected {split}_points of shape (clouds, n, 3), with a label for each. "
                f"Received {clouds.shape}, {len(labels)} labels and {len(names)} names."
            )
        for cloud, label, name in zip(clouds, labels, names, strict=True):
            stream = io.BytesIO()
            np.save(stream, cloud)
            shape_id = printable(f"{label}/{split}/{name}")
            yield (
                Shape(shape_id, SPLITS[split], label, label, f"{path}: {shape_id}"),
                stream.getvalue(),
            )


def _class_names(path: Path, arrays: dict[str, np.ndarray], split: str) -> list[str]:
    """Return each cloud's class name. Numeric labels index the array `classes`, if there is one."""
    labels = arrays[f"{split}_labels"].ravel()
    if "classes" in arrays and labels.dtype.kind != "U":
        classes = arrays["classes"].ravel()
        if not np.isin(labels, np.arange(len(classes))).all():
            raise ValueError(
                f"{path}: {split}_labels must be from 0 to {len(classes) - 1}, since they index "
                "`classes`."
            )
        labels = classes[labels.astype(np.int64)]
    return [printable(str(label)) for label in labels]
