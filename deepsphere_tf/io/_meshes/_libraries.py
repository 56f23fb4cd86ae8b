"""Formats that other libraries parse: LAS and PCD scans, and surfaces of the brain."""

from __future__ import annotations

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from deepsphere_tf._support import optional_module
from deepsphere_tf.io._meshes._polygons import Mesh

SCAN_SUFFIXES = ".las", ".laz", ".pcd"
FREESURFER_SIGNATURE = b"\xff\xff\xfe"

_MAX_POINTS = 20_000_000
_FREESURFER_NAME = re.compile(r"[lr]h\.(sphere(\.reg)?|white|pial|inflated|orig|smoothwm)")


def is_surface(path: Path) -> bool:
    """Tell by its name whether a file holds the geometry of a GIFTI or FreeSurfer surface."""
    is_gifti = re.fullmatch(r"(?i).+(?<!\.func)(?<!\.shape)(?<!\.label)\.gii", path.name)
    return bool(is_gifti or _FREESURFER_NAME.fullmatch(path.name)) and path.is_file()


def parse_scan(data: bytes, suffix: str) -> np.ndarray:
    """Return the coordinates `(n, 3)` in a LAS, LAZ or PCD file."""
    library = optional_module("pypcd4" if suffix == ".pcd" else "laspy", "clouds")
    if suffix == ".pcd":
        stated = re.search(rb"(?m)^POINTS +(\d+)", data[:4096])
        count = _checked_count(int(stated[1]) if stated else 0)
        with _parsing("PCD"):
            points = library.PointCloud.from_fileobj(io.BytesIO(data)).numpy(("x", "y", "z"))
    else:
        with _parsing("LAS"):
            reader = library.open(io.BytesIO(data))
        count = _checked_count(reader.header.point_count)
        with _parsing("LAS"):
            points = reader.read().xyz
    if len(points) != count:
        raise ValueError(f"it is truncated or damaged: it has {len(points)} of {count} points.")
    return points


def parse_surface(data: bytes, suffix: str) -> Mesh:
    """Return all the vertices and the triangles of a GIFTI or FreeSurfer surface."""
    nibabel = optional_module("nibabel", "surfaces")
    if suffix == ".gii":
        with _parsing("GIFTI"):
            vertices, faces = nibabel.GiftiImage.from_bytes(data).agg_data(("pointset", "triangle"))
        if not (len(vertices) and len(faces)):
            raise ValueError("it has no surface. Read values on one with ds.io.read_surface.")
    else:
        with tempfile.NamedTemporaryFile() as file, _parsing("FreeSurfer"):  # It needs a path.
            file.write(data)
            file.flush()
            vertices, faces = nibabel.freesurfer.read_geometry(file.name)
    return np.asarray(vertices, np.float64), np.asarray(faces, np.int64)


def _checked_count(points: int) -> int:
    if points > _MAX_POINTS:
        raise ValueError(f"it claims {points} points, over {_MAX_POINTS}. Thin it out first.")
    return points


@contextlib.contextmanager
def _parsing(title: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # These libraries raise almost anything.
        raise ValueError(f"it is truncated, damaged or no {title} file ({error}).") from error
