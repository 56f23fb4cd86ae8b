"""Equirectangular pictures and arrays as maps."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from deepsphere_tf._support import replacing
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._base import Answers
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._grid import OnGrid

PICTURE_ENDINGS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".bmp")
_MOST_IN_A_BYTE = 255


class PanoramaMaps(OnGrid):
    """A picture has colours from 0 to 1, unless it holds `labels`. Transparent is missing."""

    kind = "panorama"

    def __init__(self, path: Path, array: np.ndarray | None = None, labels: bool = False) -> None:
        self.label, self.endings = str(path), [".png", ".npy"][:: 1 if array is None else -1]
        colours = ["red", "green", "blue"] if array is None and not labels else []
        with grids.naming(self.label):
            field, self.grid = grids.as_field(
                _pixels(path, labels) if array is None else array, None, None
            )
        maps = field.transpose(..., *self.grid.dims).values
        self._maps = maps.reshape(-1, maps.shape[-2] * maps.shape[-1])
        names = colours or map(str, range(len(self._maps)))
        self.channels = {name: Channel(name) for name in names}

    def write(self, path: Path, answers: Answers) -> None:
        """A `.png` file takes the labels alone."""
        values = np.stack(list(answers.columns().values()), axis=1).reshape(*self.grid.shape, -1)
        with replacing(path) as temporary, temporary.open("wb") as stream:
            if path.suffix.lower() == ".npy":
                np.save(stream, values.squeeze())
            elif answers.classes:
                depth = np.uint8 if max(answers.classes) <= _MOST_IN_A_BYTE else np.uint16
                labels = np.nan_to_num(values[..., 0], nan=np.iinfo(depth).max).astype(depth)
                Image.fromarray(labels).save(stream, "png")
            else:
                raise ValueError(f"{path}: expected a name that ends in .npy, to hold numbers.")

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        return self._maps[list(self.channels).index(channel.name)]

    def _frames(self, first: Channel, step: int) -> np.ndarray:
        return grids.true_frames(self.grid)


def _pixels(path: Path, labels: bool) -> np.ndarray:
    with (
        archives.single(path).open() as stream,
        grids.parsing(str(path)),
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
    ):
        picture = ImageOps.exif_transpose(Image.open(stream))
        assert picture is not None
        if labels:
            return np.asarray(picture, np.float32)
        if picture.mode[0] in "IF":  # Grey, with more than eight bits.
            grey = np.asarray(picture, np.float32) / (1 if picture.mode == "F" else 2**16 - 1)
            return np.stack([grey] * 3, axis=2)
        colours = np.asarray(picture.convert("RGBA"))
    return np.where(colours[..., 3:] > 0, colours[..., :3] / np.float32(255), np.nan)
