"""Equirectangular pictures and arrays as maps."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageOps, PngImagePlugin

from deepsphere_tf._support import replacing
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._base import Answers
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._grid import OnGrid

PICTURE_ENDINGS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".bmp")


class PanoramaMaps(OnGrid):
    """A picture or an array. Colours run from 0 to 1, and transparent pixels are missing."""

    kind = "panorama"

    def __init__(self, path: Path, array: np.ndarray | None = None, labels: bool = False) -> None:
        self.label = str(path)
        self.endings = [".png", ".npy"] if array is None else [".npy", ".png"]
        colours = ["red", "green", "blue"] if array is None and not labels else []
        with grids.naming(self.label):
            pixels = _read_picture(path, labels) if array is None else array
            field, self.grid = grids.as_field(pixels, None, None)
        maps = field.transpose(..., *self.grid.dims).values
        self._maps = maps.reshape(-1, maps.shape[-2] * maps.shape[-1])
        names = colours or map(str, range(len(self._maps)))
        self.channels = {name: Channel(name) for name in names}
        self.has_names = bool(colours)

    def write(self, path: Path, answers: Answers) -> None:
        """Write all outputs to a `.npy` file, or only the labels to a `.png` file."""
        values = np.stack(list(answers.columns().values()), axis=1).reshape(*self.grid.shape, -1)
        with replacing(path) as temporary, temporary.open("wb") as stream:
            if path.suffix.lower() == ".npy":
                np.save(stream, values.squeeze())
            elif answers.classes:
                with grids.naming(str(path)):
                    _save_labels(stream, values[..., 0], answers.classes)
            else:
                raise ValueError(f"{path}: expected a name that ends in .npy, to hold numbers.")

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        return self._maps[list(self.channels).index(channel.name)]

    def _frames(self, first: Channel, step: int) -> np.ndarray:
        return grids.true_frames(self.grid)


def _save_labels(stream: IO[bytes], labels: np.ndarray, classes: Mapping[int, str]) -> None:
    """Write a grey PNG whose text chunks name the classes and the value of missing pixels."""
    for depth in np.uint8, np.uint16:
        storable = range(np.iinfo(depth).max + 1)
        missing = next((value for value in reversed(storable) if value not in classes), None)
        if missing is not None and all(int(value) in storable for value in classes):
            chunks, names = PngImagePlugin.PngInfo(), {int(n): name for n, name in classes.items()}
            chunks.add_itxt("classes", json.dumps(names, ensure_ascii=False))
            chunks.add_text("missing_value", str(missing))
            pixels = np.nan_to_num(labels, nan=missing).astype(depth)
            Image.fromarray(pixels).save(stream, "png", pnginfo=chunks)
            return
    raise ValueError(
        f"a PNG file holds classes from 0 to 65535, but these run from {min(classes)} to "
        f"{max(classes)}. Give an output name that ends in .npy."
    )


def _read_picture(path: Path, labels: bool) -> np.ndarray:
    """Read a picture as colours `(height, width, 3)`, or with `labels` as its stored numbers."""
    with (
        archives.single(path).open() as stream,
        grids.parsing(str(path)),
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
    ):
        picture = ImageOps.exif_transpose(Image.open(stream))
        assert picture is not None
        if labels:
            values = np.asarray(picture, np.float32)
            missing_value = float(picture.info.get("missing_value", "nan"))
            return np.where(values == missing_value, np.nan, values)
        if picture.mode[0] in "IF":  # Grey, with more than eight bits.
            grey = np.asarray(picture, np.float32) / (1 if picture.mode == "F" else 2**16 - 1)
            return np.stack([grey] * 3, axis=2)
        colours = np.asarray(picture.convert("RGBA"))
    return np.where(colours[..., 3:] > 0, colours[..., :3] / np.float32(255), np.nan)
