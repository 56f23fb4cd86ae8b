"""Equirectangular pictures and arrays as maps."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from PIL import Image, ImageOps, PngImagePlugin

from deepsphere_tf._support import optional_module, replacing
from deepsphere_tf.io import _archives as archives
from deepsphere_tf.io import _grids as grids
from deepsphere_tf.io._maps._base import Answers
from deepsphere_tf.io._maps._channels import Channel
from deepsphere_tf.io._maps._grid import OnGrid

PICTURE_ENDINGS = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".bmp")
_GPANO_TAGS = (
    *("CroppedAreaLeftPixels", "CroppedAreaTopPixels"),
    *("CroppedAreaImageWidthPixels", "CroppedAreaImageHeightPixels"),
    *("FullPanoWidthPixels", "FullPanoHeightPixels"),
)
_MAX_STRETCH = 0.01


class Crop(NamedTuple):
    """The part of the whole panorama that a picture shows, in the pixels of GPano's tags."""

    left: float
    top: float
    width: float
    height: float
    full_width: float
    full_height: float

    @classmethod
    def in_xmp(cls, xmp: str) -> Crop | None:
        """Read GPano's tags, as attributes or as elements. Return None if nothing is cropped."""
        tags = dict(re.findall(r"""GPano:(\w+)\s*(?:=\s*["']|>)\s*([^"'<\s]+)""", xmp))
        if (projection := tags.get("ProjectionType", "equirectangular")) != "equirectangular":
            raise ValueError(f"its projection is {projection}. Only equirectangular ones are read.")
        if not tags.keys() >= {*_GPANO_TAGS}:
            return None
        crop = cls(*(float(tags[tag]) for tag in _GPANO_TAGS))
        fits = 0 < crop.width <= crop.full_width and 0 < crop.height <= crop.full_height - crop.top
        if not fits or crop.top < 0:
            raise ValueError(f"its GPano tags state a crop that lies outside the panorama: {crop}.")
        return None if crop == (0, 0, *crop[4:], *crop[4:]) else crop

    def grid(self, rows: int, columns: int) -> grids.Grid:
        """Return the positions of a picture that shows this part, at whatever size."""
        if abs(columns * self.height / self.width - rows) > 1 + _MAX_STRETCH * rows:
            raise ValueError(
                f"it has {columns} by {rows} pixels, but its GPano tags state a crop of "
                f"{self.width:g} by {self.height:g}. It was cropped again without them."
            )
        down = self.top + self.height * (np.arange(rows) + 0.5) / rows
        across = self.left + self.width * (np.arange(columns) + 0.5) / columns
        return grids.grid_at(90 - 180 * down / self.full_height, 360 * across / self.full_width)

    def as_xmp(self) -> str:
        tags = " ".join(f'GPano:{t}="{v:.0f}"' for t, v in zip(_GPANO_TAGS, self, strict=True))
        return (
            '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-'
            'rdf-syntax-ns#"><rdf:Description rdf:about="" xmlns:GPano="http://ns.google.com/photos'
            f'/1.0/panorama/" GPano:ProjectionType="equirectangular" {tags}/></rdf:RDF></x:xmpmeta>'
        )


class PanoramaMaps(OnGrid):
    """A picture or an array. Colours run from 0 to 1, and transparent pixels are missing."""

    kind = "panorama"

    def __init__(
        self,
        path: Path,
        array: np.ndarray | None = None,
        labels: bool = False,
        crop: Crop | None = None,
    ) -> None:
        """Read a picture, or wrap an array. `crop` holds unless the picture states its own."""
        self.label = str(path)
        self.endings = [".png", ".npy"] if array is None else [".npy", ".png"]
        colours = ["red", "green", "blue"] if array is None and not labels else []
        with grids.naming(self.label):
            pixels, xmp = _read_picture(path, labels) if array is None else (array, "")
            self.crop = Crop.in_xmp(xmp) or crop
            if self.crop:
                self.grid = self.crop.grid(*pixels.shape[:2])
                dims = [*self.grid.dims, "channel"][: pixels.ndim]
                field = optional_module("xarray", "climate").DataArray(
                    grids.decoded(pixels), dims=dims
                )
            else:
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
                    _save_labels(stream, values[..., 0], answers.classes, self.crop)
            else:
                raise ValueError(f"{path}: expected a name that ends in .npy, to hold numbers.")

    def _values(self, channel: Channel, step: int) -> np.ndarray:
        return self._maps[list(self.channels).index(channel.name)]

    def _frames(self, first: Channel, step: int) -> np.ndarray:
        return grids.true_frames(self.grid)


def _save_labels(
    stream: IO[bytes], labels: np.ndarray, classes: Mapping[int, str], crop: Crop | None
) -> None:
    """Write a grey PNG whose text chunks name the classes and the value of missing pixels."""
    for depth in np.uint8, np.uint16:
        storable = range(np.iinfo(depth).max + 1)
        missing = next((value for value in reversed(storable) if value not in classes), None)
        if missing is not None and all(int(value) in storable for value in classes):
            chunks, names = PngImagePlugin.PngInfo(), {int(n): name for n, name in classes.items()}
            chunks.add_itxt("classes", json.dumps(names, ensure_ascii=False))
            chunks.add_text("missing_value", str(missing))
            if crop:
                chunks.add_itxt("XML:com.adobe.xmp", crop.as_xmp())
            pixels = np.nan_to_num(labels, nan=missing).astype(depth)
            Image.fromarray(pixels).save(stream, "png", pnginfo=chunks)
            return
    raise ValueError(
        f"a PNG file holds classes from 0 to 65535, but these run from {min(classes)} to "
        f"{max(classes)}. Give an output name that ends in .npy."
    )


def _read_picture(path: Path, labels: bool) -> tuple[np.ndarray, str]:
    """Read a picture as colours `(height, width, 3)` or as its stored `labels`, and its XMP."""
    with (
        archives.single(path).open() as stream,
        grids.parsing(str(path)),
        warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
    ):
        picture = ImageOps.exif_transpose(Image.open(stream))
        assert picture is not None
        xmp = picture.info.get("xmp") or picture.info.get("XML:com.adobe.xmp") or ""
        xmp = xmp.decode(errors="replace") if isinstance(xmp, bytes) else str(xmp)
        if labels:
            values = np.asarray(picture, np.float32)
            missing_value = float(picture.info.get("missing_value", "nan"))
            return np.where(values == missing_value, np.nan, values), xmp
        if picture.mode[0] in "IF":  # Grey, with more than eight bits.
            grey = np.asarray(picture, np.float32) / (1 if picture.mode == "F" else 2**16 - 1)
            return np.stack([grey] * 3, axis=2), xmp
        colours = np.asarray(picture.convert("RGBA"))
    return np.where(colours[..., 3:] > 0, colours[..., :3] / np.float32(255), np.nan), xmp
